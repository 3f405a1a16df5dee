"""How much each pair of stations differs, and how well that is known."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.bootstrap import FEWEST_COMMON_TIMES, BlockBootstrap, Dispersions, overlapping_pairs
from xr_nscov.estimation.harmonics import choose_seasons
from xr_nscov.estimation.mean import fit_station_means, weigh_simply
from xr_nscov.fitted.options import check_whole_number
from xr_nscov.fitted.state import Frame
from xr_nscov.kriging.seasons import Seasons
from xr_nscov.messages import counted, warn
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network

FEWEST_TIMES = 20
_FEWEST_BLOCKS = 6
# No more pairs than this are held in memory at once, with all their times.
_MOST_PAIRS = 5_000


@dataclass(frozen=True)
class Pairs:
    """A network's (time, station) anomalies, and the two stations of each pair that has a dispersion."""

    xy: Floats
    anomalies: Floats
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
        record = Frame.of(network, crs).record(network)
        values, phases = record.values, record.phases
        seasons = choose_seasons(values, phases) if record.spans_a_year else Seasons.over(phases, 0)
        means = fit_station_means(
            values, seasons(phases), record.varying, np.ones((values.shape[1], 1)), weigh_simply(values)
        )
        return cls(record.stations.xy, means.anomalies, first, second)

    def closest(self) -> tuple[Integers, Integers, Dispersions]:
        """Return pairs and their dispersions: all of them or, in a large network, each station's nearest.

        Pairs whose series are copies of each other say nothing about the field, and are left out.
        """
        ranks = rankdata(cdist(self.xy, self.xy), method="min", axis=1)
        rank = np.minimum(ranks, ranks.T)[self.first, self.second]
        near = rank <= np.sort(rank)[:_MOST_PAIRS][-1]
        first, second = self.first[near], self.second[near]
        values, counts, influence = Dispersions.of(self.anomalies, first, second)
        kept = values > 1e-12 * np.nanvar(self.anomalies)
        if not kept.any():
            raise ValueError("All the stations' series are the same, apart from their means. Check the data.")
        return first[kept], second[kept], Dispersions(values[kept], counts[kept], influence[:, kept])


def check_resampling(times: int, resamples: int, block: int | None, seed: int) -> None:
    """Refuse arguments that a bootstrap cannot work with."""
    check_whole_number("resamples", resamples, least=19)
    check_whole_number("seed", seed, least=0)
    if block is not None:
        check_whole_number("block", block, least=1)
        if block > times // 4:
            raise ValueError(f"block={block} is over a quarter of the {times} times. Shorten it, or leave it out.")


def choose_bootstrap(influence: Floats, counts: Integers, block: int | None) -> BlockBootstrap:
    """Suit a bootstrap to a (time, pair) influence, with a warning if the record holds few blocks."""
    bootstrap = BlockBootstrap.suited_to(influence, counts, block)
    if bootstrap.times < _FEWEST_BLOCKS * bootstrap.block:
        warn(
            f"The {bootstrap.times} times hold under {_FEWEST_BLOCKS} blocks of {bootstrap.block}, so the bootstrap "
            "is rough. Use a longer record, or remove any trend that makes the series so persistent."
        )
    return bootstrap


@single_threaded()
def dispersions(
    network: Network, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0
) -> xr.Dataset:
    """Return each pair's ``distance``, ``dispersion``, ``std_error`` and ``count`` of common times."""
    pairs = Pairs.of(network, crs)
    check_resampling(len(network.values), resamples, block, seed)
    closest = pairs.closest()[2]
    bootstrap = choose_bootstrap(closest.influence / closest.values * np.sqrt(closest.counts), closest.counts, block)
    weights = bootstrap.weights(resamples, np.random.default_rng(seed))

    table = np.full((2, len(pairs.xy), len(pairs.xy)), np.nan)
    table[:, np.eye(len(pairs.xy), dtype=bool)] = 0
    for start in range(0, len(pairs.first), _MOST_PAIRS):
        first, second = pairs.first[start : start + _MOST_PAIRS], pairs.second[start : start + _MOST_PAIRS]
        values, _, influence = Dispersions.of(pairs.anomalies, first, second)
        table[:, first, second] = table[:, second, first] = values, np.std(weights @ influence, axis=0, ddof=1)

    dims, ids, observed = ("station", "other"), network.stations.to_numpy(), np.isfinite(network.values).astype(float)
    units = {"units": f"({network.attrs['units']})^2"} if network.attrs.get("units") else {}
    variables = {
        "distance": (dims, cdist(pairs.xy, pairs.xy), {"units": "m"}),
        "dispersion": (dims, table[0], {"long_name": "variance of the difference between two stations"} | units),
        "std_error": (dims, table[1], {"long_name": "standard error of the dispersion"} | units),
        "count": (dims, (observed.T @ observed).astype(int), {"long_name": "times in common"}),
    }
    return xr.Dataset(variables, {"station": ids, "other": ids}, {"block": bootstrap.block, "resamples": resamples})
