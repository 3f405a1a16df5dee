"""Results on the data's scale: mixed over a posterior's draws, and averaged over periods if asked."""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.block import Block
from xr_nscov.kriging.periods import Periods
from xr_nscov.kriging.predictor import Predictor, Split
from xr_nscov.kriging.process import Process, Targets
from xr_nscov.solvers.approximate import pays_off

# The most targets that share a low-rank form, and the most numbers in their covariances to the stations.
_CLUSTER_SIZE, _CLUSTER_ENTRIES = 2000, 6_000_000


class Forecaster:
    """A process at some of its times, ready for points and for areas.

    Results are (2, time, target) arrays of centres and spreads. With ``periods``, a number for each
    time that rises by one at each new period, they have a row for each period instead.
    """

    def __init__(self, process: Process, times: Integers, periods: Integers | None = None) -> None:
        self.process, self.times = process, times
        self.members = [Predictor(member, times) for member in process.members()]
        self._periods = None if periods is None else Periods(process, times, periods)
        self.rows = len(times) if self._periods is None else len(self._periods)

    def at_points(
        self, targets: Targets, measurement: bool = False, latent: bool = False, exact: bool = True
    ) -> Floats:
        """Return the mean and standard deviation on the data's scale, or with ``latent`` on the Gaussian one.

        Unless ``exact``, variances may be off by `tolerance.VARIANCE`.
        """
        distribution, result = self.process.distribution, np.full((2, self.rows, len(targets.sites)), np.nan)
        width = max(len(self.process.anomalies.stations.nodes), len(self.times))
        size = min(len(targets.sites), _CLUSTER_SIZE, _CLUSTER_ENTRIES // width)
        nearby = not exact and size > 0 and any(pays_off(part.kriger.system, size) for part in self.members[0].parts)
        for tile in targets.clusters(size) if nearby else targets.tiles(width):
            some = targets.take(tile)
            split = _mix([member.predict(some, measurement, exact) for member in self.members])
            if not (exact or latent) and distribution.magnifies(split.mean, split.deviation):
                exact = True
                split = _mix([member.predict(some, measurement) for member in self.members])
            if self._periods is None:
                pair = (split.mean, split.deviation) if latent else distribution.moments(split.mean, split.deviation)
            else:
                moments = self._periods.average(
                    split, split.mean, split.deviation, self._periods.persistence(some.sites)
                )
                pair = distribution.match(*moments) if latent else moments
            result[0][:, tile], result[1][:, tile] = pair
        return result

    def over_areas(self, nodes: Targets, weights: Floats) -> Floats:
        """Return the mean and standard error on the data's scale of means with (area, node) weights."""
        distribution, splits, moments = self.process.distribution, [], []
        for member in self.members:
            block = Block(member, nodes)
            if distribution.is_linear or self._periods is not None:
                splits.append(block.split(weights))
            moments.append(
                (splits[-1].mean, splits[-1].deviation) if distribution.is_linear else block.moments(weights)
            )
        means, errors = np.swapaxes(moments, 0, 1)
        mean, error = means.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0) + means.var(axis=0))
        if self._periods is None:
            return np.array([mean, error])
        persistence = weights @ self._periods.persistence(nodes.sites)
        return np.array(self._periods.average(_mix(splits), *distribution.match(mean, error), persistence))


def _mix(splits: list[Split]) -> Split:
    """Apply the law of total variance. The draws differ only in the anomalies' covariance."""
    if len(splits) == 1:
        return splits[0]
    means = np.array([split.mean for split in splits])
    passing = np.mean([split.passing for split in splits], axis=0) + means.var(axis=0)
    return replace(splits[0], mean=means.mean(axis=0), passing=passing)
