import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xr_nscov.estimation.dispersions import Dispersions, confidence_bands, dispersion_influence


def test_semivariances_and_bands_follow_each_pairs_own_times():
    rng = np.random.default_rng(0)
    values = lfilter([1], [1, -0.6], rng.standard_normal((100, 4)), axis=0) + 1e6 * rng.standard_normal((100, 1))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:50, 2] = values[50:, 3] = values[7] = np.nan
    dispersions, (lower, upper, degrees) = Dispersions.of(values), confidence_bands(values, 0.9)
    semivariance, count = dispersions.semivariances, dispersions.counts

    difference = values[:, 0] - values[:, 1]
    variance, times = np.nanmean(difference**2), np.isfinite(difference).sum()
    total = times
    for lag in range(1, 11):
        products = difference[lag:] * difference[:-lag]
        squared = (np.nanmean(products) / variance) ** 2
        total += 2 * (np.isfinite(products).sum() * squared - (1 - squared))
    assert count[0, 1] == times
    assert semivariance[0, 1] == pytest.approx(variance / 2)
    assert degrees[0, 1] == pytest.approx(times**2 / total)
    assert lower[0, 1] < semivariance[0, 1] < upper[0, 1]
    for each in (semivariance, lower, upper):
        assert np.isnan([each[2, 3], *each.diagonal()]).all()


def test_centred_dispersions_are_sample_variances_whatever_the_stations_levels():
    rng = np.random.default_rng(0)
    values = rng.normal(1e6 * np.arange(4), 1, (30, 4))
    values[rng.random(values.shape) < 0.2] = values[1:, 3] = np.nan
    table = pd.DataFrame(values)
    expected = [[(table[i] - table[j]).var() if i != j else np.nan for i in table] for j in table]
    assert_allclose(Dispersions.of(values, centre=True).values, expected)


def test_influence_is_the_derivative_by_the_weight_of_a_time():
    series = np.random.default_rng(0).standard_normal((12, 2))

    def weighted(weights):
        return np.cov(series[:, 0] - series[:, 1], aweights=weights, ddof=0) * 12 / 11

    slopes = [(weighted(1 + step) - weighted(1 - step)) / 2e-6 for step in 1e-6 * np.eye(12)]
    assert_allclose(dispersion_influence(series, np.array([0]), np.array([1]))[:, 0], slopes, atol=1e-8)
