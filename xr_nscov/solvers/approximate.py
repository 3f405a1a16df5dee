"""Error variances at many neighbouring targets, from a few of the stations' covariances.

Across a small area, the covariances to all stations are nearly linear in those to a few dozen: the near ones,
and some that stand for the rest. The variance that the stations explain is then a small quadratic form in
those, whatever the size of the network and however many gaps it has.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xr_nscov.arrays import Floats, Integers
from xr_nscov.performance import compiled
from xr_nscov.solvers import tolerance
from xr_nscov.solvers.cholesky import squared_norms
from xr_nscov.solvers.dense import System

# Rounding seldom moves a variance by more than this share of the prior one. Witnesses tell when it does.
_ROUNDING = 2e-6
_FLOAT32_WITNESSES, _MARGIN = 16, 5
# Below this many targets times multiplications, the checks cost more than they save.
_LEAST_WORK = 5e6

# What the sample's covariances may miss by, as a share of the error variance.
_MISFIT = 1e-5
# A misfit changes a variance by at most twice its length times that of the kriging weights. The weights of the
# stations that it falls on are shorter than one, unless the witnesses show otherwise.
_ERROR_FROM_MISFIT = 2.0
_EVEN_SAMPLE, _WITNESSES, _USUAL_RANK = 200, 8, 70
_PRODUCTS_AT_ONCE = 400_000


def explained_quickly(system: System, prior: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `System.explained`, keeping double precision for the targets whose variance is too small."""
    if len(cross) * system.cost < _LEAST_WORK or not 1e-24 < prior.min() <= prior.max() < 1e24:
        return system.explained(cross, drift)
    witnesses = tolerance.witnesses(len(cross), _FLOAT32_WITNESSES)
    truth = system.explained(cross[witnesses], drift[witnesses])
    if np.median(1 - truth.max(axis=0) / prior[witnesses]) < _ROUNDING / tolerance.VARIANCE:
        return system.explained(cross, drift)

    explained = system.explained(cross.astype(np.float32), drift.astype(np.float32))
    rounding = np.max(_MARGIN * np.abs(explained[:, witnesses] - truth) / prior[witnesses], initial=_ROUNDING)
    return system.mended(explained, rounding * prior, prior, cross, drift)


def pays_off(system: System, targets: int, rank: int = _USUAL_RANK) -> bool:
    """Tell whether forms of this rank would take clearly fewer multiplications than exact variances."""
    stations = system.observed.shape[1]
    each = (rank + 30) * stations + (system.patterns + 8) * rank**2 / 2
    once = (rank + _WITNESSES) * system.cost + 1500 * rank * stations
    return each + once / targets < 0.8 * system.cost


def explained_nearby(system: System, prior: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `System.explained` at neighbouring targets, falling back on it wherever that is needed."""
    chosen, basis = _choose_stations(system, prior, cross, drift)
    if not (len(chosen) and pays_off(system, len(cross), len(chosen))):
        return system.explained(cross, drift)
    # The chosen covariances are nearly collinear, and their products would cancel. These features are orthogonal.
    features = cross[:, chosen] @ solve_triangular(basis[:, chosen], np.eye(len(chosen)), check_finite=False)
    misses = features @ basis
    misses -= cross
    misfit = np.sqrt(squared_norms(misses)) + 1e-14 * prior

    worst = misfit.argsort()[-_WITNESSES:]
    explained, truth = _explain(system, np.hstack([features, drift]), basis, np.hstack([cross[worst], drift[worst]]))
    factor = np.max(np.abs(explained[:, worst] - truth) / misfit[worst], initial=_ERROR_FROM_MISFIT)
    return system.mended(explained, factor * misfit, prior, cross, drift)


def _choose_stations(system: System, prior: Floats, cross: Floats, drift: Floats) -> tuple[Integers, Floats]:
    """Return the stations that stand for all, and a (chosen, station) basis that is triangular in their columns."""
    probes = tolerance.witnesses(len(cross), _WITNESSES)
    variance = np.median(prior[probes] - system.explained_without_gaps(cross[probes], drift[probes]))
    # A station's covariance is least like the others' at the target closest to it.
    columns = cross[np.union1d(tolerance.witnesses(len(cross), _EVEN_SAMPLE), cross.argmax(axis=0))].T.copy()
    chosen, basis = np.full(min(columns.shape), -1), np.zeros((min(columns.shape), len(columns)))
    misfit = max(_MISFIT * variance, 1e-10 * np.abs(columns).max())
    _pivoted_gram_schmidt(columns, squared_norms(columns), misfit, chosen, basis)
    return chosen[chosen >= 0], basis[chosen >= 0]


def _explain(system: System, features: Floats, basis: Floats, witnesses: Floats) -> tuple[Floats, Floats]:
    """Return the variance explained at the features, and exactly at some (witness, station and drift term)."""
    rank, stations = features.shape[1], basis.shape[1]
    # The witnesses ride along with the basis, which saves a pass over the gaps, and come out on the diagonals.
    joint = np.vstack([block_diag(basis, np.eye(rank - len(basis))), witnesses])
    forms, pattern = system.forms(joint[:, :stations], joint[:, stations:])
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
