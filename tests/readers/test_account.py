import pandas as pd
import pytest
import xarray as xr

import xr_nscov as ns


def test_every_record_is_accounted_for(long, sites, write, tmp_path):
    table = long[["station", "time", "ozone"]].rename(columns={"ozone": "O3 (ppb)"}).assign(QC="ok")
    table.loc[0, "QC"], table.loc[1, "O3 (ppb)"] = "bad", -999
    with pytest.warns(ns.NscovWarning):
        found = ns.read_stations(write(pd.concat([table, table[5:7]])), sites=write(sites[:4], "sites.csv"))
    assert found.attrs == {
        "units": "ppb",
        "read_files": "readings.csv",
        "read_layout": "a row for each reading",
        "read_station": "'station'",
        "read_place": "'lon' and 'lat' in sites.csv",
        "read_crs": "EPSG:4326 (WGS 84)",
        "read_time": "'time'",
        "read_zone": "none; the dates are the file's own",
        "read_value": "'O3 (ppb)'",
        "read_units": "ppb",
        "read_flags": "'QC'",
        "read_records": 32,
        "read_dropped": 11,
        "read_dropped_because": "6 of stations that the sites do not list; 2 averaged into another of the same station "
        "and time; 1 empty, or marked as missing or invalid; 1 flagged as bad by 'QC'; 1 with a missing code, -999 or "
        "-9999",
    }
    found.rename("ozone").to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataarray(tmp_path / "a.nc").attrs == found.attrs
