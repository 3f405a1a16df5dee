"""Ranks, percentiles and counts of a period's uncertain series, by Monte Carlo with common random numbers.

The highest of the predictions is too low, since each is smoothed toward the mean. So whole series are drawn, and the
statistic is taken of each. Only a place's own series matters, and no field need be simulated::

    y(s, t) = ŷ(s, t) + Σⱼ aⱼ(s, t) Xⱼ(t)

The standard series ``X`` carry the dependence in time, and the amplitudes ``a`` the kriging errors. All places share
the draws of ``X``, so a map is as smooth as its kriging, whatever its chunks. A transform keeps the order of values, so
they are ranked and counted on the Gaussian scale.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import ndtri

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.periods import AtEachTime, Periods
from xr_nscov.kriging.process import Process
from xr_nscov.messages import check_whole_number
from xr_nscov.performance import compiled

# So many draws give a probability to about 0.015, and the ends of a 90% interval to a fifteenth of a standard error.
DRAWS = 1024
_PAIRS = DRAWS // 2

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
    """Another statistic of the periods than their mean, from the same errors.

    Results are (quantity, period, target): the statistic's mean, its standard error, a quantile for each level, and
    for each threshold the probability of a higher value.
    """

    takes_draws = True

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
        self._statistic, self._levels, self._thresholds = statistic, levels, thresholds
        self._distribution, self.quantities = process.distribution, 2 + len(levels) + len(thresholds)
        rng, coefficients = np.random.default_rng(seed), sum(len(field.values) for field in process.mean_fields)
        # As in a realisation, one width of the tails serves all the times.
        widths, probabilities = process.distribution.widths
        width = np.tile(widths[np.searchsorted(probabilities.cumsum(), _midpoints(_PAIRS))], 2)
        self._lasting = _standard_draws(rng.standard_normal((coefficients, _PAIRS)), width)
        self._fading = np.stack([_standard_draws(each.draw(rng, times, _PAIRS), width) for each in process.series], 1)

    def _reduce(self, draws: Sequence[AtEachTime], noise_share: Floats, persistence: Floats) -> Floats:
        """Draw the field's, the noise's and the mean's errors. As in realisations, ``φ`` is a typical station's."""
        result = np.full((self.quantities, len(self), draws[0].mean.shape[1]), np.nan)
        for period, (run, share) in enumerate(zip(self._runs, noise_share, strict=True)):
            count = run.stop - run.start
            if isinstance(self._statistic, Highest) and self._statistic.rank > count:
                continue
            series = np.concatenate([self._fading[run], np.tile(self._lasting, (count, 1, 1))], axis=1)
            # A posterior's draws take the pairs of series in turn.
            turns = np.arange(DRAWS) % _PAIRS % len(draws)
            parts = [
                (each.mean[run], _amplitudes(each, run, share), series.compress(turns == number, axis=-1))
                for number, each in enumerate(draws)
            ]
            known = np.flatnonzero(np.isfinite(draws[0].mean[run] + draws[0].deviation[run]).all(axis=0))
            for some in (known[start : start + _PLACES_AT_ONCE] for start in range(0, len(known), _PLACES_AT_ONCE)):
                drawn = [self._draw(mean[:, some], amplitudes[:, some], own) for mean, amplitudes, own in parts]
                result[:, period, some] = self._summarise(np.hstack(drawn))
        return result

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


def _amplitudes(errors: AtEachTime, run: slice, noise_share: Floats) -> Floats:
    """Return the (time, place, part) sizes of the field's, the noise's and the mean's errors at a run of times."""
    sources = errors.sources
    fading = np.sqrt(sources.anomaly_variance[run, :, None] * np.column_stack([1 - noise_share, noise_share]))
    lasting = sources.loadings[run, None] * np.sqrt(sources.mean_field_variance.T)
    scale = errors.deviation[run] / np.maximum(sources.deviation[run], 1e-150)
    return np.concatenate([fading, lasting], axis=-1) * scale[..., None]


def _midpoints(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _standard_draws(normals: Floats, width: Floats) -> Floats:
    """Give (row, pair) normals their antithetic twins and each draw's width.

    Within a row they keep their ranks, and take evenly spaced quantiles: a Latin hypercube (McKay and others 1979).
    """
    ranks = np.hstack([normals, -normals]).argsort(axis=1).argsort(axis=1)
    return (width * ndtri(_midpoints(DRAWS))[ranks]).astype(np.float32)


def _series_at_places(mean: Floats, amplitudes: Floats, series: Floats) -> Iterator[Floats]:
    """Yield the (time, place, draw) series of a few places at a time, from (time, part, draw) standard ones."""
    weights = np.concatenate([amplitudes, mean[..., None]], axis=-1, dtype=np.float32)
    series = np.concatenate([series, np.ones_like(series[:, :1])], axis=1)
    size = max(_VALUES_AT_ONCE // (len(mean) * series.shape[-1]), 1)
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
