import dask
import numpy as np
import pytest
import rasterio
import shapely
import synthetic
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.kriging.predictor import Predictor

DAYS = slice("2001-01-02", "2001-01-05")


def assert_within_tolerance(model, maps, **arguments):
    """Compare with exact kriging at every cell."""
    exact = model.predict(synthetic.cell_points(maps), **arguments)
    inside = maps["prediction"].notnull().values.reshape(exact["prediction"].shape)
    for name in ("prediction", "std_error"):
        miss = np.abs(maps[name].values.reshape(inside.shape) - exact[name].values)
        assert (miss <= 1e-3 * exact["std_error"].values)[inside].all()
    return exact


def test_building_a_map_computes_nothing(model, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    monkeypatch.setattr(Predictor, "__init__", refuse)
    with dask.config.set(scheduler=refuse):
        maps = model.krige(resolution=50, mask=synthetic.polygons(shapely.box(0, 0, 1, 1)), quantiles=[0.1], exceed=[1])
        model.krige(like=maps)
        model.simulate(resolution=500, realisations=2)
    assert dict(maps["prediction"].sizes) == {"time": 40, "y": 8000, "x": 8000}
    assert all(dask.is_dask_collection(each) for each in maps.data_vars.values())


def test_a_map_is_within_tolerance_of_exact_kriging(each_model):
    maps = each_model.krige(resolution=1500, time=DAYS, quantiles=[0.9], exceed=[1]).compute()
    exact = assert_within_tolerance(each_model, maps, time=DAYS, quantiles=[0.9], exceed=[1])
    assert_allclose(maps["exceedance"].values.ravel(), exact["exceedance"].values.ravel(), atol=1e-3)
    assert_allclose(maps["quantiles"].values.ravel(), exact["quantiles"].values.ravel(), atol=5e-3, rtol=2e-3)


@pytest.mark.parametrize(
    "covariance",
    [
        ns.Matern(sill=1, range=200_000),
        ns.Matern(sill=1, range=3_000, nugget=0.1),
        ns.Matern(sill=1, range=40_000, smoothness=0.2),
        ns.Matern(sill=1, range=60_000, smoothness=2.5, nugget=1e-4),
    ],
    ids=repr,
)
def test_sharp_and_smooth_covariances_are_within_tolerance(data, covariance):
    model = data.nscov.fit(covariance=covariance, mean="constant")
    assert_within_tolerance(model, model.krige(resolution=1200, time="2001-01-02").compute(), time="2001-01-02")


@pytest.mark.parametrize("chunks", [37, -1, {"time": 3, "y": 200, "x": 90}, {"y": 1000, "x": 11}])
def test_chunking_changes_no_value_beyond_the_tolerance(model, chunks):
    maps = model.krige(resolution=2000, time=DAYS, chunks=chunks, target="measurement")
    assert_within_tolerance(model, maps.compute(), time=DAYS, target="measurement")


def test_all_chunks_and_both_variables_share_one_factorisation(model):
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(str(key))):
        model.krige(resolution=10_000, chunks=25).compute()
    assert sum(key.startswith("('factorise") for key in ran) == 1
    assert sum(key.startswith("('krige") for key in ran) == 4


def test_a_mask_blanks_exactly_the_cells_outside_it(model):
    ring = synthetic.polygons(shapely.Point(0.5, 0.5).buffer(0.5).difference(shapely.box(0.3, 0.3, 0.7, 0.7)))
    maps = model.krige(resolution=2000, mask=ring, time="2001-01-02", chunks=64).compute()
    inside = synthetic.cell_points(maps).intersects(ring.geometry[0]).values.reshape(maps["prediction"].shape)
    assert (maps.notnull().to_dataarray() == inside).all()
    assert_within_tolerance(model, maps, time="2001-01-02")


def test_a_template_in_degrees_keeps_its_grid(model):
    lon, lat = np.linspace(-94, -89, 150), np.linspace(39, 43, 120)
    template = xr.DataArray(np.zeros((120, 150)), {"lat": lat, "lon": lon}).rio.write_crs(4326)
    maps = model.krige(like=template, time="2001-01-02").compute()
    assert maps.rio.crs == "EPSG:4326"
    assert (maps.y.values == lat).all()
    assert_within_tolerance(model, maps, time="2001-01-02")


def test_bounds_set_the_extent(model):
    bounds = (250_000, 1_900_000, 310_000, 1_940_000)
    assert model.krige(resolution=10_000, bounds=bounds).rio.bounds() == bounds


def test_time_selects_as_sel_does(model):
    everything = model.krige(resolution=60_000)
    for time in ("2001-01-07", DAYS, ["2001-02-01", "2001-01-03"], "2001-02"):
        xr.testing.assert_allclose(model.krige(resolution=60_000, time=time), everything.sel(time=time))
    for time in ("1999-01-01", slice("1990", "1991")):
        with pytest.raises(KeyError, match="runs from 2001-01-01"):
            model.krige(time=time)


def test_maps_work_with_plain_xarray_and_rioxarray(model, tmp_path):
    from matplotlib.figure import Figure

    maps = model.krige(resolution=20_000, time=DAYS)
    maps["prediction"].rio.to_raster(tmp_path / "plain.tif")
    maps.to_netcdf(tmp_path / "maps.nc")
    for path in (tmp_path / "plain.tif", maps.nscov.to_geotiff(tmp_path / "folder")[0]):
        with rasterio.open(path) as file:
            assert (file.crs, file.transform) == (synthetic.CRS, maps.rio.transform())
            assert_allclose(file.read(), maps["prediction"], rtol=1e-6)
    with xr.open_dataset(tmp_path / "maps.nc") as reopened:
        assert reopened["std_error"].rio.crs == synthetic.CRS
        assert reopened["std_error"].attrs["units"] == "ppb"
    assert maps["prediction"][0].plot(ax=Figure().subplots()).colorbar.ax.get_ylabel() == "level [ppb]"


def test_fitting_and_kriging_in_one_step(data, model):
    arguments = {"resolution": 60_000, "time": "2001-01-02"}
    xr.testing.assert_identical(data.nscov.krige(crs=synthetic.CRS, **arguments), model.krige(**arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resolution": 0.1}, "cells.*metres"),
        ({"resolution": 1000, "like": synthetic.raster(lambda xy: xy[..., 0])}, "like= already"),
        ({"chunks": {"lon": 5}}, "chunks must"),
        ({"resolution": 100, "chunks": 2}, "larger chunks"),
    ],
)
def test_absurd_layouts_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.krige(**arguments)


def test_one_step_passes_each_argument_to_its_call(data):
    options = {"covariance": ns.Matern(sill=1, range=1e5), "mean": "constant"}
    renamed = data.rename(time="when").nscov.krige(time="when", resolution=60_000, **options)
    xr.testing.assert_identical(renamed, data.nscov.fit(**options).krige(resolution=60_000))
    with pytest.raises(TypeError, match="unexpected keyword argument 'resolutoin'"):
        data.nscov.krige(resolutoin=60_000)
