"""NetCDF and Zarr, which hold the same contents."""

import sys

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import synthetic
import xarray as xr
from affine import Affine
from numpy.testing import assert_array_equal

import xr_nscov as ns
from xr_nscov.export import streaming

each_format = pytest.mark.parametrize("kind", ["netcdf", "zarr"])


def export(result, folder, kind, **options):
    return getattr(result.nscov, f"to_{kind}")(folder / {"netcdf": "out.nc", "zarr": "out.zarr"}[kind], **options)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def maps(small_model):
    corner = synthetic.polygons(shapely.Polygon([(0, 0), (1, 0), (0, 1)]))
    return small_model.krige(resolution=20_000, mask=corner, quantiles=[0.1, 0.9]).compute()


@each_format
@pytest.mark.parametrize("chunks", [None, {"time": 2, "level": 1, "y": (3, 9, 8), "x": 6}])
def test_maps_come_back_the_same(maps, tmp_path, kind, chunks, capsys):
    before = maps.copy(deep=True)
    path = export(maps.chunk(chunks) if chunks else maps, tmp_path, kind, progress=True)
    written = xr.load_dataset(path)
    assert written.rio.crs == synthetic.CRS
    assert written.prediction.attrs["units"] == "µg m-3"
    history = f"Written by xr-nscov {ns.__version__}"
    assert written.attrs == {"title": "level", "target": "field", "Conventions": "CF-1.9", "history": history}
    assert written.prediction.encoding.get("zlib") or written.prediction.encoding["compressors"]
    xr.testing.assert_equal(written, maps)
    xr.testing.assert_identical(maps, before)
    assert list(tmp_path.iterdir()) == [path]
    assert "100%" in capsys.readouterr().err


@each_format
def test_gdal_places_a_window(maps, tmp_path, kind):
    window = maps.isel(time=1, x=slice(2, None, 2), y=slice(3, None))
    path = export(window.transpose("x", ...), tmp_path, kind)
    with rasterio.open(f"NETCDF:{path}:std_error" if kind == "netcdf" else f'ZARR:"{path}":/std_error') as file:
        assert file.crs == synthetic.CRS
        assert file.transform == Affine(40_000, 0, window.x[0].item() - 20_000, 0, -20_000, window.y[0].item() + 10_000)
        assert_array_equal(file.read(1), window.std_error)
        assert xr.load_dataset(path).rio.transform() == file.transform


def test_a_store_converts_to_netcdf_in_place_of_its_source(maps, tmp_path):
    with xr.open_zarr(export(maps, tmp_path, "zarr"), decode_coords="all") as stored:
        path = export(stored, tmp_path, "netcdf")
        export(stored.isel(x=[0, 1, 5]), tmp_path, "zarr")
    with netCDF4.Dataset(path) as file:
        assert file["prediction"].grid_mapping == "spatial_ref"
        assert "_FillValue" not in file["x"].ncattrs()
    uneven = xr.load_dataset(tmp_path / "out.zarr")
    xr.testing.assert_equal(uneven, maps.isel(x=[0, 1, 5]))
    assert "GeoTransform" not in uneven.spatial_ref.attrs


@each_format
def test_times_of_every_kind(maps, tmp_path, kind):
    unreal = maps.assign_coords(time=xr.date_range("2001-02-28", periods=5, calendar="360_day"))
    xr.testing.assert_equal(xr.load_dataset(export(unreal, tmp_path, kind)), unreal)
    local = maps.assign_coords(time=pd.date_range("2001-01-01", periods=5, freq="h", tz="America/Chicago"))
    every, one = (xr.load_dataset(export(each, tmp_path, kind)).time for each in (local, local.isel(time=0)))
    assert every.values[0] == one.values == np.datetime64("2001-01-01T06:00")
    assert every.attrs["time_zone"] == "America/Chicago"


@each_format
@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pd.CategoricalIndex(["é", "é"]), {"polygon": ["é", "é"]}),
        (pd.Index([7, "b"]), {"polygon": ["7", "b"]}),
        (pd.MultiIndex.from_arrays([["a", "b"], [1, 2]], names=["state", "n"]), {"state": ["a", "b"], "n": [1, 2]}),
    ],
)
def test_polygons_keep_their_labels(small_model, tmp_path, kind, index, labels):
    halves = synthetic.polygons(shapely.box(0, 0, 0.1, 0.1), shapely.box(0.5, 0, 0.6, 0.1), index=index)
    result = small_model.block_average(halves).assign_attrs(checked=True, note=None)
    written = xr.load_dataset(export(result, tmp_path, kind))
    assert {name: written[name].values.tolist() for name in labels} == labels
    assert (written.attrs["checked"], written.attrs["note"]) == ("True", "None")
    for name in result.data_vars:
        assert_array_equal(written[name], result[name])


@each_format
def test_points_and_variables_of_other_types(small_model, tmp_path, kind):
    result = small_model.predict(synthetic.points(synthetic.places(3)), time="2001-01-02", exceed=[0])
    result = result.assign(high=result.prediction > 0, count=("point", [0, 1, 2]), score=0.5)
    xr.testing.assert_equal(xr.load_dataset(export(result, tmp_path, kind)), result)
    with pytest.raises(ValueError, match="no slash"):
        export(result.prediction.rename("µg/m3"), tmp_path, kind)


def test_memory_does_not_grow_with_realisations(maps, tmp_path, monkeypatch):
    def scheduler(graph, keys, **_):
        asked.append(len(keys))
        return dask.get(graph, keys)

    draws, asked = maps.prediction.expand_dims(realisation=12).chunk(realisation=1), []
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1)
    monkeypatch.setattr(streaming, "GROUP_BYTES", 3 * maps.prediction.nbytes)
    with dask.config.set(scheduler=scheduler, num_workers=1):
        export(draws, tmp_path, "netcdf")
        draws.nscov.to_geotiff(tmp_path)
    assert asked == [1] * 12 + [3] * 4


@each_format
@pytest.mark.parametrize("share", [0.01, 0.6, 0.999])
def test_a_full_disk_is_an_error(tmp_path, kind, share):
    resource = pytest.importorskip("resource")
    noise = xr.DataArray(np.random.default_rng(0).random((2, 100, 100)), dims=("time", "y", "x"))
    export(noise, tmp_path, kind)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    largest = max(len(data) for data in before.values() if data)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * largest), limits[1]))
    try:
        with pytest.raises(OSError, match=r"free space|too large"):
            export(noise, tmp_path, kind)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_only_a_store_is_replaced(maps, tmp_path):
    store = export(maps, tmp_path, "zarr")
    assert list(xr.load_dataset(export(maps.prediction, tmp_path, "zarr"))) == ["prediction"]
    (store / "notes.txt").touch()
    before = contents(tmp_path)
    for path, error in [
        (store, FileExistsError),
        (tmp_path, FileExistsError),
        (store / "notes.txt", NotADirectoryError),
    ]:
        with pytest.raises(error, match="Give a"):
            maps.nscov.to_zarr(path)
    assert contents(tmp_path) == before


def test_the_install_hint(maps, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match="pip install zarr"):
        export(maps, tmp_path, "zarr")


def test_a_users_file_deep_in_a_store_is_not_deleted(tmp_path):
    result = xr.Dataset({"prediction": ("point", [1.0, 2.0])})
    store = result.nscov.to_zarr(tmp_path / "maps.zarr")
    (store / "prediction" / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="notes"):
        result.nscov.to_zarr(store)
