"""Valid variograms fitted to one station's semivariances by weighted least squares."""

from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.matern import matern
from xr_nscov.covariance.point_variogram import CorrelationBasis
from xr_nscov.estimation.nnls import bounded_nnls

SMOOTHNESSES = (0.5, 1.0, 1.5, 2.5)

_RANGES = 48
_REWEIGHTINGS = 3
_FREQUENCIES = 14


class Span(NamedTuple):
    """The typical distance to the nearest station, and the greatest between any two."""

    spacing: float
    extent: float

    def ranges(self, smoothness: float, count: int) -> Floats:
        """Spread Matérn ranges over those that the network can tell apart."""
        return np.geomspace(self.spacing / 2, self.extent, count) / np.sqrt(2 * smoothness)

    def matern_shapes(self) -> CorrelationBasis:
        """Return rough and smooth shapes whose sums come close to any of the Matérn fits."""
        ranges = np.r_[self.ranges(0.5, 3), self.ranges(2.5, 9)]
        return CorrelationBasis(ranges, np.repeat([0.5, 2.5], [3, 9]), np.empty(0))

    def wave_shapes(self) -> CorrelationBasis:
        """Return the shapes of the Shapiro–Botha fit."""
        return CorrelationBasis(
            np.empty(0), np.empty(0), np.geomspace(1.5 / self.extent, np.pi / self.spacing, _FREQUENCIES)
        )


class Cloud(NamedTuple):
    """Semivariances to fit, with the least nugget and the greatest total sill that the fit may have."""

    distance: Floats
    semivariance: Floats
    weight: Floats
    floor: float = 0.0
    ceiling: float = np.inf


class Curve(NamedTuple):
    """A variogram: a nugget, and a sill for each of its shapes."""

    nugget: float
    sills: Floats
    shapes: CorrelationBasis

    def __call__(self, distance: Floats) -> Floats:
        """Return the semivariance between two instruments."""
        return self.nugget + self.shapes.variograms(distance) @ self.sills

    def in_shapes(self, shapes: CorrelationBasis, span: Span, ceiling: float) -> Floats:
        """Return the sills with which other shapes come closest to this curve, in relative terms."""
        distance = np.geomspace(span.spacing / 4, span.extent, 40)
        target = self(distance)
        return bounded_nnls(shapes.variograms(distance), target - self.nugget, 1 / target, ceiling - self.nugget)


def fit_matern(cloud: Cloud, span: Span, smoothnesses: tuple[float, ...]) -> Curve:
    """Try a grid of ranges and smoothnesses, solving for the nugget and sill of each."""
    ranges = np.array([span.ranges(each, _RANGES) for each in smoothnesses])
    pairs = zip(ranges, smoothnesses, strict=True)
    rises = 1 - np.vstack([matern(cloud.distance / row[:, None], smoothness) for row, smoothness in pairs])
    fitted = np.broadcast_to(np.maximum(cloud.semivariance, cloud.floor), rises.shape)
    for _ in range(_REWEIGHTINGS):
        nugget, sill = _fit_lines(cloud, rises, cloud.weight / fitted**2)
        fitted = nugget[:, None] + sill[:, None] * rises
    # Least squares reweighted by the fit minimises this, and unlike the weighted squares it favours no high curve.
    best = int(np.argmin((cloud.semivariance / fitted + np.log(fitted)) @ cloud.weight))
    shape = CorrelationBasis(ranges.ravel()[[best]], np.array([smoothnesses[best // _RANGES]]), np.empty(0))
    return Curve(float(nugget[best]), sill[[best]], shape)


def _fit_lines(cloud: Cloud, rises: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Regress the semivariances on each row of rises, then move the nugget and sill in turn within their limits."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    rise, level = np.sum(weights * rises, axis=1), weights @ cloud.semivariance
    square, product = np.sum(weights * rises**2, axis=1), (weights * rises) @ cloud.semivariance
    sill = np.maximum(product - rise * level, 0) / np.maximum(square - rise**2, 1e-9 * square)
    nugget = np.clip(level - sill * rise, cloud.floor, cloud.ceiling)
    sill = np.clip((product - nugget * rise) / square, 0, cloud.ceiling - nugget)
    return np.clip(level - sill * rise, cloud.floor, cloud.ceiling - sill), sill


def fit_shapes(cloud: Cloud, shapes: CorrelationBasis) -> Curve:
    """Fit a nugget and a non-negative sill for every shape, as Shapiro and Botha (1991) do."""
    design = np.column_stack([np.ones(len(cloud.distance)), shapes.variograms(cloud.distance)])
    fitted, target = np.maximum(cloud.semivariance, cloud.floor), cloud.semivariance - cloud.floor
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(cloud.weight / cloud.weight.sum()) / fitted
        sills = bounded_nnls(design, target, root, cloud.ceiling - cloud.floor)
        fitted = cloud.floor + design @ sills
    return Curve(cloud.floor + float(sills[0]), sills[1:], shapes)
