import geopandas as gpd
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns


def test_a_map_of_a_rank_is_that_of_the_library(nscov):
    nscov("map model.nc --period all --statistic highest:4 --exceed 1 --resolution 100000 -o fourth.nc")
    expected = ns.load_model("model.nc").krige(resolution=100_000, period="all", statistic=ns.Highest(4), exceed=[1])
    written = xr.load_dataset("fourth.nc")
    assert_allclose(written["exceedance"], expected["exceedance"], atol=1e-6)
    assert written["prediction"].long_name == "4th highest level"


@pytest.mark.parametrize(
    ("text", "statistic"),
    [("SUM", "sum"), ("percentile:75", ns.Percentile(75)), ("count-above:-0.5", ns.CountAbove(-0.5))],
)
def test_averages_take_each_kind_of_statistic(nscov, text, statistic):
    nscov(f"average model.nc halves.gpkg --period all --statistic {text} -o out.csv")
    expected = ns.load_model("model.nc").block_average(gpd.read_file("halves.gpkg"), period="all", statistic=statistic)
    table = pd.read_csv("out.csv")
    assert_allclose(table["prediction"], expected["prediction"])
    assert set(table["statistic"]) == {expected["prediction"].long_name}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--period all --statistic median", "not a statistic. Write one such as mean, sum"),
        ("--period all --statistic highest", "highest:4"),
        ("--period all --statistic highest:0", "whole number from 1 up"),
        ("--statistic max", "Add --period all"),
        ("--period all --statistic highest:13", "no 13th highest value"),
    ],
)
def test_a_statistic_that_cannot_be_given_is_refused_before_the_fit(nscov, monkeypatch, flags, message):
    monkeypatch.setattr("xr_nscov.cli.source.Source.model", property(lambda _: pytest.fail("fitted")))
    assert message in " ".join(nscov(f"map pm25.csv {flags}", succeeds=False).output.split())
