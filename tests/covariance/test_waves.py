import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose, assert_array_equal

from xr_nscov.covariance.waves import WAVES, Waves


@pytest.mark.parametrize("axes", [2, 3, 5])
@pytest.mark.parametrize(("smoothness", "spacing"), [(0.1, 0.01), (0.5, 0.3), (1.5, 1e-3), (2.5, 50), (20, 0.1)])
def test_waves_have_the_matern_variogram_from_short_lags_to_long(axes, smoothness, spacing):
    rng, lags = np.random.default_rng(0), np.array([0, 0.003, 0.03, 0.3, 1, 3, 30])
    places = 7 + np.outer(lags, np.ones(axes) / np.sqrt(axes))
    features = np.hstack([Waves.of_matern(axes, smoothness, rng, spacing).features(places) for _ in range(200)])
    assert_allclose(np.sum(features**2, axis=1) / 200, 1, rtol=0.02)
    variogram = np.sum((features[1:] - features[0]) ** 2, axis=1) / 400
    assert_allclose(variogram, 1 - synthetic.matern(lags[1:], smoothness), rtol=0.05)


@pytest.mark.parametrize("rows", [1, 40])
def test_sums_are_those_of_true_cosines_and_do_not_depend_on_the_other_rows_or_sites(rows):
    rng = np.random.default_rng(0)
    waves, places = Waves.of_matern(3, 0.5, rng), 100 * rng.random((700, 3))
    amplitudes = rng.normal(size=(rows, WAVES))
    cosines = waves.heights * np.cos(2 * np.pi * (places @ waves.frequencies.T + waves.phases))
    sums = waves.sums(amplitudes, places)
    assert_allclose(sums, amplitudes @ cosines.T, atol=2e-5)
    assert_array_equal(waves.sums(amplitudes[-1:], places[301:308]), sums[-1:, 301:308])
