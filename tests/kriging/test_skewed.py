import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.kriging.skewed import Reflected, Shifted

INF = np.inf
MEAN, DEVIATION = np.array([-1.5, -0.2, 0.4, 1.0, 2.0, 3.0]), np.array([0.7, 0.5, 0.6, 0.05, 0.3, 0.6])


def log_with_tangent(y):
    return np.where(y > np.log(2), np.exp(y) - 5, -3 + 2 * (y - np.log(2)))


def root_with_tangent(y):
    return np.where(y > 0.5, y**2 + 1, 1.25 + (y - 0.5))


INVERSES = {
    Shifted(0.0, -5.0, -3.0, -INF, INF): log_with_tangent,
    Shifted(0.0, -5.0, -3.0, -4.0, 9.0): lambda y: log_with_tangent(y).clip(-4, 9),
    Shifted(0.0, -5.0, -3.0, -3.0, INF): lambda y: log_with_tangent(y).clip(min=-3),
    Shifted(0.5, 1.0, 1.25, -INF, INF): root_with_tangent,
    Shifted(0.5, 1.0, 1.25, 0.0, 8.0): lambda y: root_with_tangent(y).clip(0, 8),
    Shifted(0.5, 2.0, 2.0, 2.0, INF): lambda y: y.clip(min=0) ** 2 + 2,
}
INVERSES |= {Reflected(base): lambda y, inverse=inverse: -inverse(-y) for base, inverse in INVERSES.items()}


def means_for(transform):
    return -MEAN if isinstance(transform, Reflected) else MEAN


@pytest.mark.parametrize("transform", INVERSES, ids=repr)
def test_summaries_match_numerical_integration(transform):
    distribution, means, x = PredictiveDistribution(transform), means_for(transform), np.linspace(-12, 12, 100_001)
    values, mass = INVERSES[transform](means + x[:, None] * DEVIATION), norm.pdf(x) * (x[1] - x[0])
    mean = mass @ values
    expected = [mean, np.sqrt(mass @ (values - mean) ** 2)]
    assert_allclose(distribution.moments(means, DEVIATION), expected, rtol=1e-5, atol=1e-7)
    hermite = [(mass * polynomial) @ values for polynomial in (x, x**2 - 1, x**3 - 3 * x)]
    assert_allclose(transform.slopes(means, DEVIATION), hermite, atol=1e-6)

    levels, thresholds = np.array([0.05, 0.5, 0.9]), np.arange(-10.0, 11)
    quantiles = values[np.searchsorted(mass.cumsum(), levels)]
    assert_allclose(distribution.quantiles(means, DEVIATION, levels), quantiles, rtol=1e-3, atol=2e-3)
    exceedance = [mass @ (values > threshold) for threshold in thresholds]
    assert_allclose(distribution.exceedance(means, DEVIATION, thresholds), exceedance, atol=2e-4)


@pytest.mark.parametrize("transform", INVERSES, ids=repr)
def test_match_inverts_moments(transform):
    distribution, rng = PredictiveDistribution(transform, 0.35), np.random.default_rng(0)
    moments = distribution.moments(rng.choice(means_for(transform)[1:], 200), rng.uniform(0.1, 1, 200))
    assert_allclose(distribution.moments(*distribution.match(*moments)), moments, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("transform", INVERSES, ids=repr)
def test_values_come_back_and_gaps_stay_gaps(transform):
    values = np.r_[np.linspace(max(transform.lower, -40), min(transform.upper, 40), 9), np.nan]
    assert_allclose(transform.inverse(transform.forward(values)), values, atol=1e-12)
    assert np.isnan(transform.moments(np.array([np.nan]), np.array([np.nan]))).all()


def test_names_give_the_formula():
    log, root = Shifted(0.0, -5.0, -3.0, -INF, INF), Shifted(0.5, 0.0, 0.0, 0.0, INF)
    assert (log.name, root.name) == ("log(value + 5), linear below -3", "sqrt(value)")
    assert (Reflected(log).name, Reflected(root).name) == ("−log(5 − value), linear above 3", "−sqrt(−value)")
