import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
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
    reasons = data.nscov.cross_validate("stationary")["suspect_reason"].to_series()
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
