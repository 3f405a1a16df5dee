import numpy as np
import pytest
import synthetic
from scipy.spatial.distance import cdist

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid

XY = synthetic.places(24)
XY[1] = XY[0]
SITES = Sites.at(np.vstack([XY, XY[2] + 1, synthetic.ORIGIN + 9 * (synthetic.places(15, 1) - XY.mean(axis=0))]))


@pytest.fixture(scope="module")
def covariance():
    rng, grid = np.random.default_rng(0), NodeGrid.over(XY, (2, 6))
    sills, ranges, nuggets = np.exp(rng.normal(np.log([[1], [5e4], [0.1]]), 0.7, (3, 12)))
    stretch = np.array([[1.25, 0.75], [0.75, 1.25]])
    return KernelConvolution(grid, sills, ranges, np.geomspace(0.2, 4, 12), nuggets, stretch, 0.5, 2e5, 0.3)


def test_the_covariance_is_the_weighted_sum_of_bessel_forms(covariance):
    distance = cdist(SITES.xy @ covariance.stretch, SITES.xy @ covariance.stretch)
    expected = 0.3 + 0.5 * synthetic.matern(distance / 2e5, 1.5)
    nodes = covariance.grid.weights(SITES.xy), covariance.sills, covariance.ranges, covariance.smoothness
    for weights, sill, range_, smoothness in zip(*nodes, strict=True):
        expected += sill * np.outer(weights, weights) * synthetic.matern(distance / range_, smoothness)
    np.testing.assert_allclose(covariance.between(SITES, SITES), expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose(covariance.between(SITES[:5], SITES[3:]), expected[:5, 3:], rtol=0, atol=1e-7)
    np.testing.assert_allclose(covariance.variance(SITES), expected.diagonal())


def test_it_is_positive_semidefinite_inside_and_outside_the_network(covariance):
    assert np.linalg.eigvalsh(covariance.between(SITES, SITES)).min() > -1e-9


def test_weights_are_normalised_local_and_smooth_across_the_edges():
    grid = NodeGrid(np.zeros(2), np.ones(2), 6, 7)
    weights = grid.weights(np.linspace([-4, -3], [10, 9], 2001))
    np.testing.assert_allclose(np.sum(weights**2, axis=0), 1)
    assert np.count_nonzero(weights, axis=0).max() == 16
    assert np.abs(np.diff(weights, 2)).max() < 1e-3
    np.testing.assert_array_equal(grid.weights(grid.xy).argmax(axis=0), np.arange(42))


def test_features_average_to_the_covariance(covariance):
    rng, sites = np.random.default_rng(0), SITES[15:30]
    mean = np.mean([(each := covariance.features(sites, rng)) @ each.T for _ in range(40)], axis=0)
    deviations = np.sqrt(covariance.variance(sites))
    assert np.abs((mean - covariance.between(sites, sites)) / np.outer(deviations, deviations)).max() < 0.06


def test_features_describe_one_field_whatever_the_sites(covariance):
    whole, part = (covariance.features(sites, np.random.default_rng(0)) for sites in (SITES, SITES[4:6]))
    np.testing.assert_allclose(part, whole[4:6], atol=1e-6)
