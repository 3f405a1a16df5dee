from xml.etree import ElementTree

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from xr_nscov.export import geotiff, streaming, write_geotiffs

# rioxarray multiplies transforms in a way that affine 3 plans to retire.
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")

DIMS = ("time", "y", "x")


def make_maps(height=40, width=50, times=3):
    values = np.random.default_rng(0).normal(1e4, 1, (times, height, width))
    values[:, :3, :4] = np.nan
    coords = {
        "time": pd.date_range("1987-06-03", periods=times),
        "y": 9950.0 - 100 * np.arange(height),
        "x": 50.0 + 100 * np.arange(width),
    }
    variables = {"prediction": (DIMS, values, {"units": "ppb"}), "std_error": (DIMS, values / 7)}
    return xr.Dataset(variables, coords).rio.write_crs(5070).rio.write_transform()


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("chunks", [None, {"time": 2, "y": 256, "x": 256}, {"y": 70, "x": 99}])
def test_values_and_metadata(tmp_path, chunks):
    maps = make_maps(300, 280)
    paths = write_geotiffs(maps.chunk(chunks) if chunks else maps, tmp_path / "new" / "maps")
    assert [path.name for path in paths] == ["prediction.tif", "std_error.tif"]
    assert len(contents(paths[0].parent)) == 4
    expected = maps.prediction.values.astype("float32")
    with rasterio.open(paths[0]) as file:
        assert_array_equal(file.read(), expected, strict=True)
        assert (file.crs, file.transform) == ("EPSG:5070", Affine(100, 0, 0, 0, -100, 10_000))
        assert file.descriptions == ("1987-06-03", "1987-06-04", "1987-06-05")
        assert file.units == ("ppb",) * 3
        assert np.isnan(file.nodata)
        assert [file.profile[key] for key in ("tiled", "interleave", "compress")] == [True, "band", "deflate"]
        tags = file.tags(3)
    for name, statistic in {
        "MINIMUM": np.nanmin,
        "MAXIMUM": np.nanmax,
        "MEAN": np.nanmean,
        "STDDEV": np.nanstd,
    }.items():
        assert float(tags[f"STATISTICS_{name}"]) == pytest.approx(statistic(expected[2].astype(float)), rel=1e-11)


@pytest.mark.parametrize(
    "selection",
    [
        {"x": slice(5, 30, 3), "y": slice(7, None, 2)},
        {"y": slice(None, None, -1), "x": slice(None, None, -2)},
        {"y": [9], "x": [11]},
    ],
)
def test_selections_stay_in_place(tmp_path, selection):
    maps = make_maps().chunk(y=16).isel(selection).transpose("x", "time", "y")
    expected = maps.prediction.sortby("x").sortby("y", ascending=False).transpose(*DIMS).astype("float32")
    with xr.open_dataarray(write_geotiffs(maps, tmp_path)[0], engine="rasterio") as found:
        for name in "x", "y":
            assert_array_equal(found[name], expected[name])
        assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("times", "first", "slider"),
    [
        (pd.date_range("2020-01-01", periods=3, freq="6h"), "2020-01-01T00:00:00", "2020-01-01T00:00"),
        (pd.date_range("2020-01-01", periods=3, tz="Etc/GMT+6"), "2020-01-01T00:00:00-06:00", "2020-01-01T06:00"),
        (xr.date_range("2020-02-28", periods=3, calendar="noleap"), "2020-02-28", "2020-02-28T00:00"),
        (xr.date_range("2020-02-28", periods=3, calendar="360_day"), "2020-02-28", None),
        ([1990.0, 1990.5, 1991.0], "1990", None),
    ],
)
def test_kinds_of_time(tmp_path, times, first, slider):
    maps = make_maps().assign_coords(time=times)
    with rasterio.open(write_geotiffs(maps, tmp_path)[0]) as file:
        assert file.descriptions[0] == first
    ranges = ElementTree.parse(tmp_path / "prediction.qml").findall("temporal/ranges/range")
    assert [item.get("begin")[:16] for item in ranges[:1]] == ([slider] if slider else [])


def test_a_scalar_time_labels_the_band(tmp_path):
    with rasterio.open(write_geotiffs(make_maps().isel(time=1), tmp_path)[0]) as file:
        assert file.descriptions == ("1987-06-04",)


@pytest.mark.parametrize(
    ("period", "chosen", "spans"),
    [
        ("ME", slice(None), [("01-01", "02-01"), ("03-01", "04-01")]),
        ("W", [0, -1], [("01-01", "01-08"), ("03-19", "03-26")]),
        ("MS", 1, [("03-01", "04-01")]),
        ("all", None, [("01-01", "03-21")]),
    ],
)
def test_the_slider_shows_a_mean_during_its_period(model, data, tmp_path, period, chosen, spans):
    times = pd.date_range("2001-01-01", periods=20).append(pd.date_range("2001-03-01", periods=20))
    maps = model.with_data(data.assign_coords(time=times)).krige(resolution=99_000, period=period)
    maps = maps if chosen is None else maps.isel(time=chosen)
    with xr.open_dataset(maps.nscov.to_netcdf(tmp_path / "maps.nc")) as stored:
        for each in (maps, stored):
            path = each["std_error"].nscov.to_geotiff(tmp_path)[0]
            ranges = ElementTree.parse(path.with_suffix(".qml")).findall("temporal/ranges/range")
            assert [(item.get("begin")[5:10], item.get("end")[5:10]) for item in ranges] == spans
            with rasterio.open(path) as file:
                assert (file.tags(1)["time_start"][5:10], file.tags(1)["time_end"][5:10]) == spans[0]


def test_no_file_is_named_after_a_windows_device(tmp_path):
    field = make_maps().prediction
    paths = write_geotiffs(xr.Dataset(dict.fromkeys(["CON", "nul.x", "Com1", "cone", "(ozone)"], field)), tmp_path)
    assert [path.stem for path in paths] == ["CON_", "nul_.x", "Com1_", "cone", "_ozone_"]


def test_a_file_that_qgis_opens_during_the_export_keeps_all_the_earlier_ones(tmp_path, hold_open):
    def open_in_qgis(block):
        hold_open(tmp_path / "std_error.tif")
        return block + 1

    maps = make_maps().chunk()
    write_geotiffs(maps, tmp_path)
    before = contents(tmp_path)
    maps["prediction"] = DIMS, maps.prediction.data.map_blocks(open_in_qgis, meta=np.empty((0, 0, 0)))
    with pytest.raises(PermissionError, match=r"std_error\.tif.*close it in QGIS"):
        write_geotiffs(maps, tmp_path)
    assert contents(tmp_path) == before


def test_file_names(tmp_path, monkeypatch):
    monkeypatch.setattr(geotiff, "MOST_OPEN_FILES", 4)
    maps = make_maps().isel(time=0, drop=True).chunk()
    field = maps.prediction
    maps["quantiles"] = field * xr.DataArray([1, 2], {"level": [0.05, 0.1 + 0.2]})
    maps["exceedance"] = field * xr.DataArray([0, 0], {"threshold": [70.0, 70.0]})
    maps["simulation"] = field.expand_dims(realisation=1)
    maps["../up"] = maps["Prediction"] = field
    paths = write_geotiffs(maps, tmp_path)
    stems = "quantiles_0.05 quantiles_0.3 exceedance_70 exceedance_70_2 simulation_0 _._up Prediction_2"
    assert paths[2:] == [tmp_path / f"{stem}.tif" for stem in stems.split()]
    assert_array_equal(read(paths[3]), 2 * read(paths[0]))
    assert write_geotiffs(maps[["quantiles"]].sel(level=0.05), tmp_path) == [paths[2]]


def test_style_spans_all_dates_and_keeps_text(tmp_path):
    maps = make_maps()
    maps.prediction.attrs["units"] = '<script>"µg" & more'
    maps["std_error"] *= np.nan
    values = read(write_geotiffs(maps, tmp_path)[0])
    renderer = ElementTree.parse(tmp_path / "prediction.qml").find("pipe/rasterrenderer")
    items = list(renderer.iter("item"))
    assert renderer.get("type") == "singlebandpseudocolor"
    assert [float(items[end].get("value")) for end in (0, -1)] == [np.nanmin(values), np.nanmax(values)]
    assert items[0].get("label").endswith('<script>"µg" & more')
    assert "inf" not in (tmp_path / "std_error.qml").read_text()


def test_overviews(tmp_path):
    with rasterio.open(write_geotiffs(make_maps(64, 1100, 2).chunk(x=512), tmp_path)[0]) as file:
        assert file.overviews(2) == [2, 4, 8]
        assert np.nanmin(file.read(2, out_shape=(8, 138))) > 9990


def test_a_cog_has_the_same_contents_and_overviews_of_means(tmp_path):
    maps = make_maps(64, 600, 2).chunk(x=250)
    plain, cog = (maps.prediction.nscov.to_geotiff(tmp_path / str(cog), cog=cog)[0] for cog in (False, True))
    assert set(contents(cog.parent)) == {"prediction.tif", "prediction.qml"}
    assert_array_equal(read(cog), read(plain))
    with rasterio.open(cog) as file, rasterio.open(plain) as other:
        assert (file.descriptions, file.units, file.tags(2)) == (other.descriptions, other.units, other.tags(2))
        assert file.overviews(2) == [2, 4]
    with rasterio.open(cog, overview_level=0) as file:
        assert_allclose(file.read(), maps.prediction.coarsen(x=2, y=2).mean(), atol=0.01)
    # GDAL reports the layout only where bands are not stored apart; test_qgis.py validates several.
    with rasterio.open(write_geotiffs(maps.isel(time=0), tmp_path, cog=True)[0]) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_each_task_runs_once_in_small_batches(tmp_path, monkeypatch):
    def both(block):
        calls.append(block.shape)
        return np.stack([block, block + 1])

    def scheduler(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys)

    monkeypatch.setattr(streaming, "BATCH_BYTES", 1)
    calls, sizes, maps = [], [], make_maps().chunk(y=10, x=10)
    source = maps.prediction.data
    pair = source.map_blocks(both, new_axis=0, chunks=(2, *source.chunks), meta=np.empty((0,) * 4))
    with dask.config.set(scheduler=scheduler, num_workers=2):
        write_geotiffs(maps.assign(prediction=(DIMS, pair[0]), std_error=(DIMS, pair[1])), tmp_path)
    assert (len(calls), len(sizes)) == (20, 10)
    assert max(sizes) <= 10


def test_distributed(tmp_path):
    distributed = pytest.importorskip("distributed")
    maps = make_maps()
    with distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
        for lazy in maps.chunk(y=16), maps.chunk(y=16).persist():
            assert_array_equal(read(write_geotiffs(lazy, tmp_path)[0]), maps.prediction.astype("float32"))


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_failure_leaves_the_earlier_output(tmp_path, failure):
    def fail(block):
        raise failure

    maps = make_maps().chunk(y=16)
    write_geotiffs(maps, tmp_path)
    (tmp_path / "prediction.tif.aux.xml").write_text("<PAMDataset/>")
    before = contents(tmp_path)
    maps["std_error"] = DIMS, maps.std_error.data.map_blocks(fail, meta=np.empty((0, 0, 0)))
    with dask.config.set(scheduler="synchronous"), pytest.raises(failure):
        write_geotiffs(maps, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("share", [0.2, 0.6, 0.9, 0.9999])
@pytest.mark.parametrize(("width", "cog"), [(600, False), (1100, False), (600, True)])
def test_a_full_disk_is_an_error(tmp_path, share, width, cog):
    resource = pytest.importorskip("resource")
    maps = make_maps(64, width)[["prediction"]]
    size = write_geotiffs(maps, tmp_path, cog=cog)[0].stat().st_size
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), limits[1]))
    try:
        with pytest.raises(OSError, match="free space"):
            write_geotiffs(maps, tmp_path, cog=cog)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


def test_stale_sidecars_go_and_other_files_stay(tmp_path, capsys):
    for name in "prediction.tif.aux.xml", "prediction.tif.ovr", "notes.txt":
        (tmp_path / name).touch()
    write_geotiffs(make_maps()[["prediction"]], tmp_path, progress=True)
    assert set(contents(tmp_path)) == {"prediction.tif", "prediction.qml", "notes.txt"}
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda maps: maps.isel(x=0, drop=True).rename(y="polygon"), "needs a raster"),
        (lambda maps: maps.drop_vars("spatial_ref"), "no CRS"),
        (lambda maps: maps.isel(x=[0, 1, 5]), "evenly spaced"),
        (lambda maps: maps.sel(y=slice(0, 1e4)), "empty"),
    ],
)
def test_refusals(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        write_geotiffs(change(make_maps()), tmp_path)
    assert not contents(tmp_path)
