"""Predictions on the data's scale: at points and over blocks, at single times or as means over periods.

Every result takes one path. `Predictor` adds up the `FieldKriging` of each latent field, each of which asks its
`Solver`. It then mixes over a Bayesian method's draws by the law of total variance (Handcock and Stein 1993), and
transforms back (trans-Gaussian kriging; Cressie 1993, section 3.2.2).
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import noise_at
from xr_nscov.kriging.block import as_correlation, block_means, block_moments, error_covariance
from xr_nscov.kriging.field import FieldKriging, GaussianPrediction, right_hand_sides, sum_of_fields
from xr_nscov.kriging.periods import AtEachTime, PeriodMeans, Periods
from xr_nscov.kriging.process import Process, Targets

# Each block's nodes, and their weights.
Blocks: TypeAlias = Sequence[tuple[Targets, Floats]]

# More targets than this in one cluster span too wide an area for a solver's shortcuts.
_CLUSTER_SIZE = 2000
# A cluster's covariances to the stations take at most this many numbers, 48 MB.
_CLUSTER_ENTRIES = 6_000_000
# For one or two times, a sparse solver's tile may be larger than a cluster: up to this many times and targets.
_LOCAL_TILE_ENTRIES = 6_000


class Predictor:
    """A process at some of its times, solved once for any number of points and blocks.

    Results are (2, time, target) arrays of means and standard errors. With ``periods``, a number for each time that
    rises by one at each new period, they have a row for each period instead. ``over_periods`` reduces each period, and
    may add further ``quantities`` to those two.

    Attributes
    ----------
    draws
        For each draw from the posterior, or just once without one: the anomalies, then the mean's fields.
    """

    def __init__(
        self,
        process: Process,
        times: Integers,
        periods: Integers | None = None,
        over_periods: Callable[[Process, Integers, Integers], Periods] = PeriodMeans,
    ) -> None:
        self.process, self.times, self.periods = process, times, periods
        means = [FieldKriging(field, loadings=loadings) for field, loadings in process.mean_loadings(times)]
        self.draws = [(FieldKriging(member.anomalies, times), *means) for member in process.members()]
        self._periods = None if periods is None else over_periods(process, times, periods)
        self.rows = len(times) if self._periods is None else len(self._periods)
        self.quantities = 2 if self._periods is None else self._periods.quantities

    @property
    def members(self) -> list["Predictor"]:
        """A predictor under each of the `draws` alone. They share this one's solutions."""
        members = [copy(self) for _ in self.draws]
        for member, fields in zip(members, self.draws, strict=True):
            member.draws = [fields]
        return members

    def at_points(
        self, targets: Targets, measurement: bool = False, latent: bool = False, exact: bool = True
    ) -> Floats:
        """Predict the field, or a new instrument's ``measurement``, on the data's scale or the ``latent`` one.

        Unless ``exact``, variances may be off by `VARIANCE_TOLERANCE`.
        """
        distribution = self.process.distribution
        result = np.full((self.quantities, self.rows, len(targets.sites)), np.nan)
        for tile in self.tiles(targets, exact):
            some = targets.take(tile)
            gaussian = _mixed(draws := self._on_gaussian_scale(some, measurement, exact))
            if not (exact or latent) and distribution.magnifies(gaussian.mean, gaussian.deviation):
                exact = True
                gaussian = _mixed(draws := self._on_gaussian_scale(some, measurement, exact))
            pair = gaussian.mean, gaussian.deviation
            if self._periods is None:
                result[0][:, tile], result[1][:, tile] = pair if latent else distribution.moments(*pair)
            else:
                draws = draws if self._periods.takes_draws else [gaussian]
                reduced = self._periods.at_points(draws, some.sites, measurement)
                result[..., tile] = distribution.match(*reduced) if latent else reduced
        return result

    def over_blocks(self, nodes: Targets, weights: Floats) -> Floats:
        """Predict means with (block, node) weights, on the data's scale."""
        distribution, offset = self.process.distribution, self.process.covariate_effect(nodes.varying)
        local_scale, gaussians, moments = self.local_scale(nodes), [], []
        for fields in self.draws:
            joint = right_hand_sides(fields, nodes.sites, joint=True)
            if distribution.is_linear or self._periods is not None:
                gaussians.append(block_means(fields, joint, offset, weights, local_scale))
            if distribution.is_linear:
                moments.append((gaussians[-1].mean, gaussians[-1].deviation))
            else:
                moments.append(block_moments(distribution, fields, joint, offset, weights, local_scale))
        means, errors = np.swapaxes(moments, 0, 1)
        mean, error = means.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0) + means.var(axis=0))
        mean = distribution.rounded_into_limits(mean)
        if self._periods is None:
            return np.array([mean, error])
        if not self._periods.takes_draws:
            gaussians, means, errors = [_mixed(gaussians)], mean[None], error[None]
        latent = distribution.match(distribution.rounded_into_limits(means), errors)
        return self._periods.over_blocks(list(map(AtEachTime, gaussians, *latent)), nodes.sites, weights)

    def between_blocks(self, blocks: Blocks) -> Floats:
        """Return the (time, block, block) covariance of the errors of `over_blocks`.

        It joins the standard errors on the data's scale by the correlations on the Gaussian one, which is exact
        without a transform, where each block's local scale is even.
        """
        errors = np.hstack([self.over_blocks(nodes, weights[None])[1] for nodes, weights in blocks])
        offset = np.column_stack([self.process.covariate_effect(nodes.varying) @ weights for nodes, weights in blocks])
        covariances, means = np.zeros((len(errors), len(blocks), len(blocks))), []
        local_scale = self._mean_local_scale(blocks)
        for fields in self.draws:
            joint = [each.solver.block_right_hand_side([(nodes.sites, on) for nodes, on in blocks]) for each in fields]
            covariances += [error_covariance(fields, joint, time, local_scale) for time in range(len(errors))]
            means.append(sum_of_fields(fields, joint, offset).mean)
        departures = means - np.mean(means, axis=0)
        covariances += np.einsum("dta,dtb->tab", departures, departures)
        return np.array([as_correlation(each) for each in covariances]) * errors[:, :, None] * errors[:, None]

    def _mean_local_scale(self, blocks: Blocks) -> Floats:
        scales = [(self.local_scale(nodes), weights) for nodes, weights in blocks]
        return np.column_stack([np.ones(len(self.times)) if each is None else each @ on for each, on in scales])

    def tiles(self, targets: Targets, exact: bool) -> Sequence[slice | Integers]:
        """Cut the targets into a sparse solver's tiles, into clusters if a solver gains, or else into runs."""
        known, most = np.flatnonzero(targets.known()), max(_LOCAL_TILE_ENTRIES // len(self.times), _CLUSTER_SIZE)
        if (local := self.draws[0][0].solver.local_tiles(targets.sites.xy[known], most)) is not None:
            return [known[tile] for tile in local]
        width = max(len(self.process.anomalies.stations.nodes), len(self.times))
        size = min(len(targets.sites), _CLUSTER_SIZE, _CLUSTER_ENTRIES // width)
        if not exact and size > 0 and any(each.solver.gains_from_clusters(size) for each in self.draws[0]):
            return targets.clusters(size)
        return targets.tiles(width)

    def _on_gaussian_scale(self, targets: Targets, measurement: bool, exact: bool) -> list[GaussianPrediction]:
        sites, offset, predictions = targets.sites, self.process.covariate_effect(targets.varying), []
        local_scale = self.local_scale(targets)
        for fields in self.draws:
            noises = [noise_at(each.field.covariance, sites) if measurement else 0.0 for each in fields]
            noises[0] = noises[0] + measurement * self.process.measurement_variance
            prediction = sum_of_fields(fields, right_hand_sides(fields, sites), offset, noises, exact)
            predictions.append(prediction.scaled(local_scale))
        return predictions

    def local_scale(self, targets: Targets) -> Floats | None:
        """Return the (time, target) factors on the anomalies' errors, or None if all are one."""
        rough, in_gaps = self.draws[0][0].local_scale(targets.sites), self.process.gap_scale(targets.varying)
        return rough if in_gaps is None else in_gaps if rough is None else rough * in_gaps


def _mixed(draws: list[GaussianPrediction]) -> GaussianPrediction:
    """Apply the law of total variance. The draws differ only in the anomalies' covariance."""
    if len(draws) == 1:
        return draws[0]
    means = np.array([each.mean for each in draws])
    variance = np.mean([each.anomaly_variance for each in draws], axis=0) + means.var(axis=0)
    return replace(draws[0], mean=means.mean(axis=0), anomaly_variance=variance)
