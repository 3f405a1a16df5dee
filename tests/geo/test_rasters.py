import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from affine import Affine

from xr_nscov.geo.rasters import check_raster, grid_like

# rioxarray multiplies transforms in a way that affine 3 means to deprecate.
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")


def template(x=(0.5, 1.5, 2.5), y=(10.0, 12.0), names=("y", "x"), crs=4326):
    raster = xr.DataArray(da.zeros((len(y), len(x))), list(zip(names, map(np.array, (y, x)), strict=True)))
    return raster if crs is None else raster.rio.write_crs(crs)


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon"), ("Latitude", "Longitude"), ("row", "column")])
def test_a_template_keeps_its_coordinates(names):
    x = np.arange(2000, 3500, dtype="float32") / 10
    raster = template(x=x, names=names)
    if "row" in names:
        raster = raster.rio.set_spatial_dims("column", "row")
    with dask.config.set(scheduler=refuse):
        grid = grid_like(raster)
    np.testing.assert_array_equal(grid.x, x, strict=True)
    assert grid.transform.almost_equals(Affine(0.1, 0, 199.95, 0, 2, 9))
    assert grid.crs.to_epsg() == 4326


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (template(crs=None), "write_crs"),
        (template(x=(0, 1, 3)), "evenly"),
        (template(x=(0,)), "one cell"),
        (template(y=(100, 110)), "swapped"),
        (template(names=("a", "b")), "rename"),
        (template().drop_vars("x"), "assign_coords"),
        (template().rio.write_transform(Affine.rotation(20)), "rotated"),
    ],
)
def test_bad_templates_give_a_remedy(raster, message):
    with pytest.raises(ValueError, match=message):
        grid_like(raster)


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        ("height.tif", "open_rasterio"),
        (template().astype(str), "numbers"),
        (template().drop_vars("spatial_ref"), "'height' has no CRS"),
        (template().expand_dims(band=3), r"isel\(band=0\)"),
    ],
)
def test_errors_give_a_remedy(raster, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_raster("height", raster)
