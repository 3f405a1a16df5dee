import pickle

import numpy as np
import pytest
import synthetic
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates

PILOT = CovarianceEstimate(ns.Matern(sill=1, range=1e5), np.full(1, 0.1))
# Sills double from west to east at each node, and ranges from south to north.
SILLS, RANGES = np.tile([0.5, 1, 2], 3), np.repeat([20e3, 40e3, 80e3], 3)


def known_field(stations, times, sills=SILLS, ranges=RANGES, gaps=0.0):
    rng, xy = np.random.default_rng(0), synthetic.places(stations)
    matrix = 0.3 + 0.05 * np.eye(stations)
    for weights, sill, range_ in zip(NodeGrid.over(xy, (3, 3)).weights(xy), sills, ranges, strict=True):
        matrix += sill * np.outer(weights, weights) * synthetic.matern(cdist(xy, xy) / range_, 1)
    return xy, synthetic.with_gaps(synthetic.draw(matrix, times, rng), gaps, rng)


def estimate(xy, values, drift_terms=0, **options):
    sample = Replicates(Sites.at(xy), values, drift_terms, np.zeros(len(xy)))
    return ns.Convolution(**options).estimate(sample, PILOT, np.random.default_rng(0))


def test_a_known_field_of_sills_and_ranges_and_its_grid_are_recovered():
    fit = estimate(*known_field(50, 365, gaps=0.05))
    assert fit.notes["nodes"].startswith("3 × 3, chosen by AIC")
    for found, truth in (fit.covariance.sills, SILLS), (fit.covariance.ranges, RANGES), (fit.covariance.smoothness, 1):
        assert np.sqrt(np.mean(np.log(found / truth) ** 2)) < 0.2


def test_one_snapshot_shows_where_the_sill_is_high_whatever_its_mean():
    xy, values = known_field(120, 1, sills=SILLS**3, ranges=np.full(9, 20e3))
    near_zero, offset = (estimate(xy, values + mean, 1, nodes=3).covariance for mean in (0, 1e4))
    assert np.corrcoef(np.log(offset.sills), np.log(SILLS))[0, 1] > 0.85
    assert offset.sills[2::3].mean() > 10 * offset.sills[::3].mean()
    np.testing.assert_allclose(offset.sills, near_zero.sills, rtol=0.02)


def test_a_stationary_field_gets_one_node():
    xy = synthetic.places(30)
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.05 * np.eye(30), 100, np.random.default_rng(0))
    assert estimate(xy, values, criterion="bic").notes["nodes"].startswith("1 × 1, chosen by BIC")


def snapshot_coverage(seed):
    """Return the share of 300 new readings inside the default fit's 90% intervals, and its grid."""
    xy, (smoothness, range_, nugget) = synthetic.places(360, seed), [(0.5, 120e3, 0.05), (1.5, 50e3, 0.1)][seed % 2]
    matrix = synthetic.matern(cdist(xy, xy) / range_, smoothness) + nugget * np.eye(len(xy))
    readings = synthetic.series(synthetic.draw(matrix, 1, np.random.default_rng(seed)), xy).isel(time=0, drop=True)
    model = readings[:60].nscov.fit("convolution", crs=synthetic.CRS)
    return float(model.check_monitors(readings[60:])["coverage"]), len(model._fitted.process.anomalies.covariance.grid)


@pytest.mark.slow
def test_stationary_snapshots_seldom_get_a_grid_and_their_intervals_hold():
    coverage, nodes = np.transpose([snapshot_coverage(seed) for seed in range(20)])
    assert 0.85 < coverage.mean() < 0.95
    assert np.mean(nodes > 1) <= 0.15


def test_a_map_shows_where_the_field_is_smooth():
    xy = synthetic.places(50)
    west, east = NodeGrid.over(xy, (1, 2)).weights(xy)
    rough, smooth = (synthetic.matern(cdist(xy, xy) / 120e3 * 2 * nu**0.5, nu) for nu in (0.5, 2))
    matrix = np.outer(west, west) * rough + np.outer(east, east) * smooth + 1e-3 * np.eye(50)
    data = synthetic.series(synthetic.draw(matrix, 100, np.random.default_rng(0)), xy)
    maps = data.nscov.fit(ns.Convolution(nodes=(1, 2)), crs=synthetic.CRS).local_parameters(resolution=60_000)
    np.testing.assert_allclose(maps["smoothness"][:, [0, -1]].mean("y"), [0.5, 2], rtol=0.2)


def test_each_local_field_persists_as_its_place_does():
    xy, rng, coefficients = synthetic.places(40), np.random.default_rng(0), np.array([0.2, 0.85])
    grid, places = NodeGrid.over(xy, (1, 2)), xy[[xy[:, 0].argmin(), xy[:, 0].argmax()]]
    values = sum(
        weights * lfilter([np.sqrt(1 - phi**2)], [1, -phi], synthetic.draw(synthetic.exponential(xy, xy), 300, rng), 0)
        for weights, phi in zip(grid.weights(xy), coefficients, strict=True)
    )
    model = synthetic.series(values, xy).nscov.fit(ns.Convolution(nodes=(1, 2)), crs=synthetic.CRS)
    same, lagged = (model.covariance(synthetic.points(places), lag=lag).values.diagonal() for lag in (0, 1))
    np.testing.assert_allclose(lagged / same, coefficients @ grid.weights(places) ** 2, atol=0.12)
    west, east = model.local_parameters(resolution=60_000)["persistence"][:, [0, -1]].mean("y").values
    assert east > west + 0.4


def test_units_do_not_matter():
    xy, values = known_field(25, 40)
    plain, other = estimate(xy, values, nodes=2), estimate(xy / 1000, 50 * values, nodes=2)
    a, b = Sites.at(xy), Sites.at(xy / 1000)
    np.testing.assert_allclose(other.covariance.between(b, b) / 2500, plain.covariance.between(a, a), atol=1e-5)


def test_the_order_of_stations_does_not_matter():
    data, targets = synthetic.network(12, 20), synthetic.points(synthetic.places(5, seed=1))
    options = {"method": ns.Convolution(nodes=2), "transform": None, "crs": synthetic.CRS}
    one, other = (each.nscov.fit(**options).covariance(targets) for each in (data, data[:, ::-1]))
    np.testing.assert_allclose(one, other)


def test_options_are_honoured():
    fit = estimate(*known_field(25, 40), nodes=(1, 3), smoothness=1.5, flexibility=0.001)
    assert (fit.covariance.grid.rows, fit.covariance.grid.columns) == (1, 3)
    np.testing.assert_allclose(fit.covariance.smoothness, 1.5)
    assert np.ptp(np.log(fit.covariance.sills)) < 0.01


def test_repeated_readings_count_for_less():
    xy, values = known_field(15, 30)
    note = estimate(xy, np.repeat(values, 6, axis=0), nodes=1).notes["replicates"]
    assert note.startswith("180 times count as")
    assert 30 <= int(note.split()[4]) <= 60


def test_few_stations_on_a_line_get_a_stationary_fit_and_a_note():
    xy, values = known_field(5, 30)
    assert "too few stations" in estimate(xy * [1, 0], values).notes["nodes"]


@pytest.mark.parametrize(
    "options",
    [
        {"nodes": 0},
        {"nodes": (2, 2.5)},
        {"nodes": (1, 2, 3)},
        {"criterion": "cv"},
        {"smoothness": 9},
        {"flexibility": -1},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ns.Convolution(**options)


def test_rasters_and_saving_work(data, tmp_path):
    model = data.nscov.fit(ns.Convolution(nodes=3), transform=None, crs=synthetic.CRS)
    time = data.time[3]
    maps = model.krige(resolution=6_000, time=time).compute()
    cells = synthetic.cell_points(maps)
    exact = model.predict(cells, time=time)
    for name in ("prediction", "std_error"):
        assert np.all(np.abs(maps[name].values.ravel() - exact[name].values) < 1e-3 * exact["std_error"].values)
    model.save(tmp_path / "model.nc")
    for copy in ns.load_model(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(copy.predict(cells[:9], time=time)["prediction"], exact["prediction"][..., :9])
