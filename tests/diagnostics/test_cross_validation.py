import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.diagnostics import cross_validation
from xr_nscov.diagnostics.cross_validation import make_folds


@pytest.fixture(scope="module")
def result(data):
    return data.nscov.cross_validate("stationary", crs=synthetic.CRS)


def test_a_fold_is_predicted_by_a_model_that_never_saw_it(data, result):
    held = (result["fold"] == 2).values
    model = data[:, ~held].nscov.fit("stationary", crs=synthetic.CRS)
    points = synthetic.points(np.c_[data.x, data.y][held])
    expected = model.predict(points, target="measurement", quantiles=[0.05])
    for name, values in {
        "prediction": expected["prediction"],
        "std_error": expected["std_error"],
        "lower": expected["quantiles"][0],
    }.items():
        assert_allclose(result[name][:, held], values)
    crps = synthetic.held_out_crps(model, points, data.values[:, held])
    assert result["reading_crps"][:, held].mean() == pytest.approx(crps)


def test_scores_are_those_of_the_held_out_errors(data, result):
    error = result["prediction"].values - data.values
    assert result["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))
    assert_allclose(result["bias_by_station"], np.nanmean(error, axis=0))
    assert_allclose(result["rmse_by_time"], np.sqrt(np.nanmean(error**2, axis=1)))
    assert result["crps_by_season"].sel(season="DJF") == pytest.approx(result["crps"])
    assert result["coverage"] == pytest.approx(0.9, abs=0.04)
    assert result["standardised_rmse"] == pytest.approx(1, abs=0.12)
    assert result["skill"] > 0.2
    assert not result["suspect"].any()


@pytest.mark.filterwarnings("ignore:The fit is nearly all nugget")
@pytest.mark.parametrize("by", ["station", "block"])
def test_there_is_no_skill_in_pure_noise(by):
    scores = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        noise = synthetic.series(rng.standard_normal((30, 50)) + rng.standard_normal(50), synthetic.places(50, seed))
        result = noise.nscov.cross_validate(by=by, folds=3)
        scores.append([result["skill"], result["rmse"] / noise.std(), result["coverage"]])
    skill, error_over_spread, coverage = np.mean(scores, axis=0)
    # The plain mean that skill is measured against is itself off by 1/33 of the noise.
    assert skill < 0.03
    assert error_over_spread > 0.99
    assert coverage == pytest.approx(0.9, abs=0.03)


def test_faulty_stations_are_flagged():
    data = synthetic.network(stations=70, times=60, seed=5)
    data[:, 3] += 5
    data[:, 8] += 3 * np.random.default_rng(0).standard_normal(60)
    with pytest.warns(ns.NscovWarning, match="Set aside .*'S003'"):
        screened = data.nscov.cross_validate("stationary")
    for result in (screened, data.nscov.cross_validate("stationary", outliers="keep")):
        reasons = result["suspect_reason"].to_series()
        assert reasons[reasons != ""].to_dict() == {"S003": "reads high", "S008": "erratic"}


def test_blocks_are_compact_and_twins_stay_together():
    xy = np.tile(synthetic.places(100), (2, 1))
    distances = {}
    for by in ("station", "block"):
        folds = make_folds(xy, 5, by, seed=0)
        assert list(np.bincount(folds)) == [40] * 5
        assert (folds[:100] == folds[100:]).all()
        distances[by] = np.mean([cdist(xy[folds == fold], xy[folds != fold]).min(axis=1).mean() for fold in range(5)])
    assert distances["block"] > 2 * distances["station"]


def test_given_folds_and_a_snapshot(data):
    halves = (data.x > data.x.median()).reset_coords(drop=True)
    result = (
        data[0].drop_vars("time").fillna(0).nscov.cross_validate(folds=halves, covariance=ns.Matern(sill=1, range=1e5))
    )
    assert result["prediction"].dims == ("station",)
    assert (result["fold"] == halves).all()


def test_compare_ranks_methods_on_the_same_folds(data, result):
    table = data.nscov.compare([ns.Adaptive(flexibility=50), "stationary"], crs=synthetic.CRS)
    assert list(table["method"]) == ["stationary", "Adaptive(flexibility=50)"]
    xr.testing.assert_allclose(table["crps"][0].drop_vars("method"), result["crps"])
    assert table["crps_behind"][1] > table["crps_behind_std_error"][1] > table["crps_behind"][0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"folds": 31}, "30 places"), ({"folds": 1}, "from 2 up"), ({"by": "time"}, "'block'"), ({"level": 90}, "0.9")],
)
def test_impossible_designs_are_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        data.nscov.cross_validate(**arguments)


def test_seasons_follow_the_local_calendar(data):
    times = pd.date_range("2001-02-20", periods=data.sizes["time"], tz="Asia/Tokyo")
    fixed = ns.Matern(sill=1, range=120_000, nugget=0.05)
    result = data.assign_coords(time=times).nscov.cross_validate(covariance=fixed, mean="constant", folds=2)
    february = (result["prediction"] - result["observed"])[:9]
    assert float(result["bias_by_season"].sel(season="DJF")) == pytest.approx(float(february.mean()))


QUICK = {"folds": 3, "transform": None, "crs": synthetic.CRS}


@pytest.fixture(scope="module")
def spoiled():
    """One station in another unit, and two spikes at another."""
    data = synthetic.network(gaps=0)
    data[:, 4] = 30 * data[:, 4] + 100
    data[[5, 20], 9] = [60, -99.5]
    return data


@pytest.fixture(scope="module")
def screened(spoiled):
    with pytest.warns(ns.NscovWarning, match="Set aside 42 of .* left out of the scores") as raised:
        result = spoiled.nscov.cross_validate("stationary", **QUICK)
    assert len(raised) == 1
    return result


def test_every_reading_is_predicted_but_only_sound_ones_are_scored(spoiled, screened):
    sound = np.ones(spoiled.shape, dtype=bool)
    sound[:, 4] = sound[[5, 20], 9] = False
    assert_allclose(screened["observed"], spoiled)
    assert_allclose(screened["weight"], sound)
    assert ((screened["reason"] == "") == sound).all()
    assert all(
        screened[name].notnull().all() for name in ("prediction", "standardised_error", "reading_crps", "inside")
    )
    error = np.ma.array(screened["prediction"].values - spoiled.values, mask=~sound)
    assert screened["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert_allclose(screened["bias_by_station"], error.mean(axis=0).filled(np.nan))
    assert_allclose(screened["bias_by_time"], error.mean(axis=1))
    assert screened["crps_by_season"].item() == pytest.approx(screened["reading_crps"].values[sound].mean())
    assert screened["coverage"] == pytest.approx(screened["inside"].values[sound].mean())
    assert screened["rmse_all_readings"] == pytest.approx(np.sqrt(np.mean(error.data**2)))
    assert "leave out 42 of 1,200 readings" in screened.attrs["screening"]
    assert list(np.flatnonzero(screened["suspect"])) == [4, 9]


@pytest.mark.filterwarnings("ignore:Set aside")
def test_no_held_out_reading_reaches_its_folds_screening_or_fit(spoiled, screened, monkeypatch):
    held, fits, fit_network = (screened["fold"] == screened["fold"][4]).values, [], cross_validation.fit_network
    monkeypatch.setattr(cross_validation, "fit_network", lambda *a, **k: fits.append(fit_network(*a, **k)) or fits[-1])
    # These would vouch for the spikes, if the fold's screening could see them.
    changed = spoiled.where(xr.DataArray(~held, dims="station"), spoiled.values + 3 * spoiled.values[:, [9]] + 7)
    result = changed.nscov.cross_validate("stationary", **QUICK)
    assert not held[9]
    assert (result["reason"] != screened["reason"])[:, ~held].any()
    for name in ("prediction", "std_error"):
        np.testing.assert_array_equal(result[name][:, held], screened[name][:, held])
    alone = spoiled[:, ~held].nscov.fit("stationary", transform=None, crs=synthetic.CRS)
    (own,) = (each for each in fits if "S004" not in each.readings.stations)
    np.testing.assert_array_equal(own.screening.reasons, alone._fitted.screening.reasons)


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_stuck_sensor_is_suspect_though_its_errors_are_ordinary():
    data = synthetic.network(times=60, gaps=0)
    data[20:50, 7] = data[20:50, 7].mean()
    assert not data.nscov.cross_validate("stationary", outliers="keep", **QUICK)["suspect"].any()
    reasons = data.nscov.cross_validate("stationary", **QUICK)["suspect_reason"].to_series()
    assert reasons[reasons != ""].to_dict() == {"S007": "stuck"}


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_code_does_not_enter_its_instruments_known_error():
    data, options = np.exp(synthetic.network(gaps=0) / 2), QUICK | {"transform": "log", "measurement_error": 0.1}
    coded, blank = data.copy(), data.copy()
    coded[3:6, 2], blank[3:6, 2] = -6999.5, np.nan
    found, expected = (each.nscov.cross_validate("stationary", **options) for each in (coded, blank))
    assert_allclose(found["std_error"], expected["std_error"], rtol=1e-4)
    assert found["crps_all_readings"] > 10 * found["crps"]


@pytest.mark.filterwarnings("ignore:The fit is nearly all nugget")
def test_keeping_outliers_scores_every_reading(spoiled):
    result = spoiled.nscov.cross_validate("stationary", outliers="keep", **QUICK)
    assert result["rmse"] == pytest.approx(np.sqrt(np.mean((result["prediction"].values - spoiled.values) ** 2)))
    assert not {"weight", "reason", "rmse_all_readings"} & set(result)
    assert result.attrs == {"level": 0.9}


def test_compare_warns_once_and_differences_sound_readings(spoiled, screened):
    with pytest.warns(ns.NscovWarning, match="Set aside") as raised:
        table = spoiled.nscov.compare(["stationary", ns.Adaptive(flexibility=50)], **QUICK)
    assert len(raised) == 1
    with pytest.warns(ns.NscovWarning, match="Set aside"):
        other = spoiled.nscov.cross_validate(ns.Adaptive(flexibility=50), **QUICK)
    gaps = (other["reading_crps"] - screened["reading_crps"]).where(screened["reason"] == "").drop_isel(station=4)
    assert table["crps_behind"][1] == pytest.approx(abs(float(gaps.mean())))
    assert table["crps_behind_std_error"][1] == pytest.approx(gaps.sum("time").values.std(ddof=1) * 29**0.5 / 1158)
    assert table["rmse_all_readings"].loc["stationary"] == screened["rmse_all_readings"]


def test_monitors_are_scored_as_given(spoiled):
    model = spoiled[:, 10:].nscov.fit("stationary", transform=None)
    result = model.check_monitors(spoiled[:, :10])
    assert result["rmse"] == pytest.approx(
        np.sqrt(np.mean((result["prediction"].values - spoiled.values[:, :10]) ** 2))
    )


def test_a_screened_result_can_be_written(screened, tmp_path):
    back = xr.load_dataset(screened.nscov.to_netcdf(tmp_path / "result.nc"))
    assert (back["reason"].values == screened["reason"].values).all()
