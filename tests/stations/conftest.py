import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture
def array():
    random = np.random.default_rng(0)
    values = random.normal(50, 10, (12, 6))
    values[3, 2] = values[5] = np.nan
    coords = {
        "time": pd.date_range("2020-01-01", periods=12),
        "station": ["07", "03", "b", "a", "z", "c"],
        "lon": ("station", random.uniform(-100, -92, 6)),
        "lat": ("station", random.uniform(35, 42, 6)),
        "height": ("station", random.uniform(0, 900, 6)),
    }
    return xr.DataArray(values, coords, ("time", "station"), "ozone", {"units": "ppb", "source": "made up"})


@pytest.fixture
def table(array):
    rows = array.to_dataframe().reset_index()
    points = gpd.points_from_xy(rows.lon, rows.lat)
    return gpd.GeoDataFrame(rows[["time", "station", "ozone"]], geometry=points, crs=4326)
