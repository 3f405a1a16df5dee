"""A network's dispersions, with standard errors from the circular block bootstrap (Politis and Romano 1992).

Series are autocorrelated, so times are resampled in blocks that wrap round the record's end. The bootstrap is taken to
first order: a resample that draws time ``t`` ``mₜ`` times changes a dispersion by::

    Σₜ (mₜ − 1) · influenceₜ

The block's length is that of Politis and White (2004). The test of stationarity draws on the same bootstrap.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.dispersions import Dispersions, dispersion_influence
from xr_nscov.estimation.mean import exchangeable_precision, fit_station_means, seasonal_basis
from xr_nscov.fitted.state import Frame
from xr_nscov.messages import check_whole_number, counted, warn
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network, check_dense_size

# A dispersion over fewer common times has a relative standard error of about a half or more.
FEWEST_COMMON_TIMES = 10
# A shorter record could show neither its autocorrelation nor the spread between its blocks.
FEWEST_TIMES = 20
# A pair whose dispersion is under this share of the variance is one record entered twice, to within rounding.
_COPY_SHARE = 1e-12
# No more pairs than this are held in memory at once, with all their times.
_MOST_PAIRS = 5_000

# Autocorrelations are summed up to the first that is below this, as later ones would add only noise.
_NEGLIGIBLE_CORRELATION = 0.01
# Those at lags beyond this share of the record are too poorly known to use.
_LONGEST_LAG_SHARE = 1 / 6
# Centring is taken to leave at least this share of a variance, as its first-order correction fails in short records.
_LEAST_SHARE_AFTER_CENTRING = 1 / 3
# A record must hold this many blocks, or the resamples would hardly differ.
_FEWEST_BLOCKS = 4
# With fewer than this, the bootstrap's own variance is so uncertain that it warns.
_AMPLE_BLOCKS = 6
# The fewest resamples that can give a p-value of 0.05.
_FEWEST_RESAMPLES = 19


class ComparedPairs(NamedTuple):
    """Some pairs of stations: the two of each, its dispersion, its common times and its (time, pair) influence."""

    first: Integers
    second: Integers
    dispersions: Floats
    counts: Floats
    influence: Floats


def overlapping_pairs(series: Floats) -> tuple[Integers, Integers]:
    """Return the two stations of each pair that has enough times in common for a dispersion."""
    observed = np.isfinite(series).astype(float)
    first, second = np.nonzero(np.triu(observed.T @ observed >= FEWEST_COMMON_TIMES, k=1))
    return first, second


@dataclass(frozen=True)
class StationPairs:
    """A network's (time, station) anomalies, their dispersions, and the two stations of each pair that has one."""

    xy: Floats
    anomalies: Floats
    dispersions: Dispersions
    first: Integers
    second: Integers

    @classmethod
    def of(cls, network: Network, crs: Any) -> Self:
        """Remove each station's level and seasons, and the effect of covariates that vary in time."""
        if len(network.values) < FEWEST_TIMES:
            raise ValueError(
                f"Dispersions are variances over time, and these data have {counted(len(network.values), 'time')}; "
                f"a bootstrap needs at least {FEWEST_TIMES}. Use a longer record, or see whether "
                "'adaptive' beats 'stationary' in .nscov.compare()."
            )
        first, second = overlapping_pairs(network.values)
        if not len(first):
            raise ValueError(
                f"No two stations have {FEWEST_COMMON_TIMES} times in common. Bring the readings to common "
                "times, for instance with .resample(time='1D').mean()."
            )
        if count := int(network.non_detects.sum()):
            warn(
                f"Dispersions take {counted(count, 'non-detect')} at the detection limit, and so are too small where "
                "those are many. A fitted model's local_parameters allow for them."
            )
        record = Frame.of(network, crs).record(network)
        values, phases = record.values, record.phases
        seasons = seasonal_basis(record, values)
        means = fit_station_means(
            values, seasons(phases), record.varying, np.ones((values.shape[1], 1)), exchangeable_precision(values)
        )
        return cls(record.stations.xy, means.anomalies, Dispersions.of(means.anomalies, centre=True), first, second)

    def closest(self) -> ComparedPairs:
        """Return pairs and their dispersions: all of them or, in a large network, each station's nearest.

        Pairs whose series are copies of each other say nothing about the field, and are left out.
        """
        ranks = rankdata(cdist(self.xy, self.xy), method="min", axis=1)
        rank = np.minimum(ranks, ranks.T)[self.first, self.second]
        near = rank <= np.sort(rank)[:_MOST_PAIRS][-1]
        first, second = self.first[near], self.second[near]
        kept = self.dispersions.values[first, second] > _COPY_SHARE * np.nanvar(self.anomalies)
        if not kept.any():
            raise ValueError("All the stations' series are the same, apart from their means. Check the data.")
        pairs = first[kept], second[kept]
        values, counts = self.dispersions
        return ComparedPairs(*pairs, values[pairs], counts[pairs], dispersion_influence(self.anomalies, *pairs))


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
    def suited_to(cls, influence: Floats, counts: Floats, block: int | None = None) -> Self:
        """Choose the inflation, and the block unless it is given, from the pairs' pooled autocorrelation."""
        times = len(influence)
        power = np.sum(np.abs(np.fft.rfft(influence, axis=0)) ** 2, axis=1)
        covariance = np.fft.irfft(power, times)
        correlation = covariance[1:] / max(covariance[0], np.finfo(float).tiny)
        lags = np.arange(1, times)
        last_lag = int(np.argmax((correlation < _NEGLIGIBLE_CORRELATION) | (lags > _LONGEST_LAG_SHARE * times)))
        long_run = 1 + 2 * correlation[:last_lag].sum()
        if block is None:
            # This length minimises the squared error of the bootstrap's variance.
            persistence = 2 * lags[:last_lag] @ correlation[:last_lag] / long_run
            block = int(np.clip(np.ceil(np.cbrt(1.5 * persistence**2 * times)), 1, times // _FEWEST_BLOCKS))
        in_blocks = 1 + 2 * np.maximum(1 - lags / block, 0) @ correlation
        after_centring = max(1 - (2 * last_lag + 1) * np.mean(1 / counts), _LEAST_SHARE_AFTER_CENTRING)
        return cls(times, block, float(np.sqrt(max(long_run / after_centring / in_blocks, 1))))

    def weights(self, resamples: int, rng: np.random.Generator) -> Floats:
        """Return (resample, time) weights whose product with an influence is the resamples' errors."""
        starts = rng.integers(self.times, size=(resamples, -(-self.times // self.block), 1))
        drawn = (starts + np.arange(self.block)).reshape(resamples, -1)[:, : self.times] % self.times
        return self.inflation * (np.array([np.bincount(row, minlength=self.times) for row in drawn]) - 1.0)


def check_resampling(times: int, resamples: int, block: int | None, seed: int) -> None:
    """Refuse arguments that a bootstrap cannot work with."""
    check_whole_number("resamples", resamples, least=_FEWEST_RESAMPLES)
    check_whole_number("seed", seed, least=0)
    if block is not None:
        check_whole_number("block", block, least=1)
        if block > times // _FEWEST_BLOCKS:
            raise ValueError(f"block={block} is over a quarter of the {times} times. Shorten it, or leave it out.")


def choose_bootstrap(influence: Floats, counts: Floats, block: int | None) -> BlockBootstrap:
    """Suit a bootstrap to a (time, pair) influence, with a warning if the record holds few blocks."""
    bootstrap = BlockBootstrap.suited_to(influence, counts, block)
    if bootstrap.times < _AMPLE_BLOCKS * bootstrap.block:
        warn(
            f"The {bootstrap.times} times hold under {_AMPLE_BLOCKS} blocks of {bootstrap.block}, so the bootstrap "
            "is rough. Use a longer record, or remove any trend that makes the series so persistent."
        )
    return bootstrap


@single_threaded()
def dispersions(
    network: Network, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0
) -> xr.Dataset:
    """Return each pair's ``distance``, ``dispersion``, ``std_error`` and ``count`` of common times."""
    check_dense_size(len(network.stations), "A table of dispersions", "Select a region, or a sample of the stations.")
    pairs = StationPairs.of(network, crs)
    check_resampling(len(network.values), resamples, block, seed)
    closest = pairs.closest()
    bootstrap = choose_bootstrap(
        closest.influence / closest.dispersions * np.sqrt(closest.counts), closest.counts, block
    )
    weights = bootstrap.weights(resamples, np.random.default_rng(seed))

    table = np.full((2, len(pairs.xy), len(pairs.xy)), np.nan)
    table[:, np.eye(len(pairs.xy), dtype=bool)] = 0
    for start in range(0, len(pairs.first), _MOST_PAIRS):
        first, second = pairs.first[start : start + _MOST_PAIRS], pairs.second[start : start + _MOST_PAIRS]
        errors = np.std(weights @ dispersion_influence(pairs.anomalies, first, second), axis=0, ddof=1)
        table[:, first, second] = table[:, second, first] = pairs.dispersions.values[first, second], errors

    dims, ids, observed = ("station", "other"), network.stations.to_numpy(), np.isfinite(network.values).astype(float)
    units = {"units": f"({network.attrs['units']})^2"} if network.attrs.get("units") else {}
    variables = {
        "distance": (dims, cdist(pairs.xy, pairs.xy), {"units": "m"}),
        "dispersion": (dims, table[0], {"long_name": "variance of the difference between two stations"} | units),
        "std_error": (dims, table[1], {"long_name": "standard error of the dispersion"} | units),
        "count": (dims, (observed.T @ observed).astype(int), {"long_name": "times in common"}),
    }
    return xr.Dataset(variables, {"station": ids, "other": ids}, {"block": bootstrap.block, "resamples": resamples})
