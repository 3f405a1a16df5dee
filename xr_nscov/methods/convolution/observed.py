"""The likelihood of just the values that were observed, which EM climbs without ever computing."""

import numpy as np
from numba.extending import register_jitable

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.inputs import Parameters
from xr_nscov.estimation.reml import CovarianceFamily, factorise, independent_columns
from xr_nscov.performance import compiled
from xr_nscov.solvers.dense import determines_drift


class ObservedBlock:
    """The exact restricted likelihood of some stations' readings, with gaps of any pattern."""

    def __init__(self, family: CovarianceFamily, stations: Integers) -> None:
        self._family, self._stations = family, stations
        values, drift = family.sample.values[:, stations], independent_columns(family.sample.drift[stations])
        observed = np.isfinite(values)
        values = values[determines_drift(observed, drift) & (observed.sum(axis=1) > drift.shape[1])]
        if drift.shape[1]:
            # The likelihood ignores the drift; removing its constant spares the digits that it would take.
            values = values - np.nanmean(values, axis=1, keepdims=True)
        whole = np.isfinite(values).all(axis=1)
        self._replicates, self._whole_sum = len(values), values[whole].T @ values[whole]
        self._gappy = np.ascontiguousarray(np.nan_to_num(values[~whole]))
        self._missing = np.ascontiguousarray(np.isnan(values[~whole]))

    @property
    def gap_work(self) -> float:
        """About how many multiplications the gaps add to an evaluation."""
        return float(np.sum(self._missing.sum(axis=1) ** 3.0))

    def negative_log_likelihood(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return minus the log likelihood, up to a constant, and its gradient, which is that of EM's bound."""
        solver, pullback = factorise(self._family, parameters, self._stations)
        precision, filled = solver.precision, self._gappy.copy()
        uncertainty, log_determinants = np.zeros_like(precision), np.zeros(len(filled))
        _fill_gaps(filled, uncertainty, log_determinants, self._missing, precision)
        total = self._whole_sum + filled.T @ filled
        value = self._replicates * solver.log_determinant + log_determinants.sum() + np.vdot(precision, total)
        gradient = self._replicates * precision - precision @ (total + uncertainty) @ precision
        return float(value / 2), pullback(gradient / 2)


@compiled
def _fill_gaps(
    values: Floats, uncertainty: Floats, log_determinants: Floats, missing: Booleans, precision: Floats
) -> None:
    """Put conditional means in the zeroed gaps, sum their covariances, and record each row's ``log|P_MM|``."""
    size = len(precision)
    gaps, pull, inverse = np.empty(size, np.uintp), np.empty(size), np.empty((size, size))
    for row in range(len(values)):
        count = 0
        for station in range(size):
            gaps[count] = station
            count += missing[row, station]
        for i in range(count):
            total = 0.0
            for station in range(size):
                total += precision[gaps[i], station] * values[row, station]
            pull[i] = total
            for j in range(count):
                inverse[i, j] = precision[gaps[i], gaps[j]]
        log_determinants[row] = _invert(inverse, count)
        for i in range(count):
            for j in range(count):
                values[row, gaps[i]] -= inverse[i, j] * pull[j]
                uncertainty[gaps[i], gaps[j]] += inverse[i, j]


@register_jitable
def _invert(matrix: Floats, count: int) -> float:
    """Invert a positive definite leading block in place, and return its log determinant.

    Most blocks are so small that a call to LAPACK would cost more than this elimination.
    """
    log_determinant = 0.0
    for k in range(count):
        log_determinant += np.log(matrix[k, k])
        reciprocal, matrix[k, k] = np.reciprocal(matrix[k, k]), 1.0
        for j in range(count):
            matrix[k, j] *= reciprocal
        for i in range(count):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(count):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant
