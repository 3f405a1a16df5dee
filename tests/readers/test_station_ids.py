import pytest

import xr_nscov as ns


@pytest.mark.parametrize("name", ["NUM_POSTE", "Asema", "区站号"])
@pytest.mark.parametrize("by", ["time", "station"])
def test_ids_are_told_by_their_contents(long, write, check, name, by):
    ids = [f"0990000{number}" for number in range(5)]
    table = long.assign(station=ids * 6, Paikka=list("vwxyz") * 6).sort_values(by, kind="stable")
    table = table[["Paikka", "station", "lat", "lon", "time", "ozone"]].rename(columns={"station": name})
    check(ns.read_stations(write(table)), ids=ids)


@pytest.mark.parametrize("name", ["Collector ID", "Nr", "Código"])
def test_an_id_is_not_the_value(write, name):
    found = ns.read_stations(write(f"{name},Station Name,Latitude,Longitude,NO2\n4,Elm,51,5,37\n9,Oak,52,6,32\n"))
    assert found.to_series().to_dict() == {"4": 37, "9": 32}


def test_what_may_be_an_id_is_not_suggested(write):
    with pytest.raises(ValueError, match="value='NO2'"):
        ns.read_stations(write("Putki,lat,lon,NO2\n14,51,5,37.5\n19,52,6,32.1\n"))


@pytest.mark.parametrize(("first", "second"), [("Süd", "SÜD"), ("Süd", "Su\u0308d"), ("007", "7")])
def test_one_id_in_two_spellings(long, write, check, first, second):
    long.loc[(long.station == first) & (long.index > 14), "station"] = second
    with pytest.warns(ns.NscovWarning, match="taken as one"):
        check(ns.read_stations(write(long)))


def test_like_ids_at_two_places_stay_apart(write):
    assert ns.read_stations(write("station,lon,lat,pm\na,5,50,1\nA,6,50,2\n")).size == 2
