import numpy as np
import pytest
import synthetic
from scipy.spatial.distance import cdist

import xr_nscov as ns

FITTED = 90


def strongly_nonstationary(xy):
    """Paciorek's covariance, which `adaptive` does not contain: ranges vary sixfold, deviations fivefold."""
    east, north = ((xy - synthetic.ORIGIN) / synthetic.SIDE).T
    ranges, deviations = 20_000 * 6**east, 5**north
    pooled = (ranges[:, None] ** 2 + ranges**2) / 2
    correlation = np.outer(ranges, ranges) / pooled * synthetic.matern(cdist(xy, xy) / np.sqrt(pooled), 1.5)
    return np.outer(deviations, deviations) * (correlation + 0.01 * np.eye(len(xy)))


def scores(covariance, xy, times, seed, **options):
    """Return the held-out CRPS of each method, and of kriging with the true covariance and mean."""
    values = synthetic.draw(covariance, times, np.random.default_rng(seed))
    known, held = values[:, :FITTED], values[:, FITTED:]
    data, targets = synthetic.series(known, xy[:FITTED]), synthetic.points(xy[FITTED:])
    found = {
        method: synthetic.held_out_crps(data.nscov.fit(method, crs=synthetic.CRS, **options), targets, held)
        for method in ("adaptive", "stationary")
    }
    weights = np.linalg.solve(covariance[:FITTED, :FITTED], covariance[:FITTED, FITTED:])
    variance = np.diag(covariance[FITTED:, FITTED:] - covariance[FITTED:, :FITTED] @ weights)
    return found | {"truth": synthetic.gaussian_crps(held, known @ weights, np.sqrt(variance))}


def test_a_strongly_nonstationary_field_is_recovered():
    xy = synthetic.places(FITTED + 150)
    crps = scores(strongly_nonstationary(xy), xy, times=200, seed=0)
    assert crps["adaptive"] < 1.05 * crps["truth"]
    assert crps["adaptive"] < crps["stationary"]
    # The local scale makes up much of what a stationary covariance lacks, so the covariances are compared without it.
    crps = scores(strongly_nonstationary(xy), xy, times=200, seed=0, outliers="keep")
    assert crps["adaptive"] < 0.92 * crps["stationary"]


@pytest.mark.parametrize(("seed", "smoothness", "times"), [(1, 0.5, 100), (2, 1.5, 30), (3, 1.0, 200)])
def test_a_stationary_field_costs_under_one_percent(seed, smoothness, times):
    xy = synthetic.places(FITTED + 150, seed)
    stretched = xy * [1, 1.6] / 80_000
    crps = scores(synthetic.matern(cdist(stretched, stretched), smoothness) + 0.05 * np.eye(len(xy)), xy, times, seed)
    assert crps["adaptive"] < 1.01 * crps["stationary"]
    assert crps["stationary"] < 1.05 * crps["truth"]


def test_flexibility_can_be_given(data):
    rigid, loose = (data.nscov.fit(ns.Adaptive(flexibility=each)) for each in (0, 3))
    where = synthetic.points(synthetic.places(10, seed=5))
    assert np.ptp(np.diag(rigid.covariance(where))) < 1e-9 < np.ptp(np.diag(loose.covariance(where)))
    assert "3, as given" in repr(loose)
    with pytest.raises(ValueError, match="flexibility"):
        ns.Adaptive(flexibility=-1)


def test_a_noisy_station_counts_for_less():
    data = synthetic.network(stations=40, times=150, gaps=0, seed=4)
    data[:, 0] += 2 * np.random.default_rng(0).standard_normal(150)
    beside = synthetic.points([[float(data.x[0]) + 2000, float(data.y[0])]])
    nudged = data.copy()
    nudged[:, 0] += 1

    def influence(method):
        model = data.nscov.fit(method)
        return (model.with_data(nudged).predict(beside) - model.predict(beside))["prediction"].mean()

    assert influence(ns.Adaptive(flexibility=2)) < 0.5 * influence("stationary")
