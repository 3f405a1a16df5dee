import numpy as np
import pytest
import synthetic
from scipy.spatial.distance import cdist

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture


@pytest.fixture
def mixture():
    rng = np.random.default_rng(0)
    shapes = CorrelationBasis(np.array([0.1, 0.3]), np.array([0.5, 2.5]), np.array([9.0]))
    return LocalMixture(rng.random((12, 2)), 0.2, shapes, rng.random(12), rng.random((12, 3)), rng.random(12))


def test_the_mixture_is_its_formula(mixture):
    xy = np.random.default_rng(1).uniform(-1, 2, (30, 2))
    distance, sites = cdist(xy, xy), Sites.at(xy)
    weights = (np.exp(-((cdist(xy, mixture.centres) / 0.2) ** 2)) + 0.01) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    amplitudes = np.sqrt(weights @ np.column_stack([mixture.common, mixture.sills])).T
    correlations = [1, np.exp(-distance / 0.1), synthetic.matern(distance / 0.3, 2.5), np.sinc(9 * distance / np.pi)]
    expected = sum(np.outer(a, a) * r for a, r in zip(amplitudes, correlations, strict=True))
    np.testing.assert_allclose(mixture.between(sites, sites), expected, atol=1e-9)
    np.testing.assert_allclose(mixture.variance(sites), expected.diagonal())
    np.testing.assert_allclose(mixture.noise(sites), weights @ mixture.nuggets)


def test_features_average_to_the_covariance(mixture):
    rng = np.random.default_rng(1)
    sites = Sites.at(rng.random((8, 2)))
    features = np.hstack([mixture.features(sites, rng) for _ in range(60)])
    np.testing.assert_allclose(features @ features.T / 60, mixture.between(sites, sites), atol=0.03)
    whole, part = (mixture.features(each, np.random.default_rng(2)) for each in (sites, sites[:3]))
    np.testing.assert_allclose(whole[:3], part, atol=1e-6)
