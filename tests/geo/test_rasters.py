import re
import shutil
import subprocess

import dask
import dask.array as da
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.vrt
import rioxarray
import synthetic
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose

import xr_nscov as ns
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


def ramp(crs=5070):
    return xr.DataArray(
        np.arange(12.0).reshape(3, 4), {"y": 1.8e6 - 5e3 * np.arange(3), "x": 2e5 + 5e3 * np.arange(4)}
    ).rio.write_crs(crs)


def in_units(raster, units, metres):
    return raster.assign_coords({axis: (axis, raster[axis].values / metres, {"units": units}) for axis in "xy"})


@pytest.mark.parametrize(("units", "metres"), [("km", 1000), ("Kilometers", 1000), ("ft", 0.3048), ("km", 1)])
def test_coordinates_are_scaled_by_their_units_unless_those_are_stale(units, metres):
    raster = in_units(ramp(), units, metres)
    assert_allclose(grid_like(raster).bounds, (197_500, 1_787_500, 217_500, 1_802_500))
    assert_allclose(
        grid_like(raster.rio.write_transform(raster.rio.transform())[:1]).transform[:6], grid_like(ramp()).transform[:6]
    )
    xr.testing.assert_allclose(check_raster("height", raster), check_raster("height", ramp()))


def test_a_crs_in_kilometres_keeps_them():
    raster = in_units(ramp("+proj=utm +zone=32 +units=km"), "km", 1000)
    assert grid_like(raster).x.tolist() == [200, 205, 210, 215]


def test_cell_averages_and_weights_in_kilometres(model):
    options = {"covariance": ns.Matern(sill=9, range=1e4), "support": "cell"}
    maps = [each.nscov.fit(**options).krige(like=ramp()) for each in (in_units(ramp(), "km", 1000), ramp())]
    xr.testing.assert_allclose(*maps)
    people = synthetic.raster(lambda xy: 1.0 * (xy[..., 0] > 5e5), cells=20)
    (site,) = model.propose_stations(1, weights=in_units(people, "km", 1000)).geometry
    assert site.x > 5e5


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {"valid_range": np.array([2, 9], "f4")}),
        ("i2", {"valid_min": np.int16(3), "scale_factor": 0.5, "add_offset": 100.0}),
        ("u2", {"valid_max": np.uint16(7)}),
        ("u2", {}),
        ("f8", {}),
    ],
)
def test_values_are_masked_as_netcdf4_masks_them(kind, attributes, decode, tmp_path):
    ramp().coords.to_dataset().to_netcdf(path := tmp_path / "dem.nc")
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("height", kind, ("y", "x"))
        variable[:, :3] = ramp().values[:, :3]
        variable.setncatts(attributes)
    with netCDF4.Dataset(path) as file, xr.open_dataset(path, mask_and_scale=decode) as opened:
        expected = file["height"][:].astype(float).filled(np.nan)
        assert_allclose(check_raster("height", opened["height"].rio.write_crs(5070)), expected)
    assert 3 <= np.isnan(expected).sum() < 9


@pytest.mark.parametrize(("angle", "kind", "remedy"), [(20, "float32", 1), (-65, "int16", 1), (20, "int16", 0)])
def test_the_advice_for_a_rotated_raster_keeps_it_in_place(angle, kind, remedy, tmp_path):
    if remedy == 0 and not shutil.which("gdalwarp"):
        pytest.skip("needs GDAL's programs")
    turned, path = (
        Affine.translation(4e5, 5.6e6) * Affine.rotation(angle) * Affine.scale(5e3, -5e3),
        tmp_path / "rotated.tif",
    )
    with rasterio.open(path, "w", "GTiff", 40, 40, 1, "EPSG:32632", turned, kind) as file:
        file.write(np.full((1, 40, 40), 7, kind))
    with rioxarray.open_rasterio(path) as opened, pytest.raises(ValueError, match="rotated") as error:
        grid_like(opened)
    advice = re.findall("`(.*?)`", str(error.value))[remedy]
    if remedy == 0:
        subprocess.run(advice.split(), cwd=tmp_path, check=True, capture_output=True)
        advice = "rioxarray.open_rasterio(path.with_name('upright.tif'))"
    with eval(advice, {"rioxarray": rioxarray, "rasterio": rasterio, "np": np, "path": path}) as upright:
        values = check_raster("height", upright).compute()
    assert_allclose(np.reshape(grid_like(values).bounds, (2, 2)).mean(axis=0), turned * (20, 20), atol=5e3)
    assert values.min() == values.max() == 7
    assert values.count() == pytest.approx(1600, rel=0.03)


@pytest.mark.parametrize(("latitude", "longitude"), [(39.25, -162.0), (42.5, 83.0)])
def test_a_rotated_poles_axes_keep_their_names(latitude, longitude, tmp_path):
    pole = {"grid_north_pole_latitude": latitude, "grid_north_pole_longitude": longitude}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    maps = grid_like(template(crs=crs)).georeference(xr.Dataset({"prediction": (("y", "x"), np.ones((2, 3)))}))
    saved = xr.load_dataset(maps.nscov.to_netcdf(tmp_path / "maps.nc"))
    assert (saved.x.standard_name, saved.y.standard_name) == ("grid_longitude", "grid_latitude")
    assert saved.x.units == saved.y.units == "degrees"
    assert saved["spatial_ref"].grid_north_pole_latitude == latitude
