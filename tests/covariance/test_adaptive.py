import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites, WeightedSum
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
