import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

FIT = "hills.csv --method stationary --time 2001-01-04 -q"


@pytest.fixture
def height(nscov):
    return (
        xr.load_dataarray("height.tif", engine="rasterio").isel(band=0, drop=True).drop_encoding().rio.write_crs(5070)
    )


def test_an_untagged_code_leaves_empty_cells(nscov, height):
    height.where(height < 0.8, -9999).rio.to_raster("coded.tif")
    said = nscov(f"map {FIT} --like coded.tif --covariate height=coded.tif -o maps.nc").stderr
    assert said.count("'height' has -9999") == 1
    np.testing.assert_array_equal(xr.load_dataset("maps.nc")["prediction"].isnull(), height >= 0.8)


def test_another_unit_draws_a_warning(nscov, height):
    (height / 0.3048).rio.to_raster("feet.tif")
    said = nscov(f"average hills.csv halves.gpkg {FIT.partition(' ')[2]} --covariate height=feet.tif").stderr
    assert said.count("such as feet for metres") == 1


def test_a_netcdf_raster_in_kilometres_with_a_valid_range(nscov, height):
    axes = {axis: (axis, height[axis].values / 1000, {"units": "km"}) for axis in "xy"}
    height.assign_coords(axes).assign_attrs(valid_max=0.8).rename("height").to_netcdf("km.nc")
    nscov(f"map {FIT} --like km.nc --covariate height=km.nc -o maps.nc")
    maps = xr.load_dataset("maps.nc")
    np.testing.assert_allclose(maps.x, height.x)
    np.testing.assert_array_equal(maps["prediction"].isnull(), height > 0.8)


def test_words_in_a_file_are_classes(nscov):
    table = pd.read_csv("hills.csv")
    high = table["height"] > 0.5
    table.assign(kind=np.where(high, "Berg", "Tal"), level=table["level"] + 5 * high).to_csv("kinds.csv", index=False)
    said = nscov("fit kinds.csv --value level --covariate kind --method stationary").stderr
    assert "kind in the drift" in " ".join(said.split())


@pytest.mark.parametrize("name", ["halves.gpkg", "shapes/halves.shp", "shapes", "shapes.zip"])
def test_polygons_under_a_folder_with_an_exclamation_mark(nscov, name):
    Path("plain/shapes").mkdir(parents=True)
    gpd.read_file(shutil.copy("halves.gpkg", "plain")).to_file("plain/shapes/halves.shp")
    shutil.make_archive("plain/shapes", "zip", "plain/shapes")
    Path("plain").rename("new!")
    nscov(f"average model.nc new!/{name} --time 2001-01-04 -o means.csv")
    nscov("average model.nc halves.gpkg --time 2001-01-04 -o expected.csv")
    np.testing.assert_allclose(pd.read_csv("means.csv").prediction, pd.read_csv("expected.csv").prediction)


def test_a_raster_under_a_folder_with_an_exclamation_mark(nscov, height):
    Path("new!").mkdir()
    shutil.copy("height.tif", "new!")
    nscov(f"map {FIT} --like new!/height.tif --covariate height=new!/height.tif -o new!/maps")
    maps = xr.load_dataarray(Path("new!/maps/prediction.tif").replace("map.tif"), engine="rasterio")
    np.testing.assert_allclose(maps.x, height.x)
    assert maps.notnull().all()
