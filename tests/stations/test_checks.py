import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_nscov.messages import NscovWarning
from xr_nscov.stations import as_network


def moved(array, lon, lat):
    here = array.station == "b"
    return array.assign_coords(lon=array.lon.where(~here, lon), lat=array.lat.where(~here, lat))


def test_duplicates(array, table):
    rows = pd.concat([table, table[:6].assign(ozone=table.ozone + 2)])
    for data in rows, xr.concat([array, array[:1] + 2], "time"):
        with pytest.warns(NscovWarning, match="6 station-times"):
            assert_allclose(as_network(data).values[0], array[0] + 1)
        with pytest.raises(ValueError, match="duplicates='mean'"):
            as_network(data, duplicates="raise")


def test_collocated_stations_are_kept(array):
    assert len(as_network(moved(array, array.lon.values[0], array.lat.values[0])).stations) == 6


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


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [(np.nan, 40, "missing"), (0, 0, r"\(0, 0\)"), (40, -95, "swapped"), (-999, -999, "outside")],
)
def test_a_misplaced_station_is_named(array, lon, lat, message):
    with pytest.raises(ValueError, match=message) as error:
        as_network(moved(array, lon, lat))
    assert "1 station ('b')" in str(error.value)


def test_swapped_coordinates(array):
    swapped = array.rename(lon="lat", lat="lon")
    with pytest.raises(ValueError, match="x='lat', y='lon'"):
        as_network(swapped)
    assert_array_equal(as_network(swapped, x="lat", y="lon").x, array.lon)
    european = array.assign_coords(lon=("station", [8, 12, 50, 9, 11, 10]), lat=("station", [48, 52, 10, 51, 49, 50]))
    with pytest.warns(NscovWarning, match="look swapped at 1 station"):
        as_network(european)


def test_the_origin_can_be_a_real_place(array):
    as_network(moved(array.assign_coords(lon=array.lon + 96, lat=array.lat - 38), 0, 0))


def test_units_of_coordinates(array, table):
    with pytest.raises(ValueError, match="look like metres"):
        as_network(table.to_crs(5070).set_crs(4326, allow_override=True))
    with pytest.warns(NscovWarning, match="look like degrees"):
        as_network(table.set_crs(5070, allow_override=True))
    assert as_network(array.rio.write_crs(32616)).crs.is_geographic
    metres = array.assign_coords(x=array.lon * -5e3, y=array.lat * 1e5).rio.write_crs(32616)
    assert as_network(metres).crs == "EPSG:32616"
    with pytest.raises(ValueError, match="not on the Earth"):
        as_network(metres.assign_coords(x=metres.x * 1e4))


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
    with pytest.raises(ValueError, match=r"'height' is missing.*'z'"):
        as_network(holed, covariates="height")
    as_network(holed.where(holed.station != "z"), covariates="height")
    with pytest.raises(ValueError, match="not numeric"):
        as_network(array, covariates="station")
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
