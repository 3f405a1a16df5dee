"""Dependence in time: a white, a persistent and a slow part, for the field and for the instruments' noise.

Each part is a first-order autoregression, AR(1), so that values ``k`` steps apart have the correlation::

    ρ(k) = white · [k = 0] + persistent · φ(s)ᵏ + slow · ψᵏ

The field and the noise have shares of their own. ``φ`` varies over space, as in Fuentes and Smith (2001). Where the
mean was fitted to the same record, the anomalies are such a series less its regression on the mean's functions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.performance import compiled
from xr_nscov.solvers.kalman import Innovations

# A coefficient of one would make the autoregression's precision singular.
STRONGEST = 0.99
# Series are drawn so many values at a time, 2 MB, but enough series abreast to fill the processor's vectors.
_VALUES_AT_ONCE, _FEWEST_SERIES_AT_ONCE = 2**18, 32


@dataclass(frozen=True)
class Shares:
    """How a variance divides among the parts. They add up to one."""

    white: float = 1.0
    persistent: float = 0.0
    slow: float = 0.0

    @property
    def fading(self) -> Floats:
        """The persistent and the slow share."""
        return np.array([self.persistent, self.slow])

    def mixed(self, other: "Shares", weight: float) -> "Shares":
        """Return the shares of a sum in which ``other`` has this weight."""
        persistent, slow = map(float, (1 - weight) * self.fading + weight * other.fading)
        return Shares((1 - weight) * self.white + weight * other.white, persistent, slow)


@dataclass(frozen=True)
class Autoregression:
    """How what the other stations cannot predict at a place goes on from time to time.

    Attributes
    ----------
    basis, intercept, coefficients
        ``φ`` is ``intercept + basis(s) @ coefficients``.
    slow_coefficient
        ``ψ``. At one, the slow part never fades.
    field, noise
        The shares of each.
    noise_share
        How much of a station's leave-one-out variance is noise: its own, and that of its neighbours.
    clock
        Each time of the record, in steps.
    centred
        Whether the anomalies are departures from this very record's mean.
    """

    basis: RadialBasis
    intercept: float
    coefficients: Floats
    slow_coefficient: float
    field: Shares
    noise: Shares
    noise_share: float
    clock: Floats
    centred: bool

    def persistence(self, sites: Sites) -> Floats:
        """Return ``φ``."""
        return np.clip(self.intercept + self.basis(sites) @ self.coefficients, 0, STRONGEST)

    @property
    def of_readings(self) -> Shares:
        """The shares of the stations' leave-one-out errors."""
        return self.field.mixed(self.noise, self.noise_share)

    def lag_one(self, sites: Sites) -> Floats:
        """Return the correlation of those errors one step apart."""
        shares = self.of_readings
        return shares.persistent * self.persistence(sites) + shares.slow * self.slow_coefficient


@dataclass(frozen=True, eq=False)
class Series:
    """The correlation between a record's times, of the field or of the noise.

    With ``R`` that of the parts and ``Q`` the ``removed`` functions, it is ``(I − QQᵀ) R (I − QQᵀ)``, scaled to a
    variance of one at each time.

    Attributes
    ----------
    coefficients
        ``φ`` at a typical station, and ``ψ``.
    removed
        The (time, function) orthonormal functions that the mean has taken out of the series. There may be none.
    """

    shares: Shares
    coefficients: Floats
    clock: Floats
    removed: Floats

    @classmethod
    def white(cls, times: int) -> "Series":
        """Return independent times."""
        return cls(Shares(), np.zeros(2), np.arange(float(times)), np.empty((times, 0)))

    def draw(self, rng: np.random.Generator, times: Integers, count: int) -> Floats:
        """Return (time, count) standard normals, whose columns are independent series.

        The whole record is drawn, so a time comes out the same whichever others are asked for.
        """
        result, width = np.empty((len(times), count)), max(_VALUES_AT_ONCE // len(self.clock), _FEWEST_SERIES_AT_ONCE)
        for start in range(0, count, width):
            values = rng.standard_normal((len(self.clock), min(width, count - start)))
            self._innovations.colour(values)
            result[:, start : start + width] = values[times] - self.removed[times] @ (self.removed.T @ values)
        result /= self._deviations[times, None]
        return result

    def variance_of_sum(self, times: Integers, deviations: Floats, persistence: Floats) -> Floats:
        """Return the variance of the sum over some rising times of errors with (time, place) standard deviations.

        Each place's own ``persistence`` changes it in the proportion in which it would if no mean had been removed.
        """
        weights, steps, shares = deviations / self._deviations[times, None], np.diff(self.clock[times]), self.shares
        typical, slow = (np.full(len(persistence), each) for each in self.coefficients)
        others = shares.white * np.sum(weights**2, axis=0) + shares.slow * autoregressive_variance(weights, steps, slow)
        usual, local = (
            others + shares.persistent * autoregressive_variance(weights, steps, each)
            for each in (typical, persistence)
        )
        removed = np.sum((self.removed[times].T @ weights) * (self._taken[times].T @ weights), axis=0)
        return np.maximum(usual - removed, 0) * local / np.maximum(usual, 1e-300)

    @cached_property
    def _innovations(self) -> Innovations:
        links = links_along(self.clock, self.coefficients)
        return Innovations.of(self.shares.white, self.shares.fading, links, np.ones(len(links), dtype=bool))

    @cached_property
    def _taken(self) -> Floats:
        """``W = 2RQ − QQᵀRQ``, so that removing the mean takes ``aᵀQWᵀa`` from the variance ``aᵀRa`` of a sum."""
        correlated = self.shares.white * self.removed
        for share, links in zip(self.shares.fading, links_along(self.clock, self.coefficients).T, strict=True):
            correlated += share * correlate(self.removed, links)
        return 2 * correlated - self.removed @ (self.removed.T @ correlated)

    @cached_property
    def _deviations(self) -> Floats:
        return np.sqrt(np.maximum(1 - np.sum(self.removed * self._taken, axis=1), 1e-12))


@dataclass(frozen=True)
class GapSmoother:
    """What kriging with neighbouring times needs: each station's lag-one correlation, and each row's time in steps."""

    coefficients: Floats
    clock: Floats

    def correlations(self) -> Floats:
        """Return the (time − 1, station) correlation of each time with the next."""
        return np.minimum(self.coefficients ** np.diff(self.clock)[:, None], STRONGEST)


def links_along(clock: Floats, coefficients: Floats) -> Floats:
    """Return the (time, autoregression) correlation of each time with the one before, which is zero for the first."""
    return np.vstack([np.zeros(len(coefficients)), coefficients ** np.diff(clock)[:, None]])


def correlate(values: Floats, links: Floats) -> Floats:
    """Multiply (time, series) values by the correlation matrix of the autoregression with these links."""
    return _correlate(np.ascontiguousarray(values), np.ascontiguousarray(links))


@compiled
def _correlate(values: Floats, links: Floats) -> Floats:
    result, earlier, later = np.empty(values.shape), np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for t in range(len(values)):
        for j in range(len(earlier)):
            result[t, j] = earlier[j] = links[t] * earlier[j] + values[t, j]
    for t in range(len(values) - 1, 0, -1):
        for j in range(len(later)):
            later[j] = links[t] * (later[j] + values[t, j])
            result[t - 1, j] += later[j]
    return result


@compiled
def autoregressive_variance(deviations: Floats, steps: Floats, coefficients: Floats) -> Floats:
    """Return the variance of the sum of (time, place) errors, ``steps`` apart, under each place's autoregression."""
    total, carried, links, step = deviations[0] ** 2, np.zeros(len(coefficients)), coefficients, 1.0
    for t in range(1, len(deviations)):
        if steps[t - 1] != step:
            step = steps[t - 1]
            links = coefficients**step
        for j in range(len(total)):
            carried[j] = links[j] * (carried[j] + deviations[t - 1, j])
            total[j] += deviations[t, j] * (deviations[t, j] + 2 * carried[j])
    return total
