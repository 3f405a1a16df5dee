import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest

from xr_nscov.geo.projection import WGS84, WORLD_MAP, Plane, Sphere, choose_plane, choose_surface
from xr_nscov.messages import NscovWarning

GEOD = pyproj.Geod(ellps="WGS84")


def network(west, south, east, north):
    longitude, latitude = np.meshgrid(np.linspace(west, east, 12), np.linspace(south, north, 7))
    return longitude.ravel(), latitude.ravel()


@pytest.mark.parametrize(
    ("box", "family"),
    [
        ((-125, 25, -67, 49), "Albers"),
        ((113, -44, 154, -10), "Albers"),
        ((165, 50, 200, 60), "Albers"),
        ((8.001, 47.001, 8.003, 47.002), "Albers"),
        ((124, -29, 290, 29), "Cylindrical"),
        ((30, -4, 40, 4), "Lambert azimuthal"),
        ((0, 65, 330, 88), "Lambert azimuthal"),
        ((0, -90, 150, -66), "Lambert azimuthal"),
        ((-100, 40, -80, 40), "Lambert azimuthal"),
        ((5, 50, 5, 50), "Lambert azimuthal"),
    ],
)
def test_fitted_planes_keep_short_distances(box, family):
    longitude, latitude = network(*box)
    plane = choose_plane(longitude, latitude, WGS84)
    assert plane.name.startswith(family)
    assert choose_surface(longitude, latitude, WGS84) == plane
    *ends, _ = GEOD.fwd(longitude, latitude, np.arange(84) * 37.0, np.full(84, 1000.0))
    steps = plane.project(*ends, WGS84) - plane.project(longitude, latitude, WGS84)
    np.testing.assert_allclose(np.hypot(*steps.T), 1000, rtol=0.08)


def test_the_plane_ignores_order_and_longitude_convention():
    longitude, latitude = network(165, 50, 200, 60)
    plane = choose_plane(longitude, latitude, WGS84)
    assert plane == choose_plane((longitude[::-1] + 180) % 360 - 180, latitude[::-1], WGS84)
    assert plane.name == "Albers equal-area, parallels 51.7° and 58.3°, meridian -177.5°"
    assert Plane(pyproj.CRS(plane.crs.to_wkt("WKT1_GDAL"))).name == plane.name


@pytest.mark.parametrize(
    ("box", "crs", "name"),
    [
        ((-180, -70, 150, 80), None, WORLD_MAP.name),
        ((-180, -8, 150, 8), None, WORLD_MAP.name),
        ((-180, -85, 150, -5), None, "Lambert azimuthal equal-area, latitude -90"),
        ((-170, -55, -35, 70), None, "Lambert azimuthal"),
        ((-180, 5, 150, 85), 3413, "EPSG:3413"),
    ],
    ids=["globe", "tropics", "hemisphere", "Americas", "given"],
)
def test_networks_too_wide_for_a_plane_go_on_the_sphere(box, crs, name):
    surface = choose_surface(*network(*box), WGS84, crs)
    assert isinstance(surface, Sphere)
    assert surface.plane.name.startswith(name)


def test_large_distortion_warns():
    with pytest.warns(NscovWarning, match="azimuthal.*'adaptive'.*region by region"):
        choose_plane(*network(-170, -55, -35, 70), WGS84)
    with pytest.warns(NscovWarning, match="EPSG:3857.*Leave crs= out"):
        assert choose_surface(*network(-94, 37, -83, 44), WGS84, crs=3857) == Plane(pyproj.CRS(3857))


def test_one_outlying_station_among_many_counts_toward_the_distortion():
    plane, xy = Plane(pyproj.CRS(3857)), np.random.default_rng(0).uniform(0, 1e5, (20_000, 2))
    xy[7] = 5e4, 8.4e6
    assert plane.distortion(xy) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        (-88, 40, "EPSG:4326", "like="),
        (-88, 40, "albers please", "not a CRS"),
        (-88, 40, "+proj=ortho +lon_0=90", "1 station cannot be projected"),
        (40, -98, None, "swapped"),
        (4e5, 4e6, None, "metres"),
        (np.nan, 40, None, "NaN"),
    ],
)
def test_errors_give_a_remedy(x, y, crs, message):
    with pytest.raises(ValueError, match=message):
        choose_plane([x], [y], WGS84, crs)


def test_a_crs_in_feet_gives_metres():
    plane = choose_plane([-74.0, -73.5], [40.7, 40.9], WGS84, crs="EPSG:2263")
    xy = plane.project([-74.0, -73.5], [40.7, 40.9], WGS84)
    assert np.hypot(*(xy[1] - xy[0])) == pytest.approx(GEOD.inv(-74, 40.7, -73.5, 40.9)[2], rel=1e-4)
    np.testing.assert_allclose(plane.unproject(xy, WGS84), [[-74, -73.5], [40.7, 40.9]])
    np.testing.assert_allclose(plane.project([3937], [0], plane.crs), [[1200, 0]])


@pytest.mark.parametrize("code", [3857, 32631, 3035, 27572, 3413, 2263])
def test_areal_scale_matches_geodesic_areas(code):
    plane = Plane(pyproj.CRS(code))
    centre = plane.project(*((-74, 41) if code == 2263 else (5, 48)), WGS84)
    corners = centre + 500 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    area, _ = plane.crs.get_geod().polygon_area_perimeter(*plane.unproject(corners, WGS84))
    assert plane.areal_scale(centre) == pytest.approx([1e6 / area], rel=1e-4 if code == 27572 else 1e-5)


def test_a_plane_serves_threads_and_survives_pickling():
    stations = network(-94, 37, -83, 44)
    plane = choose_plane(*stations, WGS84)
    copy = pickle.loads(pickle.dumps(plane))
    with ThreadPoolExecutor(3) as pool:
        for xy in pool.map(lambda _: copy.project(*stations, WGS84), range(9)):
            np.testing.assert_array_equal(xy, plane.project(*stations, WGS84))
