"""``mean="spline"``, on stations whose levels drift over the years."""

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

XY, YEARS = synthetic.places(50), np.arange(144)[:, None] / 12
EAST = (XY[:, 0] - synthetic.ORIGIN[0]) / synthetic.SIDE
MEAN = 2 * np.cos(2 * np.pi * YEARS) + (1 + 2 * EAST) * np.sin(YEARS / 2) + 0.3 * EAST * YEARS
FIELD = MEAN + synthetic.draw(0.5 * synthetic.exponential(XY, XY), 144, np.random.default_rng(0))
READINGS = FIELD[:, :20] + np.random.default_rng(1).normal(0, 0.1, (144, 20))
DATA = synthetic.series(synthetic.with_gaps(READINGS, 0.1, np.random.default_rng(2)), XY[:20], freq="MS")
NEW, FIXED = synthetic.points(XY[20:]), ns.Matern(sill=0.5, range=120_000, nugget=0.01)


@pytest.fixture(scope="module")
def model():
    return DATA.nscov.fit("stationary", mean="spline", crs=synthetic.CRS)


def coverage(result, truth):
    return float(np.mean(abs(result["prediction"] - truth) < 1.645 * result["std_error"]))


def test_the_mean_follows_each_stations_trend_and_leaves_the_covariance_alone(model):
    mean = model.parameters["mean"].sel(station=DATA.station)
    assert np.sqrt(np.mean((mean - MEAN[:, :20]) ** 2)) < 0.25
    assert model.covariance(NEW[:1]).item() == pytest.approx(0.5, rel=0.2)
    assert "B-splines in time" in repr(model)


def test_intervals_hold_at_new_places(model):
    assert 0.85 < coverage(model.predict(NEW), FIELD[:, 20:]) < 0.95


def test_a_station_that_ran_for_half_of_the_record_follows_its_neighbours_in_the_rest():
    data = DATA.copy()
    data[:72, :3] = data[72:, 3:6] = np.nan
    mean = data.nscov.fit("stationary", mean="spline").parameters["mean"].sel(station=DATA.station)
    assert np.sqrt(np.mean((mean - MEAN[:, :20])[:, :6] ** 2)) < 0.3


def test_a_saved_model_takes_other_readings_within_its_span_only(model, tmp_path):
    model.save(tmp_path / "model.nc")
    again, some = ns.load_model(tmp_path / "model.nc"), {"time": slice("2011", "2012")}
    xr.testing.assert_identical(again.predict(NEW), model.predict(NEW))
    assert_allclose(
        again.with_data(DATA.sel(some)).predict(NEW)["prediction"], model.predict(NEW, **some)["prediction"]
    )
    with pytest.raises(ValueError, match=r"years 2001\.00 to 2012\.92.* 12 times outside"):
        again.with_data(DATA.assign_coords(time=DATA.indexes["time"].shift(12, "MS")))


@pytest.mark.parametrize(
    "times",
    [
        pd.Index(np.arange(144.0)),
        pd.date_range("2001-03-25", periods=144, freq="10min", tz="Europe/Berlin"),
        xr.date_range("2001", periods=144, calendar="360_day", use_cftime=True),
    ],
    ids=["numbers", "minutes", "360 days"],
)
def test_any_times_will_do(times):
    data = (DATA - 2 * np.cos(2 * np.pi * YEARS)).assign_coords(time=times)
    model = data.nscov.fit(covariance=FIXED, mean="spline")
    mean = model.parameters["mean"].sel(station=DATA.station)
    assert np.sqrt(np.mean((mean - MEAN[:, :20] + 2 * np.cos(2 * np.pi * YEARS)) ** 2)) < 0.25
    assert_allclose(model.with_data(data[50:53]).parameters["mean"], model.parameters["mean"][50:53])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("adaptive", "deformation", "extension", "point-variogram", "convolution")]
    + [{"method": method} for method in (ns.MovingWindow(window=12), ns.EOF(modes=2))]
    + [{"solver": "vecchia"}, {"autoregressive": True}],
    ids=str,
)
def test_it_works_with_the_methods(options):
    assert 0.85 < coverage(DATA.nscov.fit(mean="spline", **options).predict(NEW), FIELD[:, 20:]) < 0.95


@pytest.mark.slow
def test_long_gaps_are_filled_within_their_errors():
    covered = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        waves, slopes = synthetic.draw(synthetic.exponential(XY, XY, 300_000), 2, rng)
        truth = FIELD + waves * np.sin(YEARS / 2) + 0.15 * slopes * YEARS + rng.normal(0, 0.1, FIELD.shape)
        data = synthetic.series(truth[:, :30].copy(), XY[:30], freq="MS")
        data[:60, :6] = data[70:, 6:12] = np.nan
        filled = data.nscov.fit("stationary", mean="spline").fill_gaps().sel(station=data.station)
        inside = abs(filled["prediction"] - truth[:, :30]) < 1.645 * filled["std_error"]
        covered.append(inside.values[data.isnull()].mean())
    assert 0.85 < np.mean(covered) < 0.95


@pytest.mark.slow
def test_it_works_with_a_secondary_network():
    noise = np.random.default_rng(3).normal(0, 0.2, (144, 25))
    sensors = {"secondary": {"sensors": synthetic.series(2 * FIELD[:, 15:40] + noise, XY[15:40], freq="MS")}}
    model = DATA.nscov.fit("stationary", mean="spline", **sensors)
    assert 0.85 < coverage(model.predict(NEW[20:]), FIELD[:, 40:]) < 0.95
    filled = model.fill_gaps().sel(station=DATA.station)
    inside = abs(filled["prediction"] - READINGS) < 1.645 * filled["std_error"]
    assert 0.85 < inside.values[DATA.isnull()].mean() < 0.95
    assert_allclose(
        model.with_data(DATA, **sensors).predict(NEW)["prediction"], model.predict(NEW)["prediction"], atol=1e-6
    )


def test_a_short_record_is_refused():
    with pytest.raises(ValueError, match="mean='spline' needs 8 readings"):
        DATA[:5].nscov.fit(mean="spline")
