import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.field import FieldKriging, LatentField

COVARIANCE = ns.Matern(sill=1, range=120_000, nugget=0.1)


def make_field(drift_terms, stations=60):
    """Rows with no gaps, a few, most, and one pattern twice."""
    rng = np.random.default_rng(0)
    shares = np.array([0, 0.05, 0.3, 0.45, 0.8, 0.3])[:, None]
    values = synthetic.with_gaps(rng.standard_normal((6, stations)), shares, rng)
    values[5] = 2 * values[2]
    sites = Sites(synthetic.places(stations), rng.standard_normal((stations, 1)))
    return LatentField(COVARIANCE, sites, rng.uniform(0.05, 0.2, stations), values, rng.uniform(0.5, 2, 6), drift_terms)


def dense(field, values, targets):
    stations = field.stations.xy
    return synthetic.dense_kriging(
        synthetic.exponential(stations, stations) + np.diag(field.noise),
        synthetic.exponential(targets.xy, stations),
        synthetic.exponential(targets.xy, targets.xy),
        values,
        field.drift(),
        targets.drift(field.drift_terms),
    )


@pytest.mark.parametrize("drift_terms", [0, 1, 2])
@pytest.mark.parametrize("rows", [[0, 1, 2, 3, 4, 5], [2], [4, 0]])
def test_every_gap_pattern_matches_a_dense_solve(drift_terms, rows):
    field, targets = make_field(drift_terms), Sites(synthetic.places(9, seed=1), np.linspace(-2, 2, 9)[:, None])
    kriging = FieldKriging(field, np.array(rows))
    joint = kriging.solver.right_hand_side(targets, joint=True)
    sums = np.random.default_rng(1).standard_normal((len(rows), 2, 9))
    of_sums = kriging.variance_of_sums(joint, sums)
    for position, row in enumerate(rows):
        mean, covariance = dense(field, field.values[row], targets)
        covariance *= field.scales[row]
        assert_allclose(kriging.mean(joint)[position], mean, atol=1e-10)
        assert_allclose(kriging.variance(joint)[position], covariance.diagonal(), atol=1e-10)
        assert_allclose(of_sums[position], np.diag(sums[position] @ covariance @ sums[position].T), atol=1e-10)
        assert_allclose(kriging.error_covariance(joint, position), covariance, atol=1e-10)


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_leave_one_out_matches_leaving_one_out(drift_terms):
    field = make_field(drift_terms, stations=25)
    error, variance = field.leave_one_out
    assert (np.isnan(error) == np.isnan(field.values)).all()
    for row, station in np.argwhere(np.isfinite(field.values))[::5]:
        others = np.where(np.arange(25) == station, np.nan, field.values[row])
        mean, covariance = dense(field, others, field.stations[station : station + 1])
        assert error[row, station] == pytest.approx(field.values[row, station] - mean[0])
        assert variance[row, station] == pytest.approx(field.scales[row] * (covariance[0, 0] + field.noise[station]))


def test_a_row_without_data_borrows_the_drift_and_leaves_the_others_alone():
    field = make_field(1)
    field.values[:] += np.array([10, 12, 8, 11, 9, 10])[:, None]
    targets = Sites.at(synthetic.places(4, seed=1))
    field.values[3] = np.nan
    kriging = FieldKriging(field)
    side = kriging.solver.right_hand_side(targets)
    mean, variance = kriging.mean(side), kriging.variance(side) / field.scales[:, None]
    assert_allclose(mean[3], 9.8, atol=0.4)
    assert (variance[3] > 1 + np.var([10, 12, 8, 9, 10]) / 2).all()
    expected, covariance = dense(field, field.values[1], targets)
    assert_allclose([mean[1], variance[1]], [expected, covariance.diagonal()])
