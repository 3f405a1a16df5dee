import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr

import xr_nscov as ns

FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None}


@pytest.fixture(scope="module")
def readings():
    data = synthetic.network(stations=8, times=6, gaps=0.3)
    return data.assign_coords(height=("station", np.arange(8.0) ** 2))


def test_the_table_describes_the_readings(readings):
    table = readings.nscov.fit(covariates=["height"], **FIXED).stations.sort_index()
    long = readings.to_dataframe().dropna().reset_index().groupby("station")
    expected = long.agg(
        readings=("level", "size"), first=("time", "min"), last=("time", "max"), mean=("level", "mean")
    ).join(long[["height", "x", "y"]].first())
    found = pd.DataFrame(table.drop(columns="geometry")).join(table.get_coordinates())
    pd.testing.assert_frame_equal(found, expected, check_index_type=False)
    assert table.crs == synthetic.CRS


@pytest.mark.parametrize(
    "times", [np.arange(6), pd.date_range("2001", periods=6), xr.date_range("2001", periods=6, calendar="360_day")]
)
def test_a_station_without_readings_has_no_times(readings, times):
    data = readings.fillna(0).assign_coords(time=times)
    table = data.nscov.fit(**FIXED).with_data(data.drop_sel(station="S002")).stations
    assert table.loc["S002", "readings"] == 0
    assert table.loc["S002", ["first", "last", "mean"]].isna().all()
    assert table.loc["S003", "last"] == times[-1]


def test_areas_of_a_snapshot_keep_their_polygons():
    boxes = synthetic.polygons(*(shapely.box(x, y, x + 0.3, y + 0.3) for x in (0, 0.3, 0.6) for y in (0, 0.5)))
    table = boxes.assign(level=np.arange(6.0), name=list("abcdef")).nscov.fit(value="level", station="name", **FIXED)
    table = table.stations.sort_index()
    assert isinstance(table, gpd.GeoDataFrame)
    assert list(table.geometry) == list(boxes.geometry)
    assert table["first"].isna().all()


def test_a_covariate_cannot_overwrite_a_column(readings):
    model = readings.rename(height="Mean").nscov.fit(covariates=["Mean"], **FIXED)
    with pytest.warns(ns.NscovWarning, match="Mean_covariate"):
        assert model.stations["Mean_covariate"].max() == 49
