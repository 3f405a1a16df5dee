"""Valid variogram models fitted to one station's semivariances ``γ̂``, by Cressie's (1985) weighted least squares.

    minimise Σ w (γ̂ − γ(h))² / γ(h)²

The model ``γ`` is a nugget and a Matérn, or Shapiro and Botha's (1991) nonparametric sum of hole effects,
``nugget + Σₖ sillₖ (1 − sin(ωₖh) / ωₖh)``, as in section 2.4 of Barber (2002). The divisor is held at the last fit, so
each round is linear in the nugget and the sills.
"""

from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.matern import matern
from xr_nscov.covariance.point_variogram import CorrelationBasis
from xr_nscov.estimation.nnls import bounded_nnls

# From the exponential to a twice differentiable field. One station's semivariances could not resolve finer steps.
SMOOTHNESSES = (0.5, 1.0, 1.5, 2.5)
# Ranges are searched on a grid of this many: steps of 10% in a network that is fifty spacings across.
_RANGES = 48
# The weights depend on the fit, so it is repeated. They need only be roughly right.
_REWEIGHTINGS = 3

# Every correlation in a basis costs a map one more pass, so these three trade its speed against the fit's detail.
# Exponentials supply a cusp at the origin, which a few ranges can do.
_ROUGH_RANGES = 3
# Matérns of smoothness 2.5 supply the rest of the curve.
_SMOOTH_RANGES = 9
# Hole effects, from one that rises across the whole network to one whose half period is the spacing.
_FREQUENCIES = 14
# In radians over the network's extent. A slower hole effect would be the same parabola there, only lower.
_LOWEST_FREQUENCY = 1.5
# A model is rewritten in a basis by matching it at this many lags, about three for each correlation.
_MATCHED_LAGS = 40


class LagLimits(NamedTuple):
    """The typical distance to the nearest station, and the greatest between any two."""

    spacing: float
    extent: float

    def ranges(self, smoothness: float, count: int) -> Floats:
        """Spread Matérn ranges over those that the network can tell apart."""
        return np.geomspace(self.spacing / 2, self.extent, count) / np.sqrt(2 * smoothness)

    def matern_basis(self) -> CorrelationBasis:
        """Return rough and smooth correlations whose sums come close to any of the Matérn fits."""
        ranges = np.r_[self.ranges(0.5, _ROUGH_RANGES), self.ranges(2.5, _SMOOTH_RANGES)]
        return CorrelationBasis(ranges, np.repeat([0.5, 2.5], [_ROUGH_RANGES, _SMOOTH_RANGES]), np.empty(0))

    def hole_effect_basis(self) -> CorrelationBasis:
        """Return the hole effects of the Shapiro–Botha fit."""
        return CorrelationBasis(
            np.empty(0), np.empty(0), np.geomspace(_LOWEST_FREQUENCY / self.extent, np.pi / self.spacing, _FREQUENCIES)
        )


class VariogramCloud(NamedTuple):
    """Semivariances to fit, with the least nugget and the greatest total sill that the fit may have."""

    distance: Floats
    semivariance: Floats
    weight: Floats
    floor: float = 0.0
    ceiling: float = np.inf


class VariogramModel(NamedTuple):
    """A variogram: a nugget, and a sill for each correlation of its basis."""

    nugget: float
    sills: Floats
    basis: CorrelationBasis

    def __call__(self, distance: Floats) -> Floats:
        """Return the semivariance between two instruments."""
        return self.nugget + self.basis.variograms(distance) @ self.sills

    def sills_in(self, basis: CorrelationBasis, lag_limits: LagLimits, ceiling: float) -> Floats:
        """Return the sills with which another basis comes closest to this model, in relative terms."""
        distance = np.geomspace(lag_limits.spacing / 4, lag_limits.extent, _MATCHED_LAGS)
        target = self(distance)
        return bounded_nnls(basis.variograms(distance), target - self.nugget, 1 / target, ceiling - self.nugget)


def fit_matern(cloud: VariogramCloud, lag_limits: LagLimits, smoothnesses: tuple[float, ...]) -> VariogramModel:
    """Try a grid of ranges and smoothnesses, solving for the nugget and sill of each."""
    ranges = np.array([lag_limits.ranges(each, _RANGES) for each in smoothnesses])
    pairs = zip(ranges, smoothnesses, strict=True)
    unit_variograms = 1 - np.vstack([matern(cloud.distance / row[:, None], smoothness) for row, smoothness in pairs])
    fitted = np.broadcast_to(np.maximum(cloud.semivariance, cloud.floor), unit_variograms.shape)
    for _ in range(_REWEIGHTINGS):
        nugget, sill = _fit_nugget_and_sill(cloud, unit_variograms, cloud.weight / fitted**2)
        fitted = nugget[:, None] + sill[:, None] * unit_variograms
    # Reweighting minimises this gamma quasi-likelihood. Comparing the weighted squares would favour high variograms.
    best = int(np.argmin((cloud.semivariance / fitted + np.log(fitted)) @ cloud.weight))
    basis = CorrelationBasis(ranges.ravel()[[best]], np.array([smoothnesses[best // _RANGES]]), np.empty(0))
    return VariogramModel(float(nugget[best]), sill[[best]], basis)


def _fit_nugget_and_sill(cloud: VariogramCloud, unit_variograms: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Regress the semivariances on each variogram of unit sill, then bring nugget and sill within their limits."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    mean_unit, level = np.sum(weights * unit_variograms, axis=1), weights @ cloud.semivariance
    square, product = np.sum(weights * unit_variograms**2, axis=1), (weights * unit_variograms) @ cloud.semivariance
    sill = np.maximum(product - mean_unit * level, 0) / np.maximum(square - mean_unit**2, 1e-9 * square)
    nugget = np.clip(level - sill * mean_unit, cloud.floor, cloud.ceiling)
    sill = np.clip((product - nugget * mean_unit) / square, 0, cloud.ceiling - nugget)
    return np.clip(level - sill * mean_unit, cloud.floor, cloud.ceiling - sill), sill


def fit_shapiro_botha(cloud: VariogramCloud, basis: CorrelationBasis) -> VariogramModel:
    """Fit a nugget and a non-negative sill for every correlation of the basis."""
    design = np.column_stack([np.ones(len(cloud.distance)), basis.variograms(cloud.distance)])
    fitted, target = np.maximum(cloud.semivariance, cloud.floor), cloud.semivariance - cloud.floor
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(cloud.weight / cloud.weight.sum()) / fitted
        sills = bounded_nnls(design, target, root, cloud.ceiling - cloud.floor)
        fitted = cloud.floor + design @ sills
    return VariogramModel(cloud.floor + float(sills[0]), sills[1:], basis)
