"""Dates and numbers, and the mistakes that a file can hold."""

import numpy as np
import pandas as pd
import pytest

import xr_nscov as ns
from xr_nscov.readers import table, text
from xr_nscov.stations import network


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"lon": "lat", "lat": "lon"}), "x='lat' and y='lon'"),
        (lambda t: t.assign(lon=t.lon * -5e3, lat=t.lat * 1e5), "look like metres.*as in crs="),
        (lambda t: t.assign(lon=t.lon.mask(t.station == "NA", 0), lat=t.lat.mask(t.station == "NA", 0)), "'NA'.*0, 0"),
        (lambda t: t.assign(lon=t.lon + (t.index == 0)), "location changes.*'007'.*sites="),
        (lambda t: t.drop(columns="lat"), "x= and y="),
        (lambda t: t.assign(ozone="high"), "value="),
        (lambda t: t.assign(date=t.time.max()), "time='time'"),
        (lambda t: pd.concat([t, t.ozone], axis=1), "which of 'ozone', 'ozone"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_bad_tables(long, write, change, message):
    with pytest.raises(ValueError, match=message):
        ns.read_stations(write(change(long)))


@pytest.mark.parametrize(
    "options",
    [{"value": "no2"}, {"x": "lon"}, {"crs": "no"}, {"encoding": "no"}, {"date_order": "d"}, {"covariates": "no"}],
)
def test_bad_options(long, write, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ns.read_stations(write(long), **options)


def test_limits(long, write, monkeypatch):
    rows = np.arange(40_001)
    for module in (table, network):
        monkeypatch.setattr(module, "MAX_STATIONS", 5_000)
    for stations, message in (10_001, "has over"), (5_001, "5,001 stations"), (5_000, "station-times"):
        sparse = pd.DataFrame({"station": rows % stations, "step": rows, "lon": 5, "lat": 50, "pm": 1})
        with pytest.raises(ValueError, match=message):
            ns.read_stations(write(sparse if stations == 5_000 else sparse[:stations]))
    monkeypatch.setattr(table, "MAX_ROWS", 20)
    monkeypatch.setattr(text, "MAX_ROWS", 20)
    monkeypatch.setattr(text._Text, "_parse_regular", lambda *_: pytest.fail("parsed"))
    with pytest.raises(ValueError, match="limit is 20"):
        ns.read_stations(write(long))


@pytest.mark.parametrize(("change", "message"), [(lambda t: t[:0], "no dated"), (lambda t: t.iloc[:, :4], "no column")])
def test_files_with_nothing_to_give(long, write, check, change, message):
    with pytest.warns(ns.NscovWarning, match=f"Skipped 1 file with {message}.*other.csv"):
        check(ns.read_stations([write(change(long), "other.csv"), write(long)], value="ozone"))
