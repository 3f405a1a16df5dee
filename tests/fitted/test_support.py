import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xr_nscov as ns

FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None}
GRID = synthetic.raster(lambda xy: 0 * xy[..., 0], cells=30, margin=0)
CELLS = synthetic.cell_points(GRID).get_coordinates().values
MONITORS = synthetic.places(40, seed=3)


def cell_boxes(maps):
    return synthetic.cell_points(maps).buffer(abs(maps.rio.resolution()[0]) / 2, cap_style="square")


@pytest.fixture(scope="module")
def truth():
    """One field on a fine grid and at some monitors."""
    xy = np.vstack([CELLS, MONITORS])
    distance = cdist(xy, xy) / 45_000
    covariance = (1 + distance) * np.exp(-distance) + 0.1 * np.exp(-distance)
    values = synthetic.draw(covariance, 40, np.random.default_rng(0))
    monitors = synthetic.series(values[:, 900:], MONITORS)
    fine = GRID.expand_dims(time=monitors.time.values).copy(data=values[:, :900].reshape(40, 30, 30))
    return fine.rename("level"), monitors


@pytest.fixture(scope="module")
def coarse(truth):
    return truth[0].coarsen(x=5, y=5).mean()


@pytest.fixture(scope="module")
def gridded(coarse):
    return coarse.nscov.fit("stationary", support="cell", crs=synthetic.CRS)


def test_cells_are_sharpened_with_honest_errors(truth, coarse, gridded):
    fine, maps = truth[0].values, gridded.krige(like=GRID, quantiles=[0.05, 0.95]).compute()
    assert np.std(maps["prediction"] - fine) < 0.75 * np.std(coarse.values.repeat(5, 1).repeat(5, 2) - fine)
    assert 0.85 < np.mean((maps["quantiles"][0] <= fine) & (fine <= maps["quantiles"][1])) < 0.95
    assert "36 areas" in repr(gridded)


def test_predictions_average_back_to_the_cells(coarse, gridded, tmp_path):
    gridded.save(tmp_path / "model.nc")
    gridded = ns.load_model(tmp_path / "model.nc").with_data(coarse[:5], support="cell")
    typical_error = float(gridded.krige(like=GRID)["std_error"].mean())
    back = gridded.block_average(cell_boxes(coarse))
    assert_allclose(back["prediction"], coarse[:5].values.reshape(5, -1), atol=0.03 * typical_error)
    assert back["std_error"].max() < 0.05 * typical_error
    draw = gridded.simulate(cell_boxes(coarse)[:3])["simulation"][0]
    assert_allclose(draw, coarse[:5].values.reshape(5, -1)[:, :3], atol=0.15 * typical_error)


def test_kriging_from_polygons_and_stations_matches_a_dense_solve():
    shapes = synthetic.polygons(*(shapely.box(x, y, x + 0.3, y + 0.2) for x, y in [(0, 0), (0.5, 0.1), (0.2, 0.7)]))
    rng, steps = np.random.default_rng(0), (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    nodes = [box[:2] + steps * (box[2:] - box[:2]) for box in shapes.bounds.values]
    values, targets = rng.standard_normal(3 + 2), MONITORS[2:8]
    sets = [*nodes, MONITORS[:1], MONITORS[1:2]]
    matrix = np.array([[synthetic.exponential(a, b).mean() for b in sets] for a in sets]) + np.diag(
        [0, 0, 0, 0.05, 0.05]
    )
    cross = np.column_stack([synthetic.exponential(targets, each).mean(axis=1) for each in sets])
    drift = np.column_stack([np.ones(5), [1, 1, 1, 0, 0]])
    mean, covariance = synthetic.dense_kriging(matrix, cross, 1, values, drift, np.tile([1, 0], (6, 1)))

    table = pd.concat([shapes, synthetic.points(MONITORS[:2])], ignore_index=True).assign(level=values)
    result = table.nscov.fit(**FIXED, crs=synthetic.CRS).predict(synthetic.points(targets))
    assert_allclose(result["prediction"], mean, atol=3e-3)
    assert_allclose(result["std_error"] ** 2, covariance.diagonal(), rtol=3e-3)


def test_a_biased_grid_helps_the_stations(truth, coarse):
    monitors, held = truth[1][:, :10], truth[1][:, 10:]
    where = synthetic.points(MONITORS[10:])
    alone, together = (monitors.nscov.fit("stationary", areas=areas).predict(where) for areas in (None, coarse + 5))
    errors = [np.sqrt(np.mean((each["prediction"].values - held.values) ** 2)) for each in (alone, together)]
    assert errors[1] < 0.6 * errors[0]
    assert np.std((together["prediction"] - held.values) / together["std_error"]) == pytest.approx(1, abs=0.2)


def beside_biased_cells(seed, times, slope=0, count=30):
    """Return stations, cells that are 3 + 0.4 × the truth, and other places with the truth there."""
    rng, steps = np.random.default_rng(seed), (np.arange(24) + 0.5) / 24
    fine = synthetic.ORIGIN + synthetic.SIDE * np.stack(np.meshgrid(steps, steps[::-1]), -1).reshape(-1, 2)
    xy = np.vstack([fine, synthetic.places(count + 60, seed)])
    covariance = synthetic.matern(synthetic.cdist(xy, xy) / 70_000, 1.0) + 1e-8 * np.eye(len(xy))
    height, own = np.sin(xy[:, 0] / 50_000) * np.cos(xy[:, 1] / 40_000), slice(576, -60)
    field = 10 + slope * height + 0.7 * synthetic.draw(covariance, 1, rng)
    field = field + synthetic.draw(covariance, times, rng) + rng.standard_normal((times, 1))
    stations = synthetic.series(field[:, own] + 0.1 * rng.standard_normal((times, count)), xy[own], height=height[own])
    heights, *means = np.vstack([height, field])[:, :576].reshape(-1, 6, 4, 6, 4).mean(axis=(2, 4))
    cells = synthetic.raster(lambda xy: xy[..., 0], 6, 0).expand_dims(time=stations.time)
    cells = cells.copy(data=3 + 0.4 * np.array(means)).assign_coords(height=(("y", "x"), heights))
    places = synthetic.points(xy[-60:], height=height[-60:])
    return stations.squeeze(drop=True), cells.squeeze(drop=True), places, field[:, -60:].squeeze()


def coverage(model, places, truth):
    low, high = model.predict(places, quantiles=[0.05, 0.95])["quantiles"].values
    return np.mean((low < truth) & (truth < high))


def test_cells_beside_stations_have_a_gain_of_their_own():
    stations, cells, places, field = beside_biased_cells(0, times=12, count=15)
    model = stations.nscov.fit("stationary", areas=cells)
    assert model.parameters["area_gain"] == pytest.approx(0.4, rel=0.2)
    assert coverage(model, places, field) > 0.8
    with pytest.raises(ValueError, match="pass the areas as secondary="):
        stations.nscov.fit("convolution", areas=cells)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "seeds"), [(1, 6), (12, 1)])
def test_a_gain_that_covariates_do_not_share_is_warned_of_and_the_remedy_covers(times, seeds):
    worlds = [beside_biased_cells(seed, times, slope=3) for seed in range(seeds)]
    stations, cells, *_ = worlds[-1]
    with pytest.warns(ns.NscovWarning, match="Pass the areas as secondary="):
        stations.nscov.fit("stationary", areas=cells, covariates="height")
    options = {"method": "stationary", "covariates": "height"}
    covered = [
        coverage(stations.nscov.fit(secondary={"areas": cells}, **options), *rest) for stations, cells, *rest in worlds
    ]
    assert np.mean(covered) > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xr_nscov.NscovWarning")
@pytest.mark.parametrize(("times", "seeds"), [(1, 10), (20, 3)])
def test_intervals_cover_beside_biased_cells(times, seeds):
    worlds = [beside_biased_cells(seed, times) for seed in range(seeds)]
    covered = [coverage(stations.nscov.fit("stationary", areas=cells), *rest) for stations, cells, *rest in worlds]
    assert 0.85 < np.mean(covered) < 0.95


def test_a_long_table_of_polygons_fits_as_the_raster_does(coarse):
    boxes = cell_boxes(coarse)
    table = gpd.GeoDataFrame(
        {"time": coarse.time.values.repeat(36), "level": coarse.values.ravel()},
        geometry=np.tile(boxes, 40),
        crs=boxes.crs,
    )
    where = synthetic.points(MONITORS)
    xr.testing.assert_allclose(
        table.nscov.fit(**FIXED).predict(where), coarse.nscov.fit(**FIXED, support="cell").predict(where)
    )


def test_monitors_check_a_gridded_model(truth, gridded):
    readings = truth[1][5:] + 0.3 * np.random.default_rng(1).standard_normal((35, 40))
    readings[:, 0] += 3
    check = gridded.check_monitors(readings, measurement_error=0.3)
    assert check["inside"].sizes == {"time": 35, "station": 40}
    assert check["coverage_by_station"][1:].mean() == pytest.approx(0.9, abs=0.04)
    assert check["coverage_by_station"][0] == 0
    assert check["suspect_reason"][0] == "reads high"
    assert gridded.check_monitors(readings)["coverage"] < 0.8
    with pytest.raises(ValueError, match="none of the model's times"):
        gridded.check_monitors(readings.assign_coords(time=readings.time + np.timedelta64(1, "h")))


@pytest.mark.parametrize("method", ["extension", "moving-window", "eof"])
def test_what_areas_cannot_do_is_refused(coarse, method):
    with pytest.raises(ValueError, match="stations only"):
        coarse.nscov.fit(method, support="cell")


@pytest.mark.parametrize("resolution", [15_000, 110_000])
@pytest.mark.parametrize("kind", ["none", "sqrt"])
def test_cell_support_is_block_kriging_of_each_cell(models, kind, resolution):
    bounds = (*synthetic.ORIGIN, *synthetic.ORIGIN + resolution * np.array([4, 3]))
    arguments = {"time": slice("2001-01-02", "2001-01-05"), "quantiles": [0.9]}
    maps = models[kind].krige(resolution=resolution, bounds=bounds, support="cell", **arguments).compute()
    blocks = models[kind].block_average(cell_boxes(maps), **arguments)
    for name in maps:
        assert (
            abs(maps[name].values.reshape(blocks[name].shape) - blocks[name]) <= 0.06 * blocks["std_error"] + 1e-4
        ).all()


def test_the_covariance_of_two_halves_gives_the_error_of_the_whole(models):
    halves = synthetic.polygons(shapely.box(0.2, 0.2, 0.4, 0.6), shapely.box(0.4, 0.2, 0.6, 0.6), index=["w", "e"])
    for kind, tolerance in (("none", 0.01), ("log", 0.03)):
        covariance = models[kind].block_covariance(halves)
        assert_allclose(
            covariance.sel(polygon_a="e", polygon_b="e"), models[kind].block_average(halves)["std_error"][:, 1] ** 2
        )
        whole = models[kind].block_average(halves.dissolve())["std_error"][:, 0]
        assert_allclose(np.sqrt(covariance.mean(["polygon_a", "polygon_b"])), whole, rtol=tolerance)


def test_averaging_a_raster_is_refused_with_a_pointer(models):
    with pytest.raises(TypeError, match=r"model\.block_average"):
        models["none"].krige().nscov.block_average(synthetic.polygons(shapely.box(0, 0, 1, 1)))


def test_a_monitor_may_stand_at_the_centre_of_a_cell(coarse):
    boxes = cell_boxes(coarse)
    table = gpd.GeoDataFrame(
        {"level": [*coarse[0].values.ravel(), 0.3]}, geometry=[*boxes, boxes[7].centroid], crs=boxes.crs
    )
    assert "1 station and 36 areas" in repr(table.nscov.fit(**FIXED))
