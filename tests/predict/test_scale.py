"""What large maps rely on: selections that shrink the work, small graphs, and worker processes."""

import os
import pickle

import distributed
import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from dask.task_spec import GraphNode
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.export import streaming
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process
from xr_nscov.predict import rasters

SQUARE = synthetic.polygons(shapely.box(0, 0, 1, 1))

each_export = pytest.mark.parametrize("kind", ["geotiff", "netcdf", "zarr"])


def export(maps, folder, kind):
    return getattr(maps.nscov, f"to_{kind}")(folder / f"maps.{kind}")


def read(written):
    """Give the (variable, time, y, x) values of what an export returned."""
    if isinstance(written, list):
        return [xr.load_dataarray(path, engine="rasterio").values for path in written]
    return xr.load_dataset(written)[["prediction", "std_error"]].to_dataarray().values


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def filled(monkeypatch):
    """Record the (time, y, x) shape of every chunk that is kriged."""
    shapes, fill_grid = [], rasters.fill_grid

    def recording(*arguments):
        result = fill_grid(*arguments)
        shapes.append(result.shape[1:])
        return result

    monkeypatch.setattr(rasters, "fill_grid", recording)
    return shapes


def test_a_date_and_a_window_are_all_that_is_computed(model, filled):
    maps = model.krige(resolution=400, mask=SQUARE, quantiles=[0.1, 0.9])
    maps.sel(time="2001-01-09").isel(y=slice(100, 400)).isel(y=slice(10, 60), x=slice(500, 530)).compute()
    assert filled == [(1, 50, 30)]


@pytest.mark.parametrize(
    "selection",
    [
        {"time": [3, 1, 1], "x": 4},
        {"time": slice(None, None, -2), "y": slice(2, -3), "level": 1},
        {"y": 0, "x": -1, "level": [1, 0]},
        {"x": slice(None, None, 3), "y": slice(None, None, -1)},
        {"x": [1, 5], "y": [2, 0], "time": 2},
        {"x": xr.DataArray([1, 5], dims="point"), "y": xr.DataArray([2, 0], dims="point")},
        {"time": slice(0, 0)},
    ],
)
@pytest.mark.parametrize("period", [None, "W"])
def test_any_selection_has_the_values_of_the_whole(models, selection, period):
    maps = models["sqrt"].krige(resolution=50_000, quantiles=[0.5, 0.9], period=period, chunks={"time": 4, "x": 5})
    xr.testing.assert_allclose(maps.isel(selection).compute(), maps.compute().isel(selection), atol=1e-4)


def test_a_map_that_was_written_to_keeps_what_was_written(model):
    prediction = model.krige(resolution=50_000)["prediction"]
    prediction[0] = 7
    assert (prediction[:2].compute()[0] == 7).all()


def test_chunks_outside_the_mask_are_not_kriged(model, filled):
    corner = synthetic.polygons(shapely.box(0, 0, 0.2, 0.2))
    model.krige(resolution=4000, bounds=SQUARE, mask=corner, chunks=25).compute()
    assert len(filled) == 1


def test_the_model_is_in_the_graph_once_and_tasks_are_small(model):
    sizes = []
    for resolution in (1000, 250):
        graph = dict(model.krige(resolution=resolution, mask=SQUARE, chunks=100).__dask_graph__())
        assert sum(isinstance(getattr(task, "value", None), Process) for task in graph.values()) == 1
        sizes.append(len(pickle.dumps(graph)))
    assert (sizes[1] - sizes[0]) / (16**2 - 4**2) < 500


def test_graphs_hold_only_dasks_public_tasks(model):
    for maps in (model.krige(resolution=50_000), model.simulate(resolution=50_000), model.local_parameters()):
        assert all(isinstance(task, GraphNode) for task in dict(maps.__dask_graph__()).values())


def test_resampling_a_covariate_adds_only_public_tasks(data):
    height = synthetic.raster(lambda xy: np.sin(xy[..., 0] / 30_000)).chunk(40)
    data = data.assign_coords(height=np.sin(data.x / 30_000))
    model = data.nscov.fit(covariance=ns.Matern(sill=1, range=1e5), covariates="height")
    layers = model.krige(resolution=50_000, covariates={"height": height})["prediction"].data.dask.layers
    ours = {name: layer for name, layer in layers.items() if "resample-" in name or "krige-" in name}
    assert any(name.startswith("resample-") for name in ours)
    assert all(isinstance(task, GraphNode) for layer in ours.values() for task in layer.values())


def test_a_window_of_local_parameters_is_all_that_is_computed(model, monkeypatch):
    places, ellipses = [], LocalCorrelation.smooth_ellipses
    whole = model.local_parameters(resolution=20_000)
    expected = whole.compute().isel(y=slice(3, 5), x=slice(4, 9))
    monkeypatch.setattr(
        LocalCorrelation, "smooth_ellipses", lambda own, xy: places.append(len(xy)) or ellipses(own, xy)
    )
    xr.testing.assert_allclose(whole.isel(y=slice(3, 5), x=slice(4, 9)).compute(), expected)
    assert places == [10]


def test_results_too_large_to_hold_are_refused_before_any_work(model, monkeypatch):
    monkeypatch.setattr(Predictor, "__init__", lambda *_: pytest.fail("The work began."))
    many = synthetic.points(synthetic.places(40_000))
    for call, message in [
        (lambda: model.simulate(many[:2], realisations=10**6), "limit is 100,000.*seed="),
        (lambda: model.simulate(realisations=10**6), "limit is 100,000"),
        (lambda: model.simulate(realisations=10**5, resolution=200), "realisations .* chunks"),
        (lambda: model.simulate(many, realisations=1000), "12.8 GB.*time="),
        (lambda: model.covariance(many), "12.8 GB; the limit is 8 GB"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert model.covariance(many, many[:2]).shape == (40_000, 2)


@each_export
def test_all_variables_come_from_one_computation(model, filled, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1)
    export(model.krige(resolution=8000, mask=SQUARE, chunks=25, quantiles=[0.1, 0.9]), tmp_path, kind)
    assert filled == [(40, 25, 25)] * 4


def test_many_polygons_give_what_each_gives_alone(models):
    discs = synthetic.points(synthetic.places(60, seed=5)).buffer(9000)
    together = models["sqrt"].block_average(discs)
    xr.testing.assert_allclose(together.isel(polygon=[3, 57]), models["sqrt"].block_average(discs[[3, 57]]))


@each_export
def test_a_failed_export_leaves_the_earlier_one(model, tmp_path, monkeypatch, kind):
    maps = model.krige(resolution=8000, chunks=25)
    export(maps, tmp_path, kind)
    before = contents(tmp_path)
    for failure in (MemoryError, KeyboardInterrupt):

        def fail(*_, failure=failure, **options):
            raise failure

        monkeypatch.setattr(Predictor, "at_points", fail)
        with pytest.raises(failure):
            export(maps, tmp_path, kind)
        assert contents(tmp_path) == before


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster:
        yield cluster


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_worker_processes_give_the_same_results(model, cluster, tmp_path):
    maps, discs = (
        model.krige(resolution=5000, mask=SQUARE, chunks=30),
        synthetic.points(synthetic.places(60)).buffer(9000),
    )
    expected, means = maps.compute(), model.block_average(discs)
    with distributed.Client(cluster):
        xr.testing.assert_allclose(model.block_average(discs), means)
        maps.to_zarr(tmp_path / "maps.zarr")
        maps.to_netcdf(tmp_path / "maps.nc")
    for name in ("maps.zarr", "maps.nc"):
        with xr.open_dataset(tmp_path / name, decode_coords="all") as written:
            assert written.rio.crs == synthetic.CRS
            assert_allclose(written[list(expected)].to_dataarray(), expected.to_dataarray(), atol=1e-9)


@each_export
def test_killing_a_worker_in_mid_export_still_gives_the_right_file(model, cluster, tmp_path, kind):
    maps, marker = model.krige(resolution=5000, mask=SQUARE, chunks=20), tmp_path / "killed"
    if kind != "geotiff":
        # One format is enough to make a fresh worker load the package and the model.
        maps = maps.compute().chunk(x=20, y=20)

    def die_once(block, block_id=None):
        if block_id == (0, 2, 1) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    doomed = maps.copy()
    doomed["std_error"].data = maps["std_error"].data.map_blocks(die_once, dtype=float)
    with distributed.Client(cluster):
        written = export(doomed, tmp_path, kind)
    assert marker.exists()
    assert_allclose(read(written), maps.compute().to_dataarray(), rtol=1e-6, atol=1e-7)
