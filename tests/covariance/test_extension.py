"""The extended covariance against the equations of Nott and Dunsmuir (2002)."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from xr_nscov import Matern
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.kriging.field import FieldKriging, LatentField

PARTS = (
    Matern(sill=1, range=0.2, nugget=0.1),
    Matern(sill=3, range=0.15, smoothness=1.5, nugget=0.4),
    Matern(sill=0.5, range=1, nugget=0.2),
)
CENTRES = np.array([[0.2, 0.2], [0.8, 0.3], [0.5, 0.9]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def extended(rng):
    factor = rng.standard_normal((15, 40))
    return ExtendedCovariance(Sites.at(rng.random((15, 2))), factor @ factor.T / 40, CENTRES, 0.4, PARTS)


@pytest.fixture
def targets(rng):
    return Sites.at(rng.uniform(-0.5, 1.5, (12, 2)))


def shares(sites):
    kernel = np.exp(-(cdist(CENTRES, sites.xy) ** 2) / 0.4**2)
    return kernel / kernel.sum(axis=0)


def local_kriging(part, stations, a, b):
    weights = np.linalg.solve(part.between(stations, stations), part.between(stations, a)).T
    return weights, part.between(a, b) - weights @ part.between(stations, b)


def equation_3(extended, a, b):
    total = 0
    for part, share_a, share_b in zip(PARTS, shares(a), shares(b), strict=True):
        weights, errors = local_kriging(part, extended.stations, a, b)
        total += np.sqrt(np.outer(share_a, share_b)) * errors
        for other, other_share in zip(PARTS, shares(b), strict=True):
            other_weights = local_kriging(other, extended.stations, b, b)[0]
            total += np.outer(share_a, other_share) * (weights @ extended.matrix @ other_weights.T)
    return total


def test_every_path_is_equation_3(extended, targets):
    sets = [targets, targets[:5], extended.stations, extended.stations[np.array([7, 2])]]
    for a in sets:
        assert_allclose(extended.variance(a), equation_3(extended, a, a).diagonal(), atol=1e-8)
        for b in sets:
            assert_allclose(extended.between(a, b), equation_3(extended, a, b), atol=1e-8)


def test_the_matrix_is_returned_at_the_stations(extended):
    beside = Sites.at(extended.stations.xy + 1e-12)
    assert_allclose(extended.between(beside, beside), extended.matrix, atol=1e-8)
    at_stations = extended.between(extended.stations, extended.stations)
    assert_allclose(at_stations, extended.matrix)
    assert not np.shares_memory(at_stations, extended.matrix)


def test_one_centre_is_loader_and_switzers_extension(extended, targets):
    single, stations = replace(extended, centres=CENTRES[:1], parts=PARTS[:1]), extended.stations
    expected = extended.matrix @ np.linalg.solve(
        PARTS[0].between(stations, stations), PARTS[0].between(stations, targets)
    )
    assert_allclose(single.between(stations, targets), expected, atol=1e-9)


def test_kriging_without_gaps_is_the_weighted_mean_of_local_kriging(extended, targets, rng):
    values = rng.standard_normal((3, 15))
    kriging = FieldKriging(LatentField(extended, extended.stations, np.zeros(15), values, np.ones(3), 0))
    side = kriging.solver.right_hand_side(targets)
    mean = variance = 0
    for part, share in zip(PARTS, shares(targets), strict=True):
        weights, errors = local_kriging(part, extended.stations, targets, targets)
        mean += share * (values @ weights.T)
        variance += share * errors.diagonal()
    assert_allclose(kriging.mean(side), mean, atol=1e-8)
    assert_allclose(kriging.variance(side)[0], variance, atol=1e-8)


@pytest.mark.parametrize("rank", [2, 40])
def test_positive_semidefinite_inside_and_outside(extended, rng, rank):
    factor = rng.standard_normal((15, rank))
    xy = np.vstack([extended.stations.xy, rng.random((100, 2)), rng.normal(0, 5, (50, 2)), [[1e6, -1e6]]])
    matrix = replace(extended, matrix=factor @ factor.T).between(Sites.at(xy), Sites.at(xy))
    assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9


def test_weights_peak_at_the_centres_and_the_nearest_rules_far_away(extended):
    assert list(extended.shares(Sites.at(CENTRES)).argmax(axis=0)) == [0, 1, 2]
    far = Sites.at(np.array([[1e4, 0], [1e4, 0.1]]))
    assert_allclose(extended.between(far, far), PARTS[1].between(far, far), atol=1e-9)
    assert_allclose(extended.noise(far), 0.4)


def test_a_collocated_station_changes_nothing(extended, targets):
    index = np.r_[:15, 3, 3]
    doubled = replace(extended, stations=extended.stations[index], matrix=extended.matrix[np.ix_(index, index)])
    for other in (targets, extended.stations):
        assert_allclose(doubled.between(targets, other), extended.between(targets, other), atol=1e-7)


def test_random_features_average_to_the_covariance(extended, targets, rng):
    draws = [extended.features(targets, rng) for _ in range(150)]
    assert_allclose(np.mean([each @ each.T for each in draws], axis=0), extended.between(targets, targets), atol=0.06)


def test_random_features_do_not_depend_on_the_other_sites(extended, targets):
    whole, some = (extended.features(sites, np.random.default_rng(1)) for sites in (targets, targets[4:7]))
    assert_allclose(some, whole[4:7], atol=1e-6)
