import numpy as np
import pytest
import synthetic
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from xr_nscov import NscovWarning
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import (
    BLOCK_STATIONS,
    Optimum,
    Prior,
    expected_scatter,
    likelihood_blocks,
    maximise,
    negative_log_likelihood,
)
from xr_nscov.solvers.dense import station_covariance

EVERYONE = np.arange(14)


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
    scatter = expected_scatter(family, one, EVERYONE)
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
        negative_log_likelihood(family, parameters, expected_scatter(family, parameters, EVERYONE))[1]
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


def test_large_networks_are_cut_into_neighbourhoods_and_one_scattered_block():
    xy = synthetic.places(1500)
    *neighbourhoods, scattered = likelihood_blocks(xy)
    assert sorted(np.concatenate(neighbourhoods)) == list(range(1500))
    assert max(map(len, [*neighbourhoods, scattered])) <= BLOCK_STATIONS
    assert max(np.prod(np.ptp(xy[block], axis=0)) for block in neighbourhoods) < 0.2 * synthetic.SIDE**2
    assert np.ptp(xy[scattered], axis=0).min() > 0.9 * synthetic.SIDE
