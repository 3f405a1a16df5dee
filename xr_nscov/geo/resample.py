"""Bilinear interpolation in a raster that is stored in blocks, at points or lazily on another grid.

A point that lies the fractions ``u`` across and ``v`` down between four cells' centres gets::

    z = (1 − u)(1 − v) z₀₀ + u (1 − v) z₀₁ + (1 − u) v z₁₀ + u v z₁₁

(Press and others 2007, section 3.6). Cells without data are left out, and the other weights scaled to a sum of one.
Each block is visited on its own, so a fine raster under a coarse grid is never in memory at once.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import ArrayLike

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.geo.grid import SPACING_TOLERANCE, Grid, chunk_slices
from xr_nscov.geo.projection import Sphere, Surface, in_degrees, transform, wrapped
from xr_nscov.geo.quadrature import stagger
from xr_nscov.geo.rasters import raster_grid
from xr_nscov.performance import compiled

ChunkIndex: TypeAlias = tuple[int, int]

# A point this close to a cell's centre, in cells, takes exactly that cell's value.
CENTRE_TOLERANCE = 1e-7

# The blocks under a window are found from a lattice of this many points a side, which follows any smooth projection.
OUTLINE_POINTS = 17
# That lattice is trusted while its second differences are within this share of its steps.
MOST_BEND = 0.1


def sample_raster(
    raster: xr.DataArray, x: ArrayLike, y: ArrayLike, crs: pyproj.CRS, nearest: Booleans | bool = False
) -> Floats:
    """Interpolate a checked raster bilinearly at n points in `crs`, giving ([time,] n).

    Only the chunks round the points are read. A point outside the raster or in a cell without data
    gets NaN; one beside such a cell gets the weighted mean of the other neighbours. Where ``nearest``,
    a point takes the value of the cell that holds it instead.
    """
    source = da.asarray(raster.data)
    stencil = _tiling(raster, source).stencil(np.ravel(x), np.ravel(y), crs, nearest)
    name = f"sample-{uuid4().hex}"
    tasks = _interpolation_tasks(name, (0,), source, list(stencil.lookups))
    return _array(name, [DataNode((f"stencil-{name}", 0), stencil), *tasks], source, (stencil.shape,)).compute()


def sample_on_surface(raster: xr.DataArray, xy: Floats, surface: Surface, nearest: Booleans | bool = False) -> Floats:
    """Do as `sample_raster` at (place, axis) positions."""
    return sample_raster(raster, *surface.unproject(xy, surface.crs), surface.crs, nearest)


def cell_side(raster: xr.DataArray, surface: Surface, xy: Floats) -> float:
    """Give the shorter side in metres of a checked raster's cells, amid places on a plane or else at its centre."""
    grid = raster_grid(raster, "raster")
    if isinstance(surface, Sphere):
        # The middle of a global network may be far outside the raster's projection.
        x, y = grid.locate(len(grid.y) / 2 - 0.5, len(grid.x) / 2 - 0.5)
    else:
        x, y = surface.unproject(xy.mean(axis=0, keepdims=True), grid.crs)
    across, down = np.eye(3)[1:]
    corner, *others = surface.project(x + grid.transform.a * across, y + grid.transform.e * down, grid.crs)
    return float(np.linalg.norm(others - corner, axis=1).min())


def resample_raster(
    raster: xr.DataArray, grid: Grid, chunks: tuple[tuple[int, ...], ...], samples: int = 1, nearest: bool = False
) -> da.Array:
    """Lazily sample a checked raster at a grid's cell centres, giving ([time,] ny, nx) in these chunks.

    With more ``samples`` a side in each cell, y and x and their chunks are that many times as long.
    """
    shape = (*raster.shape[:-2], *grid.shape)
    if tuple(map(sum, chunks)) != shape:
        raise ValueError(f"The chunks {chunks} do not add up to the shape {shape} of the resampled raster.")
    source = da.asarray(raster.data).rechunk(dict(enumerate(chunks[:-2])))
    tiling = _tiling(raster, source)
    name = f"resample-{tokenize(source, _fingerprint(tiling.grid), _fingerprint(grid), chunks, samples, nearest)}"
    nodes: list[Any] = [DataNode(f"tiling-{name}", tiling)]
    for (i, rows), (j, columns) in product(enumerate(chunk_slices(chunks[-2])), enumerate(chunk_slices(chunks[-1]))):
        window, key = grid.window(rows, columns), (f"stencil-{name}", i, j)
        nodes.append(Task(key, Tiling.window_stencil, TaskRef(f"tiling-{name}"), window, samples, nearest))
        nodes += _interpolation_tasks(name, (i, j), source, tiling.blocks_under(window, samples))
    return _array(name, nodes, source, tuple(tuple(samples * size for size in sizes) for sizes in chunks[-2:]))


@dataclass(frozen=True, eq=False)
class Stencil:
    """The four cells round each of n points.

    Attributes
    ----------
    shape
        The shape of the array of points.
    fractions
        How far down and across each point lies between its cells, (2, n).
    lookups
        For each block with some of the cells: their places among the flattened (n, 4), and their
        rows and columns within the block, (3, m).
    """

    shape: tuple[int, ...]
    fractions: Floats
    lookups: dict[ChunkIndex, Integers]

    def gather(self, block: ChunkIndex, values: Floats) -> tuple[ChunkIndex, Floats]:
        """Pick the needed cells out of one block's values."""
        _, rows, columns = self.lookups.get(block, np.empty((3, 0), dtype=int))
        return block, values[..., rows, columns]

    def blend(self, leading: tuple[int, ...], gathered: list[tuple[ChunkIndex, Floats]]) -> Floats:
        """Average the gathered cells that have data; `leading` is the shape of the axes before y and x."""
        picked, layers, count = dict(gathered), math.prod(leading), self.fractions.shape[1]
        values, result = np.full((*leading, 4 * count), np.nan), np.empty((layers, count))
        for block, (places, _, _) in self.lookups.items():
            values[..., places] = picked[block]
        _blend(result, values.reshape(layers, count, 4), self.fractions)
        return result.reshape(*leading, *self.shape)


@compiled
def _blend(result: Floats, values: Floats, fractions: Floats) -> None:
    """Fill in (layer, point) values from (layer, point, corner) ones, or NaN if the cell that holds the point is."""
    for layer in range(len(result)):
        for point in range(result.shape[1]):
            down, across, total, weights = fractions[0, point], fractions[1, point], 0.0, 0.0
            for corner in range(4):
                value = values[layer, point, corner]
                if np.isfinite(value):
                    weight = (down if corner // 2 else 1 - down) * (across if corner % 2 else 1 - across)
                    total, weights = total + weight * value, weights + weight
            holder = (2 if down >= 0.5 else 0) + (1 if across >= 0.5 else 0)
            result[layer, point] = total / weights if np.isfinite(values[layer, point, holder]) else np.nan


@dataclass(frozen=True, eq=False)
class Tiling:
    """A raster's grid, with the row and the column at which each of its blocks starts."""

    grid: Grid
    row_starts: Integers
    column_starts: Integers

    def stencil(self, x: Floats, y: Floats, crs: pyproj.CRS, nearest: Booleans | bool) -> Stencil:
        """Find the cells and weights for points in any CRS."""
        positions = self._positions(x, y, crs)
        rows, columns = positions.reshape(2, -1)
        height, width = self.grid.shape
        reach = 0.5 + CENTRE_TOLERANCE
        inside = (-reach <= rows) & (rows <= height - 1 + reach)
        inside &= np.isfinite(columns) if self._periodic else (-reach <= columns) & (columns <= width - 1 + reach)
        cells = np.where(inside, [rows, columns], 0)
        if np.any(nearest):
            cells = np.where(nearest, np.floor(cells + 0.5), cells)
        before, points = np.floor(cells), np.flatnonzero(inside)
        sides = self._cells(*np.stack([before, np.ceil(cells)], axis=-1).take(points, axis=1))
        return Stencil(positions.shape[1:], cells - before, self._by_block(points, *sides))

    def window_stencil(self, window: Grid, samples: int, nearest: bool = False) -> Stencil:
        """Find the cells and weights for so many staggered samples a side in each cell of another grid."""
        if samples == 1:
            return self.stencil(window.x[None, :], window.y[:, None], window.crs, nearest)
        (height, width), steps, shifts = window.shape, np.arange(samples) + 0.5 - samples / 2, stagger(samples)
        across = (np.tile(steps, width) + np.tile(shifts, height)[:, None]) / samples
        down = (np.tile(steps, height)[:, None] + np.tile(shifts, width)) / samples
        x = window.x.repeat(samples) + window.transform.a * across
        y = window.y.repeat(samples)[:, None] + window.transform.e * down
        return self.stencil(x, y, window.crs, nearest)

    def blocks_under(self, window: Grid, samples: int) -> list[ChunkIndex]:
        """List the blocks that another grid needs, as a rule without projecting all of its cells."""
        ends = (window.x[[0, -1]], window.y[[0, -1]]) if samples == 1 else np.reshape(window.bounds, (2, 2)).T
        x, y = (np.linspace(float(first), float(last), OUTLINE_POINTS) for first, last in ends)
        lattice = self._positions(x[None, :], y[:, None], window.crs)
        step, bend = (
            np.maximum(*(np.abs(np.diff(lattice, order, axis)).max(axis=(1, 2)) for axis in (1, 2))) for order in (1, 2)
        )
        # A pole, a cut or the edge of the globe makes a lattice no guide to the cells between its points.
        if not (bend <= MOST_BEND * step + CENTRE_TOLERANCE).all():
            return list(self.window_stencil(window, samples).lookups)
        first = np.floor(_snapped(lattice.min(axis=(1, 2)) - bend)).clip(-1)
        last = np.minimum(np.ceil(_snapped(lattice.max(axis=(1, 2)) + bend)), self.grid.shape)
        rows, columns = self._cells(np.arange(first[0], last[0] + 1), np.arange(first[1], last[1] + 1))
        block_rows, block_columns = (np.unique(blocks).tolist() for blocks in self._blocks(rows, columns))
        return list(product(block_rows, block_columns))

    @property
    def _periodic(self) -> bool:
        """Whether the last column adjoins the first, round the globe."""
        cell = abs(self.grid.transform.a)
        return in_degrees(self.grid.crs) and abs(cell * len(self.grid.x) - 360) < SPACING_TOLERANCE * cell

    def _positions(self, x: Floats, y: Floats, crs: pyproj.CRS) -> Floats:
        """Give fractional rows and columns, stacked."""
        grid = self.grid
        x, y = transform(x, y, crs, grid.crs)
        if in_degrees(grid.crs):
            x = wrapped(x, (float(grid.x[0]) + float(grid.x[-1])) / 2)
        return np.array([_index(y, grid.y, grid.transform.e), _index(x, grid.x, grid.transform.a)])

    def _cells(self, rows: Floats, columns: Floats) -> tuple[Integers, Integers]:
        """Replace whole-numbered indices just past an edge by those of the cells that stand in."""
        height, width = self.grid.shape
        columns = columns % width if self._periodic else columns.clip(0, width - 1)
        return rows.clip(0, height - 1).astype(int), columns.astype(int)

    def _blocks(self, rows: Integers, columns: Integers) -> tuple[Integers, Integers]:
        return (
            np.searchsorted(self.row_starts, rows, side="right") - 1,
            np.searchsorted(self.column_starts, columns, side="right") - 1,
        )

    def _by_block(self, points: Integers, rows: Integers, columns: Integers) -> dict[ChunkIndex, Integers]:
        """Return a stencil's lookups, given the (point, 2) rows and columns on either side of some points."""
        table, ends = (
            np.empty((3, 4 * len(points)), int),
            np.zeros((len(self.row_starts), len(self.column_starts)), int),
        )
        _sort_corners(
            table, ends, points, rows, columns, *self._blocks(rows, columns), self.row_starts, self.column_starts
        )
        sizes = np.diff(ends.ravel(), prepend=0).reshape(ends.shape)
        return {(i, j): table[:, ends[i, j] - sizes[i, j] : ends[i, j]] for i, j in np.argwhere(sizes).tolist()}


@compiled
def _sort_corners(
    table: Integers,
    ends: Integers,
    points: Integers,
    rows: Integers,
    columns: Integers,
    block_rows: Integers,
    block_columns: Integers,
    row_starts: Integers,
    column_starts: Integers,
) -> None:
    """Put the lookups end to end in ``table`` by a counting sort, and note where each block's end."""
    for n in range(len(points)):
        for corner in range(4):
            ends[block_rows[n, corner // 2], block_columns[n, corner % 2]] += 1
    ends[:] = ends.cumsum().reshape(ends.shape) - ends
    for n in range(len(points)):
        for corner in range(4):
            i, j = block_rows[n, corner // 2], block_columns[n, corner % 2]
            at, ends[i, j] = ends[i, j], ends[i, j] + 1
            table[0, at] = 4 * points[n] + corner
            table[1, at] = rows[n, corner // 2] - row_starts[i]
            table[2, at] = columns[n, corner % 2] - column_starts[j]


def _index(coordinates: Floats, centres: Floats, step: float) -> Floats:
    """Give fractional indices that are whole at the stored centres, even if those were rounded."""
    index, stored = ((coordinates - float(centres[0])) / step, (centres.astype(float) - float(centres[0])) / step)
    return _snapped(index - np.interp(index, stored, stored - np.arange(len(centres))))


def _snapped(index: Floats) -> Floats:
    nearest = np.round(index)
    return np.where(np.abs(index - nearest) < CENTRE_TOLERANCE, nearest, index)


def _tiling(raster: xr.DataArray, source: da.Array) -> Tiling:
    row_starts, column_starts = (np.cumsum((0, *sizes[:-1])) for sizes in source.chunks[-2:])
    return Tiling(raster_grid(raster, "raster"), row_starts, column_starts)


def _fingerprint(grid: Grid) -> tuple[object, ...]:
    return grid.crs.srs, grid.x, grid.y, tuple(grid.transform)


def _interpolation_tasks(name: str, index: tuple[int, ...], source: da.Array, blocks: list[ChunkIndex]) -> list[Task]:
    """Give the tasks that turn one stencil and its source blocks into an output chunk for each run of times."""
    stencil, tasks = TaskRef((f"stencil-{name}", *index)), []
    for run in np.ndindex(source.numblocks[:-2]):
        gathers = []
        for block in blocks:
            key, values = (f"gather-{name}", *run, *index, *block), TaskRef((source.name, *run, *block))
            gathers.append(Task(key, Stencil.gather, stencil, block, values))
        leading = tuple(source.chunks[0][number] for number in run)
        gathered = List(*(TaskRef(each.key) for each in gathers))
        tasks += [*gathers, Task((name, *run, *index), Stencil.blend, stencil, leading, gathered)]
    return tasks


def _array(name: str, nodes: list[Any], source: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    dependencies: list[Any] = [source]
    layers = HighLevelGraph.from_collections(name, {node.key: node for node in nodes}, dependencies)
    return da.Array(layers, name, (*source.chunks[:-2], *chunks), dtype=float)
