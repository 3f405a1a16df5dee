"""Quicker kriging variances for the dense solver's maps, each checked against exact ones.

The variance reduction ``cᵀ Σ⁻¹ c`` costs the square of the number of stations at every cell. There are two shortcuts:

- Single precision, which doubles the pace of the matrix products.
- An interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin 2005). Across a small area, the covariances
  to all stations are nearly linear in those to a few dozen: the near ones, and some that stand for the rest. The
  reduction is then a small quadratic form in those, whatever the size of the network and however many its gaps.

Both measure their error at a few check points, and redo exactly any target that might miss `VARIANCE_TOLERANCE`.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xr_nscov.arrays import Floats, Integers
from xr_nscov.performance import compiled
from xr_nscov.solvers.cholesky import squared_norms
from xr_nscov.solvers.protocol import VARIANCE_TOLERANCE

if TYPE_CHECKING:
    from xr_nscov.solvers.dense import DenseSolver

# Single precision seldom moves a variance by more than this share of the prior one; check points tell when it does.
_FLOAT32_ROUNDING = 2e-6
# Rounding errors are random, so it takes more points to see their size than a misfit's.
_FLOAT32_CHECK_POINTS = 16
# The worst of thousands of rounding errors may be several times the worst at the check points.
_FLOAT32_MARGIN = 5
# Outside these variances, products overflow or underflow single precision.
_FLOAT32_RANGE = (1e-24, 1e24)
# Below this many multiplications in all, the checks cost more than single precision saves.
_FLOAT32_LEAST_WORK = 5e6

# What the decomposition may miss a covariance by, as a share of the kriging variance: well inside the tolerance,
# so that few targets are redone.
_MISFIT = 1e-5
# A misfit changes a variance by at most twice its length times that of the kriging weights. The weights of the
# stations that it falls on are shorter than one, unless the check points show otherwise.
_ERROR_FROM_MISFIT = 2.0
# The check points are the targets that fit worst, so a few bound the rest.
_LOW_RANK_CHECK_POINTS = 8
# The stations are chosen on this many evenly spread targets, a few times the usual rank.
_SAMPLED_TARGETS = 200
# So many pairwise products, 3 MB, stay in the processor's cache.
_PRODUCTS_AT_ONCE = 400_000

# The cost model counts multiplications at the pace of a matrix product. Loops that wait on memory count extra.
# The rank to expect before the stations are chosen.
_USUAL_RANK = 70
# Measuring a target's misfit passes over its covariances several times: worth this many multiplications a station.
_MISFIT_COST = 30
# Forming the features' pairwise products costs as much as evaluating this many quadratic forms.
_PRODUCTS_COST = 8
# A step of Gram-Schmidt passes over the sampled targets twice: worth this many multiplications a station.
_PIVOT_COST = 1500
# The model is rough, so the decomposition must promise to cost less than this share of exact variances.
_CLEAR_SAVING = 0.8


def variance_reduction_float32(solver: "DenseSolver", variance: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `DenseSolver.variance_reduction`, keeping double precision where little ``variance`` is left."""
    least, most = _FLOAT32_RANGE
    if len(cross) * solver.multiplications < _FLOAT32_LEAST_WORK or not least < variance.min() <= variance.max() < most:
        return solver.variance_reduction(cross, drift)
    check_points = _evenly_spread(len(cross), _FLOAT32_CHECK_POINTS)
    exact = solver.variance_reduction(cross[check_points], drift[check_points])
    if np.median(1 - exact.max(axis=0) / variance[check_points]) < _FLOAT32_ROUNDING / VARIANCE_TOLERANCE:
        return solver.variance_reduction(cross, drift)

    reduction = solver.variance_reduction(cross.astype(np.float32), drift.astype(np.float32))
    errors = np.abs(reduction[:, check_points] - exact) / variance[check_points]
    rounding = np.max(_FLOAT32_MARGIN * errors, initial=_FLOAT32_ROUNDING)
    return _exact_where_doubtful(solver, reduction, rounding * variance, variance, cross, drift)


def low_rank_pays_off(solver: "DenseSolver", targets: int, rank: int = _USUAL_RANK) -> bool:
    """Tell whether a decomposition of this rank would take clearly fewer multiplications than exact variances."""
    stations = solver.observed.shape[1]
    for_each = (rank + _MISFIT_COST) * stations + (solver.patterns + _PRODUCTS_COST) * rank**2 / 2
    once = (rank + _LOW_RANK_CHECK_POINTS) * solver.multiplications + _PIVOT_COST * rank * stations
    return for_each + once / targets < _CLEAR_SAVING * solver.multiplications


def variance_reduction_low_rank(solver: "DenseSolver", variance: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `DenseSolver.variance_reduction` at targets that lie close together."""
    chosen, basis = _choose_stations(solver, variance, cross, drift)
    if not (len(chosen) and low_rank_pays_off(solver, len(cross), len(chosen))):
        return solver.variance_reduction(cross, drift)
    # The chosen covariances are nearly collinear, and their products would cancel. These features are orthogonal.
    features = cross[:, chosen] @ solve_triangular(basis[:, chosen], np.eye(len(chosen)), check_finite=False)
    misses = features @ basis
    misses -= cross
    misfit = np.sqrt(squared_norms(misses)) + 1e-14 * variance

    worst = misfit.argsort()[-_LOW_RANK_CHECK_POINTS:]
    reduction, exact = _reductions(solver, np.hstack([features, drift]), basis, np.hstack([cross[worst], drift[worst]]))
    factor = np.max(np.abs(reduction[:, worst] - exact) / misfit[worst], initial=_ERROR_FROM_MISFIT)
    return _exact_where_doubtful(solver, reduction, factor * misfit, variance, cross, drift)


def _evenly_spread(count: int, wanted: int) -> Integers:
    return np.linspace(0, count - 1, wanted).astype(int)


def _exact_where_doubtful(
    solver: "DenseSolver", reduction: Floats, errors: Floats, variance: Floats, cross: Floats, drift: Floats
) -> Floats:
    """Redo the targets at which ``errors`` could be beyond the tolerance in any row."""
    doubtful = np.flatnonzero(~(errors <= VARIANCE_TOLERANCE * (variance - reduction.max(axis=0))))
    if len(doubtful):
        reduction[:, doubtful] = solver.variance_reduction(cross[doubtful], drift[doubtful])
    return reduction


def _choose_stations(solver: "DenseSolver", variance: Floats, cross: Floats, drift: Floats) -> tuple[Integers, Floats]:
    """Return the stations that stand for all, and a (chosen, station) basis that is triangular in their columns."""
    probes = _evenly_spread(len(cross), _LOW_RANK_CHECK_POINTS)
    kriging_variance = np.median(variance[probes] - solver.whole.variance_reduction(cross[probes], drift[probes]))
    # A station's covariance is least like the others' at the target closest to it.
    columns = cross[np.union1d(_evenly_spread(len(cross), _SAMPLED_TARGETS), cross.argmax(axis=0))].T.copy()
    chosen, basis = np.full(min(columns.shape), -1), np.zeros((min(columns.shape), len(columns)))
    misfit = max(_MISFIT * kriging_variance, 1e-10 * np.abs(columns).max())
    _pivoted_gram_schmidt(columns, squared_norms(columns), misfit, chosen, basis)
    return chosen[chosen >= 0], basis[chosen >= 0]


def _reductions(solver: "DenseSolver", features: Floats, basis: Floats, check_points: Floats) -> tuple[Floats, Floats]:
    """Return the variance reduction at the features, and the exact one at (check point, station and drift term)."""
    rank, stations = features.shape[1], basis.shape[1]
    # Append the check points to the basis, so that one downdate for missing stations gives their exact variances too.
    joint = np.vstack([block_diag(basis, np.eye(rank - len(basis))), check_points])
    forms, pattern = solver.covariance_reductions(joint[:, :stations], joint[:, stations:])
    return _evaluate(forms[:, :rank, :rank], features)[pattern], forms.diagonal(0, 1, 2)[pattern, rank:]


@compiled
def _pivoted_gram_schmidt(columns: Floats, left: Floats, misfit: float, chosen: Integers, triangle: Floats) -> None:
    """Factorise as LAPACK's pivoted QR does, but stop early, and leave a column alone once it fits.

    ``left`` is each column's sum of squares.
    """
    count, length = columns.shape
    enough, axis = misfit**2 * length, np.empty(length)
    for step in range(len(chosen)):
        pivot = 0
        for number in range(count):
            pivot = number if left[number] > left[pivot] else pivot
        if left[pivot] <= enough:
            return
        chosen[step] = pivot
        for i in range(length):
            axis[i] = columns[pivot, i] / left[pivot] ** 0.5
        for number in range(count):
            if left[number] > 1e-4 * enough:
                share = rest = 0.0
                for i in range(length):
                    share += axis[i] * columns[number, i]
                for i in range(length):
                    columns[number, i] -= share * axis[i]
                    rest += columns[number, i] ** 2
                triangle[step, number], left[number] = share, rest


def _evaluate(forms: Floats, features: Floats) -> Floats:
    """Return (form, target) values of symmetric forms, as one matrix product with the features' pairwise products."""
    first, second = np.tril_indices(features.shape[1])
    coefficients = forms[:, first, second] * np.where(first == second, 1, 2)
    values, size = np.empty((len(forms), len(features))), max(_PRODUCTS_AT_ONCE // len(first), 64)
    for start in range(0, len(features), size):
        some = features[start : start + size].T.copy()
        products = np.empty((len(first), some.shape[1]))
        _pairwise_products(some, first, second, products)
        values[:, start : start + size] = coefficients @ products
    return values


@compiled
def _pairwise_products(features: Floats, first: Integers, second: Integers, products: Floats) -> None:
    for pair, product in enumerate(products):
        one, other = features[first[pair]], features[second[pair]]
        for target in range(len(product)):
            product[target] = one[target] * other[target]
