import pytest

from xr_nscov import datasets
from xr_nscov.datasets.examples import DATA
from xr_nscov.stations import as_network, usable_stations


def test_ozone():
    ozone = datasets.midwest_ozone()
    assert (ozone.name, ozone.dims, ozone.attrs["units"]) == ("ozone", ("time", "station"), "ppb")
    assert set(ozone.coords) == {"time", "station", "lon", "lat"}
    assert ozone.sel(time="1987-06-04", station="170010006") == 49.429


def test_temperature():
    tmax = datasets.colorado_tmax()
    assert tmax.shape == (360, 299)
    assert set(tmax.coords) == {"time", "station", "lon", "lat", "elevation"}
    assert tmax.elevation.sel(station="028468") == 1580
    assert float(tmax.isnull().mean()) == pytest.approx(0.24, abs=0.01)


@pytest.mark.parametrize("load", [datasets.midwest_ozone, datasets.colorado_tmax])
def test_networks_are_clean_and_fresh(load):
    assert usable_stations(as_network(load())).values.shape == load().shape
    load()[:] = 0
    assert load().max() > 0


# rioxarray multiplies transforms in a way that affine 3 plans to retire.
@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
def test_elevation_matches_the_stations():
    elevation, tmax = datasets.colorado_elevation(), datasets.colorado_tmax()
    assert (elevation.dims, elevation.rio.crs) == (("y", "x"), "EPSG:4326")
    assert abs(elevation.sel(x=tmax.lon, y=tmax.lat, method="nearest") - tmax.elevation).median() < 50


def test_states():
    states = datasets.us_states()
    assert (len(states), list(states), states.crs) == (48, ["name", "code", "geometry"], "EPSG:4326")
    assert states.is_valid.all()


def test_files_are_small():
    assert sum(path.stat().st_size for path in DATA.iterdir()) < 1_000_000
