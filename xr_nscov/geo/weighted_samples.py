"""Points in polygons that carry the whole of a raster's weight there, and are densest where it is.

Population is too concentrated to be read at a lattice of points, which would miss a town or count it many times. So
every cell under a polygon counts, by the share of it that is covered. For a sample of about ``n`` points:

1. A cell with over ``1 / n`` of the weight is always kept. The lighter ones are thinned, in proportion to their
   weight, and the survivors share their sum (optimal resampling; Fearnhead and Clifford 2003). They are drawn at even
   steps along a Z-order curve, so every district keeps its weight. This is repeated as the raster's tiles are read.
2. Each cell that is left is spread over as many points as its weight earns, within the part that is covered.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import dask.array as da
import numpy as np
import pyproj
import shapely

from xr_nscov.arrays import Floats, Integers
from xr_nscov.geo.coverage import ROUNDING, coverage
from xr_nscov.geo.grid import Grid
from xr_nscov.geo.polygons import Geometries, indexed_parts, reproject_polygons
from xr_nscov.geo.projection import Surface, in_degrees
from xr_nscov.geo.rasters import BLOCK_SIDE
from xr_nscov.geo.weights import WeightRaster, check_values

# A raster may have no data in this share of a polygon without remark, as it will along a coast.
_NODATA_SHARE = 0.05
# A polygon may pass the raster's edge by this share, as one that the raster was cropped to does. More may hide a town.
_OUTSIDE_SHARE = 0.001
# Multiples of this spread evenly between 0 and 1, and never beat against the cells.
_GOLDEN = (np.sqrt(5) - 1) / 2
# A sliver is searched with at most this many times the points that it is to get.
_MOST_TRIES = 100


class WeightedSample(NamedTuple):
    """Positions in a polygon with their weights, and its shares that are outside the raster and that have no data."""

    xy: Floats
    weights: Floats
    outside: float
    nodata: float

    @property
    def is_partial(self) -> bool:
        """Whether the raster misses enough of the polygon to warn of."""
        return self.outside > _OUTSIDE_SHARE or self.nodata > _NODATA_SHARE


class _Cells(NamedTuple):
    """Some cells of a raster, the share of each that a polygon covers, and the sum of values that each stands for."""

    rows: Integers
    columns: Integers
    shares: Floats
    masses: Floats


_NO_CELLS = _Cells(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))


def weighted_samples(
    raster: WeightRaster, polygons: Geometries, crs: pyproj.CRS, sizes: Integers, surface: Surface
) -> Iterator[WeightedSample]:
    """Give each polygon in ``crs`` about so many points on a surface, or none if it has no weight."""
    grid = raster.grid
    shapes = _in_cells(polygons, crs, grid)
    kept, (read, missing) = [_NO_CELLS] * len(shapes), np.zeros((2, len(shapes)))
    for number, rows, columns, values in _windows(da.asarray(raster.values.data), shapes):
        shares = coverage(shapes[number], rows, columns)
        check_values(values[shares > 0])
        read[number] += shares.sum()
        missing[number] += shares[np.isnan(values)].sum()
        row, column = at = np.nonzero((shares > 0) & (values > 0))
        cells = _Cells(row + rows.start, column + columns.start, shares[at], shares[at] * values[at])
        kept[number] = _thinned(_Cells._make(map(np.concatenate, zip(kept[number], cells, strict=True))), sizes[number])
    areas = shapely.area(shapes).clip(1e-300)
    for shape, cells, size, inside, nodata in zip(shapes, kept, sizes, read / areas, missing / areas, strict=True):
        places, masses = _spread(cells, shape, size)
        x, y = grid.locate(places[:, 1] - 0.5, places[:, 0] - 0.5)
        weights = masses * raster.weight_of_unit_cell(x, y) if len(masses) else masses
        yield WeightedSample(surface.project(x, y, grid.crs), weights, 1 - inside, nodata)


def _in_cells(polygons: Geometries, crs: pyproj.CRS, grid: Grid) -> Geometries:
    """Give polygons in columns and rows from a grid's outer corner. Those that its CRS cannot show are empty."""
    (west, _, east, _), cell = grid.bounds, grid.transform
    middle = (west + east) / 2
    turn = shapely.box(middle - 180, -90, middle + 180, 90) if in_degrees(grid.crs) else None
    shapes = reproject_polygons(polygons, crs, grid.crs, turn)
    shapes[shapely.is_missing(shapes)] = shapely.Polygon()
    shapes = shapely.transform(shapes, lambda xy: (xy - [cell.c, cell.f]) / [cell.a, cell.e])
    # Rounding can make an outline touch itself.
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _windows(values: da.Array, shapes: Geometries) -> Iterator[tuple[int, range, range, Floats]]:
    """Read the tiles under some shapes one by one, and give each shape's number, rows, columns and values there.

    The tiles are not the raster's own chunks, so the result does not depend on those.
    """
    (height, width), tree = values.shape, shapely.STRtree(shapes)
    first, last = np.split(np.nan_to_num(shapely.bounds(shapes)).clip(0, [width, height] * 2), 2, axis=1)
    first, last = np.floor(first).astype(int), np.ceil(last).astype(int)
    corners = np.array([*product(range(0, width, BLOCK_SIDE), range(0, height, BLOCK_SIDE))])
    tiles, numbers = tree.query(shapely.box(*corners.T, *(corners + BLOCK_SIDE).T), predicate="intersects")
    for tile in np.unique(tiles):
        under = numbers[tiles == tile]
        starts, stops = np.maximum(first[under], corners[tile]), np.minimum(last[under], corners[tile] + BLOCK_SIDE)
        x, y = starts.min(axis=0)
        read = values[y : stops[:, 1].max(), x : stops[:, 0].max()].compute()
        for number, (left, top), (right, bottom) in zip(under, starts, stops, strict=True):
            if left < right and top < bottom:
                yield number, range(top, bottom), range(left, right), read[top - y : bottom - y, left - x : right - x]


def _thinned(cells: _Cells, size: int) -> _Cells:
    """Reduce cells to at most about ``size``, with the same sum."""
    is_light = cells.masses < cells.masses.sum() / size
    if not is_light.any():
        return cells
    heavy, light = np.flatnonzero(~is_light), np.flatnonzero(is_light)
    light = light[np.argsort(_z_order(cells.rows[light], cells.columns[light]))]
    running = cells.masses[light].cumsum()
    draws = np.arange(max(round(size * running[-1] / cells.masses.sum()), 1))
    step = running[-1] / len(draws)
    drawn, times = np.unique(np.searchsorted(running, step * (draws + (0.5 + draws * _GOLDEN) % 1)), return_counts=True)
    kept = np.r_[heavy, light[drawn]]
    return _Cells(cells.rows[kept], cells.columns[kept], cells.shares[kept], np.r_[cells.masses[heavy], step * times])


def _z_order(rows: Integers, columns: Integers) -> Integers:
    """Give places along Morton's curve, which interleaves the bits of a cell's row and column."""
    along = []
    for index in (rows, columns):
        span, bits = np.arange(index.min(), index.max() + 1), np.arange(int(index.max()).bit_length())
        along.append((((span[:, None] >> bits) & 1) @ 4**bits)[index - span[0]])
    return 2 * along[0] + along[1]


def _spread(cells: _Cells, shape: shapely.Geometry, size: int) -> tuple[Floats, Floats]:
    """Share the cells' masses among about ``size`` (column, row) points in the shape."""
    if not len(cells.masses):
        return np.empty((0, 2)), cells.masses
    bounds = np.column_stack([cells.columns, cells.rows, cells.columns + 1, cells.rows + 1])
    whole, step = cells.shares > 1 - ROUNDING, cells.masses.sum() / size
    places, cell = _lattices(bounds[whole], cells.masses[whole] / step)

    parts, source = indexed_parts(shapely.intersection(shape, shapely.box(*bounds[~whole].T)))
    areas = shapely.area(parts)
    part_masses = cells.masses[~whole][source] * areas / np.bincount(source, areas)[source]
    inside, part = _points_in_parts(parts, part_masses / step)

    owner = np.r_[cell, whole.sum() + part]
    masses = np.r_[cells.masses[whole], part_masses][owner] / np.bincount(owner)[owner]
    # Weights that vanish in a sum would leave nodes whose means are rounding errors.
    counts = masses > ROUNDING * step
    return np.vstack([places, inside])[counts], masses[counts]


def _points_in_parts(parts: Geometries, counts: Floats) -> tuple[Floats, Integers]:
    """Give about so many points in each polygon, and at least one, and the polygon of each."""
    tries = np.minimum(shapely.area(shapely.envelope(parts)) / shapely.area(parts), _MOST_TRIES)
    places, part = _lattices(shapely.bounds(parts), counts * tries)
    shapely.prepare(parts)
    inside = shapely.contains_xy(parts[part], *places.T)
    missed = np.setdiff1d(np.arange(len(parts)), part[inside])
    stand_ins = shapely.get_coordinates(shapely.point_on_surface(parts[missed]))
    return np.vstack([places[inside], stand_ins]), np.r_[part[inside], missed]


def _lattices(bounds: Floats, counts: Floats) -> tuple[Floats, Integers]:
    """Centre a Fibonacci lattice, which is even for any count, in each rectangle. Tell the rectangle of each point."""
    sizes = np.round(counts).astype(int).clip(1)
    box = np.repeat(np.arange(len(sizes)), sizes)
    from_middle = np.arange(len(box)) - (sizes.cumsum() - (sizes + 1) / 2)[box]
    fractions = (0.5 + np.column_stack([from_middle / sizes[box], from_middle * _GOLDEN])) % 1
    return bounds[box, :2] + fractions * (bounds[box, 2:] - bounds[box, :2]), box
