import pytest

import xr_nscov as ns
from xr_nscov.readers import encodings, text


@pytest.mark.parametrize("block", [200, 10_000])
def test_broken_lines_are_named(long, write, check, monkeypatch, block):
    monkeypatch.setattr(text, "next_block", lambda stream, name, size=block: encodings.next_block(stream, name, size))
    lines = long.assign(remark="fine").to_csv(index=False).splitlines()
    check(ns.read_stations(write("\n".join(lines).replace("fine", '"two\nlines"'))))
    for broken, message in (lines[20] + ",9", "has 7 cells"), (lines[20].replace("fine", '"fine'), "opens a quote"):
        with pytest.raises(ValueError, match=f"Line 21 .* {message}"):
            ns.read_stations(write("\n".join([*lines[:20], broken, *lines[21:]])))


def test_rows_of_formats(long, sites, write, check):
    def rdb(table):
        header, *rows = table.to_csv(sep="\t", index=False).splitlines(keepends=True)
        top = f"# made up\n{header}15s\t20d\t14n\n"
        return top + "".join(rows[:3]) + top + "".join(rows[3:])

    check(ns.read_stations(write(rdb(long[["station", "time", "ozone"]])), sites=write(rdb(sites), "sites.txt")))


def test_ghcn_files_with_no_header(clean, long, write, check):
    ids = [f"USC0000000{number}" for number in range(5)]
    places = zip(ids, clean.lat.values, clean.lon.values, strict=True)
    listing = "".join(
        f"{n} {lat:8.4f} {lon:9.4f}   10.1 IA {'AMES 5 SE #2':30} GSN     72530\n" for n, lat, lon in places
    )
    rows = long.assign(station=ids * 6).dropna().itertuples()
    path = write("".join(f"{row.station},{row.time:%Y%m%d},TMAX,{row.ozone * 100:.0f},,,7,0700\n" for row in rows))
    found = ns.read_stations(path, sites=write(listing, "ghcnd-stations.txt"))
    check(found, clean * 100, ids)
    assert (found.station_name[0], found.elevation[0]) == ("AMES 5 SE #2", 10.1)


def test_other_lists_of_sites_with_no_header(write):
    path = write("station,date,pm\nX1,2020-01-01,5\nX2,2020-01-01,6\n")
    far = write("X1 120.25 30.50 West Lake\nX2 121.50 31.25 Bund\n", "sites.txt")
    assert ns.read_stations(path, sites=far).lon.values.tolist() == [120.25, 121.5]
    near = write("X1,50.25,8.50\nX2,51.50,9.25\n", "sites.csv")
    with pytest.raises(ValueError, match=r"no header.*'50\.25'.*x= and y="):
        ns.read_stations(path, sites=near)
    assert ns.read_stations(path, sites=near, x="column 3", y="column 2", crs="EPSG:4326").lon.values.tolist() == [
        8.5,
        9.25,
    ]
