import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_nscov.messages import NscovWarning
from xr_nscov.stations import as_network, as_readings


def test_duplicates(array, table):
    rows = pd.concat([table, table[:6].assign(ozone=table.ozone + 2)])
    for data in rows, xr.concat([array, array[:1] + 2], "time"):
        with pytest.warns(NscovWarning, match="6 station-times"):
            assert_allclose(as_network(data).values[0], array[0] + 1)
        with pytest.raises(ValueError, match="duplicates='mean'"):
            as_network(data, duplicates="raise")


@pytest.mark.parametrize("code", [-999, -9999])
def test_codes_are_missing_and_never_averaged(array, table, code):
    with pytest.warns(NscovWarning, match=f"1 value of {code}.*'07'"):
        network = as_network(pd.concat([table, table[:1].assign(ozone=code)]))
    assert_array_equal(network.values, array)


def test_codes_can_be_ordinary(array):
    depths = array * -20
    depths[0, 0] = -999
    assert as_network(depths).values[0, 0] == -999


def test_bad_values(array, table):
    with pytest.raises(ValueError, match=r"infinite at 1 station \('b'\)"):
        as_network(array.where(array.station != "b", np.inf))
    with pytest.raises(ValueError, match="no data"):
        as_network(array * np.nan)
    with pytest.raises(ValueError, match=r"not numeric at 1 station \('b'\).*'<5'"):
        as_network(table.assign(ozone=table.ozone.astype(object).mask(table.station == "b", "<5")), value="ozone")


def test_a_moving_station_is_named(table):
    table.loc[2, "geometry"] = shapely.Point(-95, 40)
    with pytest.raises(ValueError, match=r"location changes.*'b'"):
        as_network(table)


def test_covariates_are_fixed_unless_they_vary(array, table):
    data = array.assign_coords(wind=array.fillna(1).variable.T, flat=array.height.broadcast_like(array).variable)
    rows = table.assign(wind=table.ozone.fillna(1), flat=np.tile(array.height, 12))
    for form in data, rows:
        covariates = as_network(form, covariates=["wind", "flat"]).covariates
        assert list(covariates) == ["wind", "flat"]
        assert_array_equal(covariates["wind"], array.fillna(1))
        assert_array_equal(covariates["flat"], array.height, strict=True)
    trend = as_network(array.assign_coords(trend=("time", range(12))), covariates="trend").covariates["trend"]
    assert_array_equal(trend[:, 4], range(12))


def test_bad_covariates(array):
    holed = array.assign_coords(height=array.height.where(array.station != "z"))
    assert as_readings(holed, covariates="height").gappy == ("height",)
    assert as_readings(holed.where(holed.station != "z"), covariates="height").gappy == ()
    with pytest.raises(ValueError, match="must then be in covariates= too"):
        as_readings(array, categorical="height")
    with pytest.raises(TypeError, match="takes names"):
        as_network(array, covariates=[array.height])


def test_measurement_errors(array):
    for given in "height", array.height[::-1], array.height.to_series()[::-1]:
        assert_array_equal(as_network(array, measurement_error=given).measurement_error, array.height)
    for given in -1, np.nan, np.inf, array.height[1:], "ozone":
        with pytest.raises(ValueError, match="measurement_error"):
            as_network(array, measurement_error=given)
    with pytest.raises(TypeError, match="each station id"):
        as_network(array, measurement_error=[1] * 6)
