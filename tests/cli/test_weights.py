import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns

AVERAGE = "average model.nc halves.gpkg --time 2001-01-02"


@pytest.fixture
def people(nscov):
    raster = synthetic.raster(lambda xy: ((xy[..., 1] - synthetic.ORIGIN[1]) / 1e5) ** 4, cells=24)
    raster.rio.to_raster("people.tif")
    return raster


def test_counts_weigh_the_means_as_in_the_library(nscov, people):
    nscov(f"{AVERAGE} --weights people.tif --weights-per cell -o means.gpkg")
    polygons, model = gpd.read_file("halves.gpkg"), ns.load_model("model.nc")
    expected = polygons.nscov.block_average(model, time="2001-01-02", weights=ns.PerCell(people))
    columns = ["prediction", "std_error", "weight", "total"]
    assert_allclose(gpd.read_file("means.gpkg", layer="results")[columns], expected[columns])
    assert pyogrio.read_info("means.gpkg", layer="results")["layer_metadata"]["weights"] == "people.tif, per cell"


def test_a_geopackage_with_the_weights_metadata_is_valid(nscov, people, validate_geopackage):
    nscov(f"{AVERAGE} --weights people.tif --weights-per cell -o means.gpkg")
    validate_geopackage("means.gpkg")


def test_a_density_is_per_the_area_of_the_flag_or_the_file_or_else_draws_a_warning(nscov, people):
    people.assign_attrs(units="people/ha").rio.to_raster("per_ha.tif")
    per_m2 = float(people[2:-2, 2:12].sum()) * 20_000**2
    for flags, area in (("people.tif --weights-per km2", 1e6), ("per_ha.tif", 1e4), ("people.tif", 1)):
        result = nscov(f"{AVERAGE} --weights {flags} -o means.csv --overwrite")
        assert pd.read_csv("means.csv")["weight"][0] == pytest.approx(per_m2 / area)
        assert ("say so with --weights-per" in result.output) == (area == 1)
    assert "Leave out --weights-per cell" in nscov(f"{AVERAGE} --weights per_ha.tif --weights-per cell", False).output


def test_the_weights_must_be_given(nscov):
    assert "none was given" in nscov(f"{AVERAGE} --weights-per cell", False).output
    assert "no raster 'absent.tif'" in nscov(f"{AVERAGE} --weights absent.tif", False).output
