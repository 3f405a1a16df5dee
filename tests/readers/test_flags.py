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
