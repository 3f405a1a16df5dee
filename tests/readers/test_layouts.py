import pytest

import xr_nscov as ns


@pytest.mark.parametrize("label", ["HR", "STN"])
def test_station_named_like_a_column(clean, write, check, label):
    clean = (clean // 3).assign_coords(station=[label, *"abcd"])
    sites = clean.isel(time=0, drop=True).to_dataframe()[["lon", "lat"]]
    wide = clean.to_pandas().reset_index()
    check(ns.read_stations(write(wide, float_format="%g"), sites=sites), clean)
    with pytest.raises(ValueError, match="time="):
        ns.read_stations(write(wide.drop(columns=["time", label])), sites=sites)


def test_snapshots(clean, long, write, check):
    table = long[:5].drop(columns="time")
    check(ns.read_stations(write(table)), clean[0])
    check(ns.read_stations(write(table.drop(columns="station"))), clean[0], "01234")
