"""Screening on plain arrays, against faults and real extremes whose places are known."""

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from xr_nscov.estimation.screening import Reason, _quantile, screen

FIELDS = {
    "gaussian": lambda z: 15 + 3 * z,
    "lognormal": lambda z: 10 * np.exp(0.6 * z),
    "mostly zero": lambda z: 4 * np.maximum(z - 0.3, 0) ** 2,
}


def simulated(kind="gaussian", stations=50, times=120, seed=0):
    """A persistent field with a regional signal, lasting differences and gaps; odd seeds cluster half the stations."""
    rng, xy = np.random.default_rng(seed), synthetic.places(stations, seed)
    if seed % 2:
        xy[: stations // 2] = xy[0] + 20_000 * rng.standard_normal((stations // 2, 2))
    covariance = 0.6 + 0.4 * synthetic.exponential(xy, xy, 300_000) + 0.02 * np.eye(stations)
    z = synthetic.draw(covariance, times, rng)
    for time in range(1, times):
        z[time] = 0.6 * z[time - 1] + 0.8 * z[time]
    z += 0.4 * synthetic.draw(covariance - 0.6, 1, rng)
    return synthetic.with_gaps(FIELDS[kind](z), 0.05, rng), xy


def reasons_for(values, xy, *covariates):
    return screen(values, xy, np.reshape(covariates, (len(covariates), len(xy))).T)


def nearest(xy, place):
    return cdist([place], xy)[0].argsort()


def central(xy):
    return nearest(xy, xy.mean(axis=0))


def spikes(values, xy, rng):
    values[rng.random(values.shape) < 0.005] += 10 * np.nanstd(values)


def missing_code(values, xy, rng):
    values[rng.random(values.shape) < 0.01] = -99.5


def stuck(values, xy, rng):
    values[30:80, 3] = np.nanmean(values[:, 3]).round(1)


def stuck_at_zero(values, xy, rng):
    values[20:60, [3, 40]] = 0


def failed(values, xy, rng):
    values[60:, 3] = rng.normal(3000, 150, 60)


def slipped_decimal(values, xy, rng):
    values[40:64, 3] *= 10


def wrong_unit(values, xy, rng):
    values[:, [3, 40, 45]] /= 1000


def bad_twins(values, xy, rng):
    """Two stations side by side, which agree with each other."""
    values[:, nearest(xy, xy[40])[:2]] *= 0.1


def two_codes(values, xy, rng):
    values[rng.random(values.shape) < 0.02] = 9998
    values[rng.random(values.shape) < 0.28] = 9999


def failed_twins(values, xy, rng):
    values[50:58, nearest(xy, xy[40])[:2]] = rng.normal(3000, 100, (8, 2))


def dropouts(values, xy, rng):
    values[rng.random(values.shape) < 0.02] = 0


def noise(values, xy, rng):
    values[:, 3] = rng.permutation(values[:, 3])


@pytest.mark.parametrize("kind", ["gaussian", "lognormal"])
@pytest.mark.parametrize(
    "fault",
    [
        spikes,
        missing_code,
        two_codes,
        dropouts,
        stuck,
        stuck_at_zero,
        failed,
        failed_twins,
        slipped_decimal,
        wrong_unit,
        bad_twins,
        noise,
    ],
)
def test_faults_are_found_and_little_else(kind, fault):
    for seed in range(3):
        clean, xy = simulated(kind, seed=seed)
        values = clean.copy()
        fault(values, xy, np.random.default_rng(seed))
        spoiled, found = np.isfinite(values) & (values != clean), reasons_for(values, xy) > 0
        assert found[spoiled].mean() >= 0.9
        assert (found & ~spoiled).sum() <= 10
        assert not found[np.isnan(values)].any()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (spikes, Reason.SPIKE),
        (missing_code, Reason.MISSING_CODE),
        (stuck, Reason.STUCK),
        (slipped_decimal, Reason.RUN),
        (wrong_unit, Reason.WRONG_SCALE),
        (noise, Reason.UNRELATED),
    ],
)
def test_the_reason_fits_the_fault(fault, reason):
    values, xy = simulated()
    fault(values, xy, np.random.default_rng(0))
    reasons = reasons_for(values, xy)
    assert np.bincount(reasons[reasons > 0]).argmax() == reason


def test_a_drift_is_caught_once_it_matters_and_the_record_before_it_stays():
    values, xy = simulated()
    values[60:, 3] += np.linspace(0, 15, 60)
    found = reasons_for(values, xy)[:, 3] > 0
    assert found[85:][np.isfinite(values[85:, 3])].all()
    assert not found[:58].any()


def test_a_station_in_fahrenheit_among_celsius():
    values, xy = simulated()
    values[:, 3] = 1.8 * values[:, 3] + 32
    assert_array_equal(reasons_for(values, xy) > 0, np.isfinite(values) & (np.arange(50) == 3))


def test_a_station_with_the_coordinates_of_a_far_one():
    rng, xy = np.random.default_rng(0), synthetic.places(80)
    values = 15 + synthetic.draw(synthetic.matern(cdist(xy, xy) / 70_000, 1.5) + 0.01 * np.eye(80), 200, rng)
    west, east = xy[:, 0].argsort()[[5, -6]]
    xy[west] = xy[east] + 5_000
    assert list(np.flatnonzero((reasons_for(values, xy) == Reason.UNRELATED).any(axis=0))) == [west]


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.parametrize("stations", [6, 40])
@pytest.mark.parametrize("start", [0, 12, 60])
def test_a_sensor_that_is_failed_for_most_of_its_record(kind, stations, start):
    values, xy = simulated(kind, stations)
    values[start:, 3] = np.random.default_rng(0).normal(3000, 100, 120 - start)
    assert_array_equal(reasons_for(values, xy) > 0, values > 2000)


def test_a_wrong_unit_among_few_stations():
    values, xy = simulated("lognormal", stations=6)
    values[:, 3] /= 1000
    assert_array_equal(reasons_for(values, xy) > 0, np.isfinite(values) & (np.arange(6) == 3))


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_negative_code_in_a_small_snapshot(seed):
    values, xy = simulated("lognormal", 20, 1, seed)
    values[0, 3] = -99.5
    assert list(np.flatnonzero(reasons_for(values, xy))) == [3]


def test_the_floor_of_transformed_rain_is_no_code():
    values, xy = simulated("mostly zero")
    assert not (reasons_for(np.log(values.round(1) + 0.001), xy) == Reason.MISSING_CODE).any()


def test_what_a_covariate_foretells_stays():
    values, xy = simulated()
    forecast = np.random.default_rng(0).normal(0, 0.2, values.shape)
    forecast[20:45, 4] += 6
    values += 5 * forecast
    values[70, 9] = 90
    assert reasons_for(values, xy)[20:45, 4].any()
    assert np.argwhere(screen(values, xy, np.empty((50, 0)), varying=forecast[None])).tolist() == [[70, 9]]


def test_a_plume_that_lasts_stays():
    values, xy = simulated()
    values[30:60, nearest(xy, xy[central(xy)[1]])[:4]] += np.random.default_rng(0).uniform(0.5, 1.5, (30, 1)) * [
        60,
        50,
        35,
        25,
    ]
    assert not reasons_for(values, xy).any()


def test_gross_faults_among_rain():
    values, xy = simulated("mostly zero", times=200)
    values[[10, 90, 150], [3, 20, 40]] = 6999
    values[100:, 7] = np.random.default_rng(0).normal(300, 15, 100)
    found = reasons_for(values, xy) > 0
    assert_array_equal(found, values > 200)


@pytest.mark.parametrize("kind", FIELDS)
def test_clean_fields_are_left_alone(kind):
    sizes = [(15, 40), (30, 60), (60, 200), (100, 1), (30, 5)] * 6
    shares = [
        (reasons_for(*simulated(kind, stations, times, seed)) > 0).mean()
        for seed, (stations, times) in enumerate(sizes)
    ]
    assert np.count_nonzero(shares) <= len(shares) / 10
    assert max(shares) <= 1e-3


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_plume_over_several_stations_stays(kind, seed):
    values, xy = simulated(kind, seed=seed)
    values[50:54, central(xy)[:4]] += np.nanstd(values) * np.array([20, 14, 9, 6])
    assert not reasons_for(values, xy)[50:54].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_roadside_site_stays(seed):
    values, xy = simulated("lognormal", seed=seed)
    values[:, 3] *= 2.5 * np.exp(0.1 * np.random.default_rng(seed).standard_normal(120))
    assert not reasons_for(values, xy).any()


def test_a_summit_stays_if_a_covariate_explains_it():
    values, xy = simulated()
    height = np.random.default_rng(0).uniform(0, 0.3, 50)
    height[3] = 3
    values -= 6.5 * height
    assert reasons_for(values, xy)[:, 3].any()
    assert not reasons_for(values, xy, (height - height.mean()) / height.std()).any()


def test_an_instrument_that_is_known_to_be_noisy_stays_but_not_its_gross_errors():
    values, xy = simulated()
    errors = np.where(np.arange(50) == 3, 30.0, 0.1)
    values += errors * np.random.default_rng(0).standard_normal(values.shape)
    assert reasons_for(values, xy)[:, 3].any()
    assert not screen(values, xy, np.empty((50, 0)), errors).any()
    values[7, [3, 20]] = [6999, 60]
    assert np.argwhere(screen(values, xy, np.empty((50, 0)), errors)).tolist() == [[7, 3], [7, 20]]


def test_a_rough_day_everywhere_stays():
    values, xy = simulated()
    values[50] += 8 * np.random.default_rng(0).standard_normal(50)
    assert not reasons_for(values, xy).any()


def test_a_snapshot_loses_a_lone_spike_and_keeps_a_release():
    values, xy = simulated(stations=150, times=1)
    release, lone = central(xy)[:4], central(xy)[100]
    values[0, release], values[0, lone] = [400, 250, 120, 60], 500
    assert list(np.flatnonzero(reasons_for(values, xy))) == [lone]


def test_verdicts_depend_on_neither_units_nor_the_order_of_the_stations():
    values, xy = simulated("lognormal", seed=1)
    for fault in (spikes, slipped_decimal):
        fault(values, xy, np.random.default_rng(0))
    reasons, order = reasons_for(values, xy), np.random.default_rng(0).permutation(50)
    assert reasons.any()
    assert_array_equal(reasons_for(values * 2.0**-20, xy / 1024), reasons)
    assert_array_equal(reasons_for(values[:, order], xy[order]), reasons[:, order])


@pytest.mark.parametrize("seed", range(40))
def test_odd_records_give_a_verdict_without_a_numerical_warning(seed):
    rng = np.random.default_rng(seed)
    stations, times = rng.choice([1, 4, 5, 9, 30]), rng.choice([1, 2, 11, 60])
    xy = rng.integers(0, rng.choice([1, 3, 1000]), (stations, 2)).astype(float)
    values = rng.choice([np.zeros(1), np.arange(2.0), rng.standard_cauchy(500)][seed % 3], (times, stations))
    values = synthetic.with_gaps(values, rng.choice([0, 0.5, 0.95]), rng)
    reasons = reasons_for(values, xy)
    assert reasons.shape == values.shape
    assert not reasons[np.isnan(values)].any()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_quick_quantile_is_numpys(axis):
    rng = np.random.default_rng(0)
    values = synthetic.with_gaps(rng.standard_normal((30, 20)), 0.4, rng)
    assert_allclose(_quantile(values, 0.3, axis), np.nanquantile(values, 0.3, axis))


def test_an_image_keeps_its_lake_river_and_coast_and_loses_its_bad_pixels():
    rng, (y, x) = np.random.default_rng(0), np.indices((150, 150))
    image = 40 + 30 * gaussian_filter(rng.standard_normal(x.shape), 4) + 0.3 * rng.standard_normal(x.shape)
    lake, river, sea = np.hypot(x - 40, y - 60) < 6, x == np.round(90 + 8 * np.sin(y / 12)), x + y > 250
    image[lake | river | sea] -= 12
    bad = np.zeros(x.shape, dtype=bool)
    bad[[10, 70, 120], [20, 60, 30]] = True
    image[bad] += 25
    reasons = reasons_for(image.reshape(1, -1), np.column_stack([x.ravel(), y.ravel()]).astype(float))
    assert_array_equal(reasons.reshape(x.shape), bad * Reason.SPIKE)
