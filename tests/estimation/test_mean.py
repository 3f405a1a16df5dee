import numpy as np
import pytest
from numpy.testing import assert_allclose

from xr_nscov.estimation.mean import choose_seasons, exchangeable_precision, fit_station_means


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
