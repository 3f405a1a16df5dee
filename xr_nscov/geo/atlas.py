"""Flat, equal-area sheets of the sphere, on which polygons are cut into quadrature nodes. A plane is its own sheet.

Any one map of the world squeezes some region into a sliver, whose pieces would not be compact on the ground. So the
globe is split among the three projections of EASE-Grid 2.0: a cylinder for the low latitudes, and an azimuthal map
round each pole. The sheets lie far apart on one plane, where a polygon that crosses 180° or the edge of a sheet is a
multipolygon like any other.
"""

from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.geo.polygons import HALF_TURN, Geometries, polygon_parts, reproject_polygons
from xr_nscov.geo.projection import WGS84, Plane, Sphere, Surface

# The sheets meet at this latitude, where none puts a distance off by as much as a quarter.
_EDGE = 45
# Metres between the sheets: so far that pieces of two are never merged into a node, yet rounding is under a micron.
_APART = 1e9


class _Sheet(NamedTuple):
    """A projection, the latitudes that it shows, and where its origin lies in the atlas."""

    plane: Plane
    south: float
    north: float
    origin: Floats


_SHEETS = (
    _Sheet(Plane(pyproj.CRS("EPSG:6932")), -90, -_EDGE, np.array([0, -_APART])),
    _Sheet(Plane(pyproj.CRS("EPSG:6933")), -_EDGE, _EDGE, np.zeros(2)),
    _Sheet(Plane(pyproj.CRS("EPSG:6931")), _EDGE, 90, np.array([0, _APART])),
)


def polygons_in_atlas(polygons: Geometries, crs: pyproj.CRS) -> Geometries:
    """Repair polygons and lay them on the sphere's sheets, giving None for those that are off the globe."""
    in_degrees = reproject_polygons(polygons, crs, WGS84)
    _, south, _, north = shapely.bounds(in_degrees).T
    parts: list[list[shapely.Polygon]] = [[] for _ in polygons]
    for sheet in _SHEETS:
        shown = np.flatnonzero((north > sheet.south) & (south < sheet.north))
        zone = shapely.box(-HALF_TURN, sheet.south, HALF_TURN, sheet.north)
        for index, part in zip(shown, reproject_polygons(in_degrees[shown], WGS84, sheet.plane.crs, zone), strict=True):
            parts[index].extend(polygon_parts(shapely.transform(part, sheet.origin.__add__)))
    laid = np.array([shapely.MultiPolygon(each) for each in parts], dtype=object)
    laid[shapely.is_missing(in_degrees)] = None
    return laid


def from_atlas(xy: Floats, surface: Surface) -> Floats:
    """Give the positions on a surface of (n, 2) places in its atlas."""
    if not isinstance(surface, Sphere):
        return xy
    positions = np.full((len(xy), 3), np.nan)
    for sheet in _SHEETS:
        shown = np.abs(xy[:, 1] - sheet.origin[1]) < _APART / 2
        positions[shown] = surface.project(*sheet.plane.unproject(xy[shown] - sheet.origin, WGS84), WGS84)
    return positions


def to_atlas(positions: Floats, surface: Surface) -> Floats:
    """Give the (n, 2) places in a surface's atlas of positions on it."""
    if not isinstance(surface, Sphere):
        return positions
    (longitude, latitude), xy = surface.unproject(positions, WGS84), np.full((len(positions), 2), np.nan)
    for sheet in _SHEETS:
        shown = (sheet.south <= latitude) & (latitude <= sheet.north)
        xy[shown] = sheet.plane.project(longitude[shown], latitude[shown], WGS84) + sheet.origin
    return xy
