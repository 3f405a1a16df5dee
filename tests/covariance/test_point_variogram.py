import numpy as np
import pytest
import synthetic
from scipy.spatial.distance import cdist

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture, StationMixture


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


def test_the_stations_mixture_is_a_sum_of_their_own_covariances(mixture):
    xy = np.random.default_rng(1).uniform(-1, 2, (30, 2))
    distance, sites, own = cdist(xy, xy), Sites.at(xy), StationMixture(**vars(mixture))
    weights = np.exp(-((cdist(xy, mixture.centres) / 0.2) ** 2)) + 0.01
    weights /= np.sqrt(np.sum(weights**2, axis=1, keepdims=True))
    correlations = np.exp(-distance / 0.1), synthetic.matern(distance / 0.3, 2.5), np.sinc(9 * distance / np.pi)
    expected = sum(
        np.outer(weight, weight) * (common + np.tensordot(sills, correlations, 1))
        for weight, common, sills in zip(weights.T, mixture.common, mixture.sills, strict=True)
    )
    np.testing.assert_allclose(own.between(sites, sites[:7]), expected[:, :7], atol=1e-9)
    np.testing.assert_allclose(own.variance(sites), expected.diagonal())


@pytest.mark.parametrize(("kind", "draws"), [(LocalMixture, 60), (StationMixture, 300)])
def test_features_average_to_the_covariance(mixture, kind, draws):
    mixture, rng = kind(**vars(mixture)), np.random.default_rng(1)
    sites = Sites.at(rng.random((8, 2)))
    features = np.hstack([mixture.features(sites, rng) for _ in range(draws)])
    np.testing.assert_allclose(features @ features.T / draws, mixture.between(sites, sites), atol=0.03)
    whole, part = (mixture.features(each, np.random.default_rng(2)) for each in (sites, sites[:3]))
    np.testing.assert_allclose(whole[:3], part, atol=1e-6)
