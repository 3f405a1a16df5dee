"""The variance that gaps add: ``|root · λ[missing]|²``, where ``λ`` are the whole network's kriging weights."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.performance import compiled
from xr_nscov.solvers.cholesky import Solver, squared_norms

# With up to this many gaps in a row, a compiled loop beats a matrix product for each pattern.
_FEW_GAPS = 32


class Update(NamedTuple):
    """Rows that lack a few stations, with a lower triangular root of the covariance of those stations' errors."""

    rows: Integers
    missing: Integers
    root: Floats


class Losses:
    """What some updates take from the variance that the whole network explains."""

    def __init__(self, whole: Solver, updates: list[Update]) -> None:
        gappy = np.unique(np.concatenate([update.missing for update in updates]))
        self._precision, self._estimator = whole.precision[gappy], whole.estimator.T[gappy]
        # Here, stations are numbered among those with gaps.
        self._updates = [update._replace(missing=gappy.searchsorted(update.missing)) for update in updates]
        self.cost = self._precision.size + sum(update.root.size for update in updates)

    def weights(self, cross: Floats, drift: Floats) -> Floats:
        """Return the (station, target) kriging weights of the stations with gaps."""
        weights = self._precision.astype(cross.dtype, copy=False) @ cross.T
        if drift.size:
            weights += self._estimator @ drift.T
        return weights

    def root(self, number: int, weights: Floats) -> Floats:
        """Return the (gap, target) matrix whose Gram matrix one update loses."""
        return self._updates[number].root @ weights[self._updates[number].missing]

    def subtract(self, explained: Floats, weights: Floats) -> None:
        """Lower the (row, target) variance explained."""
        if max(len(update.missing) for update in self._updates) <= _FEW_GAPS:
            _subtract(explained, weights, *self._packed)
        else:
            for number, update in enumerate(self._updates):
                explained[update.rows] -= squared_norms(self.root(number, weights).T)

    def subtract_of_sums(self, explained: Floats, weights: Floats, sums: Floats) -> None:
        """Lower the (row, sum) variance explained of sums with (row, sum, target) weights."""
        _subtract_of_sums(explained, weights, np.ascontiguousarray(sums), *self._packed)

    @cached_property
    def _packed(self) -> tuple[Integers, Integers, Integers, Floats]:
        """The updates end to end: each one's numbers of rows and of gaps, then the rows, gaps and roots."""
        sizes = np.array([(len(rows), len(missing)) for rows, missing, _ in self._updates])
        rows, missing, roots = zip(*self._updates, strict=True)
        return sizes, np.concatenate(rows), np.concatenate(missing), np.concatenate([root.ravel() for root in roots])


@compiled
def _subtract(
    explained: Floats, weights: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
) -> None:
    part, loss = np.empty((2, explained.shape[1]))
    for row_count, gap_count in sizes:
        loss[:] = 0
        for i in range(gap_count):
            part[:] = 0
            for j in range(i + 1):
                factor, weight = roots[i * gap_count + j], weights[missing[j]]
                for target in range(len(part)):
                    part[target] += factor * weight[target]
            for target in range(len(part)):
                loss[target] += part[target] ** 2
        for row in rows[:row_count]:
            for target in range(len(loss)):
                explained[row, target] -= loss[target]
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]


@compiled
def _subtract_of_sums(
    explained: Floats, weights: Floats, sums: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
) -> None:
    summed = np.empty(len(weights))
    for row_count, gap_count in sizes:
        for row in rows[:row_count]:
            for number, shares in enumerate(sums[row]):
                for i in range(gap_count):
                    weight, root, total, part = weights[missing[i]], roots[i * gap_count :], 0.0, 0.0
                    for target in range(len(shares)):
                        total += shares[target] * weight[target]
                    summed[i] = total
                    for j in range(i + 1):
                        part += root[j] * summed[j]
                    explained[row, number] -= part**2
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]
