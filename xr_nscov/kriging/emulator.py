"""Filling a grid from some of its own cells, by an emulator with a sequential design (Sacks and others 1989).

Terrain is rough, and so is a map that follows it. But the map is a smooth function of place and covariates together,
apart from cusps at the stations. So in each tile it is itself kriged, from exact values at some cells, with::

    k(s, u) = (ℓ(s) ℓ(u))ᵖ / (ℓ(s)² + ℓ(u)² + |s − u|²)

as its kernel, and a linear trend. Here ``ℓ`` follows the distance to the nearest stations, and covariates count as
further coordinates. The next cell to be computed is always the least certain, which makes this a pivoted Cholesky
factorisation (De Marchi, Schaback and Wendland 2005). Such nodes crowd round the cusps, and go only where the
covariates really do, however many those are.

Each node is predicted before it is used. Those errors, standardised, give the kernel its scale, and so estimate the
error at the other cells. A tile that does not reach its tolerance is quartered, down to exact cells.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Covariance, Sites
from xr_nscov.performance import compiled, large_empty

# Takes rows and columns to the (2, time, cell) exact values, and to the errors allowed in them.
Evaluate: TypeAlias = Callable[[Integers, Integers], tuple[Floats, Floats]]

# The sides of the tiles, the most nodes in each, and how many radii from its centre the nearest station must be.
# The work on a cell grows with the square of the nodes, so large tiles pay only where they need few.
_LEVELS = ((64, 64, 2.5), (32, 80, 1.5), (16, 128, 0.0), (8, 48, 0.0))
# The kernel knows of so many stations. A tile is not tried if the last is within so many radii of its centre.
_NEIGHBOURS, _CROWDED = 12, 1.5
# ``ℓ`` stays between these numbers of the tile's radii, which keeps the factorisation clear of rounding errors,
_SHORTEST, _LONGEST = 0.01, 8.0
# as does this least variance at a node.
_JITTER = 1e-11
# ``ℓ`` is this multiple of the distance. At one it takes a tenth more nodes; at two the errors are harder to foresee.
_REACH = 1.3
# The variance of the trend's coefficients, so large that they are all but free.
_TREND_VARIANCE = 100.0
# Results bend with a covariate even if the covariance does not, so its unit counts as at least so many ``ℓ``.
_LEAST_COVARIATE_LENGTH = 0.5
# A cell that a larger tile has computed costs nothing, so it is chosen unless another has this many times its variance.
_PREFERENCE_FOR_KNOWN = 4.0
# The earlier half of the nodes says little about the error that is left, and fewer than eight would not show its scale.
_FIRST_NODES = 16
# Each tile then gains a few nodes a round, as more would overshoot; but enough in all to be worth a call for them.
_NODES_A_ROUND, _CELLS_A_ROUND = (4, 16), 512
# The allowed error must be this many of the emulator's largest standard error. Its errors have heavy tails.
_MARGIN = 11.0
# At best the error falls as this power of the nodes. A tile is given up as soon as even that would not do.
_BEST_RATE = 6
# Tiles are worked on together up to this many numbers, 32 MB.
_NUMBERS_AT_ONCE = 2**22
# A covariate's effect on the covariance is measured over this share of its standard deviation, which a tile may span.
_COVARIATE_STEP = 0.1
# That effect may change severalfold across a network, so it is the median at so many stations.
_STATIONS_FOR_LENGTHS = 9


class Coordinates(NamedTuple):
    """The (cell, axis) places and standardised covariates of a grid, row by row, with `covariate_lengths`."""

    xy: Floats
    covariates: Floats
    lengths: Floats


def covariate_lengths(covariance: Covariance, stations: Sites) -> Floats:
    """Return the metres over which the field typically varies as much as over a unit of each covariate."""
    some = np.linspace(0, len(stations) - 1, _STATIONS_FOR_LENGTHS).astype(int)
    sites = [replace(stations[each : each + 1].nodes[:1], sources=None) for each in some]
    return np.median([_lengths_at(covariance, site) for site in sites], axis=0)


def _lengths_at(covariance: Covariance, site: Sites) -> Floats:
    distances, count = np.geomspace(1, 1e6, 25), site.covariates.shape[1]
    steps = np.zeros((len(distances) + count, site.xy.shape[1] + count))
    steps[: len(distances), 0], steps[len(distances) :, site.xy.shape[1] :] = distances, _COVARIATE_STEP * np.eye(count)
    others = Sites(site.xy + steps[:, : site.xy.shape[1]], site.covariates + steps[:, site.xy.shape[1] :])
    variogram = (covariance.variance(site) + covariance.variance(others)) / 2 - covariance.between(site, others)[0]
    in_space, in_covariates = np.split(variogram, [len(distances)])
    return np.interp(in_covariates, np.maximum.accumulate(in_space), distances) / _COVARIATE_STEP


def emulate_grid(
    wanted: Booleans, coordinates: Coordinates, evaluate: Evaluate, stations: KDTree, times: int, power: float = 1.0
) -> Floats:
    """Return (2, time, row, column) values, NaN where not wanted or without coordinates.

    ``power`` is the kernel's ``p``. It is below one for values that peak at the stations, beyond having cusps there.
    """
    grid = _Grid(wanted, coordinates, evaluate, times, power)
    for side, most_nodes, clearance in _LEVELS:
        cells, size = grid.tiles(side), max(_NUMBERS_AT_ONCE // (most_nodes * (side**2 + 2 * times)), 1)
        cells = cells[_are_worth_trying(coordinates.xy[cells], stations, clearance)]
        for start in range(0, len(cells), size):
            _Emulators(grid, cells[start : start + size], stations, most_nodes).fill()
    grid.compute(np.flatnonzero(grid.pending))
    return grid.values.reshape(2, times, *wanted.shape)


class _Grid:
    """The (quantity, cell) values so far. Even cells ``known`` exactly are ``pending`` until a tile is filled."""

    def __init__(
        self, wanted: Booleans, coordinates: Coordinates, evaluate: Evaluate, times: int, power: float
    ) -> None:
        self.coordinates, self.power, self._evaluate, self._shape = coordinates, power, evaluate, wanted.shape
        self.pending = wanted.ravel() & np.isfinite(coordinates.xy.sum(axis=1) + coordinates.covariates.sum(axis=1))
        self.known = np.zeros(wanted.size, dtype=bool)
        self.values, self.allowed = large_empty((2 * times, wanted.size)), large_empty((wanted.size, 2 * times))
        self.values[:, ~self.pending] = np.nan
        # Fresh memory for each batch of tiles would take as long to touch as the factors to compute.
        self.workspace = large_empty((_NUMBERS_AT_ONCE,))

    def compute(self, cells: Integers) -> None:
        """Find the exact values of some cells, unless they are known."""
        if len(new := np.unique(cells[~self.known[cells]])):
            values, allowed = (each.reshape(-1, len(new)) for each in self._evaluate(*np.divmod(new, self._shape[1])))
            self.values[:, new], self.allowed[new], self.known[new] = values, allowed.T, True

    def tiles(self, side: int) -> Integers:
        """Return the (tile, cell) numbers of the squares' pending cells, with one of them again in place of others."""
        numbers = np.where(self.pending, np.arange(len(self.pending)), -1).reshape(self._shape)
        numbers = np.pad(numbers, [(0, -each % side) for each in self._shape], constant_values=-1)
        tiles = numbers.reshape(len(numbers) // side, side, -1, side).swapaxes(1, 2).reshape(-1, side**2)
        tiles = tiles[np.count_nonzero(tiles >= 0, axis=1) > 2 * _FIRST_NODES]
        return np.where(tiles >= 0, tiles, tiles.max(axis=1, keepdims=True))


def _centres_and_radii(xy: Floats) -> tuple[Floats, Floats]:
    """Return the middles and half-diagonals of the boxes round (tile, cell, axis) places."""
    along_axes = np.ascontiguousarray(xy.swapaxes(1, 2))
    low, high = along_axes.min(axis=2), along_axes.max(axis=2)
    return (low + high) / 2, np.linalg.norm(high - low, axis=1) / 2


def _are_worth_trying(xy: Floats, stations: KDTree, clearance: float) -> Booleans:
    centres, radii = _centres_and_radii(xy)
    nearest, last = stations.query(centres, [1, _NEIGHBOURS])[0].T
    return (nearest >= clearance * radii) & (last > _CROWDED * radii) & (radii > 0)


class _Emulators:
    """Those of some tiles, which advance together so that exact values are asked for many at a time."""

    def __init__(self, grid: _Grid, cells: Integers, stations: KDTree, most_nodes: int) -> None:
        self._grid, self._cells, self._most_nodes = grid, cells, most_nodes
        xy, covariates, lengths = grid.coordinates
        centres, radii = _centres_and_radii(xy[cells])
        near = stations.data[stations.query(centres, np.arange(min(_NEIGHBOURS, stations.n)) + 1)[1]]
        places, self._squared_reach = (xy[cells] - centres[:, None]).swapaxes(1, 2).copy(), np.empty(cells.shape)
        _squared_reach(self._squared_reach, places, near - centres[:, None], radii)
        # Each tile is measured in its own typical ``ℓ``.
        unit = np.sqrt(self._squared_reach.mean(axis=1, keepdims=True))
        self._squared_reach *= (_REACH / unit) ** 2
        heights = covariates[cells].swapaxes(1, 2).copy()
        heights -= heights.mean(axis=2, keepdims=True)
        heights *= np.maximum(lengths / unit, _LEAST_COVARIATE_LENGTH)[..., None]
        self._axes = np.concatenate([places / unit[..., None], heights], axis=1)

    def fill(self) -> None:
        """Add nodes to each tile until it is within tolerance, and then fill it, or until it has too many."""
        grid, cells, reach = self._grid, self._cells, self._squared_reach
        amplitudes, preference = reach ** (grid.power / 2), np.where(grid.known[cells], _PREFERENCE_FOR_KNOWN, 1)
        variance = amplitudes**2 / (2 * reach) + _TREND_VARIANCE * (1 + np.sum(self._axes**2, axis=1))
        factor = grid.workspace[: cells.size * self._most_nodes].reshape(len(cells), self._most_nodes, -1)
        nodes, innovations = np.empty(factor.shape[:2], dtype=int), np.empty((*factor.shape[:2], len(grid.values)))
        least, tiles, first = np.full((len(cells), len(grid.values)), np.inf), np.arange(len(cells)), 0
        last = _FIRST_NODES
        while len(tiles) and first < last:
            _add_nodes(factor, variance, nodes, self._axes, reach, amplitudes, preference, tiles, first, last)
            new = cells[tiles[:, None], nodes[tiles, first:last]]
            grid.compute(new)
            # The first node's values are taken off, so that their size costs no digits.
            level = grid.values[:, cells[tiles, nodes[tiles, 0]]].T
            innovations[tiles, first:last] = grid.values[:, new].transpose(1, 2, 0) - level[:, None]
            _standardise(innovations, factor, nodes, tiles, first, last)
            least[tiles] = np.minimum(least[tiles], grid.allowed[new].min(axis=1))
            scale = np.mean(innovations[tiles, last // 2 : last] ** 2, axis=1)
            error = np.sqrt(scale * variance[tiles].max(axis=1, initial=_JITTER)[:, None])
            done = (_MARGIN * error <= least[tiles]).all(axis=1)
            for tile, own_level in zip(tiles[done], level[done], strict=True):
                rest = ~grid.known[cells[tile]]
                estimate = innovations[tile, :last].T @ factor[tile, :last] + own_level[:, None]
                grid.values[:, cells[tile, rest]], grid.pending[cells[tile]] = estimate[:, rest], False
            hopeful = (_MARGIN * error * (last / self._most_nodes) ** _BEST_RATE <= least[tiles]).all(axis=1)
            tiles, first = tiles[hopeful & ~done], last
            last = min(last + int(np.clip(_CELLS_A_ROUND / max(len(tiles), 1), *_NODES_A_ROUND)), self._most_nodes)


@compiled
def _squared_reach(result: Floats, places: Floats, stations: Floats, radii: Floats) -> None:
    """Fill in the (tile, cell) ``ℓ²``, given (tile, axis, cell) places and (tile, station, axis) stations.

    ``ℓ⁻⁴`` is the sum of the distances' own, so that ``ℓ`` has no kink midway between two stations.
    """
    squares = np.empty(result.shape[1])
    for tile, total in enumerate(result):
        total[:] = (_LONGEST * radii[tile]) ** -4
        for station in stations[tile]:
            squares[:] = (_SHORTEST * radii[tile]) ** 2
            for axis in range(len(station)):
                along, origin = places[tile, axis], station[axis]
                for cell in range(len(total)):
                    squares[cell] += (along[cell] - origin) ** 2
            for cell in range(len(total)):
                total[cell] += 1 / (squares[cell] * squares[cell])
        for cell in range(len(total)):
            total[cell] = 1 / np.sqrt(total[cell])


@compiled
def _add_nodes(
    factor: Floats,
    variances: Floats,
    nodes: Integers,
    axes: Floats,
    squared_reach: Floats,
    amplitudes: Floats,
    preference: Floats,
    tiles: Integers,
    first: int,
    last: int,
) -> None:
    """Take some more steps of each tile's (node, cell) Cholesky ``factor``, and lower its cells' variances."""
    count = factor.shape[2]
    squares, trend = np.empty(count), np.empty(count)
    for tile in tiles:
        variance, reach, amplitude, liking = variances[tile], squared_reach[tile], amplitudes[tile], preference[tile]
        for step in range(first, last):
            node, best, row = 0, -np.inf, factor[tile, step]
            for cell in range(count):
                if variance[cell] * liking[cell] > best:
                    node, best = cell, variance[cell] * liking[cell]
            squares[:], trend[:], own = reach[node], 1.0, amplitude[node]
            for axis in range(axes.shape[1]):
                along, origin = axes[tile, axis], axes[tile, axis, node]
                for cell in range(count):
                    squares[cell] += (along[cell] - origin) ** 2
                    trend[cell] += along[cell] * origin
            for cell in range(count):
                row[cell] = own * amplitude[cell] / (squares[cell] + reach[cell]) + _TREND_VARIANCE * trend[cell]
            _eliminate(row, factor[tile, :step], node)
            deviation = np.sqrt(max(variance[node], _JITTER))
            inverse = 1 / deviation
            for cell in range(count):
                row[cell] *= inverse
                variance[cell] -= row[cell] ** 2
            nodes[tile, step], row[node] = node, deviation


@compiled
def _eliminate(row: Floats, earlier: Floats, node: int) -> None:
    """Subtract the earlier rows, each times its own value at the node. Four at a pass take half the time."""
    spare = len(earlier) % 4
    for one in earlier[:spare]:
        a = one[node]
        for cell in range(len(row)):
            row[cell] -= a * one[cell]
    for k in range(spare, len(earlier), 4):
        one, two, three, four = earlier[k], earlier[k + 1], earlier[k + 2], earlier[k + 3]
        a, b, c, d = one[node], two[node], three[node], four[node]
        for cell in range(len(row)):
            row[cell] -= a * one[cell] + b * two[cell] + c * three[cell] + d * four[cell]


@compiled
def _standardise(values: Floats, factor: Floats, nodes: Integers, tiles: Integers, first: int, last: int) -> None:
    """Turn new (tile, node, quantity) values into standardised errors of prediction, by forward substitution."""
    for tile in tiles:
        for step in range(first, last):
            own, node = values[tile, step], nodes[tile, step]
            for earlier in range(step):
                other, share = values[tile, earlier], factor[tile, earlier, node]
                for quantity in range(len(own)):
                    own[quantity] -= share * other[quantity]
            own /= factor[tile, step, node]
