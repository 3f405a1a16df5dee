import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from shapely import LineString, MultiPolygon, Point, Polygon, box

from xr_nscov.geo.features import project_points, project_polygons
from xr_nscov.geo.projection import Plane
from xr_nscov.messages import NscovWarning

ALBERS = Plane(pyproj.CRS(5070))
PACIFIC = Plane(pyproj.CRS("+proj=cea +lon_0=-153 +lat_ts=20 +datum=WGS84"))
ARCTIC = Plane(pyproj.CRS("+proj=laea +lat_0=90 +datum=WGS84"))
EUROPE = Plane(pyproj.CRS(3035))


def degrees(*shapes, index=None):
    return gpd.GeoSeries(list(shapes), index=index, crs=4326)


def zone_area(width, south, north):
    """The closed form for the area between two parallels of the ellipsoid."""
    ellipsoid = pyproj.Geod(ellps="WGS84")
    eccentricity, sine = np.sqrt(ellipsoid.es), np.sin(np.radians([south, north]))
    integral = sine / (1 - ellipsoid.es * sine**2) + np.arctanh(eccentricity * sine) / eccentricity
    return np.radians(width) * ellipsoid.b**2 / 2 * (integral[1] - integral[0])


def parallel(latitude, start=-180, stop=180):
    return [(longitude, latitude) for longitude in range(start, stop, 30)]


@pytest.mark.parametrize("plane", [ALBERS, PACIFIC, ARCTIC, EUROPE], ids=["cone", "cylinder", "polar", "oblique"])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (box(-110, 30, -80, 45), zone_area(30, 30, 45)),
        (box(250, 30, 280, 45), zone_area(30, 30, 45)),
        (box(170, 10, 190, 20), zone_area(20, 10, 20)),
        (box(170, 10, -170, 20), zone_area(20, 10, 20)),
        (MultiPolygon([box(170, 10, 180, 20), box(-180, 10, -170, 20)]), zone_area(20, 10, 20)),
        (
            Polygon(box(170, 10, -170, 20).exterior, [box(-178, 12, -174, 14).exterior]),
            zone_area(20, 10, 20) - zone_area(4, 12, 14),
        ),
        (box(20, 10, 90, 20), zone_area(70, 10, 20)),
        (box(-178, -60, -160, -45), zone_area(18, -60, -45)),
        (box(-180, -10, 180, 10), zone_area(360, -10, 10)),
        (box(-180, 70, 180, 90), zone_area(360, 70, 90)),
        (Polygon(parallel(70)), zone_area(360, 70, 90)),
        (Polygon(parallel(-70, 0, 361)), zone_area(360, -90, -70)),
        (Polygon(parallel(60), [parallel(80, -170)]), zone_area(360, 60, 80)),
        (MultiPolygon([box(0, 40, 2, 42), box(1, 40, 3, 42)]), zone_area(3, 40, 42)),
        (shapely.GeometryCollection([box(0, 40, 2, 42), Point(9, 9)]), zone_area(2, 40, 42)),
    ],
    ids=lambda value: getattr(value, "geom_type", ""),
)
def test_areas_are_true_all_over_the_globe(plane, shape, area):
    (polygon,) = project_polygons(degrees(shape), plane)
    assert polygon.is_valid
    assert polygon.area == pytest.approx(area, rel=2e-4)


@pytest.mark.parametrize("plane", [ALBERS, ARCTIC])
@pytest.mark.parametrize("corners", [(-3e5, -2e5, 4e5, 5e5), (0, 0, 25e3, 25e3), (-1e4, 0, 1e4, 2e4)])
def test_projected_polygons_at_the_pole(plane, corners):
    square = box(*corners)
    (polygon,) = project_polygons(gpd.GeoSeries([square], crs=6931), plane)
    assert polygon.area == pytest.approx(square.area, rel=2e-3)


def test_a_ring_that_overlaps_itself_does_not_cancel():
    twice = Polygon([(0, 0), (4, 0), (4, 3), (1, 3), (1, 1), (3, 1), (3, 4), (0, 4)])
    bow_tie = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    polygons = project_polygons(gpd.GeoSeries([twice, bow_tie], crs=5070), ALBERS)
    assert shapely.area(polygons).tolist() == [15, 2]


def test_feet_become_metres():
    (polygon,) = project_polygons(gpd.GeoSeries([box(0, 0, 3937, 3937)], crs=2263), Plane(pyproj.CRS(2263)))
    assert polygon.area == pytest.approx(1200**2)


@pytest.mark.parametrize("crs", [4326, 5070, 3857])
def test_polygons_without_area_are_named_once(crs):
    shapes = [box(0, 0, 1, 1), None, Polygon(), Polygon([(0, 0), (1, 1), (2, 2)])]
    with pytest.warns(NscovWarning, match="3 polygons.*'b', 'c', 'c'") as caught:
        polygons = project_polygons(gpd.GeoSeries(shapes, index=list("abcc"), crs=crs), ALBERS)
    assert len(caught) == 1
    assert shapely.is_empty(polygons).tolist() == [False, True, True, True]


def test_points_match_geopandas_and_absent_ones_are_nan():
    points = degrees(Point(-90, 40), None, Point(), Point(np.nan, 3), index=list("abcd"))
    with pytest.warns(NscovWarning, match="3 points.*'b', 'c', 'd'"):
        xy = project_points(points.to_frame("geometry"), ALBERS)
    np.testing.assert_allclose(xy[:1], degrees(Point(-90, 40), Point(0, 0)).to_crs(5070).get_coordinates()[:1])
    assert np.isnan(xy[1:]).all()


def test_no_features_give_no_rows():
    assert project_points(degrees(), ALBERS).shape == (0, 2)
    assert project_polygons(degrees(), ALBERS).shape == (0,)


@pytest.mark.parametrize(
    ("project", "features", "message"),
    [
        (project_points, [(0, 0)], "GeoDataFrame or GeoSeries, not list"),
        (project_points, gpd.GeoDataFrame({"a": [1]}), "set_geometry"),
        (project_points, gpd.GeoSeries([Point(0, 0)]), "set_crs"),
        (project_points, degrees(box(0, 0, 1, 1)), "block_average"),
        (project_points, degrees(Point(40, -100)), "swapped"),
        (project_points, degrees(Point(0, 0)), "cannot be projected"),
        (project_polygons, degrees(Point(0, 0)), "predict"),
        (project_polygons, degrees(LineString([(0, 0), (1, 1)])), "LineString"),
        (project_polygons, degrees(box(4e5, 4e6, 5e5, 5e6)), "metres"),
        (project_polygons, degrees(box(-5, -5, 5, 5)), "cannot be projected"),
        (project_polygons, degrees(box(100, -5, 110, 5)), "cannot be projected"),
    ],
)
def test_errors_give_a_remedy(project, features, message):
    with pytest.raises((TypeError, ValueError), match=message):
        project(features, Plane(pyproj.CRS(32616)))
