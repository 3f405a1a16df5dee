import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.mean import _MeanFamily, choose_seasons, exchangeable_precision, fit_station_means


def test_a_station_that_ran_only_in_warm_years_does_not_look_warm():
    rng = np.random.default_rng(0)
    levels, warmth = rng.standard_normal(20), np.repeat([-3.0, 3.0], 50)
    values = levels + warmth[:, None] + 0.3 * rng.standard_normal((100, 20))
    values[:50, 0] = np.nan
    means = fit_station_means(
        values, np.ones((100, 1)), np.empty((0, 100, 20)), np.ones((20, 1)), exchangeable_precision(values)
    )
    assert_allclose(means.coefficients[0], levels, atol=0.2)


@pytest.mark.parametrize("harmonics", [0, 1, 2])
def test_as_many_harmonics_are_chosen_as_there_are(harmonics):
    rng, phases = np.random.default_rng(0), np.arange(120) / 12 % 1
    waves = np.cos(2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1)))
    values = waves @ rng.standard_normal((harmonics, 15)) + rng.standard_normal((120, 15))
    assert choose_seasons(values, phases).harmonics == harmonics


def test_yearly_readings_get_no_harmonics():
    assert choose_seasons(np.random.default_rng(0).standard_normal((60, 10)), np.full(60, 0.5)).harmonics == 0


def mean_family(levels, xy):
    """Return the family for some levels, whose anomalies are four times as rough in the east, and noisier there."""
    sample = Replicates(Sites.at(xy), levels[None], 1, np.zeros(len(xy)))
    anomalies = AdaptiveFamily.of(sample, 12)
    functions, east = anomalies.basis(sample.stations), np.tanh((xy[:, 0] - xy[:, 0].mean()) / 50_000)
    deviation = np.linalg.lstsq(functions, np.log(2) * east, rcond=0.01)[0]
    return _MeanFamily(sample, anomalies.estimate(anomalies.prior().centre | {"deviation": deviation}), 0.02)


def test_the_mean_family_has_the_gradient_and_the_matrix_of_its_estimate():
    rng, xy, everyone = np.random.default_rng(0), synthetic.places(25), np.arange(25)
    family = mean_family(rng.standard_normal(25), xy)
    prior, weights = family.prior(), rng.standard_normal((25, 25))
    vector, weights = prior.pack(prior.centre), weights + weights.T
    matrix, chain_rule = family.matrix(prior.centre, everyone)
    differences = [
        np.sum(weights * np.subtract(*(family.matrix(prior.unpack(vector + s), everyone)[0] for s in (step, -step))))
        for step in 1e-5 * np.eye(len(vector))
    ]
    assert_allclose(prior.pack(chain_rule(weights)), np.array(differences) / 2e-5, rtol=1e-5, atol=1e-6)

    estimate, sites = family.estimate(prior.centre), family.sample.stations
    assert_allclose(estimate.covariance.between(sites, sites) + np.diag(estimate.station_noise), matrix, atol=1e-8)
    assert estimate.covariance.noise(sites).mean() == pytest.approx(estimate.station_noise.mean())


def test_levels_are_less_certain_where_they_and_the_anomalies_are_rough():
    rng, xy = np.random.default_rng(0), synthetic.places(200)
    east = xy[:, 0] > xy[:, 0].mean()
    draws = np.where(east, 3, 1) * synthetic.draw(synthetic.exponential(xy, xy, 80_000) + 0.05 * np.eye(200), 41, rng)
    data = synthetic.series(10 * draws[0] + draws[1:], xy)
    model = data[:, :120].nscov.fit(ns.Adaptive(flexibility=2), transform=None, outliers="keep", crs=synthetic.CRS)
    error = model.predict(synthetic.points(xy[120:]))["std_error"].mean("time").values
    assert error[east[120:]].mean() > 1.4 * error[~east[120:]].mean()
