import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.eof import EOFCovariance, KrigedEOFs
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates

STATIONS = Sites.at(synthetic.places(20))
SITES = Sites.at(np.vstack([STATIONS.xy[:3], synthetic.places(8, 1), synthetic.ORIGIN + 9 * synthetic.SIDE]))


@pytest.fixture(scope="module")
def eofs():
    values = np.sin(STATIONS.xy.T / 9e4)
    family = AdaptiveFamily.of(Replicates(STATIONS, values, 0, np.zeros(20)))
    return KrigedEOFs(STATIONS, values, family.covariance(family.prior().centre))


def test_the_covariance_is_the_expected_product_of_simply_kriged_eofs(eofs):
    between = eofs.covariance.between
    matrix = between(STATIONS, STATIONS) + np.diag(eofs.covariance.noise(STATIONS))
    expected = between(SITES, SITES)
    for values in eofs.values:
        mean, errors = synthetic.dense_kriging(matrix, between(SITES, STATIONS), between(SITES, SITES), values)
        expected += np.outer(mean, mean) + errors
    whole = EOFCovariance(eofs.covariance, eofs)
    assert_allclose(whole.between(SITES, SITES[2:]), expected[:, 2:], atol=1e-6)
    assert_allclose(whole.variance(SITES), expected.diagonal(), atol=1e-6)


def test_features_average_to_the_errors_of_the_eofs(eofs):
    rng, known = np.random.default_rng(0), eofs(SITES) @ eofs(SITES).T
    mean = np.mean([(each := eofs.features(SITES, rng)) @ each.T for _ in range(60)], axis=0)
    errors = eofs.between(SITES, SITES) - known
    assert np.abs((mean - known - errors) / np.sqrt(np.outer(errors.diagonal(), errors.diagonal()))).max() < 0.04


def test_features_describe_one_field_whatever_the_sites(eofs):
    whole, part = (eofs.features(sites, np.random.default_rng(0)) for sites in (SITES, SITES[4:6]))
    assert_allclose(part, whole[4:6], atol=1e-6)
