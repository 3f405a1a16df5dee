"""Ranks, percentiles and counts of a period's uncertain series, by Monte Carlo with common random numbers.

The highest of the predictions is too low, since each is smoothed toward the mean. So whole series are drawn, and the
statistic is taken of each. Only a place's own series matters, and no field need be simulated::

    y(s, t) = ŷ(s, t) + Σⱼ aⱼ(s, t) Xⱼ(t)

The standard series ``X`` carry the dependence in time, and the amplitudes ``a`` the kriging errors. All places share
the draws of ``X``, so a map is as smooth as its kriging, whatever its chunks. A transform keeps the order of values, so
they are ranked and counted on the Gaussian scale.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import ndtri

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.field import GaussianPrediction
from xr_nscov.kriging.periods import Periods
from xr_nscov.kriging.process import Process
from xr_nscov.messages import check_whole_number
from xr_nscov.performance import compiled

# So many draws give a probability to about 0.015, and the ends of a 90% interval to a fifteenth of a standard error.
DRAWS = 1024

# Series are drawn for so many places at once that they take this many numbers, which stay in the processor's cache.
_VALUES_AT_ONCE = 2**20
# The draws of so many places are summarised together, as fewer are too little work for NumPy.
_PLACES_AT_ONCE = 128
# Keeping the highest values in order costs a pass for each. Beyond so many, sorting them all is quicker.
_MOST_KEPT_IN_ORDER = 128
# A threshold beyond the limits is infinite on the Gaussian scale. This stands in for it in single precision.
_FAR = 1e30


@dataclass(frozen=True)
class Highest:
    """A ``statistic=``: each period's value of some rank, counted from the top.

    Parameters
    ----------
    rank
        1 is the maximum, and 4 the fourth-highest value.
    """

    rank: int

    def __post_init__(self) -> None:
        check_whole_number("The rank", self.rank, least=1)


@dataclass(frozen=True)
class Percentile:
    """A ``statistic=``: a percentile of each period's values, linear between them as in ``numpy.percentile``.

    Parameters
    ----------
    percent
        From 0 to 100.
    """

    percent: float

    def __post_init__(self) -> None:
        if not (_is_number(self.percent) and 0 <= self.percent <= 100):
            raise ValueError(f"A percentile must be a number from 0 to 100, not {self.percent!r}.")


@dataclass(frozen=True)
class CountAbove:
    """A ``statistic=``: how many of each period's times have a value above a threshold.

    Parameters
    ----------
    threshold
        In the data's units. A value that equals it does not count.
    """

    threshold: float

    def __post_init__(self) -> None:
        if not _is_number(self.threshold):
            raise ValueError(f"The threshold of a count must be a finite number, not {self.threshold!r}.")


Statistic: TypeAlias = Literal["mean", "sum", "max", "min"] | Highest | Percentile | CountAbove


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


class PeriodStatistics(Periods):
    """A statistic of runs of a process's times, in place of `PeriodMeans`.

    Attributes
    ----------
    quantities
        How many results there are: the mean, the standard error, a quantile for each level, and for each threshold
        the probability of a higher value.
    """

    def __init__(
        self,
        process: Process,
        times: Integers,
        periods: Integers,
        *,
        statistic: Statistic,
        levels: Floats,
        thresholds: Floats,
        seed: int,
    ) -> None:
        super().__init__(process, times, periods)
        self._distribution, self.quantities = process.distribution, 2 + len(levels) + len(thresholds)
        self._statistic, self._levels, self._thresholds, self._seed = statistic, levels, thresholds, seed

    def _reduce(
        self, sources: GaussianPrediction, mean: Floats, deviation: Floats, noise_share: Floats, persistence: Floats
    ) -> Floats:
        result = np.full((self.quantities, len(self), mean.shape[1]), np.nan)
        for period, run in enumerate(self._runs):
            if isinstance(self._statistic, Highest) and self._statistic.rank > run.stop - run.start:
                continue
            amplitudes = self._amplitudes(sources, run, noise_share[period]) * deviation[run, :, None]
            series = self._standard_series[run]
            known = np.flatnonzero(np.isfinite(mean[run] + deviation[run]).all(axis=0))
            for some in _pieces(known, _PLACES_AT_ONCE):
                result[:, period, some] = self._summarise(self._draw(mean[run, some], amplitudes[:, some], series))
        return result

    def _amplitudes(self, sources: GaussianPrediction, run: slice, noise_share: Floats) -> Floats:
        shares = np.column_stack([1 - noise_share, noise_share])
        anomalies = np.sqrt(sources.anomaly_variance[run, :, None] * shares)
        means = sources.loadings[run, None] * np.sqrt(sources.mean_field_variance.T)
        return np.concatenate([anomalies, means], axis=-1) / np.maximum(sources.deviation[run, :, None], 1e-150)

    @cached_property
    def _standard_series(self) -> Floats:
        """The (time, part, draw) series of the field, the noise and the mean's fields, and last a part that is one."""
        rng, times = np.random.default_rng(self._seed), self._times
        halves = np.stack([each.draw(rng, times, DRAWS // 2) for each in self._process.series], axis=1)
        lasting = _stratified_normals(rng, (sum(len(each.values) for each in self._process.mean_fields),))
        parts = [np.concatenate([halves, -halves], axis=-1), np.broadcast_to(lasting, (len(times), *lasting.shape))]
        widths, probabilities = self._distribution.widths
        each = rng.permutation(widths[np.searchsorted(probabilities.cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)])
        return np.concatenate([*(part * each for part in parts), np.ones((len(times), 1, DRAWS))], 1, dtype=np.float32)

    def _draw(self, mean: Floats, amplitudes: Floats, series: Floats) -> Floats:
        """Return (place, draw) values of the statistic, given (time, place) means and their amplitudes."""
        transform, statistic = self._distribution.transform, self._statistic
        if isinstance(statistic, CountAbove):
            limit = np.array([statistic.threshold], dtype=float)
            limit = np.where(limit < transform.upper, transform.forward(limit), np.inf).clip(-_FAR, _FAR)
            drawn = _series_at_places(mean - limit, amplitudes, series)
            return np.vstack([np.sum(each > 0, axis=0, dtype=np.int32) for each in drawn])
        position = _position(statistic, len(mean))
        below, above = math.floor(position), math.ceil(position)
        # Measured from the predictions' own statistic, the values keep their digits in single precision.
        origin = np.partition(mean, below, axis=0)[below]
        drawn = _series_at_places(mean - origin, amplitudes, series)
        values = transform.inverse(origin[:, None] + np.hstack([_in_order(each, below, above) for each in drawn]))
        return values[0] if below == above else values[0] + (position - below) * (values[1] - values[0])

    def _summarise(self, draws: Floats) -> Floats:
        is_count, mean = isinstance(self._statistic, CountAbove), draws.mean(axis=1)
        summaries = [mean if is_count else self._distribution.rounded_into_limits(mean), draws.std(axis=1)]
        if len(self._levels):
            # Each quantile is one of the draws, and so a count's is a whole number.
            summaries += list(np.sort(draws, axis=1)[:, (self._levels * DRAWS).astype(int)].T)
        return np.array(summaries + [np.mean(draws > threshold, axis=1) for threshold in self._thresholds])


def _pieces(places: Integers, size: int) -> list[Integers]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _stratified_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Return (*shape, draw) standard normals: a Latin hypercube (McKay and others 1979), in antithetic pairs."""
    half = DRAWS // 2
    sizes = rng.permuted(np.tile(ndtri(0.5 + (np.arange(half) + 0.5) / DRAWS), (*shape, 1)), axis=-1)
    normals = sizes * rng.choice([-1, 1], sizes.shape)
    return np.concatenate([normals, -normals], axis=-1)


def _series_at_places(mean: Floats, amplitudes: Floats, series: Floats) -> Iterator[Floats]:
    """Yield the (time, place, draw) series of a few places at a time."""
    weights = np.concatenate([amplitudes, mean[..., None]], axis=-1, dtype=np.float32)
    size = max(_VALUES_AT_ONCE // (len(mean) * DRAWS), 1)
    for start in range(0, mean.shape[1], size):
        yield weights[:, start : start + size] @ series


def _position(statistic: Statistic, count: int) -> float:
    """Return where a statistic lies among so many values in rising order, from zero."""
    if isinstance(statistic, Highest):
        return count - statistic.rank
    percent = statistic.percent if isinstance(statistic, Percentile) else {"min": 0, "max": 100}[str(statistic)]
    return float(percent) * (count - 1) / 100


def _in_order(series: Floats, first: int, last: int) -> Floats:
    """Return ``np.sort(series, axis=0)[first : last + 1]``, and spoil the series."""
    count = len(series)
    if min(count - first, last + 1) > _MOST_KEPT_IN_ORDER:
        return np.sort(series, axis=0)[first : last + 1].copy()
    if last + 1 < count - first:
        return -_in_order(-series, count - 1 - last, count - 1 - first)[::-1]
    highest = np.full((count - first, *series.shape[1:]), -np.inf, dtype=series.dtype)
    _keep_highest(highest, series)
    return highest[::-1][: last - first + 1]


@compiled
def _keep_highest(highest: Floats, series: Floats) -> None:
    """Fill in the (rank, place, draw) highest values of (time, place, draw) series, by insertion from the top."""
    for place in range(series.shape[1]):
        for time in range(len(series)):
            new = series[time, place]
            for rank in range(len(highest)):
                kept = highest[rank, place]
                for draw in range(len(new)):
                    kept[draw], new[draw] = max(kept[draw], new[draw]), min(kept[draw], new[draw])
