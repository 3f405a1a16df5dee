from pathlib import Path

import xarray as xr


def test_inspect_tells_the_roles_and_the_first_rows(nscov, readings):
    lines = nscov("inspect pm25.csv --rows 3").stdout.splitlines()
    assert {"Value      'level'", "Place      'lon' and 'lat'", f"Records    {int(readings.count())}"} <= set(lines)
    assert lines[-4].split() == ["station", "time", "lon", "lat", "level"]
    assert "saved model" in nscov("inspect model.nc", succeeds=False).stderr


def test_advice_on_repeats_can_be_followed(nscov):
    rows = [f"A,5,50,2020-01-2{day},{kind},{day}\n" for day in range(3) for kind in ("NO2", "O3")]
    Path("two.csv").write_text("station,lon,lat,date,Gas type,value\n" + "".join(rows))
    assert "--where 'Gas type=NO2'" in nscov("inspect two.csv", succeeds=False).stderr
    assert "3 where 'Gas type' is not 'NO2'" in nscov("inspect two.csv --where 'Gas type=NO2'").stdout


def test_the_account_is_printed_and_kept(nscov):
    assert "Value      'level'" in nscov("fit pm25.csv --method stationary -o new.nc").stderr
    nscov("map new.nc --resolution 20000 -o maps.nc")
    assert xr.load_dataset("maps.nc")["prediction"].attrs["read_value"] == "'level'"
