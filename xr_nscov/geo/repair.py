"""Making polygons valid, on the plane and across the 180th meridian."""

from typing import Any, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.affinity import translate

from xr_nscov.arrays import Floats, Integers

Geometries: TypeAlias = NDArray[Any]


def polygon_parts(geometries: Geometries | shapely.Geometry) -> Geometries:
    """Split geometries into single polygons, leaving out whatever has no area."""
    return indexed_parts(geometries)[0]


def indexed_parts(geometries: Geometries | shapely.Geometry) -> tuple[Geometries, Integers]:
    """Return the `polygon_parts`, and the position of the geometry that each came from."""
    parts, source = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        source = source[index]
    kept = shapely.area(parts) > 0
    return parts[kept], source[kept]


def repaired(geometries: Geometries) -> Geometries:
    """Give a valid, possibly empty, polygon or multipolygon for each geometry."""
    result = geometries.copy()
    polygonal = np.isin(shapely.get_type_id(result), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
    for index in np.flatnonzero(~(polygonal & shapely.is_valid(result))):
        # The default method, "linework", turns an area that is covered twice into a hole.
        valid = shapely.make_valid(result[index], method="structure", keep_collapsed=False)
        result[index] = dissolved(valid)
    return result


def dissolved(geometries: Geometries | shapely.Geometry) -> shapely.Geometry:
    """Unite the polygons among valid geometries."""
    parts = polygon_parts(geometries)
    return shapely.union_all(parts) if len(parts) else shapely.Polygon()


def unwrapped(geometries: Geometries) -> Geometries:
    """Redraw polygons in degrees so that an edge over 180° long goes the short way round."""
    result = geometries.copy()
    west, _, east, _ = shapely.bounds(result).T
    for index in np.flatnonzero(east - west > 180):
        parts = shapely.get_parts(shapely.get_parts(result[index]))
        parts = parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]
        result[index] = shapely.MultiPolygon(
            list(polygon_parts(np.array([_unwrapped_polygon(part) for part in parts], dtype=object)))
        )
    return result


def _unwrapped_polygon(polygon: shapely.Polygon) -> shapely.Geometry:
    rings = [_unwrapped_ring(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon)]
    shell, *holes = repaired(np.array(rings, dtype=object))
    # A hole may be written a whole turn away from its shell.
    copies = [translate(hole, turn) for hole in holes for turn in (-360, 0, 360)]
    return shell.difference(shapely.union_all(copies)) if holes else shell


def _unwrapped_ring(ring: Floats) -> shapely.Polygon:
    longitude, latitude = ring.T
    steps = np.diff(longitude)
    # An edge from -180 to 180 between two meridians is the side of a band or a cap, not a jump.
    along_meridian = np.abs(steps) < 1e-3
    spanning = (np.abs(np.abs(steps) - 360) < 1e-3) & np.roll(along_meridian, 1) & np.roll(along_meridian, -1)
    turns = np.concatenate([[0], np.where(spanning, 0, np.round(steps / 360)).cumsum()])
    ring = np.column_stack([longitude - 360 * turns, latitude])
    return _polar_cap(ring) if turns[-1] else shapely.Polygon(ring)


def _polar_cap(path: Floats) -> shapely.Polygon:
    """Close a path that goes once round the globe over the nearer pole."""
    winding = path[-1] - path[0]
    pole = np.copysign(90, np.trapezoid(path[:, 1], path[:, 0]) / winding[0])
    # From the vertex nearest to the pole, the way there cannot cross the path.
    start = np.argmax(path[:, 1] * pole)
    path = np.vstack([path[start:], path[1 : start + 1] + winding])
    return shapely.Polygon(np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole]]))
