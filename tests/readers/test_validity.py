import numpy as np
import pytest

import xr_nscov as ns


@pytest.mark.parametrize("code", [-99.9, -999.9, 9999])
def test_other_missing_codes_are_pointed_out(long, write, check, code):
    path = write(long.fillna(code))
    with pytest.warns(ns.NscovWarning, match=f"'ozone' has 1 value.*missing={code} "):
        ns.read_stations(path)
    check(ns.read_stations(path, missing=code))
    assert code in ns.read_stations(write(long.assign(ozone=(long.ozone - long.ozone[0] + code).round(2))))


def test_code_in_a_covariate(long, write):
    path = write(long.assign(elevation=np.tile([-999.9, 10, 200, 300, 40], 6)))
    with pytest.warns(ns.NscovWarning, match="'elevation' has 6 values of -999.9"):
        ns.read_stations(path, covariates="elevation")


@pytest.mark.parametrize("value", [None, "Ground ozone"])
def test_one_quantity_with_two_kinds_of_space(long, write, check, value):
    check(ns.read_stations(write(long.assign(parameter=["Ground ozone", "Ground\xa0ozone"] * 15)), value=value))
