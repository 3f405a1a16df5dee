import numpy as np
import pytest

from xr_nscov.kriging.distribution import Identity, PredictiveDistribution, SquareRoot
from xr_nscov.kriging.mixture import Mixture

LEVELS = np.array([0.01, 0.2, 0.5, 0.9, 0.999])


@pytest.mark.parametrize(
    "distribution", [PredictiveDistribution(Identity()), PredictiveDistribution(SquareRoot(), 0.5)]
)
def test_quantiles_and_exceedances_match_a_sample_from_the_mixture(distribution):
    """The targets are an easy one, two modes far apart, and one with a draw that is certain."""
    rng, count = np.random.default_rng(0), 400_000
    means, deviations = (
        np.array([[1, 1, 2], [1.2, 30, 3], [0.5, 31, 1]]),
        np.array([[1, 1, 0], [2, 0.1, 1], [0.3, 1, 2]]),
    )
    draw, (widths, shares) = rng.integers(3, size=count), distribution.widths
    errors = rng.standard_normal(count) * rng.choice(widths, count, p=shares)
    sample = distribution.transform.inverse(means[draw] + deviations[draw] * errors[:, None])
    mixture = Mixture(distribution, means, deviations)
    for level, quantile in zip(LEVELS, mixture.quantiles(LEVELS), strict=True):
        error = 4 * np.sqrt(level * (1 - level) / count)
        assert np.all(np.mean(sample < quantile - 1e-4, axis=0) < level + error)
        assert np.all(np.mean(sample <= quantile + 1e-4, axis=0) > level - error)
    thresholds = np.array([0.0, 2.5, 900])
    assert mixture.exceedance(thresholds) == pytest.approx(
        np.mean(sample > thresholds[:, None, None], axis=1), abs=4e-3
    )


def test_an_unknown_place_stays_unknown_and_a_known_value_known():
    mixture = Mixture(PredictiveDistribution(Identity()), np.array([[np.nan, 2]] * 2), np.array([[np.nan, 0]] * 2))
    np.testing.assert_array_equal(mixture.quantiles(LEVELS), [[np.nan, 2]] * 5)
