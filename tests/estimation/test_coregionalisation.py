from dataclasses import replace

import numpy as np
import pytest
import synthetic

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.coregionalisation import CoregionalFit, side_by_side
from xr_nscov.estimation.reml import negative_log_likelihood
from xr_nscov.kriging.field import LatentField
from xr_nscov.solvers.ordering import neighbours_in_turn

LONG, SHORT = ns.Matern(sill=1, range=200_000, smoothness=1.5, nugget=0.1), ns.Matern(sill=1, range=30_000, nugget=0.1)


def fit(values, places, covariances, drift_terms=0, keeps_first=False):
    stations = side_by_side([Sites.at(xy) for xy in places])
    joint = LatentField(LONG, stations, np.full(len(stations), 0.1), values, np.ones(len(values)), drift_terms)
    own = [
        replace(
            joint.of_stations(np.flatnonzero(stations.sources == number)), covariance=covariance, stations=Sites.at(xy)
        )
        for number, (xy, covariance) in enumerate(zip(places, covariances, strict=True))
    ]
    return CoregionalFit.of(joint, own, None, keeps_first)


@pytest.mark.parametrize("drift_terms", [0, 1])
def test_the_gradient_and_the_fitted_covariance_agree_with_the_matrix(drift_terms):
    rng, xy = np.random.default_rng(0), synthetic.places(14)
    fitted = fit(rng.standard_normal((5, 21)), [xy[:8], xy[5:], xy[:4]], [LONG, SHORT, SHORT], drift_terms)
    family, prior, (scatter,) = fitted.family, fitted.prior, fitted.optimum.scatters
    vector = prior.pack(prior.centre) + 0.3 * rng.standard_normal(len(prior.spreads))

    def loss(vector):
        return negative_log_likelihood(family, prior.unpack(vector), scatter)

    numerical = [(loss(vector + step)[0] - loss(vector - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(vector))]
    np.testing.assert_allclose(prior.pack(loss(vector)[1]), numerical, rtol=1e-4, atol=1e-5)

    joint = fitted.joint(prior.unpack(vector))
    matrix = joint.covariance.between(joint.stations, joint.stations) + np.diag(joint.noise)
    np.testing.assert_allclose(matrix, family.matrix(prior.unpack(vector), np.arange(21))[0], atol=1e-8)
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.fixture(scope="module")
def opposed():
    """Two quantities that go together at long range and against each other at short, with 20 sites in common."""
    rng, xy = np.random.default_rng(1), synthetic.places(70)
    distances = synthetic.cdist(xy, xy)
    long, short = (
        synthetic.draw(synthetic.matern(distances / each.range, each.smoothness) + 1e-9 * np.eye(70), 400, rng)
        for each in (LONG, SHORT)
    )
    site = 0.3 * rng.standard_normal(long.shape)
    values = np.hstack([(long + 0.7 * short + site)[:, :40], (2 * long - short + site)[:, 20:]])
    return values + 0.1 * rng.standard_normal(values.shape), [xy[:40], xy[20:]]


def test_gains_of_either_sign_and_a_shared_nugget_are_recovered(opposed):
    covariance = fit(*opposed, [LONG, SHORT]).joint().covariance
    np.testing.assert_allclose(covariance.sills[0], [[1, 2], [2, 4]], rtol=0.15)
    np.testing.assert_allclose(covariance.sills[1], [[0.49, -0.7], [-0.7, 1]], rtol=0.15)
    assert 0.1 * covariance.sills[2, 0, 1] == pytest.approx(0.09, rel=0.2)


def test_a_first_network_that_keeps_its_covariance_has_exactly_that(opposed):
    covariance, sites = fit(*opposed, [LONG, SHORT], keeps_first=True).joint().covariance, Sites.at(opposed[1][1])
    np.testing.assert_allclose(covariance.between(sites, sites), LONG.between(sites, sites))
    np.testing.assert_allclose(covariance.noise(sites), LONG.noise(sites))


def test_neighbours_come_from_each_network_in_turn():
    stations = side_by_side([Sites.at(synthetic.places(count, count)) for count in (15, 400)])
    stations = stations[np.random.default_rng(0).permutation(415)]
    distances = synthetic.cdist(stations.xy, stations.xy)
    for station, found in enumerate(neighbours_in_turn(stations, 8)):
        earlier = np.argsort(distances[station, :station])
        ranked = [
            (rank, network, each)
            for network in (0, 1)
            for rank, each in enumerate(earlier[stations.sources[earlier] == network])
        ]
        assert found[found >= 0].tolist() == [each for *_, each in sorted(ranked)[:8]]
