"""Means over periods, whose errors shrink more slowly than independent ones would.

The variance of a mean of ``n`` errors is ``Σₜ Σᵤ σₜ σᵤ ρ(t, u) / n²``. The error of the mean field is the same at all
times, so its ``ρ`` is one. That of the anomalies follows the first-order autoregression of `ar1`,
``ρ = p + (1 − p) φ^|t − u|``.
"""

from itertools import pairwise

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.field import GaussianPrediction
from xr_nscov.kriging.process import Process

# The back-transform's slope is a central difference over this many standard errors, within which it barely bends.
_DIFFERENCE_STEP = 0.1


class PeriodMeans:
    """Means over runs of a process's times, which ``periods`` numbers in rising order."""

    def __init__(self, process: Process, times: Integers, periods: Integers) -> None:
        assert process.autoregression is not None
        self.autoregression, self._distribution = process.autoregression, process.distribution
        self._clock = process.autoregression.clock[times]
        edges = [0, *np.flatnonzero(np.diff(periods)) + 1, len(periods)]
        self._runs = [slice(start, stop) for start, stop in pairwise(edges)]

    def __len__(self) -> int:
        return len(self._runs)

    def average(
        self, sources: GaussianPrediction, mean: Floats, deviation: Floats, autocorrelation: Floats
    ) -> tuple[Floats, Floats]:
        """Return the (period, target) mean and standard error on the data's scale.

        ``mean`` and ``deviation`` are each time's, on the Gaussian scale; ``sources`` gives only the shares of the
        anomalies and the mean field in that error. The part of the error that is linear in the Gaussian one has the
        Gaussian correlations. The remainder has at most their squares, by the Hermite expansion.
        """
        values, errors = self._distribution.moments(mean, deviation)
        step = _DIFFERENCE_STEP * deviation
        above, below = (self._distribution.moments(shifted, deviation)[0] for shifted in (mean + step, mean - step))
        linear = np.minimum((above - below) / (2 * _DIFFERENCE_STEP), errors)
        nonlinear = np.sqrt(errors**2 - linear**2)
        whole, permanent = np.maximum(sources.deviation, 1e-150), self.autoregression.permanent_share
        anomaly_share = np.sqrt(sources.anomaly_variance) / whole
        fading_share = np.sqrt(1 - permanent) * anomaly_share

        means, variances = np.empty((2, len(self), mean.shape[1]))
        for period, run in enumerate(self._runs):
            count, clock = run.stop - run.start, self._clock[run]
            fading = _autoregressive_variance(linear[run] * fading_share[run], autocorrelation, clock)
            fading *= self.autoregression.share_left(count)
            on_mean_fields = sources.loadings[run].T @ (linear[run] / whole[run])
            permanent_variance = np.sum(on_mean_fields**2 * sources.mean_field_variance, axis=0)
            permanent_variance += permanent * np.sum(linear[run] * anomaly_share[run], axis=0) ** 2
            # The square of a correlation a + b, where a fades and b does not, is b² and a part that fades.
            unfading = 1 - fading_share[run] ** 2
            rest = np.sum(nonlinear[run] * unfading, axis=0) ** 2
            rest += _autoregressive_variance(nonlinear[run] * np.sqrt(1 - unfading**2), autocorrelation, clock)
            means[period] = values[run].mean(axis=0)
            variances[period] = (fading + permanent_variance + rest) / count**2
        return self._distribution.rounded_into_limits(means), np.sqrt(variances)


def _autoregressive_variance(deviations: Floats, autocorrelation: Floats, clock: Floats) -> Floats:
    """Return the variance of the sum of (time, target) errors whose correlation is ``autocorrelation ** lag``."""
    total, carried = np.sum(deviations**2, axis=0), np.zeros(deviations.shape[1])
    for earlier, later, lag in zip(deviations, deviations[1:], np.diff(clock), strict=False):
        carried = (carried + earlier) * (autocorrelation if lag == 1 else autocorrelation**lag)
        total += 2 * later * carried
    return total
