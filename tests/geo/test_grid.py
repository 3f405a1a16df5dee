import pickle

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine

from xr_nscov.geo.grid import grid_at_resolution
from xr_nscov.geo.projection import Plane, equal_area_candidates
from xr_nscov.geo.rasters import grid_like

# rioxarray multiplies transforms in a way that affine 3 means to deprecate.
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")

PLANE = Plane(pyproj.CRS(5070))
STATIONS = np.array([[1e5, 1.5e6], [1e6, 2.2e6]])


def template(x=(0.5, 1.5, 2.5), y=(10.0, 12.0), names=("y", "x"), crs=4326):
    raster = xr.DataArray(da.zeros((len(y), len(x))), list(zip(names, map(np.array, (y, x)), strict=True)))
    return raster if crs is None else raster.rio.write_crs(crs)


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


def test_the_default_grid_is_round_and_surrounds_the_stations():
    grid = grid_at_resolution(PLANE, STATIONS, resolution=None, bounds=None, mask=None)
    assert grid.transform == Affine(2000, 0, 54_000, 0, -2000, 2_246_000)
    assert grid.bounds == (54_000, 1_454_000, 1_046_000, 2_246_000)
    assert pickle.loads(pickle.dumps(grid)).shape == (396, 496)


def test_numeric_bounds_are_anchored_in_the_units_of_the_crs():
    grid = grid_at_resolution(Plane(pyproj.CRS(2263)), STATIONS, resolution=1200, bounds=(7, 0, 7881, 5000))
    np.testing.assert_allclose(grid.bounds, (7, 5000 - 7874, 7881, 5000))


@pytest.mark.parametrize("option", ["bounds", "mask"])
def test_features_set_the_extent_with_their_curved_edges(option):
    features = gpd.GeoSeries([shapely.box(-110, 30, -80, 45)], crs=4326)
    grid = grid_at_resolution(PLANE, STATIONS, resolution=1000, **{option: features})
    expected = pyproj.Transformer.from_crs(4326, 5070, always_xy=True).transform_bounds(-110, 30, -80, 45, 999)
    np.testing.assert_allclose(grid.bounds, expected, atol=1000)
    assert not np.any(np.array(grid.bounds) % 1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 0.1}, r"7.82e\+13 cells.*metres"),
        ({"resolution": 1e-300}, "cells"),
        ({"resolution": 0}, "positive"),
        ({"resolution": np.nan}, "positive"),
        ({"resolution": "2km"}, "positive"),
        ({"resolution": 1e7}, "coarser"),
        ({"bounds": (5e5, 0, 0, 5e5)}, "reversed"),
        ({"bounds": (-94, 37, -83, 44)}, "degrees.*GeoSeries"),
        ({"bounds": (0, 1e5)}, "four"),
        ({"mask": gpd.GeoSeries([], crs=4326)}, "no geometry"),
    ],
)
def test_bad_options_give_a_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        grid_at_resolution(PLANE, STATIONS, **options)


def test_windows_and_fractional_indices_agree():
    grid = grid_like(template().to_dataset(name="height"))
    window = grid.window(slice(1, None), slice(1, 3))
    assert window.shape == (1, 2)
    assert window.transform == Affine(1, 0, 1, 0, 2, 11)
    np.testing.assert_allclose(window.locate([0, -1.5], [0, 4]), [[1.5, 5.5], [12, 9]])


FITTED = [
    *equal_area_candidates(np.array([-94.0, -83]), np.array([37.0, 44])),
    *equal_area_candidates(np.array([0.0, 90, 180, 270]), np.array([60.0, 70, 60, 70])),
]


@pytest.mark.parametrize("crs", [*FITTED, pyproj.CRS(2263), pyproj.CRS(4326)], ids=lambda crs: crs.name)
def test_the_crs_survives_geotiff_and_netcdf(crs, tmp_path):
    grid = grid_like(template(y=(12.0, 10.0), crs=crs))
    plain = xr.Dataset({"prediction": (("time", "y", "x"), da.ones((2, *grid.shape)))})
    with dask.config.set(scheduler=refuse):
        maps = grid.georeference(plain)
    assert not plain.prediction.attrs
    maps.prediction.rio.to_raster(tmp_path / "map.tif")
    maps.to_netcdf(tmp_path / "map.nc", encoding={"prediction": {"zlib": True}})
    with xr.open_dataset(tmp_path / "map.nc") as reopened:
        assert crs.equals(reopened.prediction.rio.crs, ignore_axis_order=True)
    for path in (tmp_path / "map.tif", f"netcdf:{tmp_path / 'map.nc'}:prediction"):
        with rasterio.open(path) as file:
            assert file.transform.almost_equals(grid.transform)
            assert pyproj.CRS(file.crs).name == crs.name
            inverse = pyproj.Transformer.from_crs(file.crs, crs, always_xy=True)
            assert inverse.transform(5, 6) == pytest.approx((5, 6), abs=1e-2)
