"""Vecchia's sparse inverse Cholesky factor ``U``, with ``UᵀU ≈ Σ⁻¹`` (Katzfuss and Guinness 2021).

A row of ``U`` is the standardised error of kriging one station from its nearest earlier ones, in `ordering`'s order.
Each pattern of gaps has a factor of its own, on the stations that it has. Patterns share the search for neighbours and
the covariances: each takes the nearest of a common list of candidates that it does not lack.
"""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.sparse import csr_array

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import block_covariance
from xr_nscov.performance import compiled, on_threads
from xr_nscov.solvers.cholesky import LEAST_PIVOT, SingularCovarianceError
from xr_nscov.solvers.ordering import levels, neighbours_in_turn, ordered
from xr_nscov.solvers.protocol import KrigingSystem

# A station's cost grows with the cube of its neighbours, and this many keep the solver's stated tolerance.
NEIGHBOURS = 24
# A pattern with under this share of the stations would run short of candidates, so it gets a search of its own.
_LEAST_SHARE = 0.4
# So many stations of one level have most neighbours in common, and get their covariances from one matrix.
_GROUP = 64


class _Entries(NamedTuple):
    """The rows of several factors, end to end: a reading's own entry comes first, then its neighbours'.

    ``row`` is (station, pattern), and -1 in gaps.
    """

    row: Integers
    columns: Integers
    values: Floats


def sparse_factors(system: KrigingSystem, patterns: Booleans) -> list[csr_array]:
    """Return the (reading, station) factor of each of some (pattern, station) masks, with its rows in their order.

    No factor depends on which other patterns are asked for, so a map does not depend on its chunks.
    """
    order, shares = ordered(system.stations), patterns.mean(axis=1)
    gappy = (shares >= _LEAST_SHARE) & (shares < 1)
    shared = iter(_factors(system, patterns[gappy], order, round(NEIGHBOURS / _LEAST_SHARE)) if gappy.any() else [])
    return [
        next(shared) if is_gappy else _factors(system, pattern[None], order[pattern[order]], NEIGHBOURS)[0]
        for pattern, is_gappy in zip(patterns, gappy, strict=True)
    ]


def _factors(system: KrigingSystem, patterns: Booleans, order: Integers, candidate_count: int) -> list[csr_array]:
    count, observed, positions = len(system.stations), patterns[:, order], system.stations.xy[order]
    if not len(order):
        return [csr_array((0, count))]
    candidates = np.append(order, -1).astype(np.int32)[neighbours_in_turn(system.stations[order], candidate_count)]
    candidates = np.column_stack([order.astype(np.int32), candidates])

    row, shape = np.full((count, len(patterns)), -1), (observed.sum(), NEIGHBOURS + 1)
    row[order] = np.where(observed, observed.cumsum().reshape(observed.shape) - 1, -1).T
    entries = _Entries(row, np.empty(shape, dtype=np.int32), np.empty(shape))
    groups = [candidates[group] for group in chain(*levels(positions, _GROUP, 2, _GROUP))]
    on_threads(partial(_fill_group, system, entries), groups)
    if np.isnan(entries.values[:, 0]).any():
        raise SingularCovarianceError

    cuts = observed.sum(axis=1).cumsum()[:-1]
    return [
        csr_array(
            (values.ravel(), columns.ravel(), np.arange(0, values.size + 1, NEIGHBOURS + 1, dtype=np.int32)),
            (len(values), count),
        )
        for values, columns in zip(np.split(entries.values, cuts), np.split(entries.columns, cuts), strict=True)
    ]


def _fill_group(system: KrigingSystem, entries: _Entries, candidates: Integers) -> None:
    """Fill in the rows of some stations, each given with its candidate neighbours after it."""
    stations = np.unique(candidates[candidates >= 0])
    sites = system.stations[stations]
    matrix = block_covariance(system.covariance, sites, sites)
    matrix[np.diag_indices_from(matrix)] += system.noise[stations]
    _fill_rows(*entries, matrix, stations, np.where(candidates < 0, -1, stations.searchsorted(candidates)))


@compiled
def _fill_rows(
    row: Integers, columns: Integers, values: Floats, matrix: Floats, stations: Integers, candidates: Integers
) -> None:
    """Do `_fill_group`, with the candidates numbered as in the covariance ``matrix`` of some ``stations``."""
    width = values.shape[1]
    chosen, work = np.empty(width, dtype=np.int64), np.empty((width, width))
    for own in candidates:
        last = -1
        for pattern in range(row.shape[1]):
            here, size = row[stations[own[0]], pattern], 0
            if here < 0:
                continue
            # Spare entries are zeros in the station's own column.
            columns[here], values[here] = stations[own[0]], 0
            for candidate in own:
                if size < width and candidate >= 0 and row[stations[candidate], pattern] >= 0:
                    chosen[size], columns[here, size] = candidate, stations[candidate]
                    size += 1
            # From one time to the next, a station mostly keeps its neighbours.
            if last >= 0 and np.array_equal(columns[here], columns[last]):
                values[here] = values[last]
            else:
                _standardised_error(values[here], matrix, chosen[:size][::-1], work)
            last = here


@register_jitable
def _standardised_error(weights: Floats, matrix: Floats, chosen: Integers, lower: Floats) -> None:
    """Fill in, reversed, the last row of the inverse Cholesky factor of the chosen stations; NaN if it is singular."""
    size = len(chosen)
    for j in range(size):
        above, covariances = lower[j], matrix[chosen[j]]
        for i in range(j, size):
            below, total = lower[i], covariances[chosen[i]]
            for k in range(j):
                total -= below[k] * above[k]
            if i > j:
                below[j] = total * above[j]
            else:
                # The diagonal holds reciprocals, which spares the divisions.
                above[j] = 1 / np.sqrt(total) if total > LEAST_PIVOT * covariances[chosen[j]] else np.nan
    weights[0] = 1
    for i in range(size - 1, -1, -1):
        weights[size - 1 - i] *= lower[i, i]
        for k in range(i):
            weights[size - 1 - k] -= weights[size - 1 - i] * lower[i, k]
