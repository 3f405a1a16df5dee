import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns


def assert_is_the_models_map(found, model, name="prediction", **arguments):
    exact = model.predict(synthetic.cell_points(found), **arguments)[name].values.reshape(found.shape)
    assert_allclose(found, np.where(found.isnull(), np.nan, exact), atol=2e-3)


def test_an_ordinary_file_needs_no_option(nscov):
    result = nscov("map pm25.csv")
    assert result.stdout.split() == [
        str(Path("pm25-maps", name)) for name in ("prediction.tif", "std_error.tif", "stations.gpkg")
    ]
    assert all(words in result.stderr for words in ("Fitting", "16 stations × 12 times", "Writing: 100%"))
    assert "Warning" not in result.stderr
    assert Path("pm25-maps/prediction.qml").exists()
    assert len(gpd.read_file("pm25-maps/stations.gpkg")) == 16
    with rioxarray.open_rasterio("pm25-maps/prediction.tif") as found:
        assert_is_the_models_map(found[:, ::40, ::40], ns.read_stations("pm25.csv").nscov.fit())


def test_a_masked_map_of_some_days_from_a_model(nscov):
    line = "map model.nc -o a/b --resolution 20000 --mask halves.gpkg --time 2001-01-03/2001-01-04 --exceed 1 --cog -q"
    assert nscov(line).stderr == ""
    with rasterio.open("a/b/exceedance_1.tif") as file:
        assert (file.descriptions, file.res) == (("2001-01-03", "2001-01-04"), (20_000, 20_000))
        assert file.read(1, masked=True).count() == pytest.approx(0.8 * 400, rel=0.05)
    assert set(gpd.list_layers("a/b/stations.gpkg")["name"]) == {"stations", "mask"}


@pytest.mark.parametrize("name", ["maps.nc", "maps.zarr"])
def test_a_period_mean_on_a_templates_grid_as_one_file(nscov, name):
    nscov(f"map model.nc -o {name} --like height.tif --period all --target measurement")
    with xr.open_dataset(name, decode_coords="all") as found:
        assert (found.rio.crs.to_epsg(), found.rio.shape) == (5070, (20, 20))
        model = ns.load_model("model.nc")
        assert_is_the_models_map(found["std_error"], model, "std_error", period="all", target="measurement")


def test_bounds_are_in_degrees(nscov):
    nscov("map model.nc -o out --bounds -92 40 -91 41 --resolution 2000 --time 2001-01-03")
    with rioxarray.open_rasterio("out/prediction.tif") as found:
        assert_allclose(found.rio.transform_bounds(4326), [-92, 40, -91, 41], atol=0.05)


def test_a_covariate_is_a_column_and_then_a_raster(nscov):
    nscov("fit hills.csv --value level --covariate height --method stationary --transform none --crs EPSG:5070")
    assert "--covariate height=FILE" in nscov("map hills-model.nc", succeeds=False).stderr
    nscov("map hills-model.nc -o out --covariate height=height.tif --resolution 50000 --time 2001-01-03")
    with rioxarray.open_rasterio("out/prediction.tif", masked=True) as found:
        heights = {"height": synthetic.raster(lambda xy: (xy[..., 0] - synthetic.ORIGIN[0]) / synthetic.SIDE)}
        inner = found[:, 2:-2, 2:-2]
        assert inner.notnull().all()
        assert_is_the_models_map(inner, ns.load_model("hills-model.nc"), time="2001-01-03", covariates=heights)


def test_a_raster_in_degrees_needs_no_grid_mapping_and_its_gaps_are_told(nscov):
    nscov("fit hills.csv --value level --covariate height --method stationary --transform none")
    axes = {"Latitude": np.arange(40, 41, 0.1), "Longitude": np.arange(-92, -91, 0.1)}
    xr.Dataset(
        {"z": (tuple(axes), np.ones((10, 10))), "edges": (("Latitude", "two"), np.ones((10, 2)))}, axes
    ).to_netcdf("z.nc")
    assert nscov("map hills-model.nc -q -o a.nc --like z.nc --covariate height=z.nc").stderr == ""
    assert xr.load_dataset("a.nc")["prediction"].notnull().all()
    assert "has no data for about 9" in nscov("map hills-model.nc --resolution 9000 --covariate height=z.nc").stderr


@pytest.mark.parametrize("folder", ["", "inner/"])
def test_zipped_polygons_awkward_names_and_times_with_offsets(nscov, folder):
    Path("shapes", folder).mkdir(parents=True)
    gpd.read_file("halves.gpkg").to_file(f"shapes/{folder}halves.shp")
    shutil.make_archive("shapes", "zip", "shapes")
    nscov("average model.nc shapes.zip -o 'Data!/means.gpkg' --time 2001-01-01T19:00-05:00/2001-01-03")
    means = gpd.read_file(Path("Data!/means.gpkg").replace("means.gpkg"), layer="results")
    assert list(means["time"].dt.day) == [2, 3, 2, 3]


def test_averages_match_the_library_and_names_stay_text(nscov):
    expected = gpd.read_file("halves.gpkg").nscov.block_average(ns.load_model("model.nc"), quantiles=[0.9])
    nscov("average model.nc halves.gpkg --quantile 0.9")
    nscov("average model.nc halves.gpkg --quantile 0.9 -o means.csv")
    layer, table = gpd.read_file("model-means.gpkg", layer="results"), pd.read_csv("means.csv")
    for name in ("prediction", "std_error", "total", "quantiles_0.9"):
        assert_allclose([layer[name], table[name]], [expected[name]] * 2)
    assert (layer["name"][0], table["name"][0], table["time"][0]) == ("=west", "'=west", "2001-01-01")


def test_fitting_flags_refit_a_saved_model_and_keep_its_other_options(nscov):
    nscov("fit model.nc --mean constant -o again.nc")
    expected = ns.read_stations("pm25.csv").nscov.fit("stationary", mean="constant")
    assert repr(ns.load_model("again.nc")) == repr(expected) != repr(ns.load_model("model.nc"))


def test_validation_scores_the_saved_models_own_method(nscov):
    result = nscov("validate model.nc --folds 2 --against adaptive -o stations.csv")
    expected = ns.read_stations("pm25.csv").nscov.cross_validate("stationary", folds=2)
    assert result.stdout.splitlines()[1].split()[:2] == ["stationary", f"{float(expected['rmse']):.4g}"]
    assert f"hold {float(expected['coverage']):.1%}" in result.stdout
    assert "that of adaptive" in result.stdout
    table = pd.read_csv("stations.csv", index_col="station")
    assert table.loc["'=1+1", "rmse"] == pytest.approx(float(expected["rmse_by_station"].sel(station="=1+1")))


def test_warnings_are_shown_once_in_flags_and_reach_the_report(nscov):
    lines = Path("pm25.csv").read_text().splitlines()
    Path("twice.csv").write_text("\n".join([*lines, lines[1]]))
    line = "report twice.csv --method stationary --polygons halves.gpkg --label name --folds 0 --title Dust -q"
    (warning,) = nscov(line).stderr.splitlines()
    assert warning.startswith("Warning: ")
    assert "--duplicates raise" in warning
    page = Path("twice-report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("<h1>Dust", "=west", "--duplicates raise"))
