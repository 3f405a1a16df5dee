import numpy as np
import pytest
from numpy.testing import assert_allclose

from xr_nscov.kriging.ar1 import Series, Shares, daily_cycle

CLOCK = np.cumsum(np.random.default_rng(0).choice([0.5, 1, 1, 1, 3], 30))
LAGS = np.abs(CLOCK[:, None] - CLOCK)
SHARES, DAY = Shares(white=0.2, persistent=0.4, slow=0.3, daily=0.1), 8


def correlation(persistence=0.6):
    return 0.2 * (LAGS == 0) + 0.4 * persistence**LAGS + 0.3 * 0.97**LAGS + 0.1 * np.cos(2 * np.pi * LAGS / DAY)


def series_and_matrix(functions):
    removed = np.linalg.qr(np.vander(CLOCK, functions))[0]
    projection = np.eye(len(CLOCK)) - removed @ removed.T
    matrix = projection @ correlation() @ projection
    series = Series(SHARES, np.array([0.6, 0.97]), CLOCK, daily_cycle(CLOCK, DAY), removed)
    return series, matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


@pytest.mark.parametrize("functions", [0, 1, 3])
def test_sums_and_draws_match_the_dense_correlation_matrix(functions):
    (series, matrix), rng = series_and_matrix(functions), np.random.default_rng(1)
    times, deviations = np.array([2, 3, 4, 9, 10, 29]), rng.random((6, 4))
    expected = np.diag(deviations.T @ matrix[np.ix_(times, times)] @ deviations)
    assert_allclose(series.variance_of_sum(times, deviations, np.full(4, 0.6)), expected)
    draws = series.draw(rng, np.arange(len(CLOCK)), 40_000)
    assert_allclose(draws @ draws.T / 40_000, matrix, atol=0.03)


def test_a_slow_part_that_never_fades_is_a_trend_about_the_mean():
    line, projection = (CLOCK - CLOCK.mean()) / CLOCK.std(), np.eye(30) - 1 / 30
    matrix = projection @ (correlation() + 0.3 * (np.outer(line, line) - 0.97**LAGS)) @ projection
    series = Series(SHARES, np.array([0.6, 1]), CLOCK, daily_cycle(CLOCK, DAY), np.full((30, 1), 30**-0.5))
    found = series.variance_of_sum(np.arange(8), np.sqrt(matrix.diagonal()[:8, None]), np.array([0.6]))
    assert_allclose(found, matrix[:8, :8].sum())


def test_each_place_has_its_own_persistence():
    found = series_and_matrix(0)[0].variance_of_sum(np.arange(30), np.ones((30, 2)), np.array([0, 0.9]))
    assert_allclose(found, [correlation(0.0).sum(), correlation(0.9).sum()])


def test_interpolation_matches_dense_kriging():
    rng, (series, matrix) = np.random.default_rng(2), series_and_matrix(0)
    seen, values = rng.random(30) < 0.6, rng.standard_normal(30)
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen]).T
    mean, variance = series.interpolate(np.where(seen, values, np.nan), seen)
    assert_allclose(mean, weights @ values[seen])
    assert_allclose(variance, 1 - np.diag(weights @ matrix[seen]), atol=1e-12)
