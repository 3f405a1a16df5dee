import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.process import Targets
from xr_nscov.solvers.dense import DenseSolver, station_covariance, variance_reduction_float32
from xr_nscov.solvers.protocol import VARIANCE_TOLERANCE

STATIONS = 350
GAPS = np.array([0, 0.1, 0.3, 0.45, 0.45, 0.6, 0.6, 0.9])[:, None]


def kriging_for(covariance, drift_terms):
    rng = np.random.default_rng(0)
    values = synthetic.with_gaps(rng.standard_normal((len(GAPS), STATIONS)), GAPS, rng)
    sites = Sites(synthetic.places(STATIONS), rng.standard_normal((STATIONS, 1)))
    noise = np.full(STATIONS, covariance.nugget)
    return FieldKriging(LatentField(covariance, sites, noise, values, np.ones(len(GAPS)), drift_terms))


def patch(side, corner=0.45, count=1500):
    rng = np.random.default_rng(1)
    xy = synthetic.ORIGIN + synthetic.SIDE * (corner + side * rng.random((count, 2)))
    return Sites(xy, rng.standard_normal((count, 1)))


@pytest.fixture
def exact_targets(monkeypatch):
    """The number of targets in each exact evaluation."""
    counts, reduce = [], DenseSolver.variance_reduction
    monkeypatch.setattr(
        DenseSolver, "variance_reduction", lambda *given: counts.append(len(given[1])) or reduce(*given)
    )
    return counts


@pytest.mark.parametrize("drift_terms", [0, 2])
def test_variances_match_a_dense_solve_from_few_exact_ones(drift_terms, exact_targets):
    kriging, sites = kriging_for(ns.Matern(sill=1, range=120_000, nugget=0.05), drift_terms), patch(0.1)
    field, targets = kriging.field, kriging.solver.right_hand_side(sites)
    prior, cross, drift, _ = targets
    variances = kriging.variance(targets, exact=False)
    assert sum(exact_targets) < len(sites) / 10
    for values, variance in zip(field.values, variances, strict=True):
        dense = synthetic.dense_kriging(
            station_covariance(field.system), cross, np.diag(prior), values, field.drift(), drift
        )[1]
        assert_allclose(variance, dense.diagonal(), rtol=VARIANCE_TOLERANCE)


@pytest.mark.parametrize(
    ("covariance", "sites"),
    [
        (ns.Matern(sill=1, range=200_000), patch(0.1)),
        (ns.Matern(sill=1, range=3_000, nugget=0.1), patch(0.15)),
        (ns.Matern(sill=1e-12, range=40_000, smoothness=0.2), patch(0.1)),
        (ns.Matern(sill=1e12, range=60_000, smoothness=2.5, nugget=1e8), patch(0.1)),
        (ns.Matern(sill=1, range=100_000, nugget=0.1), patch(1, corner=0)),
        (ns.Matern(sill=1, range=1_000, nugget=0.1), patch(0.1, corner=5)),
        (ns.Matern(sill=1, range=100_000, nugget=0.1), patch(0)),
    ],
    ids=["no nugget", "short", "rough and tiny", "smooth and huge", "not nearby", "far outside", "one place"],
)
def test_hard_cases_stay_within_the_tolerance(covariance, sites):
    kriging = kriging_for(covariance, 1)
    related = kriging.solver.right_hand_side(sites)
    assert_allclose(kriging.variance(related, exact=False), kriging.variance(related), rtol=VARIANCE_TOLERANCE)


@pytest.mark.parametrize(
    ("covariance", "single"),
    [
        (ns.Matern(sill=1, range=120_000, nugget=0.05), True),
        (ns.Matern(sill=1, range=200_000), True),
        (ns.Matern(sill=1e-18, range=15_000, smoothness=2.5, nugget=1e-27), True),
        (ns.Matern(sill=1, range=400_000, smoothness=2.5, nugget=1e-6), False),
        (ns.Matern(sill=1e60, range=120_000, nugget=1e59), False),
    ],
    ids=["ordinary", "no nugget", "near singular", "tiny variances", "beyond its range"],
)
def test_single_precision_is_used_only_where_it_is_within_the_tolerance(covariance, single, monkeypatch):
    kriging = kriging_for(covariance, 2)
    sites = patch(1.2, corner=-0.1, count=600)
    sites.xy[1:50] = kriging.field.stations.xy[1:50] + 10
    (prior, *related, _), types, reduce = kriging.solver.right_hand_side(sites), [], DenseSolver.variance_reduction
    monkeypatch.setattr(
        DenseSolver, "variance_reduction", lambda *given: types.append(given[1].dtype) or reduce(*given)
    )
    quick = variance_reduction_float32(kriging.solver, prior, *related)
    assert (np.float32 in types) == single
    assert_allclose(
        prior - quick, prior - kriging.solver.variance_reduction(*related), VARIANCE_TOLERANCE, 1e-11 * prior[0]
    )


def test_clusters_are_compact_and_hold_every_known_place_once():
    sites = patch(1, corner=0, count=1000)
    sites.covariates[::10] = np.nan
    clusters = Targets(sites, np.empty((0, 1, 1000))).clusters(60)
    assert sorted(np.concatenate(clusters)) == [place for place in range(1000) if place % 10]
    assert max(map(len, clusters)) <= 60
    assert max(np.ptp(sites.xy[each], axis=0).max() for each in clusters) < 0.4 * synthetic.SIDE


def test_a_large_network_is_mapped_within_tolerance_while_points_stay_exact(monkeypatch):
    data = synthetic.network(stations=STATIONS, times=12, gaps=0.4)
    model = data.nscov.fit(covariance=ns.Matern(sill=1, range=120_000, nugget=0.05), mean="constant")
    forms, used = DenseSolver.covariance_reductions, []
    monkeypatch.setattr(DenseSolver, "covariance_reductions", lambda *given: used.append(1) or forms(*given))
    maps = model.krige(like=synthetic.raster(lambda xy: xy[..., 0], cells=70, margin=-0.35)).compute()
    assert used
    used.clear()
    exact = model.predict(synthetic.cell_points(maps))
    assert not used
    for name in exact:
        assert np.all(np.abs(maps[name].values.reshape(12, -1) - exact[name]) <= 1e-3 * exact["std_error"])


def clustered(transform, common=0.0):
    """A smooth field with little noise, at stations half of which stand in tight groups."""
    rng, xy = np.random.default_rng(0), synthetic.places(300)
    xy[:150] = xy[rng.integers(295, 300, 150)] + rng.normal(0, 3e3, (150, 2))
    covariance = synthetic.matern(cdist(xy, xy) / 80e3, 1.5) + 1e-4 * np.eye(300) + common**2
    values = synthetic.with_gaps(transform(synthetic.draw(covariance, 16, rng)), 0.25, rng)
    values[3] = np.nan
    return synthetic.series(values, xy)


@pytest.mark.parametrize(
    ("data", "sill", "smoothness", "nugget", "transform"),
    [
        (clustered(lambda z: z), 1, 1.5, 0, None),
        (clustered(lambda z: z), 1, 2.5, 1e-6, None),
        (clustered(lambda z: z, common=30), 1, 1.5, 1e-4, None),
        (clustered(lambda z: (z + 0.3).clip(0) ** 2), 0.3, 0.5, 1e-3, "sqrt"),
    ],
    ids=["no nugget", "smooth", "common signal", "zeros"],
)
def test_a_cluster_of_stations_is_mapped_within_tolerance(data, sill, smoothness, nugget, transform):
    covariance = ns.Matern(sill=sill, range=1e5, smoothness=smoothness, nugget=nugget)
    model = data.nscov.fit(covariance=covariance, mean="constant", transform=transform, crs=synthetic.CRS)
    x, y = float(data.x[0]), float(data.y[0])
    for reach in (40_000, 2_000):
        maps = model.krige(bounds=(x - reach, y - reach, x + reach, y + reach), resolution=reach / 30).compute()
        exact = model.predict(synthetic.cell_points(maps))
        for name in exact:
            assert np.all(np.abs(maps[name].values.reshape(16, -1) - exact[name]) <= 1e-3 * exact["std_error"])
