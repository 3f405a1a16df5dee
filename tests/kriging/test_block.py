import numpy as np
import pytest
import synthetic

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.distribution import CensoredIdentity, Identity, Log, PredictiveDistribution, SquareRoot
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.limits import Limited
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process, ScalePrior, SeasonalBasis, Targets

STATIONS = synthetic.places(25)


def process_of(distribution):
    """A wet day, a dry one with gaps, and one with hardly any data, about a mean field."""
    rng, sites = np.random.default_rng(0), Sites.at(STATIONS)
    values = 0.6 * synthetic.draw(synthetic.exponential(STATIONS, STATIONS), 3, rng) + [[1.0], [-0.3], [0.3]]
    values[1, :6] = values[2, 2:] = np.nan
    noise = np.full(25, 0.02)
    anomalies = LatentField(ns.Matern(sill=0.3, range=120_000), sites, noise, values, np.array([1.2, 0.7, 1]), 0)
    level = LatentField(ns.Matern(sill=0.05, range=120_000), sites, noise, 0.2 * rng.random((1, 25)), np.ones(1), 1)
    seasons = SeasonalBasis.over(np.zeros(3), 0)
    return Process(distribution, anomalies, (level,), seasons, np.zeros(3), np.empty(0), ScalePrior(np.inf, 1), 0)


def dense_moments(field, row, nodes):
    sill, drifts = field.covariance.sill, [np.ones((len(each), field.drift_terms)) for each in (STATIONS, nodes)]
    matrix = sill * synthetic.exponential(STATIONS, STATIONS) + np.diag(field.noise)
    cross, prior = (sill * synthetic.exponential(nodes, other) for other in (STATIONS, nodes))
    mean, covariance = synthetic.dense_kriging(matrix, cross, prior, field.values[row], *drifts)
    return mean, field.scales[row] * covariance


@pytest.mark.parametrize(
    ("distribution", "side"),
    [
        (PredictiveDistribution(CensoredIdentity(), 0.3), 7),
        (PredictiveDistribution(SquareRoot()), 7),
        (PredictiveDistribution(Log(0.0), 0.2), 7),
        (PredictiveDistribution(Log(0.8)), 7),
        (PredictiveDistribution(SquareRoot()), 17),
        (PredictiveDistribution(Limited(Identity(), -0.2, 1.0), 0.3), 7),
        (PredictiveDistribution(Limited(SquareRoot(), -1.0, 0.2)), 7),
        (PredictiveDistribution(Limited(Log(0.8), 0.0, 2.0)), 7),
    ],
    ids=repr,
)
def test_transformed_block_moments_match_monte_carlo(distribution, side):
    rng, process = np.random.default_rng(1), process_of(distribution)
    nodes = synthetic.ORIGIN + 100_000 + 200_000 / side * np.indices((side, side)).reshape(2, -1).T
    weights = rng.dirichlet(np.full(len(nodes), 9))
    targets = Targets(Sites.at(nodes), np.empty((0, 3, len(nodes))))
    means, errors = Predictor(process, np.arange(3)).over_blocks(targets, weights[None])[..., 0]

    count, level = 3_000_000 // len(nodes), dense_moments(process.mean_fields[0], 0, nodes)
    for time in range(3):
        mean, covariance = dense_moments(process.anomalies, time, nodes)
        widths = rng.choice(distribution.widths[0], (count, 1), p=distribution.widths[1])
        draws = distribution.transform.inverse(
            mean + level[0] + widths * synthetic.draw(covariance + level[1], count, rng)
        )
        assert means[time] == pytest.approx(np.mean(draws @ weights), abs=0.04 * errors[time])
        assert errors[time] == pytest.approx(np.std(draws @ weights), rel=0.04)
