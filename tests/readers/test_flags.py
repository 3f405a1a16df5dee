import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xr_nscov as ns


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("ozone_ATTRIBUTES", ",,7,0700", ",I,7,0700"),
        ("Q_FLAG", "", "X"),
        ("Qualität", "gültig", "ungültig"),
        ("qc_ozone", "pass", "fail"),
        ("valid", "True", "False"),
        ("is_valid", True, False),
        ("validado", "V", "N"),
        ("qc_level", "good", "bad"),
        ("Remarks", "", "invalid"),
        ("Observation Percent", 100, 42),
    ],
)
def test_flagged_readings_are_missing(clean, long, write, check, name, good, bad):
    path = write(long.assign(**{name: [bad] * 2 + [good] * 28}))
    with pytest.warns(ns.NscovWarning, match="Took as missing 2 readings.*flagged='keep'"):
        found = ns.read_stations(path)
    check(found, clean.where(np.arange(30).reshape(6, 5) > 1))
    check(ns.read_stations(path, flagged="keep"))


def test_codes_of_unknown_meaning(clean, long, write, check):
    path = write(long.assign(Qozone=[9] * 2 + [1] * 28))
    with pytest.warns(ns.NscovWarning, match="marks 2 readings with '9'.*where='Qozone=1'"):
        check(ns.read_stations(path))
    assert ns.read_stations(path, where="Qozone=1").count() == clean.count() - 2


def test_another_quantity_keeps_its_flags(long, write, check):
    check(ns.read_stations(write(long.assign(wind=1.5, wind_flag="bad")), value="ozone"))


def test_a_trace_in_the_flags(write):
    path = write('station,lon,lat,PRCP,PRCP_ATTRIBUTES\nA,5,50,0,"T,,7"\nB,6,51,0,",,7"\nC,7,52,3,",,7"\n')
    with pytest.warns(ns.NscovWarning, match="1 censored"):
        assert_array_equal(ns.read_stations(path).detection_limit, [0, np.nan, np.nan])


def test_every_column_of_flags_counts(clean, long, write, check):
    first = write(long[:15].assign(status="active", quality=["bad"] * 2 + ["good"] * 13), "first.csv")
    with pytest.warns(ns.NscovWarning, match="2 readings flagged as bad by 'quality'"):
        found = ns.read_stations([first, write(long[15:].assign(status="active"))])
    check(found, clean.where(np.arange(30).reshape(6, 5) > 1))


@pytest.mark.parametrize(
    ("name", "usual", "odd"), [("valid_wind", 1, 0), ("validated", True, False), ("Remarks", "", "bad weather")]
)
def test_columns_that_only_look_like_flags(long, write, check, name, usual, odd):
    table = long.assign(wind_speed=1.5, **{name: [odd] * 2 + [usual] * 28})
    check(ns.read_stations(write(table), value="ozone"))


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]], ids=["after", "before"])
def test_a_status_and_a_unit_for_each_quantity(write, order):
    quantities = [
        [("O3", 30, 31), ("status", "V", "N"), ("unit", "ppb", "ppb")],
        [("NO2", 10, 11), ("status", "V", "V"), ("unit", "ug/m3", "ug/m3")],
    ]
    columns = [("station", "A", "B"), ("lon", 5, 6), ("lat", 50, 51), *(each[i] for each in quantities for i in order)]
    path = write("\n".join(",".join(map(str, row)) for row in zip(*columns, strict=True)))
    found = ns.read_stations(path, value="NO2")
    assert (found.values.tolist(), found.units) == ([10, 11], "ug/m3")
    with pytest.warns(ns.NscovWarning, match="Took as missing 1 reading"):
        assert ns.read_stations(path, value="O3").units == "ppb"
