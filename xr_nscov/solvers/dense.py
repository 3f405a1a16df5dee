"""Kriging many rows of values, each with its own gaps, from one factorisation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.solvers import tolerance
from xr_nscov.solvers.cholesky import Solver, inverse_cholesky, lower_root, squared_norms
from xr_nscov.solvers.missing import Losses, Update


def gap_patterns(observed: Booleans) -> list[Integers]:
    """Group the rows that have the same gaps."""
    groups: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(observed):
        groups.setdefault(pattern.tobytes(), []).append(row)
    return [np.array(rows) for rows in groups.values()]


def determines_drift(observed: Booleans, drift: Floats) -> Booleans:
    """Tell which rows have the stations to estimate every term of the drift."""
    if drift.shape[1] == 0:
        return np.ones(len(observed), dtype=bool)
    grams = np.einsum("rs,si,sj->rij", observed, drift, drift, optimize=True)
    return np.linalg.eigvalsh(grams)[:, 0] > 1e-8


class _Subset(NamedTuple):
    """Rows with a solver for just the stations that they have."""

    rows: Integers
    present: Integers
    solver: Solver


class System:
    """The kriging equations for (row, station) values that are present where ``observed``.

    With ``λ`` the kriging weights of the whole network and ``P`` its precision, losing the stations
    ``M`` adds ``λ_Mᵀ (P_MM)⁻¹ λ_M`` to a target's variance. That is cheaper than a new factorisation
    until about half of them are lost, or unless every row has lost the same ones.

    With ``gap_errors``, the values will come with their gaps already filled, and these are the
    covariances of the fills' errors. Each takes the place of ``(P_MM)⁻¹`` for its row.
    """

    def __init__(
        self, matrix: Floats, drift: Floats, observed: Booleans, gap_errors: list[Floats] | None = None
    ) -> None:
        self.observed = observed
        self._whole, self._variances = Solver(matrix, drift), matrix.diagonal().copy()
        self._updates: list[Update] = []
        self._subsets: list[_Subset] = []
        self._prefilled = gap_errors is not None
        for row, covariance in enumerate(gap_errors or []):
            if covariance.size:
                root = lower_root(covariance)
                self._updates.append(Update(np.array([row]), np.flatnonzero(~observed[row]), root))
        patterns = [] if self._prefilled else gap_patterns(observed)
        for rows in patterns:
            present, missing = np.flatnonzero(observed[rows[0]]), np.flatnonzero(~observed[rows[0]])
            if len(missing) > (len(present) if len(patterns) > 1 else 0):
                solver = Solver(matrix[np.ix_(present, present)], drift[present])
                self._subsets.append(_Subset(rows, present, solver))
            elif len(missing):
                root = inverse_cholesky(self._whole.precision[np.ix_(missing, missing)])
                self._updates.append(Update(rows, missing, root))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return, for each row, the multipliers of a target's covariances and of its drift."""
        if self._prefilled:
            return self._whole.solve(values)
        filled = np.where(self.observed, values, 0)
        if self._updates:
            # A gap filled with its own prediction tells the whole network nothing new.
            pull = filled @ self._whole.precision
            for rows, missing, root in self._updates:
                gaps = rows[:, None], missing
                filled[gaps] = -(pull[gaps] @ root.T) @ root
        dual, coefficients = self._whole.solve(filled)
        for rows, present, solver in self._subsets:
            known = rows[:, None], present
            dual[known], coefficients[rows] = solver.solve(filled[known])
        return dual * self.observed, coefficients

    def gap_errors(self, normals: Floats) -> Floats:
        """Turn (row, station) standard normals into errors of the gaps' fills, if those come from outside."""
        errors = np.zeros_like(normals)
        for rows, missing, root in self._updates if self._prefilled else []:
            errors[rows[:, None], missing] = normals[rows[:, None], missing] @ root
        return errors

    @property
    def patterns(self) -> int:
        """How many different `forms` there are."""
        return 1 + len(self._updates) + len(self._subsets)

    @cached_property
    def cost(self) -> float:
        """About how many multiplications `explained` takes for a target, at the pace of a matrix product."""
        sizes = [len(subset.present) for subset in self._subsets] + [self.observed.shape[1]] * self._uses_whole
        return 0.65 * sum(size**2 for size in sizes) + (self._losses.cost if self._updates else 0)

    @property
    def _uses_whole(self) -> bool:
        return sum(len(subset.rows) for subset in self._subsets) < len(self.observed)

    @cached_property
    def _losses(self) -> Losses:
        return Losses(self._whole, self._updates)

    def explained(self, cross: Floats, drift: Floats) -> Floats:
        """Return the (row, target) variance that the stations remove.

        ``cross`` is (target, station) and ``drift`` (target, term).
        """
        explained = np.empty((len(self.observed), len(cross)))
        if self._uses_whole:
            explained[:] = self._whole.explained(cross, drift)
        if self._updates:
            self._losses.subtract(explained, self._losses.weights(cross, drift))
        for rows, present, solver in self._subsets:
            explained[rows] = solver.explained(cross[:, present], drift)
        return explained

    def explained_without_gaps(self, cross: Floats, drift: Floats) -> Floats:
        """Return the (target,) variance that the whole network would remove, which no row exceeds."""
        return self._whole.explained(cross, drift)

    def mended(self, explained: Floats, errors: Floats, prior: Floats, cross: Floats, drift: Floats) -> Floats:
        """Make an approximation to `explained` exact at the targets where its errors could be too large."""
        doubtful = np.flatnonzero(~(errors <= tolerance.VARIANCE * (prior - explained.max(axis=0))))
        if len(doubtful):
            explained[:, doubtful] = self.explained(cross[doubtful], drift[doubtful])
        return explained

    def explained_of_sums(self, cross: Floats, drift: Floats, sums: Floats) -> Floats:
        """Return the (row, sum) variance removed from each row's own sums, given (row, sum, target) weights."""
        explained = np.empty(sums.shape[:2])
        if self._uses_whole:
            explained[:] = self._whole.explained_of_sums(cross, drift, sums)
        if self._updates:
            self._losses.subtract_of_sums(explained, self._losses.weights(cross, drift), sums)
        for rows, present, solver in self._subsets:
            explained[rows] = solver.explained_of_sums(cross[:, present], drift, sums[rows])
        return explained

    def explained_between(self, row: int, cross: Floats, drift: Floats) -> Floats:
        """Return the (target, target) covariance that the stations remove in one row."""
        for rows, present, solver in self._subsets:
            if row in rows:
                return solver.explained_between(cross[:, present], drift)
        explained = self._whole.explained_between(cross, drift)
        for number, update in enumerate(self._updates):
            if row in update.rows:
                lost = self._losses.root(number, self._losses.weights(cross, drift))
                explained -= lost.T @ lost
        return explained

    def forms(self, cross: Floats, drift: Floats) -> tuple[Floats, Integers]:
        """Return `explained_between` for each pattern of gaps, and the pattern of each row."""
        forms, pattern = np.zeros((self.patterns, len(cross), len(cross))), np.zeros(len(self.observed), dtype=int)
        if self._uses_whole:
            forms[:] = self._whole.explained_between(cross, drift)
        if self._updates:
            weights = self._losses.weights(cross, drift)
            for number, update in enumerate(self._updates):
                lost, pattern[update.rows] = self._losses.root(number, weights), 1 + number
                forms[1 + number] -= lost.T @ lost
        for number, (rows, present, solver) in enumerate(self._subsets, 1 + len(self._updates)):
            forms[number], pattern[rows] = solver.explained_between(cross[:, present], drift), number
        return forms, pattern

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the error and variance of predicting each value from the rest of its row."""
        precision = self._whole.precision
        diagonal = np.tile(precision.diagonal(), (len(values), 1))
        for rows, missing, root in self._updates:
            diagonal[rows] -= squared_norms(precision[:, missing] @ root.T)
        for rows, present, solver in self._subsets:
            diagonal[rows[:, None], present] = solver.precision.diagonal()
        # A station that the drift cannot do without has no prediction from the others.
        predictable = self.observed & (diagonal * self._variances > 1e-7)
        variance = 1 / np.where(predictable, diagonal, np.nan)
        return self.solve(values)[0] * variance, variance
