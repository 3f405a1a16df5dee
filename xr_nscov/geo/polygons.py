"""Carrying polygons into another CRS without bending their edges or tearing them.

Polygons travel by way of longitude and latitude, where they are cut along the edge of the target map.
"""

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.geo.coordinates import WGS84, in_degrees, transform, wrapped
from xr_nscov.geo.repair import Geometries, dissolved, polygon_parts, repaired, unwrapped

# An edge of this length, about 5 km, bends by less than a metre at middle latitudes.
STEP_DEGREES = 0.05
METRES_PER_DEGREE = 111_000.0

# No step comes out this long, in metres, unless it jumps across a gap in the map.
TORN_LENGTH = 3e6

# EPSG codes of the projection parameters that place the centre of a map.
CENTRAL_LONGITUDE = ("8802", "8812", "8822", "8833")
CENTRAL_LATITUDE = ("8801",)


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
    # Beside a pole, even a short straight edge is a sharp curve in longitude and latitude.
    polar = np.abs(shapely.bounds(result)[:, 1::2]).max(axis=1) > 89
    finer = shapely.segmentize(polygons[polar], shapely.length(polygons[polar]) / 4096)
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
    # On the cut itself, rounding would decide which side of the map a vertex lands on.
    centre, reach = central_meridian(crs), 180 - 1e-9
    return shapely.box(centre - reach, -90, centre + reach, 90)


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
    """Lead outlines round the antipode, a kilometre from it, in steps fine enough to follow the rim."""
    if np.isclose(abs(latitude), 90):
        hole = shapely.box(longitude - 361, latitude - 0.01, longitude + 1, latitude + 0.01)
    else:
        hole = shapely.MultiPoint([(longitude - 360, latitude), (longitude, latitude)]).buffer(0.01, 2048)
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
