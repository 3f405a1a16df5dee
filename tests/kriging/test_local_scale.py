"""Errors that widen where the field is locally rough."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.distribution import Identity, Log, PredictiveDistribution
from xr_nscov.kriging.field import LocalScale
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Targets

STATIONS, QUICK = 90, {"method": "stationary", "transform": None, "crs": synthetic.CRS}


def stormy(seed, times=80):
    """Return readings at the stations and at more places, and where a wandering storm makes the field rough."""
    rng, xy = np.random.default_rng(seed), synthetic.places(STATIONS + 100, seed)
    storm = np.exp(-0.5 * (cdist(synthetic.places(times, seed + 100), xy) / 70_000) ** 2)
    field = synthetic.draw(synthetic.exponential(xy, xy, 60_000) + 0.05 * np.eye(len(xy)), times, rng)
    return synthetic.series((1 + 5 * storm) * field, xy), storm


@pytest.fixture(scope="module")
def model():
    return stormy(0)[0][:, :STATIONS].nscov.fit(**QUICK)


def test_the_factors_follow_their_equation():
    rng, xy, targets = np.random.default_rng(0), synthetic.places(12), synthetic.places(7, seed=1)
    bandwidths, errors = rng.uniform(2e4, 9e4, 12), synthetic.with_gaps(2 * rng.standard_normal((3, 12)), 0.2, rng)
    scale = LocalScale(xy, bandwidths, 0.7, 1.1, 0.0, np.empty(0), 12).given(errors)
    kernel = (1 + (cdist(targets, xy) / bandwidths) ** 2) ** -2
    roughness = np.nan_to_num(np.abs(errors) / np.sqrt(2 / np.pi), nan=1)
    assert_allclose(scale(targets), 1.1 * (0.7 + roughness @ kernel.T) / (0.7 + kernel.sum(axis=1)))
    assert replace(scale, factor=1.0, least_error=50.0).given(errors)(targets) is None


@pytest.mark.parametrize("neighbours", [20, 200])
@pytest.mark.parametrize("places", [synthetic.places, lambda *given: synthetic.in_space(*synthetic.globe(*given))])
def test_the_nearest_stations_are_tapered_on_a_plane_or_a_sphere(places, neighbours):
    rng, xy, targets = np.random.default_rng(0), places(200, 0), places(600, 1)
    distance = cdist(targets, xy)
    bandwidths, roughness = rng.uniform(0.1, 0.3, 200) * distance.mean(), rng.exponential(size=(3, 200))
    reach = np.sort(distance)[:, [neighbours]] if neighbours < 200 else np.inf
    kernel = (1 + (distance / bandwidths) ** 2) ** -2 * np.maximum(1 - (distance / reach) ** 4, 0) ** 2
    expected = 1.1 * (0.7 + roughness @ kernel.T) / (0.7 + kernel.sum(axis=1))
    targets[5], expected[:, 5] = np.nan, np.nan
    scale = LocalScale(xy, bandwidths, 0.7, 1.1, 0.0, roughness, neighbours)
    assert_allclose(scale(targets, np.array([2, 0])), expected[[2, 0]])


def test_the_factors_do_not_jump_where_the_nearest_stations_change():
    roughness = np.random.default_rng(0).exponential(size=(1, 500))
    scale = LocalScale(synthetic.places(500), np.full(500, 80_000.0), 0.1, 1.0, 0.0, roughness, 10)

    def largest_step(count):
        return np.abs(np.diff(scale(synthetic.ORIGIN + synthetic.SIDE * np.linspace([0, 0], [1, 1], count)))).max()

    assert largest_step(40_000) < 0.15 * largest_step(4_000)


@pytest.mark.filterwarnings("ignore:Set aside")
@pytest.mark.parametrize("seed", range(3))
def test_intervals_hold_better_in_storms_and_are_narrower_outside(seed):
    data, storm = stormy(seed)
    held, inside = data[:, STATIONS:], storm[:, STATIONS:] > 0.5
    where = synthetic.points(np.column_stack([held["x"], held["y"]]))
    covered, widths = {}, {}
    for outliers in ("auto", "keep"):
        model = data[:, :STATIONS].nscov.fit(outliers=outliers, **QUICK)
        low, high = model.predict(where, target="measurement", quantiles=[0.05, 0.95])["quantiles"].values
        covered[outliers], widths[outliers] = (low < held.values) & (held.values < high), high - low
    assert 0.87 < covered["auto"].mean() < 0.93
    assert covered["auto"][inside].mean() > covered["keep"][inside].mean() + 0.2
    assert widths["auto"][~inside].mean() < 0.95 * widths["keep"][~inside].mean()


def test_errors_widen_around_one_extreme_that_is_kept():
    data = synthetic.network(stations=60, gaps=0)
    xy = np.column_stack([data["x"], data["y"]])
    order = cdist([xy.mean(axis=0)], xy)[0].argsort()
    plume = data[:1].copy()
    plume[0, order[:3]] += [12, 8, 5]
    model, where = data.nscov.fit(**QUICK), synthetic.points(xy[order[[0, -1]]] + 8_000)
    near, far = (
        model.with_data(plume).predict(where)["std_error"] / model.with_data(data[:1]).predict(where)["std_error"]
    )[0]
    assert near > 1.5 * far


@pytest.mark.parametrize("transform", [Identity(), Log(0.0)])
def test_a_block_matches_monte_carlo_from_a_dense_solve(transform):
    data = 0.15 * stormy(0)[0][:, :STATIONS]
    process = data.nscov.fit(mean="constant", **QUICK)._fitted.process
    process, field = replace(process, distribution=PredictiveDistribution(transform, 0.0)), process.anomalies
    nodes, times, weights = Sites.at(synthetic.places(40, seed=3)), np.arange(3), np.full((1, 40), 1 / 40)
    means, errors = Predictor(process, times).over_blocks(Targets(nodes, np.empty((0, 3, 40))), weights)
    between, factors = field.covariance.between, field.local_scale(nodes.xy)
    assert factors[:3].max() > 3 * factors[:3].min()
    for time in times:
        matrices = between(field.stations, field.stations) + np.diag(field.noise), between(nodes, field.stations)
        mean, covariance = synthetic.dense_kriging(
            *matrices, between(nodes, nodes), field.values[time], np.ones((STATIONS, 1)), np.ones((40, 1))
        )
        covariance *= field.scales[time] * np.outer(factors[time], factors[time])
        draws = mean + synthetic.draw(covariance, 100_000, np.random.default_rng(0))
        blocks = (np.exp(draws) if isinstance(transform, Log) else draws).mean(axis=1)
        assert means[time, 0] == pytest.approx(blocks.mean(), abs=0.02 * blocks.std())
        assert errors[time, 0] == pytest.approx(blocks.std(), rel=0.02)


def test_realisations_stray_from_the_prediction_as_its_errors_grow():
    scaled = stormy(0)[0][:, :STATIONS].nscov.fit(mean="constant", **QUICK)
    fitted, where = scaled._fitted, synthetic.points(synthetic.places(20, seed=5))
    process = replace(fitted.process, anomalies=replace(fitted.process.anomalies, local_scale=None))
    scores = []
    for each in (scaled, ns.Model(replace(fitted, process=process))):
        result = each.predict(where)
        scores.append((each.simulate(where)["simulation"] - result["prediction"]) / result["std_error"])
    assert "locally rough" in " ".join(repr(scaled).split())
    assert_allclose(*scores, rtol=1e-6)


def test_a_tiny_polygon_and_a_raster_have_the_errors_of_their_points(model):
    maps = model.krige(resolution=8_000, time=slice("2001-01-01", "2001-01-03")).compute()
    cells = synthetic.cell_points(maps)
    points = model.predict(cells, time=maps["time"])["std_error"]
    assert_allclose(maps["std_error"].values.reshape(3, -1), points, rtol=1e-3)
    tiny = model.block_average(cells[::500].buffer(5), time=maps["time"])["std_error"]
    assert_allclose(tiny, points[:, ::500], rtol=5e-3)


@pytest.mark.filterwarnings("ignore:Set aside")
def test_it_is_saved_and_follows_new_data(model, tmp_path):
    model.save(tmp_path / "model.nc")
    again, where = ns.load_model(tmp_path / "model.nc"), synthetic.points(synthetic.places(9, seed=5))
    xr.testing.assert_identical(again.predict(where), model.predict(where))
    reversed_in_time = stormy(0)[0][:, :STATIONS].pipe(lambda data: data.copy(data=data.values[::-1]))
    errors = again.with_data(reversed_in_time).predict(where)["std_error"]
    assert_allclose(errors[::-1], model.predict(where)["std_error"], rtol=0.02)
