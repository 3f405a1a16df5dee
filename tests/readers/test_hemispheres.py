import pytest
from numpy.testing import assert_array_equal

import xr_nscov as ns


@pytest.mark.parametrize(("name", "side"), [("EW", "W"), ("Hemisferio", "Oeste"), ("E/O", "O"), ("lon_dir", "w")])
def test_a_column_of_hemispheres(long, sites, write, check, name, side):
    check(ns.read_stations(write(long.assign(lon=-long.lon, **{name: side}))))
    check(ns.read_stations(write(long.assign(**{name: side}))))
    check(
        ns.read_stations(write(long.drop(columns=["lon", "lat"])), sites=sites.assign(lon=-sites.lon, **{name: side}))
    )


def test_sides_beside_both_coordinates(write):
    found = ns.read_stations(write("station,lat,a,lon,b,pm\nA,1.5,S,2.5,O,7\nB,3.5,N,4.5,E,8\n"))
    assert (found.lat.values.tolist(), found.lon.values.tolist()) == ([-1.5, 3.5], [-2.5, 4.5])


@pytest.mark.parametrize(("name", "side"), [("Hemisphere", "O"), ("Region", "West")])
def test_sides_in_doubt(long, write, clean, name, side):
    with pytest.warns(ns.NscovWarning, match=f"'{name}'.*'{side}'.*write 'W' in a column named 'EW'"):
        assert_array_equal(ns.read_stations(write(long.assign(lon=-long.lon, **{name: side}))).lon, -clean.lon)


def test_winds_are_no_hemispheres(long, write, check):
    check(ns.read_stations(write(long.assign(Richtung=["N", "S"] * 15))))
