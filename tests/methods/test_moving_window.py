import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.moving_window import WindowCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.methods.moving_window.local_fits import LocalFamily, Windows, fit_window

PLAIN = {"transform": None, "crs": synthetic.CRS}
DEPARTURE = np.array([0.5, -0.3, -0.6, 0.4, 0.7, -0.4, 0.3])


@pytest.fixture(scope="module")
def window():
    rng, xy = np.random.default_rng(0), synthetic.places(25)
    xy[1] = xy[0]
    sample = Replicates(Sites(xy, rng.standard_normal((25, 1))), rng.standard_normal((6, 25)), 0, rng.random(25) / 50)
    family = AdaptiveFamily.of(sample)
    return family.covariance(family.prior().centre | {"anisotropy": np.array([0.3, -0.2])}), sample


def test_derivatives_match_finite_differences(window):
    family = LocalFamily(*window)
    differences = [family.matrix(DEPARTURE + step)[0] - family.matrix(DEPARTURE - step)[0] for step in 1e-5 * np.eye(7)]
    assert_allclose(family.matrix(DEPARTURE)[1], np.array(differences) / 2e-5, atol=1e-6)


def test_the_joined_covariance_is_the_local_one_where_all_windows_agree(window):
    stationary, sample = window
    centres = np.tile(synthetic.ORIGIN, (10_000, 1))
    joined = WindowCovariance(stationary, centres, np.full(10_000, 1e9), np.tile(DEPARTURE, (10_000, 1)))
    matrix = joined.between(sample.stations, sample.stations) + np.diag(joined.noise(sample.stations))
    assert_allclose(matrix + np.diag(sample.known_noise), LocalFamily(*window).matrix(DEPARTURE)[0], rtol=1e-4)


@pytest.mark.parametrize("gaps", [0, 0.4])
def test_scoring_finds_the_mode_of_the_contrasts_posterior(window, gaps):
    (stationary, sample), family, rng = window, LocalFamily(*window), np.random.default_rng(1)
    values = 100 + synthetic.with_gaps(synthetic.draw(family.matrix(DEPARTURE)[0], 3, rng), gaps, rng)

    def loss(parameters):
        matrix, total = family.matrix(parameters)[0], np.sum((parameters / family.spreads) ** 2) / 2
        for row, seen in zip(values, np.isfinite(values), strict=True):
            contrasts = null_space(np.ones((1, seen.sum())))
            total -= multivariate_normal.logpdf(
                row[seen] @ contrasts, cov=contrasts.T @ matrix[seen][:, seen] @ contrasts
            )
        return total

    found = fit_window(stationary, Replicates(sample.stations, values, 1, sample.known_noise))
    assert_allclose(found, minimize(loss, np.zeros(7), tol=1e-3).x, atol=0.03)


def test_a_window_without_readings_is_the_stationary_fit(window):
    stationary, sample = window
    for empty in sample.of_stations(np.arange(0)), Replicates(sample.stations, np.nan * sample.values, 0, np.zeros(25)):
        assert not fit_window(stationary, empty).any()


def test_windows_shrink_where_stations_are_dense_and_count_a_place_once():
    places = np.vstack([synthetic.places(60), synthetic.places(60, 1) / 20])
    windows = Windows.holding(12, np.vstack([places, places]))
    assert {len(each) for each in windows.members} == {24}
    assert len(np.unique(np.concatenate(windows.members))) == 240
    assert windows.radii.max() > 10 * windows.radii.min()


@pytest.mark.slow
def test_it_beats_a_stationary_fit_to_a_snapshot_whose_grain_turns():
    rng, xy = np.random.default_rng(0), synthetic.places(700)
    # The field is stationary in polar coordinates about the middle of the southern edge, and long around it.
    offsets = (xy - synthetic.ORIGIN) / synthetic.SIDE - [0.5, -0.05]
    polar = np.column_stack([np.hypot(*offsets.T) / 0.04, np.arctan2(*offsets.T) / 0.5])
    values = synthetic.draw(synthetic.matern(cdist(polar, polar), 1.5) + 0.01 * np.eye(700), 1, rng)
    data, targets, truth = synthetic.series(values[:, :400], xy[:400]), synthetic.points(xy[400:]), values[:, 400:]
    ours, baseline = (data.nscov.fit(method, **PLAIN) for method in ("moving-window", "stationary"))
    assert synthetic.held_out_crps(ours, targets, truth) < 0.95 * synthetic.held_out_crps(baseline, targets, truth)
    lower, upper = ours.predict(targets, target="measurement", quantiles=[0.05, 0.95])["quantiles"].values
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.95
    found = ours.parameters["direction"].sortby("station").sel(structure="smooth").values
    assert np.median(np.abs((found - np.degrees(np.arctan2(*offsets[:400].T))) % 180 - 90)) < 15


def test_a_sill_that_grows_eastward_is_recovered_from_a_series():
    data = synthetic.network(80, 30, gaps=0)
    deviation = np.exp(1.5 * (data["x"] - data["x"].mean()) / synthetic.SIDE)
    found = (deviation * data).nscov.fit(ns.MovingWindow(window=12), **PLAIN).parameters
    ratio = (found["sill"].sum("structure") + found["common_variance"]) / deviation**2
    assert np.sqrt(np.mean(np.log(ratio) ** 2)) < 0.3


def test_a_stationary_field_gets_the_stationary_fit():
    data, where = synthetic.network(40, 20, gaps=0), synthetic.points(synthetic.places(5, 1))
    ours, baseline = (data.nscov.fit(method, **PLAIN) for method in ("moving-window", "stationary"))
    assert "no smaller one does clearly better" in repr(ours)
    assert_allclose(ours.covariance(where), baseline.covariance(where))


def test_a_few_stations_are_one_window_and_cannot_fill_a_larger_one(data):
    assert "as the stations are few" in repr(data[:, :15].nscov.fit("moving-window", **PLAIN))
    with pytest.raises(ValueError, match=r"40 stations cannot be filled from 30 places.*Leave window= out"):
        data.nscov.fit(ns.MovingWindow(window=40), **PLAIN)


@pytest.mark.parametrize("window", [11, 501, 20.5, True, "20"])
def test_a_window_is_a_number_of_stations(window):
    with pytest.raises(ValueError, match="window must be a whole number of stations from 12 to 500"):
        ns.MovingWindow(window=window)
