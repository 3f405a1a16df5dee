import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_nscov as ns


@pytest.fixture
def clean():
    random = np.random.default_rng(0)
    values = random.uniform(5, 60, (6, 5)).round(2)
    values[3, 2] = np.nan
    coords = {
        "time": pd.date_range("2020-01-10", periods=6),
        "station": ["007", "NA", "0120", "B 2", "Süd"],
        "lon": ("station", random.uniform(-100, -92, 5).round(4)),
        "lat": ("station", random.uniform(35, 42, 5).round(4)),
    }
    return xr.DataArray(values, coords, ("time", "station"), "ozone")


@pytest.fixture
def long(clean):
    return clean.to_dataframe().reset_index()[["station", "time", "lon", "lat", "ozone"]]


@pytest.fixture
def sites(long):
    return long[["station", "lon", "lat"]].drop_duplicates()


@pytest.fixture
def write(tmp_path):
    def write(content, name="readings.csv", encoding="utf-8", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, lineterminator="\n", **options)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def check(clean):
    def check(found, expected=clean, ids=None):
        assert found.dims == expected.dims
        assert found.station.values.tolist() == list(expected.station.values if ids is None else ids)
        assert_allclose(found, expected, rtol=1e-12)
        for name in {"lon", "lat", "time"} & {*expected.coords} - ({"time"} - {*expected.dims}):
            assert_array_equal(found[name], expected[name])

    return check


@pytest.fixture
def series(write):
    def series(times, values=None, header="date", **options):
        rows = [f"A;5;50;{time};{value}\n" for time, value in zip(times, values or [1] * len(times), strict=True)]
        return ns.read_stations(write(f"station;lon;lat;{header};pm\n" + "".join(rows)), **options)

    return series


@pytest.fixture
def labels():
    """Give an array's attributes, other than the account of how it was read."""
    return lambda found: {key: text for key, text in found.attrs.items() if not key.startswith("read_")}


@pytest.fixture
def hourly():
    """Three stations for two days in January, with the date and the hour apart."""
    times = pd.date_range("2021-01-12", periods=48, freq="h").repeat(3)
    places = {"station": ["a", "b", "c"] * 48, "lon": [5.5, 6.5, 7.5] * 48, "lat": [50.5, 52.5, 51.5] * 48}
    values = np.random.default_rng(1).uniform(0, 40, 144).round(1)
    return pd.DataFrame(places | {"date": times.strftime("%Y%m%d"), "hour": times.hour, "value": values}, times)
