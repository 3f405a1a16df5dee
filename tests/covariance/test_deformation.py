import numpy as np
import pytest
from scipy.spatial.distance import cdist

from xr_nscov.covariance.deformation import GaussianMixture


@pytest.mark.parametrize("dimensions", [2, 3])
def test_fourier_features_average_to_the_covariance(dimensions):
    rng = np.random.default_rng(3)
    mixture, places = GaussianMixture(0.1, np.array([0.3, 0.7]), np.array([0.3, 2.0])), rng.random((8, dimensions))
    features = np.hstack([mixture.fourier_features(places, rng) for _ in range(200)])
    squared = cdist(places, places, "sqeuclidean")
    expected = 0.3 * np.exp(-squared / 0.09) + 0.7 * np.exp(-squared / 4)
    np.testing.assert_allclose(features @ features.T / 200, expected, atol=0.02)
