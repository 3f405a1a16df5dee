"""Filling a grid with predictions from few exact ones.

Kriged means and standard errors have cusps at the stations and are smooth everywhere else. So a tile
with no station near it is interpolated from exact values at Chebyshev nodes, if its own highest
Chebyshev coefficients show that to be accurate. Any other tile is quartered, down to exact cells.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers

Locate: TypeAlias = Callable[[Floats, Floats], Floats]

# Predictions are within this share of a standard error of exact ones, and so are standard errors.
TOLERANCE = 1e-3

_LARGEST_TILE = 256
_NODES = 6
# A tile is interpolated only if the nearest station is this many half-diagonals from its centre.
_CLEARANCE = 1.3
_POINTS = chebpts2(_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_POINTS, _NODES - 1))
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def fill_grid(
    wanted: Booleans,
    locate: Locate,
    evaluate: Callable[[Floats, Floats], Floats],
    stations: Floats,
    times: int,
) -> Floats:
    """Return the (2, time, row, column) centre and spread of predictions, NaN where not wanted.

    Parameters
    ----------
    locate
        Takes fractional rows and columns to (point, 2) plane coordinates.
    evaluate
        Takes them to the exact (2, time, point) centre and spread.
    """
    result = np.empty((2, times, *wanted.shape))
    exact = np.zeros_like(wanted)
    tree, size = KDTree(stations), _LARGEST_TILE
    origins = np.mgrid[: wanted.shape[0] : size, : wanted.shape[1] : size].reshape(2, -1).T
    while len(origins):
        cells = np.array([np.count_nonzero(wanted[_window(origin, size)]) for origin in origins])
        worthwhile = cells > 1.5 * _NODES**2
        for origin in origins[~worthwhile & (cells > 0)]:
            exact[_window(origin, size)] = True
        origins = origins[worthwhile]

        done = _clear_of_stations(origins, size, locate, tree)
        if done.any():
            nodes = evaluate(*_node_positions(origins[done], size)).reshape(2, times, -1, _NODES, _NODES)
            done[done] = _interpolate(result, np.moveaxis(nodes, 2, 0), origins[done], size)
        size //= 2
        origins = (origins[~done, None] + size * _CORNERS).reshape(-1, 2)

    rows, columns = np.nonzero(exact & wanted)
    result[:, :, rows, columns] = evaluate(rows.astype(float), columns.astype(float))
    if not wanted.all():
        np.copyto(result, np.nan, where=~wanted)
    return result


def _window(origin: Integers, size: int) -> tuple[slice, slice]:
    return slice(origin[0], origin[0] + size), slice(origin[1], origin[1] + size)


def _clear_of_stations(origins: Integers, size: int, locate: Locate, tree: KDTree) -> Booleans:
    """Tell which tiles have no station in or near them."""
    positions = (origins[:, None] + size * _CORNERS - 0.5).reshape(-1, 2)
    corners = locate(*positions.T).reshape(-1, 4, 2)
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, initial=0)
    return tree.query(np.nan_to_num(centres))[0] > _CLEARANCE * radii


def _node_positions(origins: Integers, size: int) -> tuple[Floats, ...]:
    """Return the rows and columns of the tiles' nodes, each (tile, node, node)."""
    offsets = (_POINTS + 1) / 2 * (size - 1)
    rows, columns = origins.T[:, :, None, None]
    return np.broadcast_arrays(rows + offsets[:, None], columns + offsets)


def _interpolate(result: Floats, nodes: Floats, origins: Integers, size: int) -> Booleans:
    """Fill the tiles whose (tile, 2, time, node, node) values are smooth enough, and tell which."""
    highest = _TO_COEFFICIENTS[-2:]
    remainder = np.abs(highest @ nodes).max(axis=-1) + np.abs(highest @ nodes.mT).max(axis=-1)
    # One degree alone can vanish by symmetry, so the one before it counts too, for less.
    error = remainder @ [0.3, 1.5]
    smooth = np.all(error <= TOLERANCE * nodes[:, 1:].min(axis=(-2, -1)), axis=(1, 2))
    spread = _spreading_matrix(size)
    for origin, values in zip(origins[smooth], nodes[smooth], strict=True):
        tile = result[:, :, *_window(origin, size)]
        height, width = tile.shape[2:]
        across = (values.reshape(-1, _NODES) @ spread[:width].T).reshape(*values.shape[:3], width)
        np.matmul(spread[:height], across, out=tile)
    return smooth


@cache
def _spreading_matrix(size: int) -> Floats:
    """Return the (cell, node) weights of polynomial interpolation along a tile's side."""
    return chebvander(np.linspace(-1, 1, size), _NODES - 1) @ _TO_COEFFICIENTS
