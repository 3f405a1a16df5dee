import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xr_nscov.estimation.autocorrelation import LaggedSums, batch_means_ratio, long_run_variance


def autoregression(coefficient, shape, rng):
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], rng.standard_normal(shape), axis=0)


@pytest.mark.parametrize("lags", [1, 7])
def test_the_sums_are_those_of_a_loop_over_pairs(lags):
    rng = np.random.default_rng(0)
    series = synthetic.with_gaps(autoregression(0.6, (30, 4), rng), 0.3, rng)
    series[1:, 3] = np.nan
    sums = LaggedSums.of(series, lags)
    for lag in range(1, lags + 1):
        a, b = series[:-lag], series[lag:]
        assert (sums.pairs[lag - 1] == np.isfinite(a * b).sum(axis=0)).all()
        assert sums.pooled[lag - 1] == pytest.approx(np.nansum(a * b) / np.nansum((a**2 + b**2) / 2))
    assert (np.abs(sums.by_station) <= 1).all()
    assert not sums.by_station[:, 3].any()


@pytest.mark.parametrize("coefficient", [0, 0.7])
def test_the_long_run_variance_is_that_of_a_long_mean(coefficient):
    series = autoregression(coefficient, (400, 2000), np.random.default_rng(0))
    assert_allclose(long_run_variance(series), 400 * series.mean(axis=0).var(), rtol=0.1)


def test_batch_means_see_a_slow_drift_under_white_noise():
    rng = np.random.default_rng(0)
    white, step = rng.standard_normal((200, 2000)), np.repeat([-0.3, 0.3], 100)[:, None]
    assert batch_means_ratio(np.where(rng.random(white.shape) < 0.3, np.nan, white)) == pytest.approx(1, abs=0.1)
    assert batch_means_ratio(white + step) == pytest.approx((1 + 200 * 0.3**2) / (1 + 0.3**2), rel=0.05)
