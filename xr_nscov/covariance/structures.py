"""A covariance near some sites as a nested variogram model (Journel and Huijbregts 1978), in the terms of gstat's vgm.

    γ(h) = nugget + Σₖ sillₖ · (1 − ρₖ(|h Jₖ|))

``Jₖ`` is the Jacobian of the map from metres to structure ``k``'s ranges. Its singular values are the inverse ranges
along the two axes of a geometric anisotropy. A stationary covariance is this model exactly; any other is close to it
over distances in which its parameters change little.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.ellipses import CIRCULAR, Ellipses


class Structure(NamedTuple):
    """One structure of a nested model, with a value for each site.

    Attributes
    ----------
    sill
        The partial sill.
    range
        In metres, along the major axis.
    smoothness
        The Matérn's. It is infinite for a Gaussian correlation, and NaN for a hole effect.
    anisotropy, direction
        The major range over the minor, and the major axis's degrees clockwise from north, NaN where there is none.
    covariate_ranges
        The (site, covariate) ranges along standardised covariates, where those act as further coordinates.
    """

    sill: Floats
    range: Floats
    smoothness: Floats
    anisotropy: Floats
    direction: Floats
    covariate_ranges: Floats | None = None

    @classmethod
    def isotropic(cls, sill: Floats, range_: float, smoothness: float) -> Self:
        """Return a structure in which only the sill varies."""
        one = np.ones(len(sill))
        return cls(sill, range_ * one, smoothness * one, one, np.nan * one)

    @classmethod
    def from_jacobian(cls, sill: Floats, jacobian: Floats, smoothness: Floats | float) -> Self:
        """Read the ranges from the (site, map axis, coordinate) derivatives of coordinates that are in ranges."""
        axes, inverse_ranges, _ = np.linalg.svd(jacobian, full_matrices=False)
        minor, major = 1 / inverse_ranges.T
        east, north = axes[..., 1].T
        # Twice, as the remainder of a tiny negative number rounds up to 180.
        direction = np.where(np.log(major / minor) > CIRCULAR, np.degrees(np.arctan2(east, north)) % 180 % 180, np.nan)
        return cls(sill, major, smoothness * np.ones(len(sill)), major / minor, direction)


class NestedModel(NamedTuple):
    """A covariance at some sites, but for its nugget.

    Attributes
    ----------
    common
        The variance that places share at any distance, which no variogram shows.
    slope_variances
        For each standardised covariate, the variance of its slope from time to time, where that is random.
    eofs
        The (site, mode) empirical orthogonal functions, times their amplitudes' standard deviations, if there are any.
    """

    structures: dict[str, Structure]
    common: Floats
    slope_variances: Floats | None = None
    eofs: Floats | None = None


class Nested(Protocol):
    """The covariance that a method gives the anomalies."""

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return the structures at some points."""


def blend(structures: Sequence[Structure], weights: Floats) -> Structure:
    """Stand one structure in for a sum of several, whose (structure, site) weights sum to one at each site.

    The sill is exact. The rest are geometric means, weighted by each structure's share of that sill.
    """
    sills = weights * [each.sill for each in structures]
    shares = sills / sills.sum(axis=0)

    def mean(values: Sequence[Floats]) -> Floats:
        return np.einsum("ks,ks...->s...", shares, np.array(values))

    # Axes are averaged as vectors at twice their direction, so that 1° and 179° give 0° rather than 90°.
    elongation = mean([np.log(s.anisotropy) * np.exp(2j * np.radians(np.nan_to_num(s.direction))) for s in structures])
    log_range = mean([np.log(each.range / np.sqrt(each.anisotropy)) for each in structures])
    major, anisotropy, direction = Ellipses.from_logarithms(
        log_range + np.abs(elongation) / 2, elongation.real, elongation.imag
    )
    smoothness = np.exp(mean([np.log(each.smoothness) for each in structures]))
    along_covariates = [np.log(each.covariate_ranges) for each in structures if each.covariate_ranges is not None]
    covariate_ranges = np.exp(mean(along_covariates)) if along_covariates else None
    return Structure(sills.sum(axis=0), major, smoothness, anisotropy, direction, covariate_ranges)
