from dataclasses import replace

import numpy as np
import pytest
import synthetic
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import Block
from xr_nscov.methods.convolution import neighbour_basis
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import BlockLikelihood, fit_penalised

XY = synthetic.places(24)
XY[1] = XY[0]
EVERYONE = np.arange(len(XY))


def family_and_parameters(drift_terms=0, smoothness=None):
    rng, grid = np.random.default_rng(1), NodeGrid.over(XY, (2, 3))
    values = rng.standard_normal((12, len(XY)))
    values[3:] = synthetic.with_gaps(values[3:], 0.3, rng)
    values[5] = np.nan
    sample = Replicates(Sites(XY, rng.standard_normal((len(XY), 1))), values, drift_terms, np.full(len(XY), 0.02))
    family = ConvolutionFamily(sample, grid, neighbour_basis(grid), smoothness)
    prior = family.prior(dict.fromkeys(VARIATIONS, 0.5))
    return family, prior, prior.pack(prior.centre) + 0.4 * rng.standard_normal(len(prior.spreads))


def test_the_ridge_penalises_differences_between_neighbours():
    coefficients = np.random.default_rng(0).standard_normal(11)
    field = (neighbour_basis(NodeGrid.over(XY, (3, 4))) @ coefficients).reshape(3, 4)
    assert sum(np.sum(np.diff(field, axis=axis) ** 2) for axis in (0, 1)) == pytest.approx(coefficients @ coefficients)


def test_the_fitted_matrix_is_that_of_the_covariance():
    family, prior, vector = family_and_parameters()
    covariance, sites = family.covariance(prior.unpack(vector)), Sites.at(XY)
    expected = covariance.between(sites, sites) + np.diag(covariance.noise(sites) + 0.02)
    np.testing.assert_allclose(family.matrix(prior.unpack(vector), EVERYONE)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_the_likelihood_is_that_of_the_observed_contrasts(drift_terms):
    family, prior, vector = family_and_parameters(drift_terms)

    def dense(parameters):
        matrix, total = family.matrix(parameters, EVERYONE)[0], 0
        for row in np.delete(family.sample.values, 5, axis=0):
            seen = np.isfinite(row)
            contrasts = null_space(family.sample.drift[seen].T) if drift_terms else np.eye(seen.sum())
            total -= multivariate_normal.logpdf(
                row[seen] @ contrasts, cov=contrasts.T @ matrix[seen][:, seen] @ contrasts
            )
        return total

    block, one, other = BlockLikelihood(family, Block(EVERYONE)), prior.unpack(vector), prior.centre
    assert block.negative_log_likelihood(one)[0] - block.negative_log_likelihood(other)[0] == pytest.approx(
        dense(one) - dense(other)
    )


@pytest.mark.parametrize(("drift_terms", "smoothness"), [(0, None), (2, None), (1, 0.8)])
def test_the_gradient_matches_finite_differences(drift_terms, smoothness):
    family, prior, vector = family_and_parameters(drift_terms, smoothness)
    block = BlockLikelihood(family, Block(EVERYONE))
    values = [
        [block.negative_log_likelihood(prior.unpack(vector + s * step))[0] for s in (1e-5, -1e-5)]
        for step in np.eye(len(vector))
    ]
    gradient = prior.pack(block.negative_log_likelihood(prior.unpack(vector))[1])
    np.testing.assert_allclose(gradient, np.subtract(*np.transpose(values)) / 2e-5, rtol=1e-5, atol=1e-5)


def test_the_effective_number_of_parameters_follows_the_exact_information():
    family = family_and_parameters()[0]
    values = synthetic.draw(synthetic.exponential(XY, XY) + 0.1 * np.eye(len(XY)), 60, np.random.default_rng(0))
    fit = fit_penalised(replace(family, sample=replace(family.sample, values=values)), 0.3)
    vector = fit.prior.pack(fit.optimum.parameters)

    def matrix(step):
        return fit.family.matrix(fit.prior.unpack(vector + step), EVERYONE)[0]

    slopes = np.array([np.linalg.solve(matrix(0), matrix(step) - matrix(0)) for step in 1e-6 * np.eye(len(vector))])
    exact = replace(fit, information=60 / 2 * np.einsum("aij,bji->ab", slopes, slopes) / 1e-12)
    assert fit.degrees_of_freedom == pytest.approx(exact.degrees_of_freedom, rel=0.05)


def test_conditional_blocks_with_gaps_add_up_to_the_exact_likelihood():
    family, prior, vector = family_and_parameters(drift_terms=1)

    def likelihood(block):
        value, gradient = BlockLikelihood(family, block).negative_log_likelihood(prior.unpack(vector))
        return np.append(value, prior.pack(gradient))

    parts = likelihood(Block(EVERYONE[:6])) + likelihood(Block(EVERYONE, 6))
    np.testing.assert_allclose(parts, likelihood(Block(EVERYONE)), atol=1e-8)
