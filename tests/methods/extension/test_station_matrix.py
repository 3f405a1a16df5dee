"""EM, shrinkage and the nugget, against closed forms and known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import invwishart, multivariate_t

from xr_nscov import NscovWarning
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.methods.extension import station_matrix
from xr_nscov.methods.extension.station_matrix import (
    choose_shrinkage,
    log_marginal_likelihood,
    station_matrices,
    take_out_nugget,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def exponential(xy):
    return np.exp(-cdist(xy, xy) / 0.3)


def sample_of(values, drift_terms=0):
    count = values.shape[1]
    return Replicates(Sites.at(np.zeros((count, 2))), values, drift_terms, np.zeros(count))


def test_the_marginal_likelihood_is_a_product_of_student_predictions(rng):
    target, values = exponential(rng.random((6, 2))), rng.standard_normal((4, 6))
    eigenvalues = np.linalg.eigvals(np.linalg.solve(target, values.T @ values / 4)).real
    differences = []
    for shrinkage in (0.1, 0.5, 0.95):
        strength, total = 4 * shrinkage / (1 - shrinkage), 0
        for seen, row in enumerate(values):
            freedom, scale = strength + 2 + seen, strength * target + values[:seen].T @ values[:seen]
            total += multivariate_t(shape=scale / freedom, df=freedom).logpdf(row)
        differences.append(total - log_marginal_likelihood(shrinkage, eigenvalues, 4))
    assert_allclose(differences, differences[0])


@pytest.mark.parametrize(("times", "gaps", "drift_terms"), [(80, 0, 0), (15, 0, 0), (80, 0.3, 0), (80, 0.3, 1)])
def test_the_shrinkage_of_a_known_prior_is_recovered(rng, times, gaps, drift_terms):
    target, strength = exponential(rng.random((40, 2))), 50
    truth = invwishart.rvs(strength + 41, strength * target, random_state=rng)
    values = rng.multivariate_normal(np.zeros(40), truth, times)
    values[rng.random(values.shape) < gaps] = np.nan
    values += rng.normal(0, 100, (times, 1)) if drift_terms else -np.nanmean(values, axis=0)
    chosen = choose_shrinkage(sample_of(values, drift_terms), target, rng)
    assert chosen == pytest.approx(strength / (strength + times), abs=0.08)


def test_a_true_target_gets_nearly_all_the_weight(rng):
    target = exponential(rng.random((30, 2)))
    values = rng.multivariate_normal(np.zeros(30), target, 100)
    assert choose_shrinkage(sample_of(values - values.mean(axis=0)), target, rng) > 0.9


def test_without_gaps_the_matrix_is_loader_and_switzers(rng):
    target, values = exponential(rng.random((12, 2))), rng.standard_normal((5, 12))
    assert_allclose(station_matrices(sample_of(values), target, 0.3).shrunk, 0.7 * values.T @ values / 5 + 0.3 * target)


def test_em_reaches_the_closed_form_for_monotone_gaps(rng):
    values = rng.multivariate_normal([0, 0], [[2, 1], [1, 3]], 60)
    values[40:, 1] = np.nan
    (first, second), variance = values[:40].T, np.mean(values[:, 0] ** 2)
    slope = first @ second / (first @ first)
    expected = variance * np.outer([1, slope], [1, slope]) + np.diag([0, np.mean((second - slope * first) ** 2)])
    assert_allclose(station_matrices(sample_of(values), np.eye(2), 1e-10, tolerance=1e-9).shrunk, expected, rtol=1e-6)


def test_a_drift_does_not_reach_the_matrix(rng):
    target, values = exponential(rng.random((8, 2))), rng.standard_normal((20, 8))
    shrunk = station_matrices(sample_of(values + rng.normal(0, 100, (20, 1)), 1), target, 0.3).shrunk
    contrasts = np.diff(np.eye(8), axis=0)
    expected = 0.7 * values.T @ values / 20 + 0.3 * target
    assert_allclose(contrasts @ shrunk @ contrasts.T, contrasts @ expected @ contrasts.T, atol=1e-9)
    assert np.linalg.eigvalsh(shrunk)[0] > 0


def test_em_says_when_it_gives_up(rng, monkeypatch):
    monkeypatch.setattr(station_matrix, "_MOST_ROUNDS", 1)
    with pytest.warns(NscovWarning, match="did not converge.*shrinkage"):
        station_matrices(sample_of(rng.standard_normal((9, 4))), np.eye(4), 0.5)


def test_the_nugget_comes_out_exactly_from_a_stationary_matrix_or_when_tiny(rng):
    field, nugget, known = exponential(rng.random((8, 2))), np.full(8, 0.2), rng.random(8)
    matrix, noise = take_out_nugget(field + np.diag(nugget + known), field, nugget, known)
    assert_allclose(matrix, field)
    assert_allclose(noise, nugget)
    measured = np.cov(rng.standard_normal((8, 30)))
    assert_allclose(take_out_nugget(measured, field, np.full(8, 1e-10), np.zeros(8))[0], measured, atol=1e-7)


def test_collocated_stations_share_a_field_and_a_singular_matrix_stays_valid(rng):
    field = exponential(rng.random((8, 2))[np.r_[:8, 0]])
    matrix, noise = take_out_nugget(np.cov(rng.standard_normal((9, 3))), field, np.full(9, 0.2), np.zeros(9))
    assert_allclose(matrix[0], matrix[8], atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    assert noise.min() > 0
