"""Spatial deformation (Sampson and Guttorp 1992): a correlation that is isotropic on a deformed map.

    C(s, u) = σ(s) σ(u) [common + ρ(|f(s) − f(u)|)],   with the nugget σ²(s) · nugget

The deformation ``f`` is a thin-plate spline, and ``σ`` a smooth standard deviation. In `DeformedCovariance`, ``ρ`` is
that paper's mixture of Gaussian correlations. In `DeformedMatern` it is a Matérn, for the Bayesian method of
Damian, Sampson and Guttorp (2001).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammainccinv

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import MaternMixture, MaternTerm, matern
from xr_nscov.covariance.structures import NestedModel, Structure

# Keeps the logarithm finite at a knot, where the kernel is zero.
_TINY = np.finfo(float).tiny

# Frequencies simulated for each Gaussian of the mixture. Its spectrum is narrower than a Matérn's, and needs fewer.
_FREQUENCIES = 96
# The spectrum's last stratum holds this share of the variance, too little to matter beside a kriging variance.
_SMALLEST_TAIL = 1e-5


def thin_plate_kernel(a: Floats, b: Floats) -> Floats:
    """Return ``r² log r / 8π``, whose quadratic form is the bending energy."""
    squared = cdist(a, b, "sqeuclidean")
    return squared * np.log(squared + _TINY) / (16 * np.pi)


@dataclass(frozen=True)
class ThinPlateSpline:
    """The map ``f(s) = (1, p) · affine + Σᵢ bendingᵢ · kernel(p, knotᵢ)``, with ``p = (s − origin) / radius``.

    ``affine`` is (3, axis) and ``bending`` (knot, axis). An affine map has no knots.
    """

    origin: Floats
    radius: float
    knots: Floats
    affine: Floats
    bending: Floats

    def __call__(self, xy: Floats) -> Floats:
        """Return the (site, axis) images of some places."""
        position = (xy - self.origin) / self.radius
        return self.affine[0] + position @ self.affine[1:] + thin_plate_kernel(position, self.knots) @ self.bending

    def jacobian(self, xy: Floats) -> Floats:
        """Return the (site, map axis, image axis) derivatives."""
        position = (xy - self.origin) / self.radius
        slope = (np.log(cdist(position, self.knots, "sqeuclidean") + _TINY) + 1) / (8 * np.pi)
        nonlinear = [(slope * (position[:, [axis]] - self.knots[:, axis])) @ self.bending for axis in range(2)]
        return (self.affine[1:] + np.stack(nonlinear, axis=1)) / self.radius


@dataclass(frozen=True)
class GaussianMixture:
    """The semivariogram ``nugget + Σₖ sillₖ · (1 − exp(−h² / rangeₖ²))``, valid in any dimension."""

    nugget: float
    sills: Floats
    ranges: Floats

    def covariance(self, squared_distance: Floats) -> Floats:
        """Return the covariance, without the nugget."""
        total = np.zeros_like(squared_distance)
        for sill, range_ in zip(self.sills, self.ranges, strict=True):
            # The exponential correlation is a quicker exp(-x) than NumPy's.
            total += sill * matern(squared_distance * range_**-2.0, 0.5)
        return total

    def dispersion(self, distance: Floats) -> Floats:
        """Return the variance of the difference between two instruments."""
        return 2 * (self.nugget + self.sills.sum() - self.covariance(distance**2))

    def fourier_features(self, coordinates: Floats, rng: np.random.Generator) -> Floats:
        """Return (site, feature) random Fourier features, whose outer product averages to the covariance."""
        dimensions, shape = coordinates.shape[1], (len(self.sills), _FREQUENCIES)
        tail, mass = _spectral_strata(_FREQUENCIES, _SMALLEST_TAIL)
        # (frequency · range / 2)² follows a gamma distribution under a Gaussian's spectrum.
        gamma = gammainccinv(dimensions / 2, tail - mass * rng.random(shape))
        frequency = (2 * np.sqrt(gamma) / self.ranges[:, None]).ravel()
        direction = rng.standard_normal((dimensions, frequency.size))
        angle = coordinates @ (direction * frequency / np.linalg.norm(direction, axis=0))
        return np.hstack([np.cos(angle), np.sin(angle)]) * np.tile(np.sqrt(np.outer(self.sills, mass)).ravel(), 2)


def _spectral_strata(count: int, smallest: float) -> tuple[Floats, Floats]:
    """Cut a spectrum into strata of geometrically falling mass; return the mass from each one up, and within it.

    What the stations cannot predict lies at high frequencies, which plain sampling from the spectrum rarely
    draws. Stratified sampling draws one frequency from each stratum, and weights it by the stratum's mass.
    """
    edges = np.append(np.geomspace(1, smallest, count), 0)
    return edges[:-1], -np.diff(edges)


@dataclass(frozen=True)
class DeviationField:
    """The standard deviation ``exp(level + basis · variation)``, which levels off far from the network."""

    basis: RadialBasis
    level: float
    variation: Floats

    def __call__(self, xy: Floats) -> Floats:
        """Return the standard deviation at some places."""
        return np.exp(self.level + self.basis(Sites.at(xy)) @ self.variation)


@dataclass(frozen=True)
class DeformedCovariance:
    """A deformation whose correlation is ``ρ(h) = Σₖ sillₖ exp(−h² / rangeₖ²)``."""

    spline: ThinPlateSpline
    mixture: GaussianMixture
    deviation: DeviationField
    common: float

    def deform(self, sites: Sites) -> Floats:
        """Return (site, 2 or 3) deformed coordinates in metres, turned and scaled to match the map."""
        return self.spline(sites.xy)

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        total = self.mixture.covariance(cdist(self.deform(a), self.deform(b), "sqeuclidean"))
        total += self.common
        total *= np.outer(self.deviation(a.xy), self.deviation(b.xy))
        return total

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self.deviation(sites.xy) ** 2 * (self.common + self.mixture.sills.sum())

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.deviation(sites.xy) ** 2 * self.mixture.nugget

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random Fourier features for simulation."""
        columns = [np.full(len(sites), np.sqrt(self.common)), self.mixture.fourier_features(self.deform(sites), rng)]
        return self.deviation(sites.xy)[:, None] * np.column_stack(columns)

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return a structure for each Gaussian of the mixture. They share the deformation's anisotropy."""
        variance, jacobian = self.deviation(sites.xy) ** 2, self.spline.jacobian(sites.xy)
        structures = {
            f"gaussian {number}": Structure.from_jacobian(sill * variance, jacobian / range_, np.inf)
            for number, (sill, range_) in enumerate(zip(self.mixture.sills, self.mixture.ranges, strict=True), 1)
        }
        return NestedModel(structures, self.common * variance)


@dataclass(frozen=True)
class DeformedMatern(MaternMixture):
    """A deformation whose correlation is ``ρ(h) = Matérn(h / range)``."""

    spline: ThinPlateSpline
    deviation: DeviationField
    range: float
    smoothness: float
    common: float
    nugget: float

    def deform(self, sites: Sites) -> Floats:
        """Return (site, 2) metres on the deformed plane, in which two stations keep their places."""
        return self.spline(sites.xy)

    def terms(self, sites: Sites) -> tuple[Floats, list[MaternTerm]]:
        """Return the common signal's loading and one term."""
        deviation = self.deviation(sites.xy)
        term = MaternTerm(deviation, self.deform(sites) / self.range, self.smoothness)
        return np.sqrt(self.common) * deviation[:, None], [term]

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.nugget * self.deviation(sites.xy) ** 2
