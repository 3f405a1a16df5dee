import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.field import Kriger, LatentField, drift_at

COVARIANCE = ns.Matern(sill=1, range=120_000, nugget=0.1)


def make_layer(drift_terms, stations=60):
    """Rows with no gaps, a few, most, and one pattern twice."""
    rng = np.random.default_rng(0)
    shares = np.array([0, 0.05, 0.3, 0.45, 0.8, 0.3])[:, None]
    values = synthetic.with_gaps(rng.standard_normal((6, stations)), shares, rng)
    values[5] = 2 * values[2]
    sites = Sites(synthetic.places(stations), rng.standard_normal((stations, 1)))
    return LatentField(COVARIANCE, sites, rng.uniform(0.05, 0.2, stations), values, rng.uniform(0.5, 2, 6), drift_terms)


def dense(layer, values, targets):
    stations = layer.stations.xy
    return synthetic.dense_kriging(
        synthetic.exponential(stations, stations) + np.diag(layer.noise),
        synthetic.exponential(targets.xy, stations),
        synthetic.exponential(targets.xy, targets.xy),
        values,
        layer.drift(),
        drift_at(targets, layer.drift_terms),
    )


@pytest.mark.parametrize("drift_terms", [0, 1, 2])
@pytest.mark.parametrize("rows", [[0, 1, 2, 3, 4, 5], [2], [4, 0]])
def test_every_gap_pattern_matches_a_dense_solve(drift_terms, rows):
    layer, targets = make_layer(drift_terms), Sites(synthetic.places(9, seed=1), np.linspace(-2, 2, 9)[:, None])
    kriger = Kriger(layer, np.array(rows))
    prior, cross, drift = kriger.relate(targets)
    among = COVARIANCE.between(targets, targets)
    sums = np.random.default_rng(1).standard_normal((len(rows), 2, 9))
    of_sums = kriger.variance_of_sums(among, cross, drift, sums)
    for position, row in enumerate(rows):
        mean, covariance = dense(layer, layer.values[row], targets)
        covariance *= layer.scales[row]
        assert_allclose(kriger.mean(cross, drift)[position], mean, atol=1e-10)
        assert_allclose(kriger.variance(prior, cross, drift)[position], covariance.diagonal(), atol=1e-10)
        assert_allclose(of_sums[position], np.diag(sums[position] @ covariance @ sums[position].T), atol=1e-10)
        assert_allclose(kriger.error_covariance(position, among, cross, drift), covariance, atol=1e-10)


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_leave_one_out_matches_leaving_one_out(drift_terms):
    layer = make_layer(drift_terms, stations=25)
    error, variance = Kriger(layer).leave_one_out()
    assert (np.isnan(error) == np.isnan(layer.values)).all()
    for row, station in np.argwhere(np.isfinite(layer.values))[::5]:
        others = np.where(np.arange(25) == station, np.nan, layer.values[row])
        mean, covariance = dense(layer, others, layer.stations[station : station + 1])
        assert error[row, station] == pytest.approx(layer.values[row, station] - mean[0])
        assert variance[row, station] == pytest.approx(layer.scales[row] * (covariance[0, 0] + layer.noise[station]))


def test_a_row_without_data_borrows_the_drift_and_leaves_the_others_alone():
    layer = make_layer(1)
    layer.values[:] += np.array([10, 12, 8, 11, 9, 10])[:, None]
    targets = Sites.at(synthetic.places(4, seed=1))
    layer.values[3] = np.nan
    kriger = Kriger(layer)
    prior, cross, drift = kriger.relate(targets)
    mean, variance = kriger.mean(cross, drift), kriger.variance(prior, cross, drift) / layer.scales[:, None]
    assert_allclose(mean[3], 9.8, atol=0.4)
    assert (variance[3] > 1 + np.var([10, 12, 8, 9, 10]) / 2).all()
    expected, covariance = dense(layer, layer.values[1], targets)
    assert_allclose([mean[1], variance[1]], [expected, covariance.diagonal()])
