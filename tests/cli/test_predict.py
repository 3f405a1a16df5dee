from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic

import xr_nscov as ns

XY = synthetic.places(3, seed=7)
HOMES = synthetic.points(XY, code=["007", "010", "=1+1"], floor=[-1.5, 2, 3]).to_crs(4326)


@pytest.fixture
def homes(nscov):
    HOMES.to_file("homes.gpkg")
    table = pd.DataFrame(HOMES.drop(columns="geometry"))
    table.assign(Lon=HOMES.geometry.x, Lat=HOMES.geometry.y).to_csv("homes.csv", index=False)
    table.assign(east=XY[:, 0], north=XY[:, 1]).to_csv("grid.csv", index=False, sep=";", decimal=",")
    HOMES.set_geometry([shapely.MultiPoint([each]) for each in HOMES.geometry], crs=4326).to_file("multi.shp")


@pytest.mark.parametrize(
    "points",
    ["homes.gpkg", "homes.csv", "multi.shp", "grid.csv --points-x east --points-y north --points-crs EPSG:5070"],
)
def test_every_form_of_points_gives_the_librarys_numbers(nscov, homes, points):
    result = nscov(f"predict model.nc {points} --quantile 0.95 --exceed 1 --target measurement")
    assert result.stdout == "model-points.gpkg\n"
    assert list(gpd.list_layers("model-points.gpkg")["name"]) == ["results", "stations"]
    found = gpd.read_file("model-points.gpkg", layer="results")
    expected = HOMES.nscov.predict(ns.load_model("model.nc"), quantiles=[0.95], exceed=[1], target="measurement")
    for name in ("prediction", "std_error", "quantiles_0.95", "exceedance_1", "floor"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)
    assert list(found["code"]) == list(expected["code"])


def test_a_table_keeps_its_own_columns_and_gains_no_second_coordinates(nscov, homes):
    result = nscov("predict model.nc homes.csv --period all --statistic max -o out.csv -q")
    table = pd.read_csv("out.csv", dtype=str)
    assert list(table.columns[:4]) == ["code", "floor", "Lon", "Lat"]
    assert "lon" not in table
    assert (list(table["code"]), table["floor"][0]) == (["007", "010", "'=1+1"], "-1.5")
    assert table["statistic"][0] == "maximum of level"
    assert "Columns" not in result.stderr
    nscov("predict model.nc homes.gpkg --time 2001-01-03 -o layer.csv")
    np.testing.assert_allclose(pd.read_csv("layer.csv")["lon"], HOMES.geometry.x)


def test_rows_with_no_place_or_a_far_one_are_kept_and_named(nscov):
    Path("some.csv").write_text("name,lon,lat\na,-91.5,40.5\nb,,\nc,-60,40\n")
    result = nscov("predict model.nc some.csv --time 2001-01-03 -o out.csv")
    assert list(pd.read_csv("out.csv")["prediction"].isna()) == [False, True, False]
    assert "NaN for 1 point" in result.stderr
    assert "from 1 point, in rows '3'" in result.stderr


def test_a_covariate_comes_from_a_column_or_a_raster(nscov, homes):
    nscov("fit hills.csv --covariate height --method stationary -o hills.nc")
    heights = (XY[:, 0] - synthetic.ORIGIN[0]) / synthetic.SIDE
    pd.read_csv("homes.csv").assign(Height=heights).to_csv("high.csv", index=False)
    nscov("predict hills.nc high.csv -o column.csv")
    nscov("predict hills.nc homes.csv --covariate height=height.tif -o raster.csv")
    np.testing.assert_allclose(*(pd.read_csv(f"{each}.csv")["prediction"] for each in ("column", "raster")), atol=1e-5)
    assert "--covariate height=FILE" in nscov("predict hills.nc homes.csv", succeeds=False).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "then a file of points"),
        ("absent.csv", "no file of points"),
        ("halves.gpkg", "nscov average"),
        ("grid.csv", "--points-x"),
        ("grid.csv --points-x east --points-y north", "--points-crs"),
        ("homes.gpkg --points-crs EPSG:5070", "taken for a layer"),
        ("homes.gpkg --layer other", "Choose one with --layer"),
        ("homes.csv -o homes.csv --overwrite", "one of the inputs"),
    ],
)
def test_mistakes_name_their_remedy(nscov, homes, arguments, message):
    assert message in nscov(f"predict model.nc {arguments}", succeeds=False).stderr
