import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.solvers import vecchia
from xr_nscov.solvers.cholesky import SingularCovarianceError
from xr_nscov.solvers.dense import DenseSolver, station_covariance
from xr_nscov.solvers.ordering import earlier_neighbours, maximin_order
from xr_nscov.solvers.protocol import DriftPrior, KrigingSystem
from xr_nscov.solvers.vecchia import VecchiaSolver, joint, patches
from xr_nscov.solvers.vecchia.patches import Cells

WIDTH = 1e6


def network(count, seed=0, smoothness=0.5, nugget=0.05, drift_terms=2):
    """Uneven stations around a hole, and rows that are complete, gappy, sparse and under a cloud."""
    rng = np.random.default_rng(seed)
    xy = WIDTH * rng.random((3 * count, 2)) ** [1, 1.5]
    xy = xy[np.hypot(*(xy - 0.6 * WIDTH).T) > 0.15 * WIDTH][:count]
    covariance = ns.Matern(sill=1, range=0.1 * WIDTH / smoothness, smoothness=smoothness)
    system = KrigingSystem(covariance, Sites(xy, rng.standard_normal((count, 1))), np.full(count, nugget), drift_terms)
    values = synthetic.draw(station_covariance(system), 4, rng) + 3 * drift_terms
    values = synthetic.with_gaps(values, np.array([0, 0.3, 0.8, 0])[:, None], rng)
    values[3, np.hypot(*(xy - 0.25 * WIDTH).T) < 0.2 * WIDTH] = np.nan
    return system, values


def places(count, low=0.0, high=1.0):
    rng = np.random.default_rng(9)
    return Sites(WIDTH * rng.uniform(low, high, (count, 2)), rng.standard_normal((count, 1)))


def both(system, values, *prior):
    return [each(system, np.isfinite(values), *prior) for each in (VecchiaSolver, DenseSolver)]


@pytest.mark.parametrize("axes", [2, 3])
def test_earlier_neighbours_are_the_nearest_earlier_places(axes):
    positions = np.random.default_rng(0).random((700, axes))
    positions = positions[maximin_order(positions)]
    distance = np.where(np.tri(700, k=-1, dtype=bool), cdist(positions, positions), np.inf)
    found = earlier_neighbours(positions, 12)
    assert (found[12:] >= 0).all()
    assert ((found == np.argsort(distance, axis=1)[:, :12]) | (found < 0)).all()


@pytest.mark.parametrize("radius", [0, 1e-4])
def test_a_tight_town_in_a_wide_network_has_its_nearest_earlier_places_too(radius):
    rng = np.random.default_rng(0)
    positions = np.vstack([rng.random((900, 2)), 0.5 + radius * rng.random((300, 2))])
    positions = positions[maximin_order(positions)]
    distance = np.where(np.tri(1200, k=-1, dtype=bool), cdist(positions, positions), np.inf)
    found = np.take_along_axis(distance, earlier_neighbours(positions, 24), axis=1)
    assert_allclose(found[24:], np.sort(distance, axis=1)[24:, :24])


def test_crowds_of_stations_at_a_few_places_are_kriged_as_by_the_dense_solver():
    sites = Sites.at(places(4).xy.repeat(150, axis=0))
    system = KrigingSystem(ns.Matern(sill=1, range=0.2 * WIDTH), sites, np.full(600, 0.1), 1)
    values = synthetic.draw(station_covariance(system), 4, np.random.default_rng(0))
    results = []
    for solver in both(system, values):
        targets = solver.right_hand_side(places(30, 0.1, 0.9))
        results.append((solver.predict(solver.solve(values), targets), solver.error_variance(targets) ** 0.5))
    (mean, deviation), (exact_mean, exact_deviation) = results
    assert np.sqrt(np.mean(((mean - exact_mean) / exact_deviation) ** 2)) < 0.15
    assert_allclose(deviation, exact_deviation, rtol=0.015)


def test_the_order_covers_a_clustered_network_evenly_from_the_start_and_keeps_twins():
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.random((300, 2)), 0.01 * rng.random((3000, 2)), np.zeros((5, 2))])
    order = maximin_order(xy)
    assert sorted(order) == list(range(len(xy)))
    assert cdist(xy, xy[order[:64]]).min(axis=1).max() < 0.15


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_with_every_station_as_a_neighbour_it_is_the_dense_solver(drift_terms):
    system, values = network(24, drift_terms=drift_terms)
    values[2, 1:], values[3] = np.nan, np.nan
    values[2, 0], rng = 1.0, np.random.default_rng(1)
    prior = DriftPrior(np.array([3.0, -1]), np.array([0.5, 2])) if drift_terms else None
    sums, normals = rng.random((4, 3, 7)), rng.standard_normal((4, 2, 24 + drift_terms))

    def answers(solver):
        targets = solver.right_hand_side(places(7), joint=True)
        blocks = solver.block_right_hand_side([(places(7), sums[0, 0]), (places(3), sums[0, 1, :3])])
        return [
            *solver.leave_one_out(values),
            *solver.squared_mahalanobis(values),
            solver.log_determinant(),
            solver.apply_precision(values),
            solver.drift_variance(),
            solver.predict(solver.solve(values), targets),
            solver.predict(solver.solve(values), blocks),
            solver.predict(solver.solve_simulated(np.nan_to_num(values), normals), targets),
            solver.error_variance(targets, 0.3),
            solver.error_variance(targets.averaged(sums[0])),
            solver.error_variance_of_sums(targets.take(slice(2, 6)), sums[..., 2:6]),
            *(solver.error_covariance(each, row) for each in (targets, blocks) for row in range(4)),
        ]

    for ours, exact in zip(*map(answers, both(system, values, prior)), strict=True):
        assert_allclose(ours, exact, atol=1e-8)


@pytest.mark.parametrize(("smoothness", "nugget"), [(0.5, 0.05), (0.5, 1.0), (1.5, 0.01)])
def test_it_keeps_to_its_stated_tolerance(smoothness, nugget):
    system, values = network(1200, smoothness=smoothness, nugget=nugget)
    results = []
    for solver in both(system, values):
        targets = solver.right_hand_side(places(600))
        error, variance = solver.leave_one_out(values)
        mean, deviation = solver.predict(solver.solve(values), targets), solver.error_variance(targets) ** 0.5
        results.append(
            (mean, deviation, solver.squared_mahalanobis(values)[0], np.nanmean(error**2 / variance, axis=1))
        )
    (mean, deviation, *fitting), (exact_mean, exact_deviation, *exact_fitting) = results
    assert np.sqrt(np.mean(((mean - exact_mean) / exact_deviation) ** 2, axis=1)).max() < 0.15
    assert np.abs(deviation / exact_deviation - 1).mean(axis=1).max() < 0.015
    assert (deviation > 0.995 * exact_deviation).all()
    assert_allclose(fitting, exact_fitting, rtol=0.04)


@pytest.mark.parametrize("most_dense", [4000, 0])
def test_the_variance_of_a_mean_is_that_of_the_predictor_that_is_used(most_dense, monkeypatch):
    monkeypatch.setattr(joint, "_MOST_DENSE_SITES", most_dense)
    system, values = network(500, drift_terms=0)
    nodes, weights, count = places(400, 0.1, 0.8), np.full(400, 1 / 400), len(system.stations)
    # Predicting from the rows of an identity matrix reads off the kriging weights.
    probe = VecchiaSolver(system, np.isfinite(values[[1] * count]))
    kriging_weights = probe.predict(probe.solve(np.eye(count)), probe.right_hand_side(nodes)) @ weights
    expected = (
        weights @ system.covariance.between(nodes, nodes) @ weights
        - 2 * weights @ system.covariance.between(nodes, system.stations) @ kriging_weights
        + kriging_weights @ station_covariance(system) @ kriging_weights
    )
    solver = VecchiaSolver(system, np.isfinite(values))
    variance = solver.error_variance(solver.right_hand_side(nodes, joint=True).averaged(weights[None]))
    assert variance[1, 0] == pytest.approx(expected, rel=1e-8 if most_dense else 0.04)


@pytest.mark.parametrize("lattice", [False, True])
def test_the_cells_weights_sum_to_one_and_never_jump(lattice):
    xy = WIDTH / 40 * np.indices((40, 40)).reshape(2, -1).T if lattice else network(1200)[0].stations.xy
    cells, line = Cells(Sites.at(xy)), WIDTH * np.linspace([-2, -1], [3, 2], 100_001)
    weights = np.zeros((len(line), len(cells.centres)), dtype=np.float32)
    for cell, targets, share in cells.shares(line):
        weights[targets, cell] = share
    assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)
    assert weights.any(axis=0).sum() > 15
    assert np.abs(np.diff(weights, axis=0)).max() < 0.02


def test_towns_on_the_sphere_need_cells_only_along_its_surface():
    rng = np.random.default_rng(0)
    towns = np.repeat(synthetic.globe(5), 150, axis=1) + rng.normal(0, 0.01, (2, 750))
    sites = Sites.at(synthetic.in_space(*towns))
    assert len(Cells(sites).centres) < 5 * 2000
    system = KrigingSystem(ns.Matern(sill=1, range=WIDTH), sites, np.full(750, 0.01), 1)
    values = synthetic.draw(station_covariance(system), 2, rng)
    targets = Sites.at(synthetic.in_space(*towns[:, ::25] + rng.normal(0, 1, (2, 30)) ** 3))
    ours, exact = (each.predict(each.solve(values), each.right_hand_side(targets)) for each in both(system, values))
    assert_allclose(ours, exact, atol=0.1)


def test_a_result_depends_on_neither_the_other_rows_nor_the_other_targets():
    system, values = network(600)
    whole = pickle.loads(pickle.dumps(both(system, values)[0]))
    targets = whole.right_hand_side(places(60))
    expected = np.array([whole.predict(whole.solve(values), targets), whole.error_variance(targets)])
    for row in range(4):
        solver = VecchiaSolver(network(600)[0], np.isfinite(values[[row]]))
        targets = solver.right_hand_side(places(60)[:20])
        found = [solver.predict(solver.solve(values[[row]]), targets), solver.error_variance(targets)]
        assert_allclose(found, expected[:, [row], :20], rtol=1e-9)
    pickle.dumps(whole)


def test_sparse_times_keep_to_the_budget_of_memory_and_threads_may_share_it(monkeypatch):
    system, rng = network(500)[0], np.random.default_rng(0)
    observed, sites = rng.random((12, 500)) < 0.3, places(1000, 0.1, 0.25)

    def variances(solver):
        targets = solver.right_hand_side(sites)
        return solver.error_variance(targets), tracemalloc.get_traced_memory()[0]

    expected = variances(VecchiaSolver(system, observed))[0]
    monkeypatch.setattr(patches, "_MOST_KEPT_NUMBERS", 100_000)
    monkeypatch.setattr(vecchia, "_MOST_REMEMBERED", 1000)
    solver = VecchiaSolver(system, observed)
    tracemalloc.start()
    held = variances(solver)[1]
    tracemalloc.stop()
    assert held < 5e6
    with ThreadPoolExecutor(2) as pool:
        for found, _ in pool.map(variances, [solver] * 2):
            assert_allclose(found, expected, rtol=1e-12)


def test_twins_without_a_nugget_are_refused():
    xy = np.vstack([synthetic.places(30), synthetic.places(30)[:1]])
    system = KrigingSystem(ns.Matern(sill=1, range=1e5), Sites.at(xy), np.zeros(31), 1)
    with pytest.raises(SingularCovarianceError, match="nugget above zero"):
        VecchiaSolver(system, np.ones((1, 31), dtype=bool)).solve(np.zeros((1, 31)))
