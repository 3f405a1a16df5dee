import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from xr_nscov.kriging.distribution import CensoredIdentity, Identity, Log, PredictiveDistribution, SquareRoot

MEAN, DEVIATION = np.array([-1.5, -0.2, 0.4, 2.0, 6.0]), np.array([0.7, 0.5, 0.6, 0.3, 0.4])
INVERSES = {
    Identity(): lambda y: y,
    CensoredIdentity(): lambda y: np.maximum(y, 0),
    SquareRoot(): lambda y: np.maximum(y, 0) ** 2,
    Log(0.0): np.exp,
    Log(0.8): lambda y: np.maximum(np.exp(y) - 0.8, 0),
}
every_predictive = pytest.mark.parametrize(
    "distribution",
    [PredictiveDistribution(transform, tails) for transform in INVERSES for tails in (0, 0.35)],
    ids=repr,
)


def on_a_fine_grid(distribution):
    """Return values on the data's scale, (node, case), and the probability of each node."""
    x = np.linspace(-22, 22, 200_001)
    mass = sum(share * norm.pdf(x, scale=width) for width, share in zip(*distribution.widths, strict=True))
    return INVERSES[distribution.transform](MEAN + x[:, None] * DEVIATION), mass / mass.sum()


@every_predictive
def test_summaries_match_numerical_integration(distribution):
    values, mass = on_a_fine_grid(distribution)
    mean = mass @ values
    assert_allclose(distribution.moments(MEAN, DEVIATION), [mean, np.sqrt(mass @ (values - mean) ** 2)], rtol=1e-5)
    levels, thresholds = np.array([0.05, 0.5, 0.9]), np.array([-1, 0, 0.5, 3])
    quantiles = values[np.searchsorted(mass.cumsum(), levels)]
    assert_allclose(distribution.quantiles(MEAN, DEVIATION, levels), quantiles, rtol=1e-3, atol=1e-3)
    exceedance = [mass @ (values > threshold) for threshold in thresholds]
    assert_allclose(distribution.exceedance(MEAN, DEVIATION, thresholds), exceedance, atol=2e-4)


@every_predictive
def test_match_inverts_moments(distribution):
    rng = np.random.default_rng(0)
    deviation = np.exp(rng.uniform(-4, 0.3, 300))
    mean = rng.uniform(-4, 12, 300) * deviation + max(distribution.transform.floor, -1)
    moments = distribution.moments(mean, deviation)
    assert_allclose(distribution.moments(*distribution.match(*moments)), moments, rtol=1e-4)


@every_predictive
def test_certain_and_missing_values_pass_through(distribution):
    mean, deviation = np.array([2.0, np.nan]), np.array([0.0, np.nan])
    value = INVERSES[distribution.transform](2.0)
    moments = distribution.moments(mean, deviation)
    assert_allclose(moments, [[value, np.nan], [0, np.nan]], atol=1e-6)
    assert_allclose(distribution.match(*moments), [mean, deviation], atol=1e-6)
    assert_allclose(distribution.exceedance(mean, deviation, value + np.array([-0.1, 0.1])), [[1, np.nan], [0, np.nan]])


def test_heavy_tails_keep_unit_variance():
    widths, probabilities = PredictiveDistribution(Identity(), 0.5).widths
    assert probabilities @ widths**2 == pytest.approx(1)
    assert probabilities @ widths**4 > 2


@pytest.mark.parametrize("transform", [Identity(), CensoredIdentity(), SquareRoot(), Log(0.0), Log(0.7)], ids=repr)
def test_slopes_match_finite_differences(transform):
    mean, deviation, step = np.linspace(-2, 3, 11), np.linspace(1.2, 0.2, 11), 0.01
    values = [transform.moments(mean + shift * step * deviation, deviation)[0] for shift in np.arange(-1.5, 2, 0.5)]
    differences = [np.diff(values[3 - order : 4 + order : 2], order, axis=0)[0] / step**order for order in (1, 2, 3)]
    np.testing.assert_allclose(transform.slopes(mean, deviation), differences, atol=1e-4)
