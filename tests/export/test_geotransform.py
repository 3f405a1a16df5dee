"""Where GDAL places maps whose coordinates are rounded, or which have one row."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import from_origin


def placed(maps, folder, kind):
    """Export one time, and return the outer edges that GDAL gives it, and its values from north to south."""
    if kind == "geotiff":
        source = maps.nscov.to_geotiff(folder)[0]
    elif kind == "netcdf":
        source = f"NETCDF:{maps.nscov.to_netcdf(folder / 'a.nc')}:prediction"
    else:
        source = f'ZARR:"{maps.nscov.to_zarr(folder / "a.zarr")}":/prediction'
    with rasterio.open(source) as file:
        west, one, east, other = file.bounds
        return [west, min(one, other), east, max(one, other)], file.read(1)[:: 1 if one < other else -1]


@pytest.fixture(scope="module")
def maps(small_model):
    return small_model.krige(resolution=1000, bounds=(3e5, 19e5, 312e3, 1906e3), time="2001-01-02").compute()


@pytest.mark.parametrize("kind", ["geotiff", "netcdf", "zarr"])
@pytest.mark.parametrize(
    ("step", "rounded", "rows"),
    [
        (1 / 1200, lambda centres: centres.astype("float32"), slice(None)),
        (1 / 3600, lambda centres: centres.astype("float32"), slice(None, None, -1)),
        (1 / 120, lambda centres: centres.round(4), slice(None, None, -1)),
    ],
)
def test_any_template_that_maps_also_exports(small_model, tmp_path, kind, step, rounded, rows):
    axes = {"lat": rounded(40.4 + step * np.arange(61))[rows], "lon": rounded(268.3 + step * np.arange(61))}
    template = xr.DataArray(np.zeros((61, 61)), axes).rio.write_crs(4326)
    maps = small_model.krige(like=template, time="2001-01-02")
    (west, *edges), values = placed(maps, tmp_path, kind)
    expected = np.array([268.3, 40.4, 268.3, 40.4]) + step * np.array([-0.5, -0.5, 60.5, 60.5])
    assert_allclose(np.mod([west, *edges], 360), expected, rtol=0, atol=3e-5)
    assert_allclose(values, maps["prediction"].sortby("y", ascending=False), atol=1e-6)


@pytest.mark.parametrize("kind", ["geotiff", "netcdf"])
@pytest.mark.parametrize(
    ("selection", "edges"), [({"y": [2]}, [300, 1903, 312, 1904]), ({"x": [7]}, [307, 1900, 308, 1906])]
)
def test_one_row_or_column_is_in_its_place(maps, tmp_path, kind, selection, edges):
    found, values = placed(maps.isel(selection), tmp_path, kind)
    assert_array_equal(found, 1000 * np.array(edges))
    assert_allclose(values, maps["prediction"].isel(selection), atol=1e-6)


def test_zarr_cannot_place_it_and_says_so(maps, tmp_path):
    with pytest.raises(ValueError, match="Write NetCDF or GeoTIFF"):
        placed(maps.isel(y=[2]), tmp_path, "zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["geotiff", "netcdf"])
@pytest.mark.parametrize(("rows", "columns"), [(6, 1), (6, 6), (3, 3), (5, 2)])
def test_a_row_made_by_coarsening_does_not_keep_the_old_height(maps, tmp_path, kind, rows, columns):
    coarse = maps.isel(y=slice(rows)).coarsen(y=rows, x=columns).mean()
    with pytest.raises(ValueError, match="write_transform"):
        placed(coarse, tmp_path, kind)
    advised = coarse.rio.write_transform(from_origin(300_000, 1906_000, 1000 * columns, 1000 * rows))
    assert placed(advised, tmp_path, kind)[0] == [300_000, 1906_000 - 1000 * rows, 312_000, 1906_000]
