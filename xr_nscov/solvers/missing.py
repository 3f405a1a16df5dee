"""Missing stations, by the Schur complement of the whole network's precision.

Gaps differ from time to time, and a factorisation for each would be slow. But with ``P`` the precision of all the
stations, the missing ones ``M`` have, given the observed ones ``O``, the mean ``−P_MM⁻¹ P_MO y_O`` and the
covariance ``P_MM⁻¹``. So only a matrix the size of the gaps is inverted.

- Kriging from the whole network, with the gaps filled by those means, is kriging from the observed stations.
- Its variance rises by ``λ_Mᵀ P_MM⁻¹ λ_M``, where ``λ`` are the whole network's kriging weights. This is the
  Woodbury identity, used as a downdate.
- The same moments are the E-step of EM (Dempster, Laird and Rubin 1977).

A censored value is missing but for a bound, which `Censoring` holds.
"""

from collections.abc import Iterator
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.performance import compiled
from xr_nscov.solvers.cholesky import CholeskyFactor, inverse_cholesky, squared_norms

# With up to this many gaps in a row, a compiled loop beats a matrix product for each pattern.
_FEW_GAPS = 32
# Covariates are standardised, so a smaller eigenvalue of FᵀF means that they are collinear at these stations.
_LEAST_DRIFT_EIGENVALUE = 1e-8


class Censoring(NamedTuple):
    """What is known of censored (row, station) values: each is at most its bound or, where ``above``, at least that.

    ``bounds`` is NaN for the other values.
    """

    bounds: Floats
    above: Booleans

    @property
    def cells(self) -> Booleans:
        """Which values are censored."""
        return np.isfinite(self.bounds)

    def about(self, mean: Floats) -> "Censoring":
        """Return what is known of the values less a mean."""
        return Censoring(self.bounds - mean, self.above)

    def take(self, rows: Integers) -> "Censoring":
        """Return what is known of some rows."""
        return Censoring(self.bounds[rows], self.above[rows])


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
    return np.linalg.eigvalsh(grams)[:, 0] > _LEAST_DRIFT_EIGENVALUE


def informative_rows(observed: Booleans, drift: Floats) -> Booleans:
    """Tell which rows have readings to spare once their drift is estimated, and so say something of the covariance."""
    return determines_drift(observed, drift) & (observed.sum(axis=1) > drift.shape[1])


class Gaps(NamedTuple):
    """Rows that lack the same stations, with a lower triangular ``root`` of those stations' conditional covariance."""

    rows: Integers
    missing: Integers
    root: Floats

    @classmethod
    def of(cls, rows: Integers, missing: Integers, precision: Floats) -> "Gaps":
        """Factorise ``P_MM``."""
        return cls(rows, missing, inverse_cholesky(precision[np.ix_(missing, missing)]))

    @property
    def cells(self) -> tuple[EllipsisType, Integers, Integers]:
        """The index of the gaps in (..., row, station) values."""
        return ..., self.rows[:, None], self.missing

    def conditional_mean(self, weighted: Floats) -> Floats:
        """Return the gaps' means, given the product with ``P`` of the values with zeros in their gaps."""
        return -(weighted[self.cells] @ self.root.T) @ self.root


def _all_gaps(observed: Booleans, precision: Floats) -> Iterator[Gaps]:
    for rows in gap_patterns(observed):
        yield Gaps.of(rows, np.flatnonzero(~observed[rows[0]]), precision)


def expected_values(factor: CholeskyFactor, values: Floats) -> tuple[Floats, Floats]:
    """Return (row, station) values with gaps filled by their means, and the sum of the fills' error covariances."""
    filled, covariance = np.nan_to_num(values), np.zeros_like(factor.precision)
    weighted = filled @ factor.precision
    for gaps in _all_gaps(np.isfinite(values), factor.precision):
        filled[gaps.cells] = gaps.conditional_mean(weighted)
        covariance[np.ix_(gaps.missing, gaps.missing)] += len(gaps.rows) * (gaps.root.T @ gaps.root)
    return filled, covariance


def draw_gaps(values: Floats, root: Floats, rng: np.random.Generator) -> Floats:
    """Return (row, station) values with each gap drawn given the rest of its row, if ``root`` whitens a row."""
    filled, precision = np.nan_to_num(values), root.T @ root
    weighted = filled @ precision
    for gaps in _all_gaps(np.isfinite(values), precision):
        normals = rng.standard_normal((len(gaps.rows), len(gaps.missing)))
        filled[gaps.cells] = gaps.conditional_mean(weighted) + normals @ gaps.root
    return filled


class MissingStationDowndate:
    """What gaps take back from the variance that the whole network would remove at some targets."""

    def __init__(self, whole: CholeskyFactor, gaps: list[Gaps]) -> None:
        gappy = np.unique(np.concatenate([each.missing for each in gaps]))
        self._precision, self._drift_estimator = whole.precision[gappy], whole.drift_estimator.T[gappy]
        # From here on, stations are numbered among those that have gaps.
        self._gaps = [each._replace(missing=gappy.searchsorted(each.missing)) for each in gaps]
        self.multiplications = self._precision.size + sum(each.root.size for each in gaps)

    def kriging_weights(self, cross: Floats, drift: Floats) -> Floats:
        """Return the whole network's (station, target) kriging weights, for the stations that have gaps."""
        weights = self._precision.astype(cross.dtype, copy=False) @ cross.T
        if drift.size:
            weights += self._drift_estimator @ drift.T
        return weights

    def added_covariance(self, pattern: int, weights: Floats) -> Floats:
        """Return what one pattern of gaps adds to the covariance of the targets' errors."""
        root = self._root(pattern, weights)
        return root.T @ root

    def subtract(self, reduction: Floats, weights: Floats) -> None:
        """Lower the (row, target) variance reduction."""
        if max(len(each.missing) for each in self._gaps) <= _FEW_GAPS:
            _subtract(reduction, weights, *self._packed)
        else:
            for pattern, each in enumerate(self._gaps):
                reduction[each.rows] -= squared_norms(self._root(pattern, weights).T)

    def subtract_of_sums(self, reduction: Floats, weights: Floats, sums: Floats) -> None:
        """Lower the (row, sum) variance reduction of sums with (row, sum, target) weights."""
        _subtract_of_sums(reduction, weights, np.ascontiguousarray(sums), *self._packed)

    def _root(self, pattern: int, weights: Floats) -> Floats:
        return self._gaps[pattern].root @ weights[self._gaps[pattern].missing]

    @cached_property
    def _packed(self) -> tuple[Integers, Integers, Integers, Floats]:
        """The patterns end to end, for compiled loops: their numbers of rows and of gaps, the rows, gaps and roots."""
        sizes = np.array([(len(rows), len(missing)) for rows, missing, _ in self._gaps])
        rows, missing, roots = zip(*self._gaps, strict=True)
        return sizes, np.concatenate(rows), np.concatenate(missing), np.concatenate([root.ravel() for root in roots])


@compiled
def _subtract(
    reduction: Floats, weights: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
) -> None:
    part, loss = np.empty((2, reduction.shape[1]))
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
                reduction[row, target] -= loss[target]
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]


@compiled
def _subtract_of_sums(
    reduction: Floats, weights: Floats, sums: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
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
                    reduction[row, number] -= part**2
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]
