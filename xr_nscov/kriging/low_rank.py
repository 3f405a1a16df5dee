"""Error variances at many neighbouring targets, from a few of the stations' covariances.

Across a small area, the covariances to all stations are nearly linear in those to a few dozen: the near ones,
and some that stand for the rest. The variance that the stations explain is then a small quadratic form in
those, whatever the size of the network and however many gaps it has.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from xr_nscov.arrays import Floats, Integers
from xr_nscov.compiled import compiled
from xr_nscov.kriging.solver import squared_norms
from xr_nscov.kriging.system import System

# Variances are within this share of exact ones, which leaves most of a map's tolerance to its interpolation.
TOLERANCE = 5e-4
# What the sample's covariances may miss by, as a share of the error variance.
_MISFIT = 5e-5
# A misfit changes a variance by twice the kriging weights of the stations that it falls on. Those stations are
# screened by the chosen ones, so the factor is below this unless the witnesses show otherwise.
_ERROR_FROM_MISFIT = 0.25
_EVEN_SAMPLE, _WITNESSES, _USUAL_RANK = 160, 8, 60
_PRODUCTS_AT_ONCE = 400_000


def pays_off(system: System, targets: int, rank: int = _USUAL_RANK) -> bool:
    """Tell whether forms of this rank would take clearly fewer multiplications than exact variances."""
    stations = system.observed.shape[1]
    each = (rank + 30) * stations + (system.patterns + 8) * rank**2 / 2
    once = (rank + _WITNESSES) * system.cost + 1500 * rank * stations
    return each + once / targets < 0.8 * system.cost


def explained_nearby(system: System, prior: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `System.explained` at neighbouring targets, falling back on it wherever that is needed."""
    # A station's covariance is least like the others' at the target closest to it.
    sample = np.union1d(spread(len(cross), _EVEN_SAMPLE), cross.argmax(axis=0))
    probes = spread(len(cross), _WITNESSES)
    typical = np.median(prior[probes] - system.explained_without_gaps(cross[probes], drift[probes]))
    chosen, basis = _skeleton(cross[sample], _MISFIT * typical)
    if not (len(chosen) and pays_off(system, len(cross), len(chosen))):
        return system.explained(cross, drift)

    features, misses = np.hstack([cross[:, chosen], drift]), cross[:, chosen] @ basis
    misses -= cross
    misfit = np.sqrt(squared_norms(misses)) + 1e-14 * prior
    # The targets that fit worst ride along with the basis, and come out exact on the forms' diagonals.
    witnesses, rank = misfit.argsort()[-_WITNESSES:], features.shape[1]
    joint = np.vstack([block_diag(basis, np.eye(drift.shape[1])), np.hstack([cross[witnesses], drift[witnesses]])])
    forms, form_of_row = system.forms(*np.hsplit(joint, [cross.shape[1]]))
    explained = _evaluate(forms[:, :rank, :rank], features)[form_of_row]

    errors = np.abs(explained[:, witnesses] - forms.diagonal(0, 1, 2)[form_of_row, rank:])
    factor = np.max(errors / misfit[witnesses], initial=_ERROR_FROM_MISFIT)
    doubtful = np.flatnonzero(factor * misfit > TOLERANCE * (prior - explained.max(axis=0)))
    if len(doubtful):
        explained[:, doubtful] = system.explained(cross[doubtful], drift[doubtful])
    return explained


def spread(count: int, some: int) -> Integers:
    """Return some positions, evenly spread."""
    return np.linspace(0, count - 1, some).astype(int)


def _skeleton(matrix: Floats, misfit: float) -> tuple[Integers, Floats]:
    """Choose columns, and the basis with which ``matrix[:, chosen] @ basis`` is within a root mean square misfit."""
    chosen, triangle = np.full(min(matrix.shape), -1), np.zeros((min(matrix.shape), matrix.shape[1]))
    columns = matrix.T.copy()
    _pivoted_gram_schmidt(columns, squared_norms(columns), max(misfit, 1e-10 * np.abs(matrix).max()), chosen, triangle)
    chosen, triangle = chosen[chosen >= 0], triangle[chosen >= 0]
    return chosen, solve_triangular(triangle[:, chosen], triangle, check_finite=False)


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
