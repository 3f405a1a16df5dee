"""The exact restricted (REML) likelihood of readings with gaps, quick enough for every step of a sampler.

With ``P`` the whole network's precision, a row whose stations ``M`` are missing adds to twice the negative log
likelihood ``log|Σ| + log|FᵀΣ⁻¹F| + log|P_MM| + ŷᵀPŷ``, where ``ŷ`` has the gaps filled as `missing` describes. The
gradient is that of EM's expected likelihood, by Fisher's identity (Dempster, Laird and Rubin 1977).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.performance import compiled
from xr_nscov.solvers.cholesky import CholeskyFactor
from xr_nscov.solvers.missing import gap_patterns, informative_rows


@dataclass(frozen=True)
class ExactLikelihood:
    """The restricted likelihood of independent rows, as a function of the stations' covariance matrix.

    Attributes
    ----------
    values
        The (row, station) informative rows, grouped by their gaps, which hold zeros.
    scatter
        ``valuesᵀ values``.
    missing, starts
        Each group's (group, station) gaps, and its first row. One more start ends the last group.
    """

    values: Floats
    scatter: Floats
    missing: Booleans
    starts: Integers
    drift: Floats

    @classmethod
    def of(cls, values: Floats, drift: Floats) -> Self:
        """Keep the (row, station) values that say something once their (station, term) drift is estimated."""
        values = values[informative_rows(np.isfinite(values), drift)]
        values, observed = np.nan_to_num(values), np.isfinite(values)
        groups = gap_patterns(observed)
        for rows in groups:
            # The likelihood ignores the drift; removing it spares the digits that a large mean would take.
            seen = drift * observed[rows[0], :, None]
            values[rows] -= values[rows] @ np.linalg.pinv(seen).T @ seen.T
        order = [row for rows in groups for row in rows]
        starts = np.cumsum([0, *map(len, groups)])
        return cls(values[order], values.T @ values, ~observed[order][starts[:-1]], starts, drift)

    @property
    def gap_multiplications(self) -> float:
        """About how many multiplications the gaps add to an evaluation."""
        return float(np.diff(self.starts) @ self.missing.sum(axis=1) ** 3.0)

    def negative_log(self, matrix: Floats) -> tuple[float, Floats]:
        """Return minus the log likelihood, up to a constant, and its gradient with respect to the matrix."""
        factor = CholeskyFactor(matrix, self.drift)
        precision, rows = factor.precision, len(self.values)
        half, gain = np.zeros_like(matrix), np.zeros(1)
        _add_gaps(half, gain, precision, self.values, self.missing, self.starts)
        value = gain[0] - rows * factor.log_determinant - np.vdot(precision, self.scatter)
        return float(-value / 2), (rows * precision - precision @ (self.scatter + half + half.T) @ precision) / 2


@compiled
def _add_gaps(
    half: Floats, gain: Floats, precision: Floats, values: Floats, missing: Booleans, starts: Integers
) -> None:
    """Add what integrating over the gaps changes: twice the log likelihood, and half the expected scatter.

    Only the precision among a row's missing stations is inverted, so few gaps cost little.
    """
    for group in range(len(missing)):
        gaps, rows = np.flatnonzero(missing[group]), starts[group + 1] - starts[group]
        size = len(gaps)
        # The gaps' conditional covariance P_MM⁻¹, the product P_MO y_O, and their conditional mean.
        covariance, weighted, fill, pivots = np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
        for i in range(size):
            for j in range(size):
                covariance[i, j] = precision[gaps[i], gaps[j]]
        _invert(covariance, pivots)
        for i in range(size):
            gain[0] -= rows * np.log(pivots[i])
            for j in range(size):
                half[gaps[i], gaps[j]] += rows * covariance[i, j] / 2
        for row in range(starts[group], starts[group + 1]):
            _multiply(weighted, precision, gaps, values[row])
            for i in range(size):
                fill[i] = 0
                for j in range(size):
                    fill[i] -= covariance[i, j] * weighted[j]
                gain[0] -= fill[i] * weighted[i]
            _add_fill(half, values[row], gaps, fill)


@compiled
def _add_fill(half: Floats, row: Floats, gaps: Integers, fill: Floats) -> None:
    """Add half of what filling a row's gaps adds to its outer product."""
    for i in range(len(gaps)):
        target, filled = half[gaps[i]], fill[i]
        for j in range(len(row)):
            target[j] += filled * row[j]
        for j in range(len(gaps)):
            target[gaps[j]] += filled * fill[j] / 2


@compiled
def _multiply(product: Floats, matrix: Floats, rows: Integers, vector: Floats) -> None:
    """Multiply some rows of a matrix by a vector."""
    for i in range(len(rows)):
        row, total = matrix[rows[i]], 0.0
        for j in range(len(vector)):
            total += row[j] * vector[j]
        product[i] = total


@compiled
def _invert(matrix: Floats, pivots: Floats) -> None:
    """Invert a positive definite matrix in place. A call to LAPACK costs more than this does on small ones."""
    size = len(matrix)
    row = np.empty(size)
    for k in range(size):
        pivots[k] = matrix[k, k]
        matrix[k, k] = 1
        for j in range(size):
            row[j] = matrix[k, j] / pivots[k]
        for i in range(size):
            factor, matrix[i, k] = matrix[i, k], 0
            for j in range(size):
                matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = row[j]
