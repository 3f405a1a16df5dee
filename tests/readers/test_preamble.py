import pandas as pd
import pytest

import xr_nscov as ns


def test_sites_in_comments(long, sites, write, check):
    ids = ["901", "902", "903", "904", "905"]
    text = "# Daily readings\n#\n# STN      LON(east)   LAT(north)     NAME\n"
    text += "".join(
        f"# {n}:    {row.lon}   {row.lat}     De Bilt\n" for n, row in zip(ids, sites.itertuples(), strict=True)
    )
    text += "# TG       = temperature\n# STN,YYYYMMDD,   TG\n"
    path = write(text + long.assign(station=ids * 6)[["station", "time", "ozone"]].to_csv(index=False, header=False))
    check(ns.read_stations(path), ids=ids)
    check(ns.read_stations(path, sites=path), ids=ids)


@pytest.mark.parametrize("gap", ["", "\n", "\nReadings\n"])
def test_sites_above_the_readings(clean, long, sites, write, check, gap):
    for readings in long[["station", "time", "ozone"]].set_index("station"), clean.to_pandas():
        check(ns.read_stations(write(sites.to_csv(index=False, sep=";") + gap + readings.to_csv(sep=";"))))


def test_sites_above_the_readings_in_a_sheet(long, sites, tmp_path, check):
    with pd.ExcelWriter(path := tmp_path / "both.xlsx") as book:
        sites.to_excel(book, index=False)
        long[["station", "time", "ozone"]].to_excel(book, index=False, startrow=8)
    check(ns.read_stations(path))


@pytest.mark.parametrize("form", ["Station: {}\nLatitude: {}\nLongitude: {}\n", "station,lat,lon\n{},{},{}\n\n"])
def test_a_file_for_each_station(long, write, check, form):
    paths = [
        write(
            form.format(name, *rows.iloc[0][["lat", "lon"]]) + rows[["time", "ozone"]].to_csv(index=False),
            f"{name}.csv",
        )
        for name, rows in long.groupby("station", sort=False)
    ]
    check(ns.read_stations(paths))


def test_a_footer_is_no_table_of_readings(write):
    path = write("station,lon,lat,pm\nA,5,50,1\nB,6,51,2\n\nSource,Agency\nDownloaded,2020-01-13\n")
    with pytest.warns(ns.NscovWarning, match="Skipped 2 lines"):
        assert ns.read_stations(path).values.tolist() == [1, 2]
