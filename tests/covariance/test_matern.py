import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import matern, matern_decay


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
