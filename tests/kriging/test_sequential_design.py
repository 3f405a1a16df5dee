"""The search for sites, against dense kriging with the stations really added or removed."""

from itertools import combinations

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.sequential_design import AverageKrigingVariance, best_to_close, best_to_open

NODES = synthetic.places(60, seed=5)
WEIGHTS = np.random.default_rng(0).dirichlet(np.full(60, 10))


def design_of(xy, smoothness=0.5, nugget=0.05):
    covariance = ns.Matern(sill=1, range=120_000, smoothness=smoothness, nugget=nugget)
    data = synthetic.series(np.sin(xy[None, :, 0] / 1e5), xy)
    process = data.nscov.fit(covariance=covariance, mean="constant", transform=None, crs=synthetic.CRS)._fitted.process
    design = AverageKrigingVariance(process, np.array([0]), np.arange(len(xy)), Sites.at(NODES), WEIGHTS)
    return design, process.anomalies.stations.xy


def average_variance(xy, smoothness=0.5, nugget=0.05):
    def between(a, b):
        return synthetic.matern(np.linalg.norm(a[:, None] - b, axis=-1) / 120_000, smoothness)

    matrix, ones = between(xy, xy) + nugget * np.eye(len(xy)), np.ones((len(xy), 1))
    errors = synthetic.dense_kriging(matrix, between(NODES, xy), 1, ones[:, 0], ones, np.ones((60, 1)))[1]
    return WEIGHTS @ errors.diagonal()


@pytest.mark.parametrize(("count", "options"), [(4, {}), (140, {}), (35, {"smoothness": 2.5, "nugget": 1e-7})])
def test_each_site_lowers_the_variance_as_stated(count, options):
    (design, xy), candidates = design_of(synthetic.places(8), **options), synthetic.places(150, seed=1)
    variance, matrices = design.opening(Sites.at(candidates))
    order, falls = best_to_open(matrices, count)
    assert len(set(order)) == count
    for added in (0, 1, 2, count - 1, count):
        expected = average_variance(np.vstack([xy, candidates[order[:added]]]), **options)
        assert_allclose(variance - falls[:added].sum(), expected, rtol=1e-4)


def test_exchanges_reach_the_optimum_that_one_at_a_time_misses():
    # With no station near, the best single site is the middle one, which the best pair does without.
    design, xy = design_of(synthetic.places(4) - 2 * synthetic.SIDE)
    candidates = synthetic.ORIGIN + synthetic.SIDE * (0.3 + 0.2 * np.indices((3, 3)).reshape(2, -1).T)

    def left(chosen):
        return average_variance(np.vstack([xy, candidates[list(chosen)]]))

    greedy = []
    for _ in range(2):
        greedy.append(min(set(range(9)) - set(greedy), key=lambda site: left([*greedy, site])))
    best = set(min(combinations(range(9), 2), key=left))
    assert set(best_to_open(design.opening(Sites.at(candidates))[1], 2)[0]) == best != set(greedy)


def test_a_perfect_instrument_beside_another_adds_nothing():
    design, xy = design_of(synthetic.places(6), nugget=0)
    falls = best_to_open(design.opening(Sites.at(np.vstack([xy[:2], NODES[[0, 0]]])))[1], 4)[1]
    assert falls[0] > 0
    assert not falls[1:].any()


@pytest.mark.parametrize(("count", "options"), [(9, {}), (140, {}), (25, {"smoothness": 2.5, "nugget": 1e-7})])
def test_closing_takes_the_cheapest_station_each_time(count, options):
    design, xy = design_of(synthetic.places(count), **options)
    variance, matrices = design.closing()
    alone, order, rises = best_to_close(matrices)
    without = [average_variance(np.delete(xy, site, axis=0), **options) for site in range(5)]
    assert_allclose(variance + alone[:5], without, rtol=1e-6)
    for closed in range(count - 8, count - 1):
        choices = [average_variance(xy[np.setdiff1d(order[closed:], site)], **options) for site in order[closed:]]
        assert_allclose(variance + rises[: closed + 1].sum(), [choices[0], min(choices)], rtol=1e-4)
    assert rises[-1] == np.inf
