"""Means over periods, whose errors shrink more slowly than independent ones would.

The variance of a mean of ``n`` errors is ``Σₜ Σᵤ σₜ σᵤ ρ(t, u) / n²``. The error of the mean field is the same at all
times, so its ``ρ`` is one. That of the anomalies is partly the field's own and partly the noise of the stations that
were kriged, and each of the two has its `Series`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites, noise_at
from xr_nscov.kriging.ar1 import autoregressive_variance
from xr_nscov.kriging.field import NOISIER, FieldKriging, GaussianPrediction, noise_elasticity, right_hand_sides
from xr_nscov.kriging.process import Process

# The back-transform's slope is a central difference over this many standard errors, within which it barely bends.
_DIFFERENCE_STEP = 0.1


class AtEachTime(NamedTuple):
    """The (time, target) ``mean`` and ``deviation`` on the Gaussian scale, and its ``sources`` of error."""

    sources: GaussianPrediction
    mean: Floats
    deviation: Floats


class Periods(ABC):
    """Runs of a process's times, which ``periods`` numbers in rising order, and how each is reduced to some results.

    Attributes
    ----------
    takes_draws
        Whether it takes the predictions under each of a posterior's draws, or one with their mixture's moments.
    """

    quantities, takes_draws = 2, False

    def __init__(self, process: Process, times: Integers, periods: Integers) -> None:
        assert process.autoregression is not None
        self._process, self._autoregression, self._times = process, process.autoregression, times
        edges = [0, *np.flatnonzero(np.diff(periods)) + 1, len(periods)]
        self._runs = [slice(start, stop) for start, stop in pairwise(edges)]
        self._at_two_noises: list[FieldKriging] = []
        if not np.allclose(astuple(self._autoregression.field), astuple(self._autoregression.noise)):
            # The time with a period's median number of readings stands for its network.
            readings = np.isfinite(process.anomalies.values[times]).sum(axis=1)
            typical = [times[run][np.argsort(readings[run])[len(times[run]) // 2]] for run in self._runs]
            self._at_two_noises = [FieldKriging(each, np.array(typical)) for each in process.anomalies.at_two_noises]

    def __len__(self) -> int:
        return len(self._runs)

    def at_points(self, draws: Sequence[GaussianPrediction], sites: Sites, measurement: bool) -> Floats:
        """Return the (quantity, period, site) results on the data's scale."""
        own = noise_at(self._process.anomalies.covariance, sites) + self._process.measurement_variance
        noise_share = self._noise_share(sites, measurement * own)
        persistence = self._autoregression.persistence(sites)
        return self._reduce([AtEachTime(each, each.mean, each.deviation) for each in draws], noise_share, persistence)

    def over_blocks(self, draws: Sequence[AtEachTime], nodes: Sites, weights: Floats) -> Floats:
        """Return those of means with (block, node) weights."""
        noise_share, persistence = self._noise_share(nodes, 0.0, weights), self._autoregression.persistence(nodes)
        return self._reduce(draws, noise_share, weights @ persistence)

    def _noise_share(self, sites: Sites, own_noise: Floats | float, weights: Floats | None = None) -> Floats:
        """Return the (period, target) share of the anomalies' kriging variance that is noise."""
        if not self._at_two_noises:
            return np.zeros((len(self), len(sites if weights is None else weights)))
        sides = right_hand_sides(self._at_two_noises, sites, joint=weights is not None)
        sides = sides if weights is None else [each.averaged(weights) for each in sides]
        usual, noisier = self._at_two_noises
        return noise_elasticity(usual.variance(sides[0], own_noise), noisier.variance(sides[1], NOISIER * own_noise))

    @abstractmethod
    def _reduce(self, draws: Sequence[AtEachTime], noise_share: Floats, persistence: Floats) -> Floats:
        """Return the (quantity, period, target) results, given also the noise's share and each target's ``φ``."""


class PeriodMeans(Periods):
    """Each period's mean, and its standard error."""

    def _reduce(self, draws: Sequence[AtEachTime], noise_share: Floats, persistence: Floats) -> Floats:
        """Split each time's error into a part that is linear in the Gaussian one, and a remainder.

        The first has the Gaussian correlations. The second has at most their squares, by the Hermite expansion.
        """
        ((sources, mean, deviation),) = draws
        distribution, (field, noise) = self._process.distribution, self._process.series
        values, errors = distribution.moments(mean, deviation)
        step = _DIFFERENCE_STEP * deviation
        above, below = (distribution.moments(shifted, deviation)[0] for shifted in (mean + step, mean - step))
        linear = np.minimum((above - below) / (2 * _DIFFERENCE_STEP), errors)
        nonlinear = np.sqrt(errors**2 - linear**2)
        whole = np.maximum(sources.deviation, 1e-150)
        anomaly_share = sources.anomaly_variance / whole**2

        means, variances = np.empty((2, len(self), mean.shape[1]))
        for period, (run, share) in enumerate(zip(self._runs, noise_share, strict=True)):
            times, of_anomalies = self._times[run], linear[run] * np.sqrt(anomaly_share[run])
            on_mean_fields = sources.loadings[run].T @ (linear[run] / whole[run])
            variance = np.sum(on_mean_fields**2 * sources.mean_field_variance, axis=0)
            for weight, series in ((1 - share, field), (share, noise)):
                variance += weight * series.variance_of_sum(times, of_anomalies, persistence)
            if not distribution.is_linear:
                variance += self._remainder(times, nonlinear[run], anomaly_share[run], share, persistence)
            means[period], variances[period] = values[run].mean(axis=0), variance / len(times) ** 2
        return np.array([distribution.rounded_into_limits(means), np.sqrt(variances)])

    def _remainder(
        self, times: Integers, deviations: Floats, anomaly_share: Floats, noise_share: Floats, persistence: Floats
    ) -> Floats:
        """Return the variance of a sum whose correlations are the squares of the Gaussian ones.

        The square of a sum of autoregressions is another, with one for each pair. The mean field's has a ``φ`` of one.
        """
        model, steps = self._autoregression, np.diff(self._autoregression.clock[times])
        fading = np.outer(model.field.fading, 1 - noise_share) + np.outer(model.noise.fading, noise_share)
        # The daily cycle's square averages a half, and its products with the other parts nothing.
        daily = (1 - noise_share) * model.field.daily + noise_share * model.noise.daily
        shares = [
            np.hypot(1 - anomaly_share, anomaly_share * daily / np.sqrt(2)),
            *(anomaly_share * each for each in fading),
        ]
        coefficients = np.broadcast_arrays(1.0, persistence, model.slow_coefficient)
        variance = np.sum(deviations**2 * (1 - sum(shares) ** 2), axis=0)
        for i, j in combinations_with_replacement(np.flatnonzero([each.any() for each in shares]), 2):
            weights = deviations * np.sqrt(shares[i] * shares[j])
            variance += (1 + (i != j)) * autoregressive_variance(weights, steps, coefficients[i] * coefficients[j])
        return variance
