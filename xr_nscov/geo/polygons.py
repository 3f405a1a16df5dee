"""Repairing polygons, and carrying them into another CRS without bending their edges or tearing them.

Edges are densified first, as one that is straight in one CRS is a curve in another. Polygons then travel by way of
longitude and latitude, where they are unwrapped across the antimeridian and cut along the edge of the target map.
"""

from typing import Any, TypeAlias

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from shapely.affinity import translate

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.geo.projection import WGS84, in_degrees, transform, wrapped

Geometries: TypeAlias = NDArray[Any]

# An edge of this length, about 5 km, bends by less than a metre at middle latitudes.
STEP_DEGREES = 0.05
METRES_PER_DEGREE = 111_000.0

# No step comes out this long, in metres, unless it jumps across a gap in the map.
TORN_LENGTH = 3e6

# Beyond this latitude, even a short straight edge is a sharp curve in longitude and latitude.
POLAR_LATITUDE = 89
# An outline that comes so near a pole is drawn in this many steps, under a tenth of a degree each if it circles it.
POLAR_STEPS = 4096
# Longitudes this close, in degrees, are one meridian; files round 180 to 179.9999.
SAME_MERIDIAN = 1e-3
# A map reaches this far from its central meridian. On the cut itself, rounding would decide a vertex's side.
HALF_TURN = 180 - 1e-9
# Outlines keep this many degrees, about a kilometre, from the antipode of an azimuthal map, which has no one place.
ANTIPODE_CLEARANCE = 0.01

# A line is drawn in at least this many steps, so that its bends look smooth.
DRAWN_STEPS = 200

# EPSG codes of the projection parameters that place the centre of a map.
CENTRAL_LONGITUDE = ("8802", "8812", "8822", "8833")
CENTRAL_LATITUDE = ("8801",)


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
    along_meridian = np.abs(steps) < SAME_MERIDIAN
    spanning = (np.abs(np.abs(steps) - 360) < SAME_MERIDIAN) & np.roll(along_meridian, 1) & np.roll(along_meridian, -1)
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


def centroids(geometries: Geometries, crs: pyproj.CRS | None) -> Floats:
    """Give each geometry's (2,) centroid, which for one that lies across 180° is not on the far side of the globe."""
    xy = shapely.bounds(shapely.centroid(geometries))[:, :2]
    west, _, east, _ = shapely.bounds(geometries).T
    for index in np.flatnonzero(east - west > 180) if crs is not None and in_degrees(crs) else ():
        if len(parts := polygon_parts(unwrapped(geometries[[index]]))):
            (x, y), areas = shapely.get_coordinates(shapely.centroid(parts)).T, shapely.area(parts)
            xy[index] = np.average([wrapped(x, x[areas.argmax()]), y], axis=1, weights=areas)
    return xy


def drawn_lines(geometries: Geometries, source: pyproj.CRS, target: pyproj.CRS) -> list[Floats]:
    """Give the (n, 2) paths in the target CRS of polygons' edges and of lines, broken at the edge of its map."""
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(geometries)))
    polygons, lines = parts[shapely.get_dimensions(parts) == 2], parts[shapely.get_dimensions(parts) == 1]
    if in_degrees(source):
        polygons = shapely.get_parts(unwrapped(polygons))
        lines = np.array([shapely.transform(line, _unwrapped_line) for line in lines], dtype=object)
    degrees, centre, paths = graticule(target), central_meridian(target), []
    for line in [each for each in (*shapely.get_rings(polygons), *lines) if each.length]:
        x, y = shapely.get_coordinates(shapely.segmentize(line, line.length / DRAWN_STEPS)).T
        longitude = wrapped(transform(x, y, source, degrees)[0], centre)
        cuts = 1 + np.flatnonzero(np.abs(np.diff(longitude)) > 180)
        paths += np.split(np.column_stack(transform(x, y, source, target)), cuts)
    return paths


def _unwrapped_line(points: Floats) -> Floats:
    """Let a line go the short way round, unless it is a parallel drawn from -180 to 180."""
    longitude, latitude = points.T
    is_parallel = len(points) == 2 and abs(np.ptp(longitude) - 360) < SAME_MERIDIAN
    return points if is_parallel else np.column_stack([np.unwrap(longitude, period=360), latitude])


def reproject_polygons(
    polygons: Geometries, source: pyproj.CRS, target: pyproj.CRS, region: shapely.Polygon | None = None
) -> Geometries:
    """Repair polygons and give them in the target CRS, or None for those that it cannot show.

    Parameters
    ----------
    polygons
        Their edges are straight in `source`.
    source, target
        The reference systems.
    region
        The part to keep, at most 360° wide, in the degrees of ``graticule(target)``.
        By default, all that the target projection covers.
    """
    polygons = shapely.force_2d(polygons)
    polygons = repaired(unwrapped(polygons) if in_degrees(source) else polygons)
    if source.is_projected and source == target:
        return polygons
    degrees = graticule(target)
    polygons = _to_degrees(polygons, source, degrees)
    drawn = ~shapely.is_missing(polygons)
    polygons[drawn] = _folded(repaired(polygons[drawn]), _map_domain(target) if region is None else region)
    if region is None and (antipode := _antipode(target)):
        polygons = _around_antipode(polygons, *antipode)
    polygons = _moved(polygons, degrees, target)
    if region is None:
        polygons[_torn(polygons, target)] = None
    drawn = ~shapely.is_missing(polygons)
    polygons[drawn] = repaired(polygons[drawn])
    return polygons


def graticule(crs: pyproj.CRS) -> pyproj.CRS:
    """Give the longitude and latitude, in degrees, that a CRS is drawn from."""
    if in_degrees(crs):
        return crs
    base = crs.geodetic_crs
    # The base of a bound CRS has lost its datum shift.
    return base if base is not None and in_degrees(base) and not crs.is_bound else WGS84


def central_meridian(crs: pyproj.CRS) -> float:
    """Give the longitude opposite to the cut of a projection."""
    return _parameter(crs, CENTRAL_LONGITUDE)


def _parameter(crs: pyproj.CRS, codes: tuple[str, ...]) -> float:
    operation = (crs.source_crs or crs).coordinate_operation if crs.is_bound else crs.coordinate_operation
    for parameter in operation.params if operation else ():
        if parameter.code in codes:
            return np.degrees(float(parameter.value) * parameter.unit_conversion_factor)
    return 0.0


def _to_degrees(polygons: Geometries, source: pyproj.CRS, degrees: pyproj.CRS) -> Geometries:
    """Densify polygons and convert them to longitudes that run on past 180° without a jump."""

    def shift_datum(points: Floats) -> Floats:
        longitude, latitude = transform(points[:, 0], points[:, 1].clip(-90, 90), source, degrees)
        return np.column_stack([wrapped(longitude, points[:, 0]), latitude])

    if in_degrees(source) and not (source.is_derived or degrees.is_derived):
        return shapely.transform(shapely.segmentize(polygons, STEP_DEGREES), shift_datum)
    step = STEP_DEGREES
    if source.is_projected:
        step *= METRES_PER_DEGREE / source.axis_info[0].unit_conversion_factor
    polygons = shapely.segmentize(polygons, step)
    result = _moved(polygons, source, degrees)
    polar = np.abs(shapely.bounds(result)[:, 1::2]).max(axis=1) > POLAR_LATITUDE
    finer = shapely.segmentize(polygons[polar], shapely.length(polygons[polar]) / POLAR_STEPS)
    result[polar] = _moved(finer, source, degrees)
    return unwrapped(result)


def _moved(polygons: Geometries, source: pyproj.CRS, target: pyproj.CRS) -> Geometries:
    """Convert the vertices, giving None for a polygon where one of them fails."""
    points, owner = shapely.get_coordinates(polygons, return_index=True)
    points = np.column_stack(transform(points[:, 0], points[:, 1], source, target))
    result = shapely.set_coordinates(polygons.copy(), np.nan_to_num(points))
    result[owner[np.isnan(points[:, 0])]] = None
    return result


def _map_domain(crs: pyproj.CRS) -> shapely.Polygon:
    centre = central_meridian(crs)
    return shapely.box(centre - HALF_TURN, -90, centre + HALF_TURN, 90)


def _folded(polygons: Geometries, region: shapely.Polygon) -> Geometries:
    """Shift the pieces of each polygon by whole turns into a region, and drop what stays outside."""
    result = polygons.copy()
    west, _, east, _ = region.bounds
    for index in np.flatnonzero(~(shapely.covers(region, polygons) | shapely.is_empty(polygons))):
        left, _, right, _ = polygons[index].bounds
        turns = np.arange(np.ceil((west - right) / 360), np.floor((east - left) / 360) + 1)
        copies = repaired(np.array([translate(polygons[index], 360 * turn) for turn in turns], dtype=object))
        result[index] = shapely.segmentize(dissolved(shapely.intersection(copies, region)), STEP_DEGREES)
    return result


def _antipode(crs: pyproj.CRS) -> tuple[float, float] | None:
    """Give the point that an azimuthal map spreads along its whole rim."""
    if crs.coordinate_operation is None or "Azimuthal" not in crs.coordinate_operation.method_name:
        return None
    return central_meridian(crs) + 180, -_parameter(crs, CENTRAL_LATITUDE)


def _around_antipode(polygons: Geometries, longitude: float, latitude: float) -> Geometries:
    """Lead outlines round the antipode, in steps fine enough to follow the rim."""
    if np.isclose(abs(latitude), 90):
        hole = shapely.box(longitude - 361, latitude - ANTIPODE_CLEARANCE, longitude + 1, latitude + ANTIPODE_CLEARANCE)
    else:
        hole = shapely.MultiPoint([(longitude - 360, latitude), (longitude, latitude)]).buffer(ANTIPODE_CLEARANCE, 2048)
    result = polygons.copy()
    near = shapely.dwithin(polygons, hole, 10)
    result[near] = shapely.segmentize(shapely.difference(polygons[near], hole), STEP_DEGREES / 10)
    return result


def _torn(polygons: Geometries, crs: pyproj.CRS) -> Booleans:
    limit = TORN_LENGTH / crs.axis_info[0].unit_conversion_factor
    torn = np.zeros(len(polygons), dtype=bool)
    for index in np.flatnonzero(shapely.length(polygons) > limit):
        rings = shapely.get_rings(polygon_parts(polygons[index]))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        torn[index] = (np.hypot(*np.diff(points, axis=0).T)[np.diff(ring) == 0] > limit).any()
    return torn
