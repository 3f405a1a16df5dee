"""Physical limits, detection limits, and negative readings."""

import numpy as np
import pytest
import shapely
import synthetic
from numpy.testing import assert_allclose, assert_array_equal

import xr_nscov as ns
from xr_nscov.fitted.limits import beyond_limits

WHERE = synthetic.points(synthetic.places(40, seed=9))
AREAS = synthetic.polygons(shapely.box(0.1, 0.1, 0.2, 0.2), shapely.box(0.3, 0.4, 0.9, 0.8))
FIELD = synthetic.network(stations=20, times=20, seed=4)
# About a fifth of the readings are at each limit.
CLOUD = (50 + 60 * FIELD).clip(0, 100)


def summary(model):
    return " ".join(repr(model).split())


def changed(data, *values):
    """Put these readings at the first stations on the third day."""
    data = data.copy()
    data.values[2, : len(values)] = values
    return data


def held_out(seed, stations=40, times=40):
    """Return the places of a network and of 100 other stations, and a Gaussian field as all of them would read it."""
    rng, xy = np.random.default_rng(seed), synthetic.places(stations + 100, seed)
    covariance = synthetic.exponential(xy, xy) + 0.05 * np.eye(len(xy))
    values = synthetic.draw(covariance, times, rng) + 0.5 * synthetic.draw(covariance, 1, rng)
    return xy[:stations], synthetic.points(xy[stations:]), values[:, :stations], values[:, stations:]


@pytest.fixture(scope="module")
def cloud_model():
    return CLOUD.nscov.fit("stationary", limits=(0, 100))


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_no_result_lies_outside_the_limits(transform):
    lower, upper = -0.7, 0.3
    model = FIELD.clip(lower, upper).nscov.fit("stationary", limits=(lower, upper), transform=transform)
    wanted, days = {"quantiles": [0.001, 0.999], "exceed": [lower - 1e-9, upper]}, FIELD.time[:3]
    for result in [
        model.predict(WHERE, target="measurement", **wanted),
        model.predict(WHERE, period="3D", **wanted),
        model.krige(resolution=3000, time=days, **wanted).compute(),
        model.krige(resolution=80_000, time=days, support="cell", **wanted).compute(),
        model.block_average(AREAS, **wanted),
        model.block_average(AREAS, period="3D", **wanted),
    ]:
        assert lower <= result["prediction"].min(skipna=False) < result["prediction"].max() <= upper
        assert (result["quantiles"].min(skipna=False), result["quantiles"].max()) == (lower, upper)
        assert_allclose(result["exceedance"][0], 1)
        assert_allclose(result["exceedance"][1], 0)
    for features in (WHERE, AREAS):
        draws = model.simulate(features, realisations=3)["simulation"]
        assert lower <= draws.min(skipna=False) < draws.max() <= upper


@pytest.mark.parametrize(
    "options",
    [
        {"method": "adaptive"},
        {"method": "deformation"},
        {"method": "extension"},
        {"method": "point-variogram"},
        {"method": ns.MovingWindow(window=12)},
        {"method": ns.EOF(modes=2)},
        {"method": "convolution"},
        {"method": "stationary", "autoregressive": True},
        {"method": "stationary", "covariates": "east", "mean": "constant"},
        {"method": "stationary", "measurement_error": 3},
        {"covariance": ns.Matern(sill=3600, range=120_000)},
    ],
    ids=str,
)
def test_limits_hold_with_other_options(options, cloud_model):
    model = CLOUD.assign_coords(east=CLOUD.x).nscov.fit(limits=(0, 100), transform=None, **options)
    result = model.predict(WHERE.assign(east=WHERE.geometry.x), quantiles=[0.01, 0.99])
    assert (result["quantiles"].min(skipna=False), result["quantiles"].max()) == (0, 100)
    assert (
        np.corrcoef(result["prediction"].values.flat, cloud_model.predict(WHERE)["prediction"].values.flat)[0, 1] > 0.85
    )


def test_limits_hold_for_means_over_a_covariates_raster():
    def height(xy):
        return np.sin(xy[..., 0] / 2e4) + np.cos(xy[..., 1] / 3e4)

    heights, rasters = height(np.c_[FIELD.x, FIELD.y]), {"height": synthetic.raster(height)}
    data = (0.3 + 0.1 * (FIELD + heights)).clip(max=0.3).assign_coords(height=("station", heights))
    model = data.nscov.fit("stationary", covariates="height", limits=(-1, 0.3), transform="sqrt")
    wanted = {"covariates": rasters, "time": FIELD.time[:4], "quantiles": [0.999]}
    for result in (
        model.block_average(AREAS, **wanted),
        model.krige(resolution=80_000, support="cell", **wanted).compute(),
    ):
        assert result["prediction"].max() <= result["quantiles"].max() == 0.3


def test_limits_hold_for_readings_that_are_averages_over_cells():
    cells = synthetic.raster(lambda xy: (80 + 40 * np.sin(xy[..., 0] / 9e4 + xy[..., 1] / 2e5)).clip(max=100), cells=4)
    result = cells.nscov.fit(covariance=ns.Matern(sill=900, range=2e5), support="cell", limits=(0, 100)).predict(
        WHERE, quantiles=[0.99]
    )
    assert result["prediction"].max() <= result["quantiles"].max() == 100


def test_the_chance_of_saturation_is_calibrated():
    xy, others, seen, unseen = held_out(seed=1)
    model = synthetic.series((95 + 10 * seen).clip(max=100), xy).nscov.fit(
        "stationary", limits=(None, 100), transform=None
    )
    result, truth = model.predict(others, target="measurement", exceed=[100 - 1e-9]), (95 + 10 * unseen).clip(max=100)
    chance = result["exceedance"].values[0]
    for low in (0, 1 / 3, 2 / 3):
        alike = (low <= chance) & (chance <= low + 1 / 3)
        assert np.mean(truth[alike] == 100) == pytest.approx(chance[alike].mean(), abs=0.06)
    assert result["prediction"].values.mean() == pytest.approx(truth.mean(), rel=0.01)


def test_a_root_is_taken_of_the_distance_above_the_lower_limit(rain, models):
    model = (rain - 4).nscov.fit("stationary", transform="sqrt", limits=(-4, None), crs=synthetic.CRS)
    shifted, plain = model.predict(WHERE), models["sqrt"].predict(WHERE)
    assert_allclose(shifted["prediction"] + 4, plain["prediction"], rtol=2e-3, atol=1e-4)
    assert_allclose(shifted["std_error"], plain["std_error"], rtol=2e-3, atol=1e-4)


def test_limits_are_saved_and_hold_for_new_data(cloud_model, tmp_path):
    cloud_model.save(tmp_path / "model.nc")
    loaded = ns.load_model(tmp_path / "model.nc")
    assert loaded.predict(WHERE).identical(cloud_model.predict(WHERE))
    assert f"at most 100, with {int((CLOUD == 100).sum())} readings censored there" in summary(loaded)
    with pytest.warns(ns.NscovWarning, match="1 reading a little outside.*102 at 'S000' on 2001-01-03"):
        noisy = loaded.with_data(changed(CLOUD, 102)[2:3])
    assert noisy.predict(WHERE).identical(loaded.with_data(changed(CLOUD, 100)[2:3]).predict(WHERE))
    with pytest.warns(ns.NscovWarning, match="250 at 'S000'.*beyond limits"):
        loaded.with_data(changed(CLOUD, 250))


def test_a_logarithm_takes_new_readings_at_a_limit_that_it_had_not_seen():
    data = np.exp(FIELD)
    model = data.nscov.fit("stationary", transform="log", limits=(0, None))
    with pytest.warns(ns.NscovWarning, match="1 such reading as at most its lowest"):
        result = model.with_data(changed(data, 0)).predict(model.stations.loc[["S000"]], time="2001-01-03")
    assert 0 < result["prediction"] < 3 * data.min()


def test_cross_validation_keeps_within_the_limits_and_warns_once():
    with pytest.warns(ns.NscovWarning, match="2 readings a little outside") as caught:
        scores = changed(CLOUD, 103, -2).nscov.cross_validate("stationary", folds=2, limits=(0, 100), transform=None)
    assert len(caught) == 1
    assert (scores["lower"].min(), scores["upper"].max(), scores["observed"].max()) == (0, 100, 100)


def test_impossible_readings_cannot_be_kept():
    with pytest.raises(ValueError, match=r"2 readings far outside.*250 at 'S000'.*missing=\[-99.0, 250.0\]"):
        changed(CLOUD, 250, -99, 101).nscov.fit(limits=(0, 100), outliers="keep")


@pytest.mark.parametrize(
    ("readings", "limits", "noise", "impossible"),
    [
        (np.linspace(95, 100), (0, 100), [101, 104], [115, 999]),
        (np.linspace(0.5, 7), (0, None), [-0.5, -1.5, -2.5, -4], [-9.9, -99]),
        (np.linspace(2, 40), (0, 1000), [-3], [-45, 9999]),
        (np.linspace(0, 1), (0, 1), [1.02], [1.2, 45]),
        (np.linspace(0, 1), None, [-1e9, 1e9], []),
    ],
)
def test_noise_is_told_from_impossible_readings(readings, limits, noise, impossible):
    values = np.r_[readings, np.nan, noise, impossible]
    assert values[beyond_limits(values, limits)].tolist() == impossible


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"limits": 100}, TypeError, "a lower and an upper"),
        ({"limits": "01"}, TypeError, "a lower and an upper"),
        ({"limits": (0, "100")}, TypeError, "a lower and an upper"),
        ({"limits": (100, 0)}, ValueError, "must come first"),
        ({"limits": (np.nan, 1)}, ValueError, "must come first"),
        ({"limits": (0, 1)}, ValueError, "far outside"),
        ({"detection_limit": 100}, ValueError, "Every reading is at a limit or below detection"),
    ],
)
def test_bad_limits_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        CLOUD.nscov.fit(**options)


@pytest.mark.parametrize(("share", "inverse"), [(0.3, lambda y: y + 10), (0.5, lambda y: np.exp(0.8 * y))])
def test_non_detects_leave_little_bias_and_honest_intervals(share, inverse):
    biases, inside = [], []
    for seed in range(3):
        xy, others, seen, unseen = held_out(seed)
        limit, truth = np.quantile(inverse(seen), share), inverse(unseen)
        data = synthetic.series(np.maximum(inverse(seen), limit), xy)
        censored, substituted = (
            data.nscov.fit("stationary", **options).predict(others, target="measurement", quantiles=[0.05, 0.95])
            for options in ({"detection_limit": limit}, {"transform": None})
        )
        biases.append([np.mean(each["prediction"].values - truth) for each in (censored, substituted)])
        low, high = censored["quantiles"].values
        inside.append(np.mean((low <= truth) & (truth <= high)))
    censored, substituted = np.mean(biases, axis=0)
    assert abs(censored) < substituted / 4
    assert 0.85 < min(inside) <= max(inside) < 0.95


def test_what_is_written_for_a_non_detect_does_not_matter(tmp_path):
    data, options = np.exp(FIELD), {"method": "stationary", "transform": "log"}
    model = data.nscov.fit(detection_limit=0.5, **options)
    zeros = data.where(~(data <= 0.5), 0).assign_coords(lod=("station", np.full(20, 0.5)))
    assert_allclose(
        zeros.nscov.fit(detection_limit="lod", **options).predict(WHERE)["prediction"],
        model.predict(WHERE)["prediction"],
    )
    assert f"{int((data <= 0.5).sum())} readings" in summary(model)

    model.save(tmp_path / "model.nc")
    later = ns.load_model(tmp_path / "model.nc").with_data(zeros[5:15]).predict(WHERE)["prediction"]
    assert_allclose(later, model.predict(WHERE)["prediction"][5:15], rtol=0.15)
    assert later.min() < 0.4


def test_a_station_that_never_detects_anything_is_kept():
    data = np.exp(FIELD)
    data[:, 0] = 0.5
    model = data.nscov.fit("stationary", detection_limit=0.5, transform="log")
    assert model.predict(model.stations.loc[["S000"]])["prediction"].mean() < 0.5


def test_non_detects_are_scored_as_they_would_be_reported():
    xy, others, seen, unseen = held_out(seed=1)
    model = synthetic.series(10 + seen, xy).nscov.fit("stationary", detection_limit=10, transform=None)
    monitors = synthetic.series(10 + unseen, shapely.get_coordinates(others.geometry))[3:]
    scores = model.check_monitors(monitors, detection_limit=10)
    assert abs(scores["bias"]) < 0.05
    assert scores["lower"].min() == 10

    levels = (np.arange(2000) + 0.5) / 2000
    reported = model.predict(others, target="measurement", quantiles=levels)["quantiles"][:, 3:].clip(min=10)
    assert_allclose(scores["prediction"], reported.mean("level"), atol=0.002)
    assert_allclose(scores["std_error"], reported.std("level"), atol=0.04)

    # A file gives the limit for the non-detects alone.
    marked = monitors.clip(min=10).assign_coords(detection_limit=(monitors.dims, np.where(monitors <= 10, 10, np.nan)))
    assert_allclose(model.check_monitors(marked)["reading_crps"], scores["reading_crps"])


@pytest.mark.parametrize("transform", ["auto", "sqrt", "log"])
def test_small_negatives_beside_a_pile_of_zeros_are_zero(rain, transform):
    rain, options = (10 * rain[:15, :15]).round(1), {"method": "stationary", "transform": transform}
    with pytest.warns(ns.NscovWarning, match="2 small negative readings as zero.*-0.3 at 'S001' on 2001-01-03"):
        model = changed(rain, -0.1, -0.3).nscov.fit(**options)
    assert model.predict(WHERE).identical(changed(rain, 0, 0).nscov.fit(**options).predict(WHERE))
    with pytest.warns(ns.NscovWarning, match="1 small negative reading as zero"):
        day = model.with_data(changed(rain + 1, -0.2)[2:3])
    assert day.predict(WHERE).identical(model.with_data(changed(rain + 1, 0)[2:3]).predict(WHERE))


def test_no_transform_keeps_negatives_and_a_large_one_is_named(rain):
    assert changed(rain, -0.1).nscov.fit("stationary", transform=None).predict(WHERE)["prediction"].min() < 0
    with pytest.warns(ns.NscovWarning, match="pile up at zero, but.*-3 at 'S000'"):
        changed(rain, -3).nscov.fit("stationary")


@pytest.mark.parametrize(
    "temperature",
    [
        (FIELD - FIELD.quantile(0.01).item()) * 8,
        (1.6 + FIELD).round().clip(min=-1) + 0.0,
        (4 * np.exp(FIELD / 2) - 2).round(),
    ],
    ids=["rare frost", "whole degrees", "skewed whole degrees"],
)
def test_frost_is_not_noise(temperature):
    assert 0 < (temperature < 0).mean() < 0.06
    model = temperature.nscov.fit("stationary")
    assert model.predict(model.stations)["prediction"].min() < 0


def test_the_summary_offers_limits_where_negatives_rule_out_a_transform():
    data = synthetic.network(seed=5)
    pm25 = (6 * np.exp(0.8 * data) - 1.5).round(1)
    assert "if the quantity cannot be negative, pass limits=(0, None)" in summary(pm25.nscov.fit("stationary"))
    assert "limits=" not in summary((data + 2).nscov.fit("stationary"))
    with pytest.warns(ns.NscovWarning, match=f"{int((pm25 < 0).sum())} readings a little outside"):
        model = pm25.nscov.fit("stationary", limits=(0, None))
    assert "transform log" in summary(model)
    assert_array_equal(model.predict(WHERE, quantiles=[1e-6])["quantiles"].min(), 0)
