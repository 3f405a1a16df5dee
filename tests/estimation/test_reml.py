import numpy as np
import pytest
import synthetic
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal

from xr_nscov import NscovWarning
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation import reml
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import (
    BLOCK_STATIONS,
    Block,
    Optimum,
    Prior,
    expected_scatter,
    likelihood_blocks,
    maximise,
    negative_log_likelihood,
    simulated_gradients,
)
from xr_nscov.solvers.dense import station_covariance

EVERYONE = Block(np.arange(14))


def make_family(drift_terms, gaps=0.0, times=12, sphere=False):
    rng, xy = np.random.default_rng(0), synthetic.in_space(*synthetic.globe(14)) if sphere else synthetic.places(14)
    xy[1] = xy[0]
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(14), times, rng)
    sites = Sites(xy, rng.standard_normal((14, 1)))
    sample = Replicates(sites, synthetic.with_gaps(values, gaps, rng), drift_terms, np.full(14, 0.01))
    return AdaptiveFamily(sample, RadialBasis.around(xy, 5))


def somewhere(prior, seed):
    centre = prior.pack(prior.centre)
    return centre + 0.3 * np.random.default_rng(seed).standard_normal(len(centre))


def exact_negative_log(family, parameters):
    """Minus the log density of each row's contrasts, from the matrix that prediction uses."""
    field, total = family.sample.field(family.estimate(parameters)), 0
    for row in field.values:
        seen = np.isfinite(row)
        contrasts = null_space(field.drift()[seen].T) if field.drift_terms else np.eye(seen.sum())
        covariance = contrasts.T @ station_covariance(field.system)[np.ix_(seen, seen)] @ contrasts
        total -= multivariate_normal(cov=covariance).logpdf(row[seen] @ contrasts)
    return total


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_the_objective_is_the_restricted_likelihood(drift_terms):
    family = make_family(drift_terms)
    prior = family.prior(1)
    one, other = (prior.unpack(somewhere(prior, seed)) for seed in (1, 2))
    scatter = expected_scatter(family, EVERYONE, one)
    change = negative_log_likelihood(family, one, scatter)[0] - negative_log_likelihood(family, other, scatter)[0]
    assert change == pytest.approx(exact_negative_log(family, one) - exact_negative_log(family, other), rel=1e-6)


@pytest.mark.parametrize(
    ("drift_terms", "gaps", "sphere"), [(0, 0, False), (0, 0.3, False), (2, 0.3, False), (2, 0.3, True)]
)
def test_gradient_is_that_of_the_exact_likelihood(drift_terms, gaps, sphere):
    """With gaps this is Fisher's identity, and so tests the E-step as well."""
    family = make_family(drift_terms, gaps, times=4, sphere=sphere)
    prior = family.prior(1)
    vector = somewhere(prior, 1)
    parameters = prior.unpack(vector)
    gradient = prior.pack(
        negative_log_likelihood(family, parameters, expected_scatter(family, EVERYONE, parameters))[1]
    )
    differences = [
        exact_negative_log(family, prior.unpack(vector + step))
        - exact_negative_log(family, prior.unpack(vector - step))
        for step in 1e-5 * np.eye(len(vector))
    ]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, atol=1e-5, rtol=1e-5)


def test_em_reaches_the_maximum_of_the_exact_likelihood():
    family = make_family(0, gaps=0.3)
    full = family.prior()
    prior = Prior(full.centre, {name: spread * (name == "levels") for name, spread in full.spread.items()})

    def objective(vector):
        penalty = np.sum(((vector - prior.pack(prior.centre)) / prior.spreads) ** 2) / 2
        return exact_negative_log(family, prior.unpack(vector)) + penalty

    optimum = maximise(family, prior, prior.centre, tolerance=1e-6)
    assert optimum.converged
    assert (
        objective(prior.pack(optimum.parameters)) < minimize(objective, prior.pack(prior.centre), tol=1e-2).fun + 0.01
    )


def test_a_search_that_gave_up_says_so():
    with pytest.warns(NscovWarning, match="did not converge"):
        Optimum({}, [], converged=False).checked()


def large_family(count, drift_terms, gaps=0.0, times=3):
    rng, xy = np.random.default_rng(0), synthetic.places(count)
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(count), times, rng)
    sample = Replicates(Sites.at(xy), synthetic.with_gaps(values, gaps, rng), drift_terms, np.zeros(count))
    return AdaptiveFamily(sample, RadialBasis.around(xy, 3))


def test_each_station_is_in_one_block_and_is_given_only_earlier_ones():
    seen = []
    for stations, given in likelihood_blocks(Sites.at(synthetic.places(1500))):
        assert len(stations) <= BLOCK_STATIONS
        assert set(stations[:given]) <= set(seen)
        assert (given > 0) == bool(seen)
        seen += list(stations[given:])
    assert sorted(seen) == list(range(1500))


def test_a_subsample_covers_the_network_and_keeps_its_closest_spacing():
    xy = synthetic.places(30_000)
    chosen = np.concatenate([stations[given:] for stations, given in likelihood_blocks(Sites.at(xy), 2000)])
    assert 1500 < len(set(chosen)) == len(chosen) <= 2000
    assert KDTree(xy[chosen]).query(xy)[0].max() < 0.07 * synthetic.SIDE
    spacing, own_spacing = (KDTree(each).query(each, 2)[0][:, 1] for each in (xy, xy[chosen]))
    assert np.mean(own_spacing < np.median(spacing)) > 0.1


@pytest.mark.parametrize("drift_terms", [0, 1])
def test_blocks_given_all_earlier_stations_make_the_exact_likelihood(drift_terms):
    family = make_family(drift_terms)
    prior = family.prior(1)
    parameters = prior.unpack(somewhere(prior, 1))

    def total(blocks):
        parts = [negative_log_likelihood(family, parameters, expected_scatter(family, b, parameters)) for b in blocks]
        return np.sum([[value, *prior.pack(gradient)] for value, gradient in parts], axis=0)

    chain = [Block(np.arange(5)), Block(np.arange(9), 5), Block(np.arange(14), 9)]
    np.testing.assert_allclose(total(chain), total([EVERYONE]), atol=1e-7)


def test_simulated_gradients_of_conditional_blocks_add_up_to_the_whole_information():
    family, rng = make_family(1), np.random.default_rng(0)
    prior = family.prior()

    def information(block):
        return np.mean(simulated_gradients(family, prior, prior.centre, block, 700, rng) ** 2, axis=0)

    parts = information(Block(np.arange(8))) + information(Block(np.arange(14), 8))
    np.testing.assert_allclose(parts, information(EVERYONE), rtol=0.25, atol=1e-6)


@pytest.mark.parametrize(("drift_terms", "gaps"), [(1, 0.0), (0, 0.3)])
def test_the_blocks_optimum_is_nearly_that_of_the_exact_likelihood(drift_terms, gaps, monkeypatch):
    family = large_family(330, drift_terms, gaps)
    prior = family.prior()
    monkeypatch.setattr(reml, "BLOCK_STATIONS", 330)
    exact = maximise(family, prior, prior.centre)
    monkeypatch.setattr(reml, "BLOCK_STATIONS", 150)
    blocks = maximise(family, prior, prior.centre)
    assert len(exact.scatters) == 1 < len(blocks.scatters)
    assert exact_negative_log(family, blocks.parameters) < exact_negative_log(family, exact.parameters) + 1
