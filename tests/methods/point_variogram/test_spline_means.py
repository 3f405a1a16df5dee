"""The stations' spline means, against known trends."""

import numpy as np
from scipy.signal import lfilter

from xr_nscov.methods.point_variogram.spline_means import fit_spline_means


def test_aic_finds_a_stations_slow_departure_and_ignores_the_shared_signal():
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, 400)
    values = rng.standard_normal((400, 30)) + 20 * np.sin(30 * time)[:, None]
    values[:, 0] += (departure := 3 * np.sin(14 * time))
    values[100:200, 1] = values[2:, 2] = np.nan
    means, sizes = fit_spline_means(values, None)
    assert sizes[0] >= 6
    assert np.std(means[:, 0] - departure) < 0.35
    assert np.median(sizes) == sizes[2] == 1


def test_aic_does_not_take_autocorrelation_for_a_mean():
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal((400, 30)), axis=0)
    assert np.median(fit_spline_means(values, None).sizes) == 1


def test_a_given_spline_size_gives_way_only_at_short_records():
    values = np.random.default_rng(0).standard_normal((60, 3))
    values[5:, 2] = np.nan
    assert fit_spline_means(values, 9).sizes.tolist() == [9, 9, 1]
