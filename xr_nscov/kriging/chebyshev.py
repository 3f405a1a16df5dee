"""Filling a grid from few exact predictions, by adaptive Chebyshev interpolation on a quadtree.

Kriged means and standard errors have cusps at the stations, and are smooth everywhere else. So a tile with no station
near it is interpolated as ``Σᵢ Σⱼ cᵢⱼ Tᵢ(x) Tⱼ(y)``, from exact values at Chebyshev nodes. The highest coefficients
estimate the error (Trefethen 2013). A tile that might miss the tolerance is quartered, down to exact cells.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.performance import compiled, large_empty

Locate: TypeAlias = Callable[[Floats, Floats], Floats]

# The sides of the tiles, and their nodes a side. Fewer nodes miss the tolerance; more cost more than quartering.
_LEVELS = ((256, 6), (128, 6), (64, 6), (32, 6), (16, 6), (8, 5))
# A tile is tried only if the nearest station is this many half-diagonals from its centre. Closer ones seldom pass.
_CLEARANCE = 1.45
# That far from a cusp, coefficients fall about fourfold a degree, and the error is twice the first one left out.
# The last degree alone can vanish by symmetry, so the one before it counts too.
_SHARES = (0.15, 0.8)
# The compiled interpolation is unrolled for this many nodes a side.
_MOST_NODES = 6
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def fill_grid(
    wanted: Booleans,
    locate: Locate,
    evaluate: Callable[[Floats, Floats], Floats],
    stations: KDTree,
    times: int,
    limits: tuple[float, float],
    tolerance: float,
) -> Floats:
    """Return the (2, time, row, column) centre and spread of predictions, NaN where not wanted.

    Parameters
    ----------
    locate
        Takes fractional rows and columns to (point, axis) positions.
    evaluate
        Takes them to the exact (2, time, point) centre and spread.
    limits
        What interpolation must not take a centre below, and above.
    tolerance
        The error allowed in both, as a share of the spread.
    """
    result, pending = large_empty((2, times, *wanted.shape)), wanted.copy()
    for tiling in (_Tiling(size, nodes) for size, nodes in _LEVELS):
        origins = tiling.worthwhile(pending)
        origins = origins[tiling.are_clear(origins, locate, stations)]
        if len(origins):
            values = evaluate(*tiling.node_positions(origins)).reshape(2, times, -1, tiling.nodes, tiling.nodes)
            smooth = np.flatnonzero(tiling.are_smooth(values, tolerance))
            tiling.interpolate(values, origins, smooth, result, np.array([limits, (0.0, np.inf)]))
            for row, column in origins[smooth].tolist():
                pending[row : row + tiling.size, column : column + tiling.size] = False

    rows, columns = np.nonzero(pending)
    result[:, :, rows, columns] = evaluate(rows.astype(float), columns.astype(float))
    if not wanted.all():
        np.copyto(result, np.nan, where=~wanted)
    return result


class _Tiling:
    """Square tiles of one size, each known by its first row and column."""

    def __init__(self, size: int, nodes: int) -> None:
        self.size, self.nodes = size, nodes
        points = chebpts1(nodes)
        self._offsets = (points + 1) / 2 * (size - 1)
        self._to_coefficients = np.linalg.inv(chebvander(points, nodes - 1))
        self._to_cells = chebvander(np.linspace(-1, 1, size), nodes - 1) @ self._to_coefficients

    def worthwhile(self, pending: Booleans) -> Integers:
        """Return the tiles with clearly more cells to fill than nodes."""
        padded = np.pad(pending, [(0, -side % self.size) for side in pending.shape])
        by_rows = padded.reshape(-1, self.size, padded.shape[1]).sum(axis=1, dtype=np.int32)
        counts = by_rows.reshape(len(by_rows), -1, self.size).sum(axis=2)
        return self.size * np.argwhere(counts > 1.5 * self.nodes**2)

    def are_clear(self, origins: Integers, locate: Locate, stations: KDTree) -> Booleans:
        """Tell which tiles have no station in or near them."""
        # The corners of a tile that goes round the globe may meet, so its diagonal is followed too.
        steps = np.vstack([(self.size - 1.0) * _CORNERS, self._offsets[:, None].repeat(2, axis=1)])
        places = locate(*(origins[:, None] + steps).reshape(-1, 2).T).reshape(-1, len(steps), stations.m)
        centres = places[:, : len(_CORNERS)].mean(axis=1)
        radii = np.linalg.norm(places - centres[:, None], axis=2).max(axis=1, initial=0)
        return stations.query(np.nan_to_num(centres))[0] > _CLEARANCE * radii

    def node_positions(self, origins: Integers) -> tuple[Floats, ...]:
        """Return the rows and columns of the tiles' nodes, each (tile, node, node)."""
        rows, columns = origins.T[:, :, None, None]
        return np.broadcast_arrays(rows + self._offsets[:, None], columns + self._offsets)

    def are_smooth(self, values: Floats, tolerance: float) -> Booleans:
        """Tell which tiles' (2, time, tile, node, node) values can be interpolated."""
        smooth = np.isfinite(values.sum(axis=(0, 1))).all(axis=(1, 2))
        _rule_out_rough(values, self._to_coefficients[-len(_SHARES) :] * np.array(_SHARES)[:, None], tolerance, smooth)
        return smooth

    def interpolate(self, values: Floats, origins: Integers, chosen: Integers, cells: Floats, limits: Floats) -> None:
        """Fill some tiles of the (2, time, row, column) cells, whose edge may cut a tile short."""
        weights = np.pad(self._to_cells.T, [(0, _MOST_NODES - self.nodes), (0, 0)]).copy()
        for plane in range(2):
            _interpolate(values[plane], origins, chosen, weights, cells[plane], *limits[plane])


@compiled
def _rule_out_rough(values: Floats, to_errors: Floats, tolerance: float, smooth: Booleans) -> None:
    """Compare the largest error along a tile's rows, plus that along its columns, with its least spread."""
    _, times, tiles, nodes, _ = values.shape
    for time in range(times):
        for tile in range(tiles):
            least = np.inf
            for spread in values[1, time, tile].flat:
                least = min(least, spread)
            for plane in range(2):
                square, error = values[plane, time, tile], 0.0
                for degree in range(len(to_errors)):
                    most_down = most_across = 0.0
                    for line in range(nodes):
                        down = across = 0.0
                        for node in range(nodes):
                            down += to_errors[degree, node] * square[node, line]
                            across += to_errors[degree, node] * square[line, node]
                        most_down, most_across = max(most_down, abs(down)), max(most_across, abs(across))
                    error += most_down + most_across
                if error > tolerance * least:
                    smooth[tile] = False


@compiled
def _interpolate(
    values: Floats, origins: Integers, chosen: Integers, weights: Floats, cells: Floats, least: float, most: float
) -> None:
    """Go time by time, so that what is written stays in the cache. ``weights`` is (node, cell)."""
    nodes, size = values.shape[-1], weights.shape[1]
    across = np.zeros((_MOST_NODES, size))
    for time in range(len(cells)):
        for tile in chosen:
            top, left = origins[tile, 0], origins[tile, 1]
            for i in range(nodes):
                for column in range(size):
                    across[i, column] = 0
                for j in range(nodes):
                    value = values[time, tile, i, j]
                    for column in range(size):
                        across[i, column] += value * weights[j, column]
            for row in range(min(size, cells.shape[1] - top)):
                line = cells[time, top + row, left : left + size]
                # Held in scalars, the weights let the compiler vectorise along the row.
                a, b, c, d, e, f = weights[:, row]
                for column in range(len(line)):
                    total = a * across[0, column] + b * across[1, column] + c * across[2, column]
                    total += d * across[3, column] + e * across[4, column] + f * across[5, column]
                    line[column] = min(max(total, least), most)
