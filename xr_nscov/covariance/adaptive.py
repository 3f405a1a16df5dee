"""A mixture whose warps, amplitudes and nugget are smooth functions of place."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import MaternMixture, MaternTerm


@dataclass(frozen=True)
class RadialBasis:
    """Smooth, bounded functions of place, on a plane scaled to the size of the network.

    They are the principal components of bumps on ``centres``, so a ridge on their coefficients is a
    Gaussian-process prior: broad variation is cheap and fine variation dear. Far from the network
    they fade, and the covariance returns to a stationary one.
    """

    origin: Floats
    radius: float
    centres: Floats
    components: Floats

    @classmethod
    def around(cls, xy: Floats, size: int) -> Self:
        """Spread at most ``size`` bumps over the stations."""
        origin = xy.mean(axis=0)
        radius = float(np.sqrt(np.mean(np.sum((xy - origin) ** 2, axis=1))))
        centres = _spread_out((xy - origin) / radius, size)
        eigenvalues, eigenvectors = np.linalg.eigh(_radial_basis(centres, centres))
        kept = eigenvalues > 1e-6
        return cls(origin, radius, centres, eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))

    def position(self, sites: Sites) -> Floats:
        """Return coordinates in network radii."""
        return (sites.xy - self.origin) / self.radius

    def __call__(self, sites: Sites) -> Floats:
        """Return the (site, function) values: the bumps' components, then each covariate."""
        smooth = _radial_basis(self.position(sites), self.centres) @ self.components
        # Saturating keeps a summit far above every station from getting an absurd variance.
        return np.hstack([smooth, np.tanh(sites.covariates / 2)])


def _radial_basis(positions: Floats, centres: Floats) -> Floats:
    return 1 / (1 + cdist(positions, centres, "sqeuclidean"))


def _spread_out(positions: Floats, size: int) -> Floats:
    """Choose distinct positions, each as far as possible from those before it."""
    chosen: list[int] = []
    gap = np.linalg.norm(positions, axis=1) + 1e6
    while len(chosen) < size and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        gap = np.minimum(gap, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
    return positions[chosen]


@dataclass(frozen=True)
class AdaptiveCovariance(MaternMixture):
    """Fuentes's weighted sum of stationary fields, on Sampson and Guttorp's deformed plane.

    Attributes
    ----------
    basis
        The functions that the coefficients below multiply.
    smoothness
        Of each Matérn term.
    displacement
        (function, 2) coefficients of the deformation.
    stretch
        (term, 2, 2) maps from the deformed plane to ranges, which hold the anisotropy.
    covariate_stretch
        (term, covariate) factors that make each covariate one more coordinate.
    levels, variation
        The logarithm of a standard deviation is ``levels + basis @ variation``. The columns are
        the signal common to all places, each term, and the noise.
    slopes
        Standard deviations of the regression on each covariate from one time to another.
    """

    basis: RadialBasis
    smoothness: Floats
    displacement: Floats
    stretch: Floats
    covariate_stretch: Floats
    levels: Floats
    variation: Floats
    slopes: Floats

    def terms(self, sites: Sites) -> tuple[Floats, list[MaternTerm]]:
        """Return the loadings and the Matérn terms."""
        functions = self.basis(sites)
        deviations = np.exp(self.levels + functions @ self.variation).T
        planes = (self.basis.position(sites) + functions @ self.displacement) @ self.stretch
        heights = sites.covariates * self.covariate_stretch[:, None]
        coordinates = np.concatenate([planes, heights], axis=2)
        loadings = np.column_stack([deviations[0], sites.covariates * self.slopes])
        return loadings, list(map(MaternTerm, deviations[1:-1], coordinates, self.smoothness))

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return np.exp(2 * (self.levels[-1] + self.basis(sites) @ self.variation[:, -1]))

    def deform(self, sites: Sites) -> Floats:
        """Return (site, 2) metres on the deformed plane, with the terms' anisotropies averaged by their variances."""
        shapes = self.stretch / np.sqrt(np.linalg.det(self.stretch))[:, None, None]
        shape = np.average(shapes, axis=0, weights=np.exp(2 * self.levels[1:-1]))
        plane = self.basis.position(sites) + self.basis(sites) @ self.displacement
        return self.basis.origin + self.basis.radius * plane @ shape / np.sqrt(np.linalg.det(shape))
