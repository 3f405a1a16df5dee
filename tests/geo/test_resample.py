import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio.warp
import rioxarray
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from xr_nscov.geo.projection import WGS84
from xr_nscov.geo.rasters import check_raster, grid_like
from xr_nscov.geo.resample import resample_raster, sample_raster

# rioxarray multiplies transforms in a way that affine 3 means to deprecate.
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")

LONGITUDE, LATITUDE = np.arange(-100, -80, 0.5), np.arange(45, 30, -0.5)


def raster_of(x=LONGITUDE, y=LATITUDE, crs=4326, values=None):
    values = np.random.default_rng(0).normal(size=(len(y), len(x))) if values is None else values
    dims = ("time", "y", "x")[-values.ndim :]
    return xr.DataArray(values, {"y": y, "x": x}, dims).rio.write_crs(crs)


def chunks_of(grid, side):
    return da.empty(grid.shape, chunks=side).chunks


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda raster: raster,
        lambda raster: raster.sortby("y").chunk(7),
        lambda raster: raster.assign_coords(x=raster.x + 360),
        lambda raster: raster.rename(x="lon", y="lat").expand_dims(band=[1]).transpose(),
    ],
)
def test_points_match_scipy(rewrite):
    raster = raster_of()
    x, y = np.random.default_rng(1).uniform((-100, 31), (-81, 45), (200, 2)).T
    expected = RegularGridInterpolator((LATITUDE, LONGITUDE), raster.values)((y, x))
    found = sample_raster(check_raster("height", rewrite(raster)), x, y, WGS84)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_nodata_edges_and_packing(tmp_path):
    stored = raster_of([0.0, 1], [1.0, 0], values=np.array([[2, 4], [6, -99]], dtype="int16"))
    stored.rio.write_nodata(-99).assign_attrs(scale_factor=0.5, add_offset=0).rio.to_raster(tmp_path / "a.tif")
    x, y = [0.25, 0.75, -0.4, -0.6, np.nan], [0.75, 0.25, 1.4, 1, 0]
    for decode in (False, True):
        with rioxarray.open_rasterio(tmp_path / "a.tif", mask_and_scale=decode) as opened:
            with dask.config.set(scheduler=refuse):
                raster = check_raster("height", opened)
            found = sample_raster(check_raster("height", raster), x, y, WGS84)
        np.testing.assert_allclose(found, [(9 + 6 + 9) / 15, np.nan, 1, np.nan, np.nan])


def test_a_global_raster_joins_at_its_seam():
    raster = check_raster("height", raster_of(np.arange(0.0, 360, 10), [0.0, 10]))
    found = sample_raster(raster, [-2.5, 357.5], [0, 0], WGS84)
    np.testing.assert_allclose(found, 0.75 * raster.values[0, 0] + 0.25 * raster.values[0, -1])


def test_points_outside_and_no_points():
    raster = check_raster("height", raster_of())
    assert np.isnan(sample_raster(raster, [0], [0], WGS84)).all()
    assert sample_raster(raster, [], [], WGS84).shape == (0,)


def test_resampling_matches_gdal():
    raster = raster_of()
    grid = grid_like(raster_of(np.arange(40) * 5e3, 1.8e6 - np.arange(30) * 5e3, 5070))
    expected = raster.rio.reproject(
        grid.crs, shape=grid.shape, transform=grid.transform, resampling=rasterio.warp.Resampling.bilinear
    )
    found = resample_raster(check_raster("height", raster), grid, chunks_of(grid, 16))
    # GDAL approximates the projection to within an eighth of a cell.
    np.testing.assert_allclose(found, expected, atol=0.06)


@pytest.mark.parametrize("side", [7, 50])
@pytest.mark.parametrize(("crs", "cell"), [(3413, 1e5), (3832, 3e5), (6931, 8e5), (5070, 1e5)])
def test_chunks_do_not_matter_at_poles_seams_or_off_the_globe(crs, cell, side):
    raster = check_raster("height", raster_of(np.arange(-179.0, 180, 2), np.arange(-89.0, 90, 2)).chunk(15))
    centres = (np.arange(36) - 17.3) * cell
    grid = grid_like(raster_of(centres, centres, crs))
    expected = sample_raster(raster, *np.meshgrid(grid.x, grid.y), grid.crs).reshape(grid.shape)
    np.testing.assert_array_equal(resample_raster(raster, grid, chunks_of(grid, side)), expected)


def test_a_raster_on_its_own_grid_is_unchanged():
    values = np.random.default_rng(2).normal(size=(5, 20, 30))
    values[values > 1] = np.nan
    x, y = np.arange(30, dtype="float32") / 10 + 200, np.arange(20, dtype="float32") / 10
    chunks = ((2, 3), (19, 1), (11, 19))
    with dask.config.set(scheduler=refuse):
        raster = check_raster("height", raster_of(x, y, values=values))
        resampled = resample_raster(raster, grid_like(raster), chunks)
    assert resampled.chunks == chunks
    np.testing.assert_array_equal(resampled, values)
    np.testing.assert_array_equal(sample_raster(raster, x[[3]], y[[4]], WGS84), values[:, 4, [3]])


def test_only_the_needed_chunks_are_read():
    read = []

    def record(block, block_id=None):
        read.append(block_id)
        return block

    values = da.ones((30, 40), chunks=10).map_blocks(record, meta=np.empty((0, 0)))
    raster = check_raster("height", raster_of(values=values))
    resample_raster(raster, grid_like(raster), values.chunks).blocks[1, 2].compute()
    assert read == [(1, 2)]
    sample_raster(raster, [-99, -81], [44, 31], WGS84)
    assert sorted(read[1:]) == [(0, 0), (2, 3)]


def test_an_array_in_memory_enters_the_graph_once():
    raster = raster_of(np.arange(400) / 10, np.arange(400) / 10)
    grid = grid_like(raster)
    resampled = resample_raster(check_raster("height", raster), grid, chunks_of(grid, 50))
    assert len(pickle.dumps(resampled)) < 1.2 * raster.nbytes
