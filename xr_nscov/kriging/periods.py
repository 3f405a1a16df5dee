"""Means over periods, whose errors shrink more slowly than independent ones would."""

from itertools import pairwise

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.predictor import Split
from xr_nscov.kriging.process import Process

_STEP = 0.1


class Periods:
    """Runs of a process's times, which ``periods`` numbers in rising order."""

    def __init__(self, process: Process, times: Integers, periods: Integers) -> None:
        assert process.autoregression is not None
        self.persistence, self._predictive = process.autoregression, process.distribution
        self._clock = process.autoregression.clock[times]
        edges = [0, *np.flatnonzero(np.diff(periods)) + 1, len(periods)]
        self._runs = [slice(start, stop) for start, stop in pairwise(edges)]

    def __len__(self) -> int:
        return len(self._runs)

    def average(self, split: Split, mean: Floats, deviation: Floats, persistence: Floats) -> tuple[Floats, Floats]:
        """Return the (period, target) mean and standard error on the data's scale.

        ``mean`` and ``deviation`` are each time's, on the Gaussian scale, and ``split`` shares the error
        out. The part of it that stays linear on the data's scale has the Gaussian correlations: the
        mean field's error lasts, and the anomalies' fades by ``persistence`` at each step. The remainder
        has at most their squares.
        """
        values, errors = self._predictive.moments(mean, deviation)
        above, below = (self._predictive.moments(mean + step * deviation, deviation)[0] for step in (_STEP, -_STEP))
        linear = np.minimum((above - below) / (2 * _STEP), errors)
        remainder = np.sqrt(errors**2 - linear**2)
        whole = np.maximum(split.deviation, 1e-150)
        stuck = self.persistence.permanent_share
        passing_share = np.sqrt((1 - stuck) * split.passing) / whole

        means, variances = np.empty((2, len(self), mean.shape[1]))
        for period, run in enumerate(self._runs):
            count, clock = run.stop - run.start, self._clock[run]
            passing = _fading_variance(linear[run] * passing_share[run], persistence, clock)
            lasting = np.sum((split.design[run].T @ (linear[run] / whole[run])) ** 2 * split.lasting, axis=0)
            lasting += stuck * np.sum(linear[run] * np.sqrt(split.passing[run]) / whole[run], axis=0) ** 2
            # The square of a correlation a + b, where a fades and b does not, is b² and a part that fades.
            floor = 1 - passing_share[run] ** 2
            bent = np.sum(remainder[run] * floor, axis=0) ** 2
            bent += _fading_variance(remainder[run] * np.sqrt(1 - floor**2), persistence, clock)
            means[period] = values[run].mean(axis=0)
            variances[period] = (self.persistence.share_left(count) * passing + lasting + bent) / count**2
        return means, np.sqrt(variances)


def _fading_variance(deviations: Floats, persistence: Floats, clock: Floats) -> Floats:
    """Return the variance of the sum of (time, target) errors whose correlation is ``persistence ** lag``."""
    total, carried = np.sum(deviations**2, axis=0), np.zeros(deviations.shape[1])
    for earlier, later, lag in zip(deviations, deviations[1:], np.diff(clock), strict=False):
        carried = (carried + earlier) * (persistence if lag == 1 else persistence**lag)
        total += 2 * later * carried
    return total
