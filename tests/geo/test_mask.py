import pickle
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio.features
import shapely
import xarray as xr

from xr_nscov.geo.mask import cells_inside, mask_geometry
from xr_nscov.geo.rasters import grid_like


def grid_of(x, y, crs):
    return grid_like(xr.Dataset(coords={"x": x, "y": y}).rio.write_crs(crs))


def inside(shapes, grid, crs=4326):
    return cells_inside(mask_geometry(gpd.GeoSeries(shapes, crs=crs), grid), grid)


def test_windows_in_threads_match_rasterio():
    grid = grid_of(np.arange(60) * 1e4, np.arange(50)[::-1] * 1e4, 5070)
    ring = shapely.Point(2.03e5, 2.51e5).buffer(1.9e5).difference(shapely.Point(2e5, 2e5).buffer(4.4e4))
    geometry = pickle.loads(pickle.dumps(mask_geometry(gpd.GeoSeries([ring, None], crs=5070), grid)))

    def strip(row):
        windows = [grid.window(slice(row, row + 7), slice(column, column + 6)) for column in range(0, 60, 6)]
        return [cells_inside(geometry, window) for window in windows]

    with ThreadPoolExecutor(3) as pool:
        found = np.block(list(pool.map(strip, range(0, 50, 7))))
    expected = rasterio.features.geometry_mask([ring], grid.shape, grid.transform, invert=True)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("first", [0.0, -180.0, -179.5])
@pytest.mark.parametrize(("west", "east"), [(-20.2, 30.2), (170.2, -160.2), (250.2, 280.2)])
def test_either_longitude_convention(first, west, east):
    grid = grid_of(first + np.arange(360), np.arange(-5.0, 6), 4326)
    expected = ((grid.x - west) % 360 < (east - west) % 360) & (np.abs(grid.y[:, None]) < 2.5)
    np.testing.assert_array_equal(inside([shapely.box(west, -2.5, east, 2.5)], grid), expected)


def test_a_cap_on_a_polar_grid_has_no_seam():
    grid = grid_of(np.arange(-20, 21) * 1e5, np.arange(-20, 21) * 1e5, 3413)
    _, latitude = pyproj.Proj(3413)(*np.meshgrid(grid.x, grid.y), inverse=True)
    np.testing.assert_array_equal(inside([shapely.box(-180, 75, 180, 90)], grid), latitude > 75)


@pytest.mark.parametrize("crs", [32616, 3035, 3857, 5070])
def test_the_whole_world_covers_any_grid(crs):
    grid = grid_of(4e5 + np.arange(5) * 1e4, 2e6 + np.arange(5) * 1e4, crs)
    assert inside([shapely.box(-180, -90, 180, 90)], grid).all()


@pytest.mark.parametrize(
    ("shapes", "message"),
    [([shapely.box(50, 50, 60, 60)], "no part"), ([], "no part"), ([shapely.Point(1, 1)], "buffer")],
)
def test_useless_masks_are_refused(shapes, message):
    with pytest.raises(ValueError, match=message):
        inside(shapes, grid_of(np.arange(5.0), np.arange(5.0), 4326))
