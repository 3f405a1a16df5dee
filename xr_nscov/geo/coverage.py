"""The exact share of each raster cell that a polygon covers, by Green's theorem.

The outline is cut at every line of the grid. A piece that falls by ``dy`` adds the trapezoid on its right to its own
cell, and ``dy`` to each cell further along the row; one that rises takes as much away. The cost is that of one pass
over the outline and one over the cells, where an overlay would pass over the outline for each cell.
"""

import numpy as np
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.geo.polygons import polygon_parts

# The sums along a row leave rounding errors far below this share of the fullest cell.
ROUNDING = 1e-9


def coverage(polygon: shapely.Geometry, rows: range, columns: range) -> Floats:
    """Give the (row, column) shares for a valid polygon whose x and y count cells from the raster's outer corner.

    >>> coverage(shapely.box(0.5, 0, 2, 1.5), range(2), range(3)).tolist()
    [[0.5, 1.0, 0.0], [0.25, 0.5, 0.0]]
    """
    window = shapely.box(columns.start, rows.start, columns.stop, rows.stop)
    starts, ends = _edges(shapely.intersection(polygon, window)) - [columns.start, rows.start]
    for axis in (0, 1):
        starts, ends = _cut_at_grid_line(starts, ends, axis)
    middles, fall = (starts + ends) / 2, starts[:, 1] - ends[:, 1]
    column, row = np.clip(middles.astype(int), 0, [len(columns) - 1, len(rows) - 1]).T
    steps = np.zeros((len(rows), len(columns) + 1))
    np.add.at(steps, (row, column), fall * (column + 1 - middles[:, 0]))
    np.add.at(steps, (row, column + 1), fall * (middles[:, 0] - column))
    shares = steps.cumsum(axis=1)[:, :-1]
    return np.where(shares > ROUNDING * shares.max(), shares, 0)


def _edges(geometry: shapely.Geometry) -> Floats:
    """Give the (2, edge, 2) starts and ends of edges under a cell long, which have the inside on their left."""
    rings, part = shapely.get_rings(shapely.segmentize(polygon_parts(geometry), 1), return_index=True)
    is_shell = np.diff(part, prepend=-1) > 0
    rings = np.where(shapely.is_ccw(rings) == is_shell, rings, shapely.reverse(rings))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return np.array([points[:-1], points[1:]])[:, np.diff(ring) == 0]


def _cut_at_grid_line(starts: Floats, ends: Floats, axis: int) -> tuple[Floats, Floats]:
    """Cut in two the edges that cross a whole number along an axis."""
    first, last = starts[:, axis], ends[:, axis]
    line = np.floor(np.maximum(first, last))
    crosses = np.minimum(first, last) < line
    fraction = (line - first)[crosses] / (last - first)[crosses]
    cuts = ends.copy()
    cuts[crosses] = starts[crosses] + fraction[:, None] * (ends - starts)[crosses]
    return np.vstack([starts, cuts[crosses]]), np.vstack([cuts, ends[crosses]])
