import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_nscov as ns
from xr_nscov.cf import in_crs_units
from xr_nscov.stations import as_network


@pytest.fixture(params=["file", "opened"])
def read(request, tmp_path):
    """Write a Dataset, let `change` edit the file, and read it directly or through xarray."""

    def read(data, change=lambda file: None):
        data.to_netcdf(path := tmp_path / "a.nc")
        with netCDF4.Dataset(path, "a") as file:
            change(file)
        return as_network(ns.read_stations(path) if request.param == "file" else xr.load_dataset(path))

    return read


@pytest.mark.parametrize(
    ("kind", "attributes", "wrong"),
    [
        ("f4", {"valid_range": np.float32([0, 71.1])}, 500),
        ("f8", {"valid_min": 1.0}, -5),
        ("i2", {"scale_factor": 0.1, "add_offset": 20.0, "valid_max": np.int16(71)}, 72),
        ("u2", {"scale_factor": 0.01}, 65535),
        ("u4", {}, 2**32 - 1),
    ],
)
def test_masks_agree_with_netcdf4(array, read, kind, attributes, wrong):
    expected = []

    def change(file):
        variable = file.createVariable("ozone", kind, ("time", "station"))
        variable[:] = np.append(np.arange(1, 72), wrong).reshape(12, 6)
        variable.setncatts(attributes | {"coordinates": "lon lat"})
        expected.append(variable[:].astype(float).filled(np.nan))

    with pytest.warns(ns.NscovWarning, match="Took as missing 1 value of 'ozone'"):
        assert_allclose(read(array.coords.to_dataset(), change).values, expected[0], rtol=1e-6)


def test_a_range_left_over_from_another_unit(array):
    with pytest.warns(ns.NscovWarning, match="range was ignored"):
        assert_array_equal(as_network(array.assign_attrs(valid_range=[200, 350])).values, array)


def test_data_that_were_not_decoded(array):
    packed = (array * 2).fillna(-1).assign_attrs(scale_factor=0.5, missing_value=-1)
    assert_array_equal(as_network(packed).values, array)


@pytest.mark.parametrize(
    ("attributes", "good", "suspect", "bad"),
    [
        ({"flag_values": [1, 3, 4], "flag_meanings": "pass suspect fail"}, 1, 3, 4),
        ({"flag_masks": [1, 2], "flag_meanings": "low_battery outside_valid_range"}, 0, 1, 2),
    ],
)
def test_ancillary_flags(array, read, attributes, good, suspect, bad):
    flags = np.array([bad, bad, suspect] + [good] * 69, "i1").reshape(12, 6)
    data = array.assign_attrs(ancillary_variables="qc").to_dataset().assign(qc=(array.dims, flags, attributes))
    with pytest.warns(ns.NscovWarning, match="missing 2 readings"), pytest.warns(ns.NscovWarning, match="flags 1 as"):
        assert_array_equal(read(data).values, array.where(flags != bad))


def test_flagged_readings_can_be_kept(array, tmp_path):
    flags = array.dims, np.eye(12, 6, dtype="i1"), {"flag_values": [0, 1], "flag_meanings": "good bad"}
    array.assign_attrs(ancillary_variables="qc").to_dataset().assign(qc=flags).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(ns.read_stations(tmp_path / "a.nc", flagged="keep"), array)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_means_stamped_at_their_ends(array, read, calendar):
    edges = xr.date_range("2020-01-01", periods=13, freq="MS", calendar=calendar).to_numpy()
    data = array.to_dataset().assign(limits=(("time", "side"), np.column_stack([edges[:-1], edges[1:]])))

    def stamped(times):
        return data.assign_coords(
            time=xr.Variable("time", times, {"bounds": "limits"}, {"units": "days since 2020-01-01"})
        )

    with pytest.warns(ns.NscovWarning, match="ends of their bounds"):
        assert_array_equal(read(stamped(edges[1:])).times, edges[:-1])
    assert_array_equal(read(stamped(edges[:-1])).times, edges[:-1])


@pytest.mark.parametrize(("units", "metres", "crs"), [("km", 1000, 5070), ("feet", 0.3048, 32616)])
def test_coordinates_in_other_units(array, read, units, metres, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(array.lon.values, array.lat.values)
    places = {"x": ("station", x / metres, {"units": units}), "y": ("station", y / metres, {"units": units})}
    network = read(array.drop_vars(["lon", "lat"]).assign_coords(places).rio.write_crs(crs).to_dataset())
    assert_allclose([network.x, network.y], [x, y])


def test_a_false_origin_in_kilometres(array, read):
    x, y = pyproj.Transformer.from_crs(4326, 32615, always_xy=True).transform(array.lon.values, array.lat.values)
    mapping = {name: value for name, value in pyproj.CRS(32615).to_cf().items() if name != "crs_wkt"}
    places = {"x": ("station", x / 1000, {"units": "km"}), "y": ("station", y / 1000, {"units": "km"})}
    data = array.drop_vars(["lon", "lat"]).assign_coords(places).assign_attrs(grid_mapping="crs").to_dataset()
    network = read(data.assign(crs=((), 0, mapping | {"false_easting": 500.0})))
    degrees = pyproj.Transformer.from_crs(network.crs, 4326, always_xy=True).transform(network.x, network.y)
    assert_allclose(degrees, [array.lon, array.lat])


@pytest.mark.parametrize(("units", "metres"), [("100 km", 1e5), ("1e3 m", 1e3), ("miles", 1609.344), ("1", 1)])
def test_lengths_as_udunits_writes_them(units, metres):
    assert in_crs_units(units, pyproj.CRS(25832)) == pytest.approx(metres)
