import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites, WeightedSum
from xr_nscov.covariance.matern import matern, matern_decay
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates


def random_mixture(seed):
    rng = np.random.default_rng(seed)
    stations = Sites(synthetic.places(20, seed), rng.standard_normal((20, 1)))
    family = AdaptiveFamily(
        Replicates(stations, rng.standard_normal((5, 20)), 0, np.zeros(20)), RadialBasis.around(stations.xy, 9)
    )
    centre = family.prior().centre
    return family.covariance({name: value + 0.5 * rng.standard_normal(value.shape) for name, value in centre.items()})


def sites_near_and_far(count, seed):
    rng = np.random.default_rng(seed)
    xy = synthetic.places(count, seed + 100)
    xy[::4] += 5 * synthetic.SIDE * rng.standard_normal(xy[::4].shape)
    return Sites(xy, 3 * rng.standard_normal((count, 1)))


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 0.8, 1.0, 1.5, 2.5, 7.3, 20])
def test_correlation_is_the_bessel_form(smoothness):
    distance = np.r_[0, np.geomspace(1e-9, 600, 3000)]
    assert_allclose(matern(distance, smoothness), synthetic.matern(distance, smoothness), atol=1e-11, rtol=0)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_decay_is_the_derivative(smoothness):
    distance = np.linspace(0.1, 6, 30)
    slope = (synthetic.matern(distance + 1e-6, smoothness) - synthetic.matern(distance - 1e-6, smoothness)) / 2e-6
    assert_allclose(matern_decay(distance, matern(distance, smoothness), smoothness), -slope / distance, rtol=1e-6)


@pytest.mark.parametrize("smoothness", [0.5, 0.8, 2.5])
def test_matern_scales_as_gstat_does(smoothness):
    a, b = synthetic.places(7), synthetic.places(5, seed=1)
    covariance = ns.Matern(sill=3, range=90_000, smoothness=smoothness, nugget=1)
    expected = 3 * synthetic.matern(cdist(a, b) / 90_000, smoothness)
    assert_allclose(covariance.between(Sites.at(a), Sites.at(b)), expected, atol=1e-10)


@pytest.mark.parametrize("bad", [{"sill": 0}, {"range": -1}, {"nugget": np.nan}, {"smoothness": 99}, {"range": "5 km"}])
def test_matern_refuses_impossible_parameters(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ns.Matern(**{"sill": 1, "range": 1} | bad)


@pytest.mark.parametrize("seed", range(10))
def test_any_mixture_is_positive_semidefinite_anywhere(seed):
    covariance, sites = random_mixture(seed), sites_near_and_far(80, seed)
    matrix = covariance.between(sites, sites)
    assert_allclose(matrix, matrix.T, rtol=1e-12)
    assert_allclose(matrix.diagonal(), covariance.variance(sites))
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


def test_random_features_average_to_the_covariance():
    parts = (random_mixture(0), ns.Matern(sill=1, range=50_000, smoothness=0.8))
    covariance, sites = WeightedSum(parts, np.array([0.5, 2])), sites_near_and_far(12, 0)
    features = [covariance.features(sites, np.random.default_rng(seed)) for seed in range(150)]
    deviation = np.sqrt(covariance.variance(sites))
    error = np.mean([each @ each.T for each in features], axis=0) - covariance.between(sites, sites)
    assert np.abs(error / np.outer(deviation, deviation)).max() < 0.03
