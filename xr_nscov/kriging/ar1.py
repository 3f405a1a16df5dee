"""Dependence in time: a white, a persistent and a slow part, for the field and for the instruments' noise.

Each is a first-order autoregression, AR(1). With several readings a day, places also differ in their daily cycles, and
so values ``k`` steps apart have the correlation::

    ρ(k) = white · [k = 0] + persistent · φ(s)ᵏ + slow · ψᵏ + daily · cos(2πk / day)

The field and the noise have shares of their own. ``φ`` varies over space, as in Fuentes and Smith (2001). Where the
mean was fitted to the same record, the anomalies are such a series less its regression on the mean's functions. A
slow part that never fades would then be lost in the mean, and so there ``ψ = 1`` stands for a linear trend.
"""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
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
    daily: float = 0.0

    @property
    def fading(self) -> Floats:
        """The persistent and the slow share."""
        return np.array([self.persistent, self.slow])

    def mixed(self, other: "Shares", weight: float) -> "Shares":
        """Return the shares of a sum in which ``other`` has this weight."""
        return Shares(*((1 - weight) * a + weight * b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Autoregression:
    """How what the other stations cannot predict at a place goes on from time to time.

    Attributes
    ----------
    basis, intercept, coefficients
        ``φ`` is ``intercept + basis(s) @ coefficients``.
    slow_coefficient
        ``ψ``. At one, the slow part never fades or, if ``centred``, is a trend.
    field, noise
        The shares of each.
    noise_share
        How much of a station's leave-one-out variance is noise: its own, and that of its neighbours.
    clock
        Each time of the record, in steps.
    day
        The steps in a day, or zero if the record could not show a daily cycle.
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
    day: float
    centred: bool

    def persistence(self, sites: Sites) -> Floats:
        """Return ``φ``."""
        return np.clip(self.intercept + self.basis(sites) @ self.coefficients, 0, STRONGEST)

    @property
    def of_readings(self) -> Shares:
        """The shares of the stations' leave-one-out errors."""
        return self.field.mixed(self.noise, self.noise_share)

    def correlation(self, shares: Shares, persistence: Floats, lag: float) -> Floats:
        """Return ``ρ`` at a lag that is not negative, for some ``φ``."""
        cycle = shares.daily * np.cos(2 * np.pi * lag / self.day) if self.day else 0.0
        others = shares.white * (lag == 0) + shares.slow * self.slow_coefficient**lag + cycle
        return others + shares.persistent * persistence**lag


@dataclass(frozen=True, eq=False)
class Series:
    """The correlation between a record's times, of the field or of the noise.

    With ``R`` that of the parts and ``Q`` the ``removed`` functions, it is ``(I − QQᵀ) R (I − QQᵀ)``, scaled to a
    variance of one at each time.

    Attributes
    ----------
    coefficients
        ``φ`` at a typical station, and ``ψ``.
    cycle
        The `daily_cycle`.
    removed
        The (time, function) orthonormal functions that the mean has taken out of the series. There may be none.
    """

    shares: Shares
    coefficients: Floats
    clock: Floats
    cycle: Floats
    removed: Floats

    @classmethod
    def white(cls, times: int) -> "Series":
        """Return independent times."""
        return cls(Shares(), np.zeros(2), np.arange(float(times)), *np.empty((2, times, 0)))

    @property
    def share_left(self) -> float:
        """The share of the parts' variance that removing the mean leaves."""
        return float(np.mean(self._deviations**2))

    def draw(self, rng: np.random.Generator, times: Integers, count: int) -> Floats:
        """Return (time, count) standard normals, whose columns are independent series.

        The whole record is drawn, so a time comes out the same whichever others are asked for.
        """
        result, width = np.empty((len(times), count)), max(_VALUES_AT_ONCE // len(self.clock), _FEWEST_SERIES_AT_ONCE)
        for start in range(0, count, width):
            values = rng.standard_normal((len(self.clock), min(width, count - start)))
            self._innovations.colour(values)
            if self._functions.size:
                values += self._functions @ rng.standard_normal((self._functions.shape[1], values.shape[1]))
            result[:, start : start + width] = values[times] - self.removed[times] @ (self.removed.T @ values)
        result /= self._deviations[times, None]
        return result

    def variance_of_sum(self, times: Integers, deviations: Floats, persistence: Floats) -> Floats:
        """Return the variance of the sum over some rising times of errors with (time, place) standard deviations.

        Each place's own ``persistence`` changes it in the proportion in which it would if no mean had been removed.
        """
        weights, steps, shares = deviations / self._deviations[times, None], np.diff(self.clock[times]), self.shares
        typical, slow = (np.full(len(persistence), each) for each in self.coefficients)
        others = shares.white * np.sum(weights**2, axis=0) + self._fading[1] * autoregressive_variance(
            weights, steps, slow
        )
        others += np.sum((self._functions[times].T @ weights) ** 2, axis=0)
        usual, local = (
            others + shares.persistent * autoregressive_variance(weights, steps, each)
            for each in (typical, persistence)
        )
        removed = np.sum((self.removed[times].T @ weights) * (self._taken[times].T @ weights), axis=0)
        return np.maximum(usual - removed, 0) * local / np.maximum(usual, 1e-300)

    def interpolate(self, values: Floats, observed: Booleans) -> tuple[Floats, Floats]:
        """Return a series' mean given its observed values, and the share of its variance that they leave.

        A daily cycle and a trend are regressions, estimated by generalised least squares. Where the mean was removed,
        it was that of the observed times alone, and its error is left too.
        """
        smoother = Innovations.of(self.shares.white, self._fading, self._links, observed)
        mean, variance, innovations = smoother.interpolate(values)
        if count := self._functions.shape[1]:
            between, _, whitened = np.transpose([smoother.interpolate(each) for each in self._functions.T], (1, 2, 0))
            covariance, unexplained = np.linalg.inv(np.eye(count) + whitened.T @ whitened), self._functions - between
            mean = mean + unexplained @ covariance @ (whitened.T @ innovations)
            variance = variance + np.sum(unexplained @ covariance * unexplained, axis=1)
        if self.removed.size:
            weights = observed[:, None] / observed.sum()
            variance += (1 - smoother.interpolate(np.ones(len(values)))[0]) ** 2 * np.vdot(
                weights, self._correlated(weights)
            )
        return mean, variance / self.share_left

    def _correlated(self, values: Floats) -> Floats:
        """Multiply (time, series) values by ``R``."""
        product = self.shares.white * values + self._functions @ (self._functions.T @ values)
        for share, links in zip(self._fading, self._links.T, strict=True):
            product += share * correlate(values, links)
        return product

    @cached_property
    def _links(self) -> Floats:
        return links_along(self.clock, self.coefficients)

    @cached_property
    def _fading(self) -> Floats:
        """The shares of the two autoregressions. A trend is not one."""
        return self.shares.fading * [1, self.coefficients[1] < 1 or not self.removed.size]

    @cached_property
    def _functions(self) -> Floats:
        """The (time, function) values whose sum with independent standard normal factors is the cycle and the trend."""
        functions = [np.sqrt(self.shares.daily) * self.cycle[:, : 2 * (self.shares.daily > 0)]]
        if self._fading[1] < self.shares.slow:
            functions.append(np.sqrt(self.shares.slow) * trend(self.clock))
        return np.hstack(functions)

    @cached_property
    def _innovations(self) -> Innovations:
        return Innovations.of(self.shares.white, self._fading, self._links, np.ones(len(self.clock), dtype=bool))

    @cached_property
    def _taken(self) -> Floats:
        """``W = 2RQ − QQᵀRQ``, so that removing the mean takes ``aᵀQWᵀa`` from the variance ``aᵀRa`` of a sum."""
        correlated = self._correlated(self.removed)
        return 2 * correlated - self.removed @ (self.removed.T @ correlated)

    @cached_property
    def _deviations(self) -> Floats:
        whole = self.shares.white + self._fading.sum() + np.sum(self._functions**2, axis=1)
        return np.sqrt(np.maximum(whole - np.sum(self.removed * self._taken, axis=1), 1e-12))


@dataclass(frozen=True)
class GapSmoother:
    """What kriging with neighbouring times needs: each station's lag-one correlation, and each row's time in steps."""

    coefficients: Floats
    clock: Floats

    def correlations(self) -> Floats:
        """Return the (time − 1, station) correlation of each time with the next."""
        return np.minimum(self.coefficients ** np.diff(self.clock)[:, None], STRONGEST)


def daily_cycle(clock: Floats, day: float) -> Floats:
    """Return the (time, function) cosine and sine of the time of day, or no functions if ``day`` is zero."""
    if not day:
        return np.empty((len(clock), 0))
    return np.column_stack([np.cos(2 * np.pi * clock / day), np.sin(2 * np.pi * clock / day)])


def trend(clock: Floats) -> Floats:
    """Return the (time, 1) values of a straight line with a mean of zero and a variance of one."""
    return (clock[:, None] - clock.mean()) / clock.std()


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
