import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.calibration import fit_scales, fit_tails
from xr_nscov.estimation.censoring import impute
from xr_nscov.estimation.mean import choose_seasons, fit_station_means, weigh_simply
from xr_nscov.kriging.distribution import Identity, PredictiveDistribution
from xr_nscov.kriging.field import LatentField


def layer_of(values, xy):
    covariance = ns.Matern(sill=1, range=120_000)
    return LatentField(covariance, Sites.at(xy), np.full(len(xy), 0.1), values, np.ones(len(values)), 0)


def test_a_station_that_ran_only_in_warm_years_does_not_look_warm():
    rng = np.random.default_rng(0)
    levels, warmth = rng.standard_normal(20), np.repeat([-3.0, 3.0], 50)
    values = levels + warmth[:, None] + 0.3 * rng.standard_normal((100, 20))
    values[:50, 0] = np.nan
    means = fit_station_means(values, np.ones((100, 1)), np.empty((0, 100, 20)), np.ones((20, 1)), weigh_simply(values))
    assert_allclose(means.coefficients[0], levels, atol=0.2)


@pytest.mark.parametrize("harmonics", [0, 1, 2])
def test_as_many_harmonics_are_chosen_as_there_are(harmonics):
    rng, phases = np.random.default_rng(0), np.arange(120) / 12 % 1
    waves = np.cos(2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1)))
    values = waves @ rng.standard_normal((harmonics, 15)) + rng.standard_normal((120, 15))
    assert choose_seasons(values, phases).harmonics == harmonics


def test_yearly_readings_get_no_harmonics():
    assert choose_seasons(np.random.default_rng(0).standard_normal((60, 10)), np.full(60, 0.5)).harmonics == 0


def test_scales_follow_rough_days_and_stay_flat_without_them():
    rng, xy = np.random.default_rng(0), synthetic.places(40)
    field = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(40), 200, rng)
    truth = np.exp(0.7 * rng.standard_normal(200))
    scales = fit_scales(layer_of(field * np.sqrt(truth)[:, None], xy))[0].scales
    assert np.std(np.log(scales / truth)) < 0.25
    assert_allclose(fit_scales(layer_of(field, xy))[0].scales, 1, atol=0.15)


def test_imputed_means_match_rejection_sampling():
    rng, xy = np.random.default_rng(0), synthetic.places(4) / 3
    matrix = synthetic.exponential(xy, xy) + 0.1 * np.eye(4)
    regression = matrix[1:, 0] / matrix[0, 0]
    draws = 0.8 * regression + synthetic.draw(matrix[1:, 1:] - np.outer(regression, matrix[0, 1:]), 400_000, rng)
    expected = draws[(draws[:, 0] < 0) & (draws[:, 1] < -0.5), :2].mean(axis=0)

    values, ceilings = np.tile([0.8, 0, -0.5, np.nan], (500, 1)), np.tile([np.nan, 0, -0.5, np.nan], (500, 1))
    draw, mean = impute(layer_of(values, xy), ceilings, 40, rng)
    assert_allclose(mean.mean(axis=0), [0.8, *expected, np.nan], atol=0.02)
    assert (draw[:, 1:3] <= [0, -0.5]).all()


@pytest.mark.parametrize("tails", [0, 0.4])
def test_tails_are_recovered(tails):
    rng = np.random.default_rng(0)
    widths, probabilities = PredictiveDistribution(Identity(), tails).widths
    scores = rng.standard_normal(20_000) * rng.choice(widths, 20_000, p=probabilities)
    assert fit_tails(scores) == pytest.approx(tails, abs=0.03)
