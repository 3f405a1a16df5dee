"""Classes, gaps and rasters that the stations are sampled from, in every kind of result."""

import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.cli import main
from xr_nscov.methods import METHODS
from xr_nscov.stations import as_readings

XY, DAY, DAYS = synthetic.places(60), "2001-01-04", 20
SQUARE = synthetic.polygons(shapely.box(0.2, 0.2, 0.6, 0.6))
EFFECTS, WORDS = {10: 0.0, 20: 2.0, 50: 1.0}, {10: "rural", 20: "urban", 50: "forest"}
OPTIONS = {"transform": None, "crs": synthetic.CRS, "categorical": "land"}


def at(raster, xy):
    x, y = (xr.DataArray(each, dims="point") for each in xy.T)
    return raster.sel(x=x, y=y, method="nearest").values if raster.dtype.kind == "i" else raster.interp(x=x, y=y).values


@pytest.fixture(scope="module")
def clear():
    patches = np.random.default_rng(0).choice(list(EFFECTS), (20, 20)).repeat(4, 0).repeat(4, 1)
    days = [
        synthetic.raster(lambda xy, k=k: np.sin(xy[..., 0] / 12e3 + k) * np.cos(xy[..., 1] / 15e3 - 2 * k) + k / 4)
        for k in range(DAYS)
    ]
    return {
        "land": synthetic.raster(lambda _: patches),
        "haze": xr.concat(days, pd.date_range("2001-01-01", periods=DAYS, name="time")),
        "noise": synthetic.raster(lambda xy: np.random.default_rng(1).random(xy.shape[:2])),
    }


@pytest.fixture(scope="module")
def rasters(clear):
    """The satellite has clouds, and lacks one day."""
    clouds = (np.random.default_rng(2).random((DAYS, 10, 10)) < 0.25).repeat(8, 1).repeat(8, 2)
    return clear | {"haze": clear["haze"].where(~clouds).drop_isel(time=9)}


@pytest.fixture(scope="module")
def data(clear):
    field = 0.3 * synthetic.draw(synthetic.exponential(XY, XY) + 0.05 * np.eye(60), DAYS, np.random.default_rng(0))
    return synthetic.series(5 + field + np.vectorize(EFFECTS.get)(at(clear["land"], XY)) + at(clear["haze"], XY), XY)


@pytest.fixture(scope="module")
def model(data, rasters):
    return data.nscov.fit("stationary", covariates=rasters, **OPTIONS)


def test_the_effects_are_found_from_rasters_alone(model, clear):
    found = model.parameters
    assert_allclose([found[f"effect_land_{k}"] - found["effect_land_10"] for k in EFFECTS], [0, 2, 1], atol=0.06)
    assert_allclose([found["slope_haze"], found["slope_noise"]], [1, 0], atol=0.1)
    stations = model.stations.sort_index()
    assert list(stations["land"]) == [str(each) for each in at(clear["land"], XY)]
    assert_allclose(stations["noise"], at(clear["noise"], XY))


def test_a_stations_own_column_comes_before_the_raster(data, clear):
    own = np.where(np.arange(60) < 50, np.arange(60.0), np.nan)
    network = as_readings(data.assign_coords(noise=("station", own)), covariates={"noise": clear["noise"]})
    assert_allclose(network.covariates["noise"], np.r_[own[:50], at(clear["noise"], XY[50:])])


def test_areas_take_the_mean_of_a_raster():
    cells = synthetic.raster(lambda xy: np.random.default_rng(0).random(xy.shape[:2]), cells=4, margin=0)
    fine = synthetic.raster(lambda xy: ((xy[..., 0] - synthetic.ORIGIN[0]) / 1e5) ** 2, cells=200, margin=0)
    model = cells.nscov.fit(support="cell", covariates={"x2": fine}, covariance=ns.Matern(sill=1, range=1e5))
    assert_allclose(np.unique(model.stations["x2"].round(6)), np.diff(np.arange(5) ** 3) / 3, atol=0.005)


def test_maps_agree_with_points_and_have_no_holes_under_clouds(model, rasters):
    maps = model.krige(resolution=9000, mask=SQUARE, chunks={"time": 7, "y": 9, "x": 20})
    exact = model.predict(synthetic.cell_points(maps), covariates=rasters)
    inside = maps["prediction"].notnull().any("time").values.ravel()
    assert exact["prediction"].notnull().all()
    for name in exact:
        assert_allclose(maps[name].values.reshape(DAYS, -1)[:, inside], exact[name][:, inside], atol=1e-3)
    xr.testing.assert_allclose(maps.isel(time=[12, 3]).compute(), maps.compute().isel(time=[12, 3]), atol=1e-3)


def test_nodata_still_gives_nodata_in_a_covariate_without_gaps_in_the_fit(model, rasters):
    holed = rasters["noise"].where(rasters["noise"] > 0.1)
    maps = model.krige(like=holed, covariates={"noise": holed}, time=DAY)
    assert (maps.isnull() == holed.isnull()).to_dataarray().all()


@pytest.mark.parametrize("transform", [pytest.param(None, marks=pytest.mark.slow), "log"])
def test_the_mean_of_a_polygon_or_a_cell_is_the_mean_of_its_points(data, rasters, transform):
    model = data.nscov.fit("stationary", covariates=rasters, **OPTIONS | {"transform": transform})
    bounds = tuple(SQUARE.total_bounds)
    points = model.krige(resolution=2000, bounds=bounds, time=DAY)["prediction"].compute()
    block = model.block_average(SQUARE, time=DAY)
    assert block["prediction"].item() == pytest.approx(float(points.mean()), abs=0.01)
    cells = model.krige(resolution=40_000, bounds=bounds, time=DAY, support="cell")["prediction"]
    assert_allclose(cells, points.coarsen(x=20, y=20).mean(), atol=0.05)


@pytest.mark.slow
def test_realisations_have_the_predictions_mean_and_error(model):
    points = synthetic.points(synthetic.places(12, seed=5))
    draws, result = model.simulate(points, realisations=200, time=DAY), model.predict(points, time=DAY)
    z = (draws.to_dataarray()[0] - result["prediction"]) / result["std_error"]
    assert_allclose(z.mean("realisation"), 0, atol=0.25)
    assert_allclose(z.std("realisation"), 1, atol=0.25)


def test_a_saved_model_needs_its_rasters_again_and_predicts_the_same(model, rasters, tmp_path):
    model.save(tmp_path / "model.nc")
    again, points = ns.load_model(tmp_path / "model.nc"), synthetic.points(synthetic.places(12, seed=5))
    assert repr(again) == repr(model)
    xr.testing.assert_identical(again.predict(points, covariates=rasters), model.predict(points))
    with pytest.raises(ValueError, match="needs a raster of each"):
        again.krige()


def test_new_dates_fill_their_own_gaps(model, data, rasters):
    def later(array):
        return array.assign_coords(time=array.time + pd.Timedelta(days=100))

    points, new = synthetic.points(synthetic.places(30, seed=5)), later(data[10:])
    result = model.with_data(new, covariates={"haze": later(rasters["haze"])}).predict(points)
    assert_allclose(result["prediction"], model.predict(points)["prediction"][10:], atol=0.1)
    with pytest.raises(ValueError, match="none of the readings' times"):
        model.with_data(new)
    with pytest.raises(ValueError, match="its raster has one layer"):
        model.with_data(new[:1], covariates={"haze": rasters["haze"][:1]})


def test_a_new_day_under_cloud_rests_on_the_readings(model, data, rasters):
    points, cloud = synthetic.points(XY[:5] + 9000), rasters["haze"][3:4] * np.nan
    result = model.with_data(data[3:4], covariates={"haze": cloud}).predict(points)
    assert np.isfinite(result["prediction"]).all()
    with pytest.raises(ValueError, match="Check its CRS and its extent"):
        model.with_data(data[3:4], covariates={"haze": cloud.assign_coords(x=cloud.x + 2e6)})


def test_one_days_layer_is_not_carried_to_the_next(model, data, clear):
    today = model.with_data(data[3:4], covariates={"haze": clear["haze"].isel(time=3, drop=True)})
    with pytest.raises(ValueError, match="haze"):
        today.with_data(data[4:5])
    tomorrow = today.with_data(data[4:5].assign_coords(haze=("station", at(clear["haze"][4], XY))))
    with pytest.raises(ValueError, match="a map needs a raster of each"):
        tomorrow.krige()


def test_one_layer_does_not_fill_the_gaps_of_other_times(data, clear):
    own = at(clear["haze"], XY)
    own[7, :20] = np.nan
    network = as_readings(data.assign_coords(haze=(data.dims, own)), covariates={"haze": clear["haze"][3]})
    assert_allclose(network.covariates["haze"], own)


@pytest.mark.parametrize("as_column", [True, False])
def test_a_snapshots_model_points_out_a_covariate_that_has_changed(data, clear, as_column):
    if as_column:
        data = data.assign_coords(haze=(data.dims, at(clear["haze"], XY)))
    model = data[3:4, :20].nscov.fit("stationary", covariates="haze" if as_column else {"haze": clear["haze"]})
    model.with_data(data[3:4, 5:20])
    with pytest.warns(ns.NscovWarning, match="'haze' has other values here than in the fit"):
        model.with_data(data[7:8, :20])


def test_a_snapshot_takes_its_own_layer_of_a_series(data, clear):
    model, points = data[3:4].nscov.fit("stationary", covariates=clear, **OPTIONS), synthetic.points(XY[:5] + 9000)
    xr.testing.assert_allclose(model.predict(points), model.predict(points, covariates={"haze": clear["haze"][3]}))


@pytest.mark.slow
def test_a_secondary_network_shares_the_classes(data, clear):
    data = data.assign_coords(land=("station", np.vectorize(WORDS.get)(at(clear["land"], XY))))
    data = data - at(clear["haze"], XY)
    first, held, sensors = data[:, :25], data[:, 25:35], data[:, 35:]
    sensors = xr.concat([sensors, held.assign_coords(x=held.x + 2000, station=np.arange(10).astype(str))], "station")
    alone, joint = (
        first.nscov.fit("stationary", covariates="land", transform=None, **options).check_monitors(held)["rmse"]
        for options in ({}, {"secondary": {"sensors": sensors}})
    )
    assert joint < 0.8 * alone


def test_a_class_unseen_in_the_fit_is_the_stations_mix(model, rasters):
    points = synthetic.points(XY[[0] * 4] + 9000, land=[10, 20, 50, 80])
    with pytest.warns(ns.NscovWarning, match="class '80', which no station had in the fit; they had '10', '20', '50'"):
        result = model.predict(points, time=DAY)["prediction"]
    shares = model.stations["land"].value_counts(normalize=True).sort_index()
    assert result[3] == pytest.approx(shares @ result[:3], abs=0.02)
    with pytest.warns(ns.NscovWarning, match="class '80', which no station had"):
        model.krige(
            resolution=50_000, time=DAY, covariates={"land": rasters["land"].clip(max=20) * 4 // 80 * 70 + 10}
        ).compute()


@pytest.mark.slow
def test_words_match_a_raster_by_its_legend(data, clear):
    words = np.vectorize(WORDS.get)(at(clear["land"], XY))
    model = data.assign_coords(land=("station", words)).nscov.fit("stationary", covariates="land")
    expected, points = model.predict(synthetic.points(XY, land=words)), synthetic.points(XY)
    flagged = clear["land"].assign_attrs(flag_values=list(WORDS), flag_meanings=" ".join(WORDS.values()))
    for raster in (flagged, clear["land"].copy(data=np.vectorize(WORDS.get)(clear["land"]))):
        xr.testing.assert_allclose(model.predict(points, covariates={"land": raster}), expected)
    assert list(data.nscov.fit("stationary", covariates={"land": flagged}).stations.sort_index()["land"]) == list(words)
    with pytest.raises(ValueError, match="give the raster a legend"):
        model.krige(covariates={"land": clear["land"]})


def test_a_raster_of_words_that_are_numbers_keeps_their_meaning(data, clear):
    words = clear["land"].copy(data=np.vectorize({10: "1", 20: "2", 50: "water"}.get)(clear["land"]))
    truth = np.vectorize({10: "1", 20: "2", 50: "water"}.get)(at(clear["land"], XY))
    own = data.assign_coords(land=("station", np.where(np.arange(60) < 30, truth, "")))
    network = as_readings(own, covariates={"land": words}, categorical="land")
    assert [network.classes["land"][int(code)] for code in network.covariates["land"]] == list(truth)


def test_monitors_with_fewer_classes_are_matched_by_label(data, clear):
    data = data.assign_coords(land=("station", np.vectorize(WORDS.get)(at(clear["land"], XY))))
    model, urban = data[:, :45].nscov.fit("stationary", covariates="land"), data[:, 45:][:, data.land[45:] == "urban"]
    assert abs(model.check_monitors(urban)["bias"]) < 0.2


@pytest.mark.slow
def test_a_fold_may_hold_the_only_gap_and_the_only_station_of_a_class(data, clear):
    land, noise = at(clear["land"], XY), at(clear["noise"], XY)
    land[0], noise[1] = 80, np.nan
    data = data.assign_coords(land=("station", land), noise=("station", noise))
    scores = data.nscov.cross_validate("stationary", covariates=["land", "noise"], folds=2, **OPTIONS)
    assert scores["prediction"].notnull().all()
    assert scores["rmse"] < 0.7
    with pytest.warns(ns.NscovWarning, match=r"'noise' is missing at 1 station \('S001'\)"):
        data.nscov.fit("stationary", covariates=["land", "noise"], **OPTIONS)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "vecchia", "method": "stationary"},
        {"mean": "constant", "method": "stationary"},
        {"covariance": ns.Matern(sill=0.09, range=120_000, nugget=0.05)},
        *(pytest.param({"method": each.name}, marks=pytest.mark.slow) for each in METHODS if "bayes" not in each.name),
    ],
    ids=str,
)
def test_every_way_to_fit_gains(data, rasters, options):
    model = data[:, :45].nscov.fit(covariates=rasters, **OPTIONS | options)
    assert model.check_monitors(data[:, 45:])["rmse"] < 0.4
    assert model.parameters["effect_land_20"] - model.parameters["effect_land_10"] == pytest.approx(2, abs=0.1)


def test_the_command_takes_each_raster_once(data, clear, tmp_path):
    kinds = np.resize(["kerb", "park", "NA"], 60)
    table = data.assign_coords(kind=("station", kinds)).drop_vars("spatial_ref").to_dataframe().reset_index()
    table.to_csv(tmp_path / "level.csv", index=False)
    clear["land"].astype("int16").rio.to_raster(tmp_path / "land.tif")
    flags = f"--data-crs {synthetic.CRS} --value level --method stationary --categorical land -q".split()
    command = ["fit", str(tmp_path / "level.csv"), *flags, "-o", str(tmp_path / "model.nc"), "--covariate", "kind"]
    missing = CliRunner().invoke(main, [*command, "--covariate", "land"])
    assert "no column 'land'" in missing.output
    result = CliRunner().invoke(main, [*command, "--covariate", f"land={tmp_path / 'land.tif'}"])
    assert result.exit_code == 0, result.output
    stations = ns.load_model(tmp_path / "model.nc").stations.sort_index()
    assert list(stations["kind"].fillna("NA")) == list(kinds)
    assert list(stations["land"].astype(int)) == list(at(clear["land"], XY))
