import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_nscov as ns
from xr_nscov import netcdf_paths
from xr_nscov.stations import as_network


def orthogonal(clean):
    data = (
        clean.assign_attrs(units="ppb").to_dataset().rename_vars(station="label").drop_indexes("label").reset_coords()
    )
    data["label"] = data.label.astype(object).assign_attrs(cf_role="timeseries_id")
    return data.assign(alt=("station", np.arange(5.0)))


def ragged(clean, *, indexed):
    rows, columns = np.nonzero(clean.notnull().values) if indexed else np.nonzero(clean.notnull().values.T)[::-1]
    data = orthogonal(clean).drop_dims("time")
    data["ozone"] = "obs", clean.values[rows, columns], {"units": "ppb"}
    data["time"] = "obs", clean.time.values[rows]
    if indexed:
        return data.assign(owner=("obs", columns, {"instance_dimension": "station"}))
    return data.assign(row_size=("station", np.bincount(columns), {"sample_dimension": "obs"}))


def incomplete(clean):
    order = np.argsort(clean.isnull().values.T, axis=1, kind="stable")
    values = np.take_along_axis(clean.values.T, order, axis=1)
    times = np.where(np.isnan(values), np.datetime64("NaT", "ns"), clean.time.values[order])
    data = orthogonal(clean).drop_dims("time")
    return data.assign(ozone=(("station", "obs"), values, {"units": "ppb"}), time=(("station", "obs"), times))


FORMS = {
    "time first": orthogonal,
    "station first": lambda clean: orthogonal(clean).transpose("station", "time"),
    "no cf_role": lambda clean: orthogonal(clean).assign(label=("station", clean.station.values)).rename(label="site"),
    "contiguous": lambda clean: ragged(clean, indexed=False),
    "indexed": lambda clean: ragged(clean, indexed=True),
    "incomplete": incomplete,
}


@pytest.mark.parametrize(("form", "kind"), [*((form, "NETCDF3_CLASSIC") for form in FORMS), ("incomplete", "NETCDF4")])
def test_forms(clean, tmp_path, check, form, kind, labels):
    FORMS[form](clean).to_netcdf(path := tmp_path / "a.nc", format=kind)
    found = ns.read_stations(path)
    check(found)
    assert (found.name, labels(found), found.elevation.values.tolist()) == ("ozone", {"units": "ppb"}, [0, 1, 2, 3, 4])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        ns.read_stations(path)


@pytest.mark.parametrize("form", ["contiguous", "indexed", "incomplete"])
def test_ragged_data_in_memory(clean, form):
    network = as_network(FORMS[form](clean), covariates="alt")
    np.testing.assert_array_equal(network.values, clean)
    assert network.stations.tolist() == clean.station.values.tolist()
    assert network.covariates["alt"].tolist() == [0, 1, 2, 3, 4]


def test_calendars_and_several_files(clean, tmp_path, check):
    data = clean.assign_coords(time=xr.date_range("2020-02-27", periods=6, calendar="360_day", use_cftime=True))
    orthogonal(data[:2]).to_netcdf(tmp_path / "1.nc")
    ragged(data[2:], indexed=True).to_netcdf(tmp_path / "2.nc")
    found = ns.read_stations(tmp_path / "*.nc")
    check(found, data)
    assert isinstance(found.indexes["time"], xr.CFTimeIndex)
    orthogonal(clean).to_netcdf(tmp_path / "3.nc")
    with pytest.raises(ValueError, match="calendar"):
        ns.read_stations(tmp_path / "*.nc")


def test_a_file_for_each_station(clean, tmp_path, check):
    for number in range(5):
        orthogonal(clean).isel(station=number).to_netcdf(tmp_path / f"{number}.nc")
    check(ns.read_stations(tmp_path / "*.nc"))


def test_unclear_files(clean, tmp_path):
    orthogonal(clean).assign(no2=lambda data: data.ozone).rename(lon="x", lat="y").to_netcdf(path := tmp_path / "a.nc")
    with pytest.raises(ValueError, match="crs='EPSG"):
        ns.read_stations(path)
    with pytest.raises(ValueError, match="value='ozone'"):
        ns.read_stations(path, crs=4326)
    assert ns.read_stations(path, crs=4326, value="no2", missing=clean.values[0, 0])[0, 0].isnull()
    xr.Dataset({"sst": (("lat", "lon"), np.ones((2, 2)))}).to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(ValueError, match="Give a file of stations"):
        ns.read_stations(tmp_path / "grid.nc")
    with pytest.raises(ValueError, match="cannot be sliced"):
        as_network(ragged(clean, indexed=False).isel(obs=slice(9)))


def test_curvilinear_grid(tmp_path):
    cells = ("row", "column"), np.arange(6.0).reshape(2, 3)
    xr.Dataset({"ozone": cells}, {"lon": cells, "lat": cells}).to_netcdf(path := tmp_path / "grid.nc")
    with pytest.raises(ValueError, match="Give a file of stations"):
        ns.read_stations(path)


def test_a_small_file_with_too_many_times(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**9)
        file.createVariable("time", "f8", ("time",), chunksizes=(1000,))
    with pytest.raises(ValueError, match="1,000,000,000 rows"):
        ns.read_stations(path)


def test_a_path_that_is_not_ascii(clean, tmp_path, check, monkeypatch):
    orthogonal(clean).to_netcdf(tmp_path / "a.nc")
    opened, original = [], xr.open_dataset
    monkeypatch.setattr(netcdf_paths, "NEEDS_ASCII", True)
    monkeypatch.setattr(xr, "open_dataset", lambda path, **options: opened.append(path) or original(path, **options))
    check(ns.read_stations((tmp_path / "a.nc").rename(tmp_path / "José.nc")))
    assert str(opened[0]).isascii()


@pytest.mark.parametrize("form", FORMS)
def test_coordinates_known_by_their_units(clean, tmp_path, check, form):
    data = FORMS[form](clean).rename(lon="a", lat="b")
    data.a.attrs, data.b.attrs = {"units": "degree_E"}, {"units": "degrees_north"}
    data.to_netcdf(tmp_path / "a.nc")
    check(ns.read_stations(tmp_path / "a.nc"))
