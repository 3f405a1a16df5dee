"""Files that look ordinary, but are easily misread or refused."""

import pandas as pd
import pytest

import xr_nscov as ns


def test_more_usual_names(long, write, check):
    check(ns.read_stations(write(long.set_axis(["sensor_id", "time", "lon_deg", "lat_deg", "ozone"], axis=1))))


def test_ids(long, sites, write, check):
    check(ns.read_stations(write(long.rename(columns={"station": "name"}).assign(id=range(30)))))
    check(ns.read_stations(write(long.drop(columns="station"))), ids="01234")
    parts = write(long.rename(columns={"station": "Well"}).assign(Basin="01"))
    check(ns.read_stations(parts, station=["basin", "well"]), ids="01-" + sites.station)
    odd = {"station": "Messstelle"}
    check(
        ns.read_stations(write(long.rename(columns=odd).drop(columns=["lon", "lat"])), sites=sites.rename(columns=odd))
    )


def test_ids_that_differ_only_in_padding_stay_apart(write):
    path = write("station,date,pm\n1,2020-01-01,5\n01,2020-01-01,6\n2,2020-01-01,7\n")
    places = pd.DataFrame({"station": ["01", "002"], "lon": [5.0, 6.0], "lat": [50.0, 51.0]})
    with pytest.warns(ns.NscovWarning, match=r"Left out 1 station \('1'\)"):
        found = ns.read_stations(path, sites=places)
    assert found.to_series().droplevel(0).to_dict() == {"01": 6, "2": 7}


@pytest.mark.parametrize("axes", [("Längengrad", "Breitengrad"), ("经度", "纬度"), ("lon_wgs84", "Station Lat")])
def test_coordinates_under_other_names(long, write, check, axes):
    check(ns.read_stations(write(long.rename(columns=dict(zip(("lon", "lat"), axes, strict=True))))))


def test_numbers_that_describe_rows_or_stations(long, write, check):
    check(ns.read_stations(write(long.assign(Rivi=range(1, 31), Korkeus=[5.5, 80, 12, 340, 7] * 6))))


def test_coordinates_in_kilometres(write):
    found = ns.read_stations(write("station,X (km),Y (km),pm\nA,500.5,4400,1\n"), crs=32616)
    assert (found.x.item(), found.y.item()) == (500_500, 4_400_000)
