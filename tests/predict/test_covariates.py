import re
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

XY, DAY = synthetic.places(70), "2001-01-04"
SQUARE = synthetic.polygons(shapely.box(0.2, 0.2, 0.7, 0.7))


def terrain(xy):
    return 1000 + 600 * np.sin(xy[..., 0] / 17_000) * np.cos(xy[..., 1] / 23_000)


def forecast(xy, day):
    return np.sin(xy[..., 0] / 15_000 + day) + np.cos(xy[..., 1] / 19_000 - 2 * day)


@pytest.fixture(scope="module")
def truth():
    noise = 0.3 * synthetic.draw(synthetic.exponential(XY, XY) + 0.05 * np.eye(70), 20, np.random.default_rng(0))
    forecasts = np.array([forecast(XY, day) for day in range(20)])
    return synthetic.series(noise - 0.0065 * terrain(XY) + 1.5 * forecasts, XY, height=terrain(XY), forecast=forecasts)


@pytest.fixture(scope="module")
def model(truth):
    return truth[:, :40].nscov.fit(covariates=["height", "forecast"], crs=synthetic.CRS)


@pytest.fixture(scope="module")
def rasters(truth):
    days = [synthetic.raster(lambda xy, day=day: forecast(xy, day), cells=160) for day in range(20)]
    return {
        "height": synthetic.raster(terrain, cells=160),
        "forecast": xr.concat(days, truth.time.reset_coords(drop=True)),
    }


@pytest.mark.parametrize("mean", ["auto", "constant"])
def test_fixed_and_varying_covariates_explain_held_out_stations(truth, mean):
    model, held = truth[:, :40].nscov.fit(covariates=["height", "forecast"], mean=mean), truth[:, 40:]
    forecasts = xr.DataArray(held.forecast.values, {"time": held.time.values}, ("time", "point"))
    result = model.predict(synthetic.points(XY[40:], height=held.height), covariates={"forecast": forecasts})
    assert np.std(result["prediction"].values - held.values) < 0.2
    assert float(re.search(r"(\S+) × forecast", repr(model))[1]) == pytest.approx(1.5, abs=0.03)


def test_columns_and_rasters_agree(model, rasters):
    points = synthetic.points(XY[40:], height=terrain(XY[40:]), forecast=forecast(XY[40:], 3))
    from_rasters = model.predict(points[["geometry"]], covariates=rasters, time=DAY)
    xr.testing.assert_allclose(from_rasters, model.predict(points, time=DAY), atol=0.04)


def test_maps_resample_rasters_lazily_from_any_crs(model, rasters):
    elsewhere = rasters | {"height": rasters["height"].rio.reproject(4326, resampling=1, nodata=np.nan).chunk(50)}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        maps = model.krige(resolution=8000, mask=SQUARE, covariates=elsewhere, chunks={"time": 7, "y": 9, "x": 20})
    exact = model.predict(synthetic.cell_points(maps), covariates=elsewhere)
    for name in exact:
        assert_allclose(maps[name].values.reshape(20, -1), exact[name], atol=1e-9)
    assert_allclose(maps["prediction"], model.krige(like=maps, covariates=rasters)["prediction"], atol=0.15)


def test_nodata_gives_nodata(model, rasters):
    holed = rasters["height"].where(rasters["height"] < 1400)
    maps = model.krige(like=holed, covariates=rasters | {"height": holed}, time=DAY)
    assert (maps.isnull() == holed.isnull()).to_dataarray().all()
    with pytest.warns(ns.NscovWarning, match="'height' has no value, for 1 point"):
        result = model.predict(synthetic.points(XY[:2], height=[np.nan, 900], forecast=0), time=DAY)
    assert list(result["std_error"].isnull()) == [True, False]


def test_a_polygon_averages_its_covariates(model, rasters):
    cells = model.krige(resolution=2500, mask=SQUARE, covariates=rasters, time=DAY)["prediction"].mean()
    block = model.block_average(SQUARE, covariates=rasters, time=DAY)
    assert block["prediction"] == pytest.approx(float(cells), abs=0.1 * float(block["std_error"][0]))
    as_columns = model.block_average(SQUARE.assign(height=[1000], forecast=[0]), time=DAY)
    higher = model.block_average(SQUARE.assign(height=[1200], forecast=[0]), time=DAY)
    assert (higher - as_columns)["prediction"] == pytest.approx(-1.3, abs=0.1)


@pytest.mark.parametrize(("edge", "message", "finite"), [(0.7, "under 5%", True), (0.5, "over 5%", False)])
def test_a_raster_that_misses_part_of_a_polygon(model, rasters, edge, message, finite):
    height = rasters["height"].where(rasters["height"].x < synthetic.ORIGIN[0] + (edge - 0.02) * synthetic.SIDE)
    with pytest.warns(ns.NscovWarning, match=message):
        result = model.block_average(SQUARE, covariates=rasters | {"height": height}, time=DAY)
    assert np.isfinite(result["prediction"]).item() == finite


def test_missing_or_mismatched_covariates_are_explained(model, rasters):
    points = synthetic.points(XY[:2], height=[1, 2])
    cases = {
        "needs a raster": lambda: model.krige(covariates={"height": rasters["height"]}),
        "no covariate 'slope'": lambda: model.krige(covariates=rasters | {"slope": rasters["height"]}),
        "'forecast' varies in time": lambda: model.predict(points),
        "a column of that name": lambda: model.predict(points, time=DAY),
        "no values for '2001-01-06": lambda: model.krige(covariates=rasters | {"forecast": rasters["forecast"][:5]}),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_covariance_is_the_anomalies(model):
    points = synthetic.points(XY[:10], height=terrain(XY[:10]))
    assert_allclose(model.covariance(points, points[:4]), 0.09 * synthetic.exponential(XY[:10], XY[:4]), atol=0.035)


def test_a_nearly_static_covariate_gets_its_slope_from_the_stations(data):
    rng = np.random.default_rng(0)
    pressure = rng.uniform(0, 1000, 30) + 0.5 * rng.standard_normal(data.shape)
    data = (data + 0.002 * pressure).assign_coords(pressure=(data.dims, pressure))
    model = data.nscov.fit("stationary", covariates=["pressure"])
    low, high = model.predict(synthetic.points(XY[[0, 0]], pressure=[0, 1000]), time=DAY)["prediction"].values
    assert high - low == pytest.approx(2, abs=0.7)


def test_a_covariate_of_time_alone_is_refused_beside_a_mean_at_each_time(data):
    with pytest.raises(ValueError, match="same at every station"):
        data.assign_coords(day=("time", np.arange(40.0))).nscov.fit(covariates=["day"], mean="constant")


def test_a_flag_on_one_station(data):
    data = np.exp(data).assign_coords(flag=("station", np.arange(30) == 0))
    assert "transform log" in " ".join(repr(data.nscov.fit("stationary", covariates=["flag"])).split())
    with pytest.raises(ValueError, match=r"Without the fold .* 'flag' is 0 at every station"):
        data.nscov.cross_validate("stationary", covariates=["flag"], folds=data.flag, transform="log")


def test_a_covariate_made_from_a_coordinate_is_not_taken_for_one(data):
    data = data.assign_coords(north=data.y.assign_attrs(standard_name="projection_y_coordinate"))
    assert re.search(
        r"with \S+ × north", repr(data.nscov.fit(covariance=ns.Matern(sill=1, range=1e5), covariates="north"))
    )


LABELLED = {
    "scalar": lambda layer, date: layer.assign_coords(time=date),
    "noon": lambda layer, date: layer.assign_coords(time=date + pd.Timedelta(hours=12)),
    "band": lambda layer, date: layer.expand_dims(band=[1]).assign_coords(time=("band", [date])),
    "forecast": lambda layer, date: layer.assign_coords(time=pd.Timestamp(DAY), valid_time=date),
    "description": lambda layer, date: layer.assign_attrs(long_name=f"{date:%Y-%m-%d}"),
    "calendar": lambda layer, date: layer.assign_coords(date=xr.date_range(str(date), periods=1, calendar="noleap")[0]),
}


@pytest.mark.parametrize("label", LABELLED.values(), ids=LABELLED)
def test_a_layer_of_another_day_is_refused(model, rasters, label):
    layer, points = rasters["forecast"].sel(time=DAY, drop=True), synthetic.points(XY[:2])
    right, wrong = (rasters | {"forecast": label(layer, pd.Timestamp(date))} for date in (DAY, "2001-01-02"))
    expected = model.predict(points, covariates=rasters, time=DAY)
    xr.testing.assert_allclose(model.predict(points, covariates=right, time=DAY), expected)
    for call in (model.krige, partial(model.predict, points), partial(model.block_average, SQUARE)):
        with pytest.raises(ValueError, match=r"labelled '2001-01-02.* asked for '2001-01-04"):
            call(covariates=wrong, time=DAY)
    assert model.predict(points, covariates=wrong, time="2001-01-02")["prediction"].notnull().all()


def test_a_fixed_covariate_may_have_any_date_and_a_stale_valid_range(model, rasters):
    height = rasters["height"].assign_coords(time=pd.Timestamp("2000-02-11")).assign_attrs(valid_range=[0, 100])
    points = synthetic.points(XY[:2])
    with pytest.warns(ns.NscovWarning, match="range was ignored"):
        result = model.predict(points, covariates=rasters | {"height": height}, time=DAY)
    xr.testing.assert_allclose(result, model.predict(points, covariates=rasters, time=DAY))


def test_a_passing_gap_in_a_raster_costs_only_its_own_time(model, rasters):
    clouded = rasters["forecast"].copy()
    clouded[1, 60:100, 60:100] = clouded[2, 80:83, 80:83] = np.nan
    with pytest.warns(ns.NscovWarning, match="over 5%"):
        result = model.block_average(SQUARE, covariates=rasters | {"forecast": clouded})["prediction"]
    expected = model.block_average(SQUARE, covariates=rasters)["prediction"]
    assert_allclose(result, expected.where(expected.time != expected.time[1]), atol=0.01)


@pytest.mark.parametrize("as_table", [False, True])
def test_words_and_categoricals_are_classes(data, as_table):
    kind = np.resize(["urban", "rural", "forest"], 30)
    data = (data + np.resize([8, 0, 4], 30)).assign_coords(kind=("station", kind))
    if as_table:
        table = data.to_dataframe().reset_index().astype({"kind": "category"})
        data = synthetic.points(table[["x", "y"]].values, **table[["time", "station", "level", "kind"]])
    model = data.nscov.fit("stationary", covariates=["kind"])
    means = model.predict(synthetic.points(XY[[0, 0, 0]], kind=["urban", "rural", "forest"]), period="all")
    assert_allclose(means["prediction"] - means["prediction"][1], [8, 0, 4], atol=0.6)
