"""Bilinear interpolation in a raster that is stored in blocks.

Each block is visited on its own, so a fine raster under a coarse grid is never in memory at once.
"""

from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

import numpy as np
import pyproj

from xr_nscov.arrays import Floats, Integers
from xr_nscov.geo.coordinates import in_degrees, transform, wrapped
from xr_nscov.geo.grid import Grid

Block: TypeAlias = tuple[int, int]

# A point this close to a cell's centre, in cells, takes exactly that cell's value.
CENTRE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Stencil:
    """The four cells round each of n points.

    Attributes
    ----------
    shape
        The shape of the array of points.
    weights
        The weight of each cell, (4, n).
    containing
        Which of the four holds the point, (n,).
    lookups
        For each block with some of the cells: their places in the flattened weights, and their
        rows and columns within the block, (3, m).
    """

    shape: tuple[int, ...]
    weights: Floats
    containing: Integers
    lookups: dict[Block, Integers]

    def gather(self, block: Block, values: Floats) -> tuple[Block, Floats]:
        """Pick the needed cells out of one block's values."""
        _, rows, columns = self.lookups.get(block, np.empty((3, 0), dtype=int))
        return block, values[..., rows, columns]

    def blend(self, leading: tuple[int, ...], gathered: list[tuple[Block, Floats]]) -> Floats:
        """Average the gathered cells that have data; `leading` is the shape of the axes before y and x."""
        picked = dict(gathered)
        values = np.full((*leading, self.weights.size), np.nan)
        for block, (places, _, _) in self.lookups.items():
            values[..., places] = picked[block]
        values = values.reshape(*leading, *self.weights.shape)
        known = np.isfinite(values)
        total = (np.where(known, values, 0) * self.weights).sum(axis=-2)
        weight = (known * self.weights).sum(axis=-2)
        covered = known[..., self.containing, np.arange(len(self.containing))]
        return (total / np.where(covered, weight, np.nan)).reshape(*leading, *self.shape)


@dataclass(frozen=True, eq=False)
class Tiling:
    """A raster's grid, with the row and the column at which each of its blocks starts."""

    grid: Grid
    row_starts: Integers
    column_starts: Integers

    def stencil(self, x: Floats, y: Floats, crs: pyproj.CRS) -> Stencil:
        """Find the cells and weights for points in any CRS."""
        positions = self._positions(x, y, crs)
        rows, columns = positions.reshape(2, -1)
        height, width = self.grid.shape
        reach = 0.5 + CENTRE_TOLERANCE
        inside = (-reach <= rows) & (rows <= height - 1 + reach)
        inside &= np.isfinite(columns) if self._periodic else (-reach <= columns) & (columns <= width - 1 + reach)
        rows, columns = np.where(inside, rows, 0), np.where(inside, columns, 0)
        down, across = rows % 1, columns % 1
        weights = np.array([a * b for a, b in product((1 - down, down), (1 - across, across))])
        corner_rows = np.concatenate([np.floor(rows)] * 2 + [np.ceil(rows)] * 2)
        corner_columns = np.concatenate([np.floor(columns), np.ceil(columns)] * 2)
        places = np.flatnonzero(np.tile(inside, 4))
        lookups = self._by_block(places, *self._cells(corner_rows[places], corner_columns[places]))
        return Stencil(positions.shape[1:], weights, 2 * (down >= 0.5) + (across >= 0.5), lookups)

    def window_stencil(self, window: Grid) -> Stencil:
        """Find the cells and weights for the cell centres of another grid."""
        return self.stencil(window.x[None, :], window.y[:, None], window.crs)

    def blocks_under(self, window: Grid) -> list[Block]:
        """List the blocks that another grid needs, as a rule without projecting all of its cells."""
        x, y = (np.linspace(float(centres[0]), float(centres[-1]), 17) for centres in (window.x, window.y))
        lattice = self._positions(x[None, :], y[:, None], window.crs)
        step, bend = (
            np.maximum(*(np.abs(np.diff(lattice, order, axis)).max(axis=(1, 2)) for axis in (1, 2))) for order in (1, 2)
        )
        # A pole, a cut or the edge of the globe makes a lattice no guide to the cells between its points.
        if not (bend <= 0.1 * step + CENTRE_TOLERANCE).all():
            return list(self.window_stencil(window).lookups)
        first = np.floor(_snapped(lattice.min(axis=(1, 2)) - bend)).clip(-1)
        last = np.minimum(np.ceil(_snapped(lattice.max(axis=(1, 2)) + bend)), self.grid.shape)
        rows, columns = self._cells(np.arange(first[0], last[0] + 1), np.arange(first[1], last[1] + 1))
        block_rows, block_columns = (np.unique(blocks).tolist() for blocks in self._blocks(rows, columns))
        return list(product(block_rows, block_columns))

    @property
    def _periodic(self) -> bool:
        """Whether the last column adjoins the first, round the globe."""
        cell = abs(self.grid.transform.a)
        return in_degrees(self.grid.crs) and abs(cell * len(self.grid.x) - 360) < 0.01 * cell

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

    def _by_block(self, places: Integers, rows: Integers, columns: Integers) -> dict[Block, Integers]:
        block_rows, block_columns = self._blocks(rows, columns)
        table = np.array([places, rows - self.row_starts[block_rows], columns - self.column_starts[block_columns]])
        numbers = block_rows * len(self.column_starts) + block_columns
        order = np.argsort(numbers, kind="stable")
        starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        return {
            (int(block_rows[members[0]]), int(block_columns[members[0]])): table[:, members]
            for members in np.split(order, starts)[1:]
        }


def _index(coordinates: Floats, centres: Floats, step: float) -> Floats:
    """Give fractional indices that are whole at the stored centres, even if those were rounded."""
    index, stored = ((coordinates - float(centres[0])) / step, (centres.astype(float) - float(centres[0])) / step)
    return _snapped(index - np.interp(index, stored, stored - np.arange(len(centres))))


def _snapped(index: Floats) -> Floats:
    nearest = np.round(index)
    return np.where(np.abs(index - nearest) < CENTRE_TOLERANCE, nearest, index)
