import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from xr_nscov.kriging.distribution import Identity, Log, PredictiveDistribution, SquareRoot
from xr_nscov.kriging.limits import Limited

MEAN, DEVIATION = np.array([-1.5, -0.2, 0.4, 1.0, 2.0, 3.0, 1.0]), np.array([0.7, 0.5, 0.6, 0.05, 0.3, 0.6, 3.0])
INVERSES = {
    Limited(Identity(), -1.0, 2.0): lambda y: np.clip(y, -1, 2),
    Limited(Identity(), -np.inf, 1.5): lambda y: np.minimum(y, 1.5),
    Limited(Identity(), -0.5, np.inf): lambda y: np.maximum(y, -0.5),
    Limited(SquareRoot(), -2.0, 3.0): lambda y: np.minimum(np.maximum(y, 0) ** 2 - 2, 3),
    Limited(SquareRoot(), 1.0, np.inf): lambda y: np.maximum(y, 0) ** 2 + 1,
    Limited(Log(0.0), 0.0, 8.0): lambda y: np.minimum(np.exp(y), 8),
    Limited(Log(0.8), -3.0, 4.0): lambda y: np.clip(np.exp(y) - 3.8, -3, 4),
}
every_distribution = pytest.mark.parametrize(
    "distribution", [PredictiveDistribution(each, tails) for each in INVERSES for tails in (0, 0.35)], ids=repr
)


@every_distribution
def test_summaries_match_numerical_integration(distribution):
    x = np.linspace(-22, 22, 200_001)
    mass = sum(share * norm.pdf(x, scale=width) for width, share in zip(*distribution.widths, strict=True))
    values, mass = INVERSES[distribution.transform](MEAN + x[:, None] * DEVIATION), mass / mass.sum()
    mean = mass @ values
    expected = [mean, np.sqrt(mass @ (values - mean) ** 2)]
    assert_allclose(distribution.moments(MEAN, DEVIATION), expected, rtol=1e-5, atol=1e-7)
    levels, thresholds = np.array([0.05, 0.5, 0.9]), np.array([-4, -3, -1, 0, 0.5, 1.5, 2, 3, 4, 8, 9])
    quantiles = values[np.searchsorted(mass.cumsum(), levels)]
    assert_allclose(distribution.quantiles(MEAN, DEVIATION, levels), quantiles, rtol=1e-3, atol=2e-3)
    exceedance = [mass @ (values > threshold) for threshold in thresholds]
    assert_allclose(distribution.exceedance(MEAN, DEVIATION, thresholds), exceedance, atol=2e-4)


@pytest.mark.parametrize("transform", INVERSES, ids=repr)
def test_slopes_are_the_hermite_coefficients(transform):
    x = np.linspace(-12, 12, 200_001)
    values, mass = INVERSES[transform](MEAN + x[:, None] * DEVIATION), norm.pdf(x) * (x[1] - x[0])
    expected = [(mass * polynomial) @ values for polynomial in (x, x**2 - 1, x**3 - 3 * x)]
    assert_allclose(transform.slopes(MEAN, DEVIATION), expected, atol=1e-6)


@every_distribution
def test_match_inverts_moments_near_either_limit(distribution):
    rng, transform = np.random.default_rng(0), distribution.transform
    edges = [edge for edge in (transform.floor, transform.ceiling) if np.isfinite(edge)]
    deviation = np.exp(rng.uniform(-4, 0.5, 400))
    moments = distribution.moments(rng.choice(edges, 400) + rng.uniform(-4, 4, 400) * deviation, deviation)
    assert_allclose(distribution.moments(*distribution.match(*moments)), moments, rtol=1e-4, atol=1e-4)


@every_distribution
def test_extreme_certain_and_missing_values_stay_within_the_limits(distribution):
    transform = distribution.transform
    mean, deviation = np.array([-60, 60, 1.2, 1.2, 30, np.nan]), np.array([1, 1, 0, 40, 0, np.nan])
    moments = np.array(distribution.moments(mean, deviation))
    quantiles = distribution.quantiles(*distribution.match(*moments), np.array([0.01, 0.99]))
    for values in (moments[0], *quantiles):
        assert np.isnan(values[-1])
        assert ((transform.lower <= values[:-1]) & (values[:-1] <= transform.upper)).all()
    assert_allclose(moments[:, 2], [INVERSES[transform](1.2), 0], atol=1e-6)
