import ast
from pathlib import Path

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.field import LatentField
from xr_nscov.solvers.dense import DenseSolver
from xr_nscov.solvers.likelihood import ExactLikelihood
from xr_nscov.solvers.missing import Censoring
from xr_nscov.solvers.protocol import DriftPrior, KrigingSystem
from xr_nscov.solvers.vecchia import VecchiaSolver


def field_of(values, xy, solver_name):
    covariance = ns.Matern(sill=1, range=120_000)
    noise, scales = np.full(len(xy), 0.1), np.ones(len(values))
    return LatentField(covariance, Sites.at(xy), noise, values, scales, 0, solver_name=solver_name)


# Every implementation of the protocol belongs in this list.
each_solver = pytest.mark.parametrize("solver_class", [DenseSolver, VecchiaSolver])
each_solver_name = pytest.mark.parametrize("solver_name", ["dense", "vecchia"])


def problem(drift_terms, seed=0):
    """A system, rows with every kind of gap, and the covariance matrix by the textbook's formula."""
    rng, xy = np.random.default_rng(seed), synthetic.places(20, seed)
    values = synthetic.with_gaps(rng.standard_normal((5, 20)), np.array([0, 0.1, 0.3, 0.3, 0.7])[:, None], rng)
    sites, noise = Sites(xy, rng.standard_normal((20, 1))), rng.uniform(0.05, 0.2, 20)
    system = KrigingSystem(ns.Matern(sill=1, range=120_000), sites, noise, drift_terms)
    return system, values, synthetic.exponential(xy, xy) + np.diag(noise)


@each_solver
@pytest.mark.parametrize("drift_terms", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_determinant_and_the_distance_make_the_restricted_likelihood(solver_class, drift_terms, seed):
    system, values, matrix = problem(drift_terms, seed)
    solver, drift = solver_class(system, np.isfinite(values)), system.stations.drift(drift_terms)
    distance, count = solver.squared_mahalanobis(values)
    twice_negative = solver.log_determinant() + distance
    for row, seen in enumerate(np.isfinite(values)):
        contrasts = null_space(drift[seen].T) if drift_terms else np.eye(seen.sum())
        density = multivariate_normal(cov=contrasts.T @ matrix[np.ix_(seen, seen)] @ contrasts)
        constant = count[row] * np.log(2 * np.pi) - np.linalg.slogdet(drift[seen].T @ drift[seen])[1]
        assert twice_negative[row] + constant == pytest.approx(-2 * density.logpdf(values[row, seen] @ contrasts))
    assert ExactLikelihood.of(values, drift).negative_log(matrix)[0] == pytest.approx(twice_negative.sum() / 2)


@each_solver
def test_solves_are_generalised_least_squares(solver_class):
    system, values, matrix = problem(2)
    solver, drift = solver_class(system, np.isfinite(values)), system.stations.drift(2)
    coefficients, weighted = solver.solve(values).coefficients, solver.apply_precision(values)
    for row, seen in enumerate(np.isfinite(values)):
        inverse, design = np.linalg.inv(matrix[np.ix_(seen, seen)]), drift[seen]
        expected = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ values[row, seen])
        assert_allclose(coefficients[row], expected)
        assert_allclose(weighted[row, seen], inverse @ (values[row, seen] - design @ expected))
        assert not weighted[row, ~seen].any()
    assert_allclose(solver.drift_variance(), np.linalg.inv(drift.T @ np.linalg.solve(matrix, drift)).diagonal())


@each_solver
def test_a_drift_prior_gives_bayesian_kriging_to_the_rows_that_need_it(solver_class):
    system, values, matrix = problem(2)
    values[2, 1:], prior = np.nan, DriftPrior(np.array([3.0, -1]), np.array([0.5, 2]))
    values[2, 0], sites = 2.0, Sites(synthetic.places(4, seed=7), np.linspace(-1, 1, 4)[:, None])
    solver = solver_class(system, np.isfinite(values), prior)
    targets, here, there = solver.right_hand_side(sites), system.stations.drift(2), sites.drift(2)
    mean, covariance = synthetic.dense_kriging(
        matrix + here * prior.variance @ here.T,
        synthetic.exponential(sites.xy, system.stations.xy) + there * prior.variance @ here.T,
        1 + there * prior.variance @ there.T,
        values[2] - here @ prior.mean,
    )
    assert_allclose(solver.predict(solver.solve(values), targets)[2], mean + there @ prior.mean)
    assert_allclose(solver.error_variance(targets)[2], covariance.diagonal())


@each_solver_name
def test_imputed_means_match_rejection_sampling(solver_name):
    rng, xy = np.random.default_rng(0), synthetic.places(4) / 3
    matrix = synthetic.exponential(xy, xy) + 0.1 * np.eye(4)
    regression = matrix[1:, 0] / matrix[0, 0]
    draws = 0.8 * regression + synthetic.draw(matrix[1:, 1:] - np.outer(regression, matrix[0, 1:]), 400_000, rng)
    expected = draws[(draws[:, 0] < 0) & (draws[:, 1] < -0.5), :2].mean(axis=0)

    values, ceilings = np.tile([0.8, 0, -0.5, np.nan], (500, 1)), np.tile([np.nan, 0, -0.5, np.nan], (500, 1))
    draw, mean = field_of(values, xy, solver_name).impute_censored(
        Censoring(ceilings, np.zeros(values.shape, bool)), 40, rng
    )
    assert_allclose(mean.mean(axis=0), [0.8, *expected, np.nan], atol=0.02)
    assert (draw[:, 1:3] <= [0, -0.5]).all()


@each_solver_name
def test_values_censored_from_both_sides_match_rejection_sampling(solver_name):
    rng, xy = np.random.default_rng(0), synthetic.places(4) / 3
    draws = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(4), 600_000, rng)
    expected = draws[(draws[:, 0] > 0.7) & (draws[:, 1] < 0) & (draws[:, 2] > -0.5), :3].mean(axis=0)

    bounds, above = np.tile([0.7, 0, -0.5, np.nan], (500, 1)), np.tile([True, False, True, False], (500, 1))
    draw, mean = field_of(bounds, xy, solver_name).impute_censored(Censoring(bounds, above), 40, rng)
    assert_allclose(mean.mean(axis=0), [*expected, np.nan], atol=0.02)
    assert ((draw >= bounds) == above).all()


def test_no_module_outside_the_solvers_reads_a_precision_matrix():
    def reads_precision(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        return any(
            getattr(node, "attr", "") == "precision" or getattr(node, "id", "") == "inverse_cholesky" for node in nodes
        )

    assert {path.parent.name for path in Path(ns.__file__).parent.rglob("*.py") if reads_precision(path)} == {"solvers"}
