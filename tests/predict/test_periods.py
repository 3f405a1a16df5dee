import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, sqrtm

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.ar1 import GapSmoother
from xr_nscov.kriging.field import FieldKriging, LatentField

XY, FITTED = synthetic.places(150, seed=2), 50
HELD = synthetic.points(XY[FITTED:])


def persistent(coefficients, times=360, seed=0):
    """A mean field, and anomalies that follow an autoregression at each place."""
    rng, covariance = np.random.default_rng(seed), synthetic.exponential(XY, XY) + 0.05 * np.eye(len(XY))
    values = synthetic.draw(covariance, times, rng)
    for time in range(1, times):
        values[time] = coefficients * values[time - 1] + np.sqrt(1 - coefficients**2) * values[time]
    return synthetic.series(values + 0.3 * synthetic.draw(covariance, 1, rng), XY)


@pytest.fixture(scope="module")
def truth():
    return persistent(0.7)


@pytest.fixture(scope="module")
def daily(truth):
    return truth[:, :FITTED].nscov.fit("stationary", crs=synthetic.CRS)


def standardised_size(result, truth):
    return float(np.sqrt(np.mean(((result["prediction"].values - truth) / result["std_error"].values) ** 2)))


@pytest.mark.parametrize("period", ["W", "MS", "all"])
def test_period_means_have_honest_errors(truth, daily, period):
    held = truth[:, FITTED:]
    expected = held.mean("time") if period == "all" else held.resample(time=period).mean()
    result = daily.predict(HELD, period=period, target="measurement")
    assert result["prediction"].shape == expected.shape
    assert standardised_size(result, expected.values) == pytest.approx(1, abs=0.2 if period == "all" else 0.1)


@pytest.mark.parametrize(("transform", "inverse"), [("log", np.exp), ("sqrt", lambda y: y.clip(min=0) ** 2)])
def test_transformed_period_means_are_of_the_data(truth, transform, inverse):
    data = inverse(0.6 * truth[:180])
    model = data[:, :FITTED].nscov.fit("stationary", transform=transform)
    monthly = model.predict(HELD, period="MS", target="measurement", quantiles=[0.05, 0.95])
    daily = model.predict(HELD, target="measurement")["prediction"]
    assert_allclose(monthly["prediction"], daily.resample(time="MS").mean(), rtol=1e-4)
    expected = data[:, FITTED:].resample(time="MS").mean().values
    assert 0.85 < np.mean((monthly["quantiles"][0] <= expected) & (expected <= monthly["quantiles"][1])) < 0.96


def test_a_period_of_one_time_is_that_time(each_model):
    where, bounds = HELD[:3], ["time_start", "time_end"]
    daily = each_model.predict(where, period="D").drop_vars(bounds)
    xr.testing.assert_allclose(daily, each_model.predict(where), atol=1e-9)
    areas = where.buffer(30_000)
    daily = each_model.block_average(areas, period="D").drop_vars(bounds)
    xr.testing.assert_allclose(daily, each_model.block_average(areas), rtol=1e-4)


def test_polygon_means_over_months_have_honest_errors(truth, daily):
    # A cluster of tiny squares round held-out places has a known mean, but for their noise.
    groups = np.array_split(np.argsort(XY[FITTED:, 0]), 20)
    clusters = HELD[:20].set_geometry(
        [shapely.multipolygons(HELD.geometry[each].buffer(1, cap_style="square").values) for each in groups]
    )
    expected = np.column_stack([truth[:, FITTED + each].mean("station").resample(time="MS").mean() for each in groups])
    table = clusters.nscov.block_average(daily, period="MS")
    assert list(table["time"][:12]) == list(pd.date_range("2001-01", periods=12, freq="MS"))
    assert standardised_size(table, expected.T.ravel()) == pytest.approx(1.05, abs=0.15)


def test_rasters_of_period_means_match_points_whatever_the_chunks(daily):
    arguments = {"time": slice("2001-02-10", "2001-05-05"), "period": "MS"}
    maps = daily.krige(resolution=3000, chunks={"time": 3, "y": 100, "x": 200}, **arguments).compute()
    exact = daily.predict(synthetic.cell_points(maps.isel(x=slice(None, None, 5))), **arguments)
    for name in exact:
        assert (abs(maps[name][..., ::5].values.reshape(4, -1) - exact[name]) <= 1e-3 * exact["std_error"]).all()
    assert daily.krige(period="all")["prediction"].dims == ("y", "x")


def test_persistence_that_varies_over_space_is_found():
    east = (XY[:, 0] - synthetic.ORIGIN[0]) / synthetic.SIDE
    model = persistent(0.1 + 0.7 * east)[:, :FITTED].nscov.fit("stationary", crs=synthetic.CRS)
    found = model._fitted.process.lag_one(Sites.at(XY[FITTED:]))
    assert np.sqrt(np.mean((found - 0.1 - 0.7 * east[FITTED:]) ** 2)) < 0.06


def test_neighbouring_times_lower_the_error_in_gaps(truth, tmp_path):
    known = truth[:120, :FITTED]
    gaps = np.random.default_rng(0).random(known.shape) < 0.2
    gaps[40:42] = True
    results = {}
    for autoregressive in (False, True):
        known.where(~gaps).nscov.fit("stationary", autoregressive=autoregressive).save(tmp_path / "model.nc")
        model = ns.load_model(tmp_path / "model.nc").with_data(known.where(~gaps))
        results[autoregressive] = model.predict(synthetic.points(XY[:FITTED]), target="measurement").where(gaps)
    plain, informed = (float(((results[each]["prediction"] - known.values) ** 2).mean()) for each in (False, True))
    assert informed < 0.65 * plain
    scores = (results[True]["prediction"] - known.values) / results[True]["std_error"]
    # The interval is for a new instrument, and so is a little wide for the one that the gaps are in.
    assert 0.75 < float(scores.std()) < 1.05


def test_filled_gaps_match_a_dense_space_time_solve():
    rng, xy, clock = np.random.default_rng(0), XY[:7], np.array([0, 1, 2, 4.5, 5.5])
    coefficients, scales = rng.uniform(0.2, 0.9, 7), rng.uniform(0.5, 2, 5)
    values = synthetic.with_gaps(rng.standard_normal((5, 7)), np.array([[0.3], [0], [1], [0.7], [0.3]]), rng)
    smoother = GapSmoother(coefficients, clock)
    field = LatentField(ns.Matern(sill=1, range=120_000), Sites.at(xy), np.full(7, 0.1), values, scales, 0, smoother)

    matrix = synthetic.exponential(xy, xy) + 0.1 * np.eye(7)
    colour = block_diag(*(np.sqrt(scale) * sqrtm(matrix).real for scale in scales))
    joint = colour @ np.block([[np.diag(coefficients ** abs(t - u)) for u in clock] for t in clock]) @ colour
    cross = synthetic.exponential(XY[7:10], xy)
    weights = block_diag(*[cross @ np.linalg.inv(matrix)] * 5)
    mean, covariance = synthetic.dense_kriging(joint, weights @ joint, weights @ joint @ weights.T, values.ravel())
    unexplained = np.outer(scales, 1 - np.diag(cross @ np.linalg.solve(matrix, cross.T)))

    kriging = FieldKriging(field, np.array([4, 2, 0, 1, 3]))
    related = kriging.solver.right_hand_side(Sites.at(XY[7:10]))
    assert_allclose(kriging.mean(related), mean.reshape(5, 3)[[4, 2, 0, 1, 3]])
    assert_allclose(kriging.variance(related), (covariance.diagonal().reshape(5, 3) + unexplained)[[4, 2, 0, 1, 3]])


def test_simulations_carry_the_error_of_filled_gaps(truth):
    data = truth[:30, :20].copy()
    data[10:20, :15] = np.nan
    model, where = data.nscov.fit("stationary", autoregressive=True), synthetic.points(XY[:5])
    kriged, draws = model.predict(where), model.simulate(where, realisations=60)["simulation"]
    assert float(((draws - kriged["prediction"]) / kriged["std_error"])[:, 10:20].std()) == pytest.approx(1, abs=0.08)


def test_impossible_requests_are_explained(truth, daily):
    with pytest.raises(ValueError, match="'MS'"):
        daily.predict(HELD, period="monthly")
    with pytest.raises(ValueError, match="mean='auto'"):
        truth.nscov.fit(autoregressive=True, mean="constant")


def test_a_lasting_error_does_not_average_away_without_station_levels():
    rng = np.random.default_rng(0)
    values = 1.5 * rng.standard_normal(len(XY)) + synthetic.draw(synthetic.exponential(XY, XY), 30, rng)
    model = synthetic.series(values[:, :FITTED], XY[:FITTED]).nscov.fit("stationary", mean="constant")
    result = model.predict(HELD, period="all", target="measurement")
    assert standardised_size(result, values[:, FITTED:].mean(axis=0)) == pytest.approx(1, abs=0.25)


def test_one_fitted_time_gives_no_period_means(data):
    with pytest.raises(ValueError, match="one time"):
        data[:1].dropna("station").nscov.fit(covariance=ns.Matern(sill=1, range=1e5)).predict(HELD, period="all")
