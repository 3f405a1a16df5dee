"""Dispersions of pairs of stations, and their errors by a block bootstrap over time."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xr_nscov.arrays import Floats, Integers

FEWEST_COMMON_TIMES = 10
_NEGLIGIBLE_CORRELATION = 0.01
# Correlations at lags beyond this share of the record are too poorly known to use.
_LONGEST_REACH = 1 / 6


class Dispersions(NamedTuple):
    """The variance of the difference between two stations, over the times that they have in common.

    Attributes
    ----------
    values, counts
        For each pair, the dispersion and the number of those times.
    influence
        (time, pair) changes in the dispersion from counting a time once more. They sum to zero.
    """

    values: Floats
    counts: Integers
    influence: Floats

    @classmethod
    def of(cls, series: Floats, first: Integers, second: Integers) -> Self:
        """Compare columns of (time, station) series, in pairs that have at least two times in common."""
        differences = series[:, first] - series[:, second]
        counts = np.isfinite(differences).sum(axis=0)
        squares = (differences - np.nanmean(differences, axis=0)) ** 2
        influence = np.nan_to_num(squares - np.nanmean(squares, axis=0)) / (counts - 1)
        return cls(np.nansum(squares, axis=0) / (counts - 1), counts, influence)


def overlapping_pairs(series: Floats) -> tuple[Integers, Integers]:
    """Return the two stations of each pair that has enough times in common for a dispersion."""
    observed = np.isfinite(series).astype(float)
    first, second = np.nonzero(np.triu(observed.T @ observed >= FEWEST_COMMON_TIMES, k=1))
    return first, second


@dataclass(frozen=True)
class BlockBootstrap:
    """The circular block bootstrap, to first order, so that no resample can leave a pair without readings.

    Attributes
    ----------
    block
        How many consecutive times are drawn together.
    inflation
        Blocks cut the correlation at their ends and centre on the sample, which both shrink errors.
        This factor restores their size.
    """

    times: int
    block: int
    inflation: float

    @classmethod
    def suited_to(cls, influence: Floats, counts: Integers, block: int | None = None) -> Self:
        """Choose the inflation, and the block unless it is given, from the pairs' pooled autocorrelation."""
        times = len(influence)
        power = np.sum(np.abs(np.fft.rfft(influence, axis=0)) ** 2, axis=1)
        covariance = np.fft.irfft(power, times)
        correlation = covariance[1:] / max(covariance[0], np.finfo(float).tiny)
        lags = np.arange(1, times)
        reach = int(np.argmax((correlation < _NEGLIGIBLE_CORRELATION) | (lags > _LONGEST_REACH * times)))
        long_run = 1 + 2 * correlation[:reach].sum()
        if block is None:
            # This length minimises the squared error of the bootstrap's variance.
            persistence = 2 * lags[:reach] @ correlation[:reach] / long_run
            block = int(np.clip(np.ceil(np.cbrt(1.5 * persistence**2 * times)), 1, times // 4))
        in_blocks = 1 + 2 * np.maximum(1 - lags / block, 0) @ correlation
        after_centring = max(1 - (2 * reach + 1) * np.mean(1 / counts), 1 / 3)
        return cls(times, block, float(np.sqrt(max(long_run / after_centring / in_blocks, 1))))

    def weights(self, resamples: int, rng: np.random.Generator) -> Floats:
        """Return (resample, time) weights whose product with an influence is the resamples' errors."""
        starts = rng.integers(self.times, size=(resamples, -(-self.times // self.block), 1))
        drawn = (starts + np.arange(self.block)).reshape(resamples, -1)[:, : self.times] % self.times
        return self.inflation * (np.array([np.bincount(row, minlength=self.times) for row in drawn]) - 1.0)
