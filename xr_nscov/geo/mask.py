"""Masking a map: which cells of a grid have their centres inside the caller's polygons."""

import numpy as np
import shapely

from xr_nscov.arrays import Booleans
from xr_nscov.geo.features import POLYGON_TYPES, Features, check_types, checked_geometry
from xr_nscov.geo.grid import Grid
from xr_nscov.geo.polygons import (
    HALF_TURN,
    central_meridian,
    dissolved,
    graticule,
    repaired,
    reproject_polygons,
    unwrapped,
)
from xr_nscov.geo.projection import in_degrees, transform, wrapped
from xr_nscov.messages import warn

# A centre this close to the outline, in cells, is inside: rounding must not open seams in the mask.
OUTLINE_TOLERANCE = 1e-6
# A projected grid's extent in degrees is found from a lattice of this many points a side.
LATTICE_POINTS = 65
# That extent is widened by this many degrees, which is more than a map of the world has between those points.
MARGIN_DEGREES = 10


def mask_geometry(mask: Features, grid: Grid) -> shapely.Geometry:
    """Unite the mask's polygons near a grid into one geometry in the grid's CRS."""
    series = checked_geometry(mask, "mask")
    check_types(series, POLYGON_TYPES, "mask", "Give it an area with .buffer(), or pass it as bounds=.")
    polygons = series.to_numpy()
    # Neighbours that were reprojected one by one would part along their shared edges.
    united = dissolved(repaired(unwrapped(polygons) if in_degrees(series.crs) else polygons))
    if in_degrees(series.crs):
        united = shapely.segmentize(united, 90)  # Keeps edges from being taken for jumps across 180°.
    (geometry,) = reproject_polygons(np.array([united]), series.crs, grid.crs, _surroundings(grid))
    if geometry is None:
        raise ValueError(
            f"The mask cannot be projected from {series.crs.name!r} to {grid.crs.name!r}. "
            "Check that its CRS is right, and clip it to the area of the map."
        )
    if not geometry.intersects(shapely.box(*grid.bounds)):
        raise ValueError(
            "The mask covers no part of the grid. Check that it is not empty, that its CRS is right, "
            "and that bounds= or like= cover the same area."
        )
    geometry = geometry.buffer(OUTLINE_TOLERANCE * abs(grid.transform.a), join_style="bevel")
    if not _holds_a_centre(geometry, grid):
        warn(
            "The mask holds the centre of no cell, so the map is all NaN. Pass a smaller resolution=, or a finer "
            "template as like=. For the mean over so small an area, use block_average."
        )
    return geometry


def _holds_a_centre(geometry: shapely.Geometry, grid: Grid) -> bool:
    """Try the rows of cells within the geometry's bounds, until one has a centre inside."""
    west, south, east, north = geometry.bounds
    x, y = grid.x[(west <= grid.x) & (grid.x <= east)], grid.y[(south <= grid.y) & (grid.y <= north)]
    shapely.prepare(geometry)
    return any(shapely.intersects_xy(geometry, x, row).any() for row in y)


def cells_inside(geometry: shapely.Geometry, grid: Grid) -> Booleans:
    """Tell for each cell (ny, nx) whether its centre lies in a geometry in the grid's CRS."""
    # GEOS builds its indexes on first use and without a lock, so each call works on its own copy.
    private = shapely.from_wkb(shapely.to_wkb(geometry))
    shapely.prepare(private)
    window = shapely.box(*grid.bounds)
    if not private.intersects(window):
        return np.zeros(grid.shape, dtype=bool)
    if private.contains_properly(window):
        return np.ones(grid.shape, dtype=bool)
    return shapely.intersects_xy(private, grid.x[None, :], grid.y[:, None])


def _surroundings(grid: Grid) -> shapely.Polygon:
    """Give a box in degrees that holds the grid, and spares its projection the far side of the globe."""
    xmin, ymin, xmax, ymax = grid.bounds
    if in_degrees(grid.crs):
        return shapely.box(xmin, -90, xmax, 90)
    x, y = np.meshgrid(np.linspace(xmin, xmax, LATTICE_POINTS), np.linspace(ymin, ymax, LATTICE_POINTS))
    longitude, latitude = transform(x, y, grid.crs, graticule(grid.crs))
    centre, margin, reach = central_meridian(grid.crs), MARGIN_DEGREES, HALF_TURN
    offset = wrapped(longitude, centre) - centre
    west, east = max(np.nanmin(offset) - margin, -reach), min(np.nanmax(offset) + margin, reach)
    south, north = max(np.nanmin(latitude) - margin, -90), min(np.nanmax(latitude) + margin, 90)
    if south == -90 or north == 90:
        west, east = -reach, reach
    return shapely.box(centre + west, south, centre + east, north)
