import geopandas as gpd
import pytest


@pytest.fixture
def table(array):
    rows = array.to_dataframe().reset_index()
    points = gpd.points_from_xy(rows.lon, rows.lat)
    return gpd.GeoDataFrame(rows[["time", "station", "ozone"]], geometry=points, crs=4326)
