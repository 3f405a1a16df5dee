"""The caller's points and polygons, checked and put on the plane or the sphere."""

from typing import TypeAlias

import geopandas as gpd
import numpy as np
import shapely

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.geo.atlas import polygons_in_atlas
from xr_nscov.geo.polygons import Geometries, reproject_polygons
from xr_nscov.geo.projection import Plane, Sphere, Surface, check_coordinates
from xr_nscov.messages import counted, listed, warn

Features: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries

# Clipping and overlay leave collections of polygons and stray lines.
POLYGON_TYPES = ("Polygon", "MultiPolygon", "GeometryCollection")


def project_points(points: Features, surface: Surface) -> Floats:
    """Give (point, axis) positions, with NaN and a warning for missing or empty points."""
    series = checked_geometry(points, "points")
    check_types(
        series,
        ("Point",),
        "points",
        "Use block_average for polygons, .centroid for their centres, or .explode() for multipoints.",
    )
    coordinates, owner = shapely.get_coordinates(series.to_numpy(), return_index=True)
    present = surface.project(coordinates[:, 0], coordinates[:, 1], series.crs)
    xy = np.full((len(series), present.shape[1]), np.nan)
    xy[owner] = present
    absent = _absent(series)
    _check_projected(series, np.isnan(xy[:, 0]) & ~absent, "point", surface)
    if absent.any():
        warn(
            f"The result is NaN for {counted(int(absent.sum()), 'point')} with missing or empty "
            f"geometry: {listed(series.index[absent])}."
        )
    return xy


def project_polygons(polygons: Features, surface: Surface) -> Geometries:
    """Give valid polygons in the surface's atlas; those without area come back empty, with a warning."""
    series = checked_geometry(polygons, "polygons")
    check_types(series, POLYGON_TYPES, "polygons", "Use predict for points, or .buffer() to give them area.")
    projected = _flat_polygons(series, surface)
    empty = shapely.area(projected) == 0
    if empty.any():
        projected[empty] = shapely.Polygon()
        warn(
            f"The result is NaN for {counted(int(empty.sum()), 'polygon')} with missing, empty or "
            f"zero-area geometry: {listed(series.index[empty])}."
        )
    return projected


def plane_extent(features: Features, plane: Plane, subject: str) -> Floats:
    """Give xmin, ymin, xmax and ymax, in plane coordinates, of features of any type."""
    series = checked_geometry(features, subject)
    polygonal = series.geom_type.isin(POLYGON_TYPES).to_numpy()
    outlines = shapely.get_coordinates(_flat_polygons(series[polygonal], plane))
    others, owner = shapely.get_coordinates(series[~polygonal].to_numpy(), return_index=True)
    others = plane.project(others[:, 0], others[:, 1], series.crs)
    _check_projected(series[~polygonal].iloc[owner], np.isnan(others[:, 0]), "point", plane)
    xy = np.vstack([outlines, others])
    if not len(xy):
        raise ValueError(f"There is no geometry in the {subject}. Check the selection that produced it.")
    return np.concatenate([xy.min(axis=0), xy.max(axis=0)])


def checked_geometry(features: Features, subject: str) -> gpd.GeoSeries:
    """Give the geometry column, once it is known to have a CRS and possible coordinates."""
    if not isinstance(features, gpd.GeoDataFrame | gpd.GeoSeries):
        raise TypeError(
            f"The {subject} must be a GeoDataFrame or GeoSeries, not {type(features).__name__}. Use "
            "geopandas.read_file(path), or wrap shapes: geopandas.GeoSeries([shape], crs='EPSG:4326')."
        )
    if isinstance(features, gpd.GeoDataFrame) and features.active_geometry_name not in features.columns:
        raise ValueError(f"No geometry column is active in the {subject}. Name it with .set_geometry(...).")
    series = features.geometry
    if series.crs is None:
        raise ValueError(
            f"No CRS is set on the {subject}. Declare the one that the coordinates are in, "
            "such as .set_crs('EPSG:4326') for longitude and latitude."
        )
    # points_from_xy turns a row with missing coordinates into POINT (NaN NaN).
    unplaced = np.isnan(shapely.bounds(series.to_numpy())).any(axis=1)
    series = gpd.GeoSeries(np.where(unplaced, None, series.to_numpy()), index=series.index, crs=series.crs)
    x, y = shapely.get_coordinates(series.to_numpy()).T
    check_coordinates(x, y, series.crs, subject)
    return series


def check_types(series: gpd.GeoSeries, allowed: tuple[str, ...], subject: str, remedy: str) -> None:
    """Refuse geometries of other types than the allowed ones."""
    wrong = ~(series.geom_type.isin(allowed).to_numpy() | _absent(series))
    if wrong.any():
        raise ValueError(
            f"The {subject} must have {allowed[0]} geometry, but there is "
            f"{series.geom_type[wrong].iloc[0]} geometry at {listed(series.index[wrong])}. {remedy}"
        )


def _absent(series: gpd.GeoSeries) -> Booleans:
    return shapely.get_num_coordinates(series.to_numpy()) == 0


def _flat_polygons(series: gpd.GeoSeries, surface: Surface) -> Geometries:
    if isinstance(surface, Sphere):
        projected = polygons_in_atlas(series.to_numpy(), series.crs)
    else:
        projected = reproject_polygons(series.to_numpy(), series.crs, surface.crs)
        projected = shapely.transform(projected, lambda xy: xy * surface.metres_per_unit)
    _check_projected(series, shapely.is_missing(projected), "polygon", surface)
    return projected


def _check_projected(series: gpd.GeoSeries, failed: Booleans, noun: str, surface: Surface) -> None:
    if failed.any():
        raise ValueError(
            f"{counted(int(failed.sum()), noun)} cannot be projected from {series.crs.name!r} to "
            f"{surface.name}: {listed(series.index[failed])}. Check that their CRS is right, leave out "
            "those far from the stations, or fit with a crs= that covers them."
        )
