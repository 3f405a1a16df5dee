from dataclasses import replace

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.special import gamma

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import MaternTerm
from xr_nscov.covariance.moving_window import ConvolvedTerm, WindowCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates

XY = np.vstack([synthetic.places(20), synthetic.places(1), synthetic.ORIGIN + 5 * synthetic.SIDE])
SITES = Sites(XY, np.sin(XY[:, :1] / 5e4))


@pytest.fixture(scope="module")
def covariance():
    rng = np.random.default_rng(0)
    family = AdaptiveFamily.of(Replicates(SITES[:20], rng.standard_normal((5, 20)), 1, np.zeros(20)))
    shape = {"anisotropy": np.array([0.3, -0.2]), "log_covariate_stretch": np.log([[0.3], [0.5]])}
    stationary = family.covariance(family.prior().centre | shape)
    return WindowCovariance(stationary, synthetic.places(6, 1), np.full(6, 1.2e5), rng.normal(0, 0.6, (6, 7)))


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_the_closed_form_is_a_mixture_of_numerical_kernel_convolutions(smoothness):
    rng = np.random.default_rng(0)
    xy, roots, deviations = rng.random((4, 2)), np.eye(2) + 0.3 * rng.standard_normal((4, 2, 2)), rng.uniform(1, 2, 4)
    kernels, expected, step = roots @ roots.mT, 0, 0.2
    axis = np.linspace(-6, 6, 90)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    # A Matérn is the mean of exp(−h² / 4g) over a gamma-distributed g. The places are scaled in place of the kernels.
    for g in np.exp(np.arange(-7, 4, step)):
        places = (xy - xy.mean(axis=0)) / np.sqrt(g)
        overlap = np.eye(4)
        for i, j in zip(*np.triu_indices(4, 1), strict=True):
            lags = grid + np.array([1, -1])[:, None, None] * (places[i] - places[j]) / 2
            one, other = np.exp(-np.sum(lags @ np.linalg.inv(kernels[[i, j]]) * lags, axis=-1) / 2)
            norms = np.pi * np.prod(np.linalg.det(kernels[[i, j]])) ** 0.25
            overlap[i, j] = overlap[j, i] = one @ other * (axis[1] - axis[0]) ** 2 / norms
        expected += overlap * g**smoothness * np.exp(-g) * step / gamma(smoothness)
    np.fill_diagonal(expected, 1)
    term = ConvolvedTerm(MaternTerm(deviations, xy, smoothness), kernels)
    assert_allclose(term.between(term), np.outer(deviations, deviations) * expected, rtol=1e-4)


def test_it_is_positive_semidefinite_however_wild_the_windows(covariance):
    wild, xy = replace(covariance, departures=4 * covariance.departures), synthetic.places(200, 2)
    sites = Sites(xy, np.zeros((200, 1)))
    matrix = wild.between(sites, sites)
    assert_allclose(matrix, matrix.T)
    assert_allclose(matrix.diagonal(), wild.variance(sites))
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_it_is_stationary_without_departures_and_beyond_the_windows(covariance):
    level = replace(covariance, departures=0 * covariance.departures)
    assert_allclose(level.between(SITES, SITES[3:]), covariance.stationary.between(SITES, SITES[3:]), atol=1e-12)
    assert covariance.noise(SITES)[-1] == covariance.stationary.noise(SITES)[-1]


def test_a_window_has_its_own_departure_at_its_centre_and_leaves_no_crease(covariance):
    apart = replace(covariance, radii=np.full(6, 1e3))
    assert_allclose(apart.departure(Sites.at(apart.centres)).shear, apart.departures[:, 4:6], rtol=0.03)
    transect = Sites.at(synthetic.ORIGIN + synthetic.SIDE * np.linspace([-1, -1], [2, 2], 6001))
    assert np.abs(np.diff(covariance.departure(transect).log_noise, 3)).max() < 1e-5


def test_features_average_to_the_covariance_and_to_its_variogram(covariance):
    rng, sites = np.random.default_rng(0), Sites.joined([SITES[:8], Sites(XY[:8] + 4e3, SITES.covariates[:8])])
    mean = np.mean([(each := covariance.features(sites, rng)) @ each.T for _ in range(100)], axis=0)
    exact, differences = covariance.between(sites, sites), np.hstack([np.eye(8), -np.eye(8)])
    assert np.abs((mean - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max() < 0.04
    assert_allclose(*(np.diag(differences @ each @ differences.T) for each in (mean, exact)), rtol=0.08)


def test_features_describe_one_field_whatever_the_sites(covariance):
    whole, part = (covariance.features(sites, np.random.default_rng(0)) for sites in (SITES, SITES[4:6]))
    assert_allclose(part, whole[4:6], atol=1e-6)
