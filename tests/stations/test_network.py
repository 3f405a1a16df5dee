import numpy as np
import pytest
import synthetic
from numpy.testing import assert_array_equal

from xr_nscov import Matern
from xr_nscov.messages import NscovWarning
from xr_nscov.stations import as_network, usable_stations


@pytest.mark.parametrize(("reading", "message"), [(np.nan, "no data"), (42, "never change"), (0, "never change")])
def test_empty_and_stuck_stations_are_left_out(array, reading, message):
    array[:, 2] = reading
    with pytest.warns(NscovWarning, match=f"'b'.*{message}"):
        assert list(usable_stations(as_network(array)).stations) == ["07", "03", "a", "z", "c"]


def test_a_dry_gauge_is_believed_in_a_short_record_only(array):
    rain = array.where(array > 55, 0).where(array.station != "b", 0)
    assert "b" in usable_stations(as_network(rain)).stations
    years = rain.isel(time=np.arange(720) % 12).assign_coords(time=np.arange(720))
    with pytest.warns(NscovWarning, match="'b'"):
        assert "b" not in usable_stations(as_network(years)).stations


def test_a_brief_record_is_kept_and_named(array):
    array[2:, 0] = np.nan
    with pytest.warns(NscovWarning, match="Kept 1 station"):
        assert len(usable_stations(as_network(array)).stations) == 6


def test_a_snapshot_is_whole(array):
    assert len(usable_stations(as_network(array[0])).stations) == 6


def test_too_little_to_fit(array):
    with pytest.raises(ValueError, match="3 distinct places"):
        usable_stations(as_network(array[:, [0, 1, 2, 2]].drop_vars("station")))
    with pytest.raises(ValueError, match="Every reading equals 7"):
        usable_stations(as_network(array * 0 + 7))


def test_useless_covariates(array):
    array = array.assign_coords(flat=array.height * 0 + 3, feet=(array.height / 0.3048).astype("float32"))
    usable_stations(as_network(array, covariates=["height", "lat"]))
    with pytest.raises(ValueError, match="'flat' is 3 at every station"):
        usable_stations(as_network(array, covariates="flat"))
    with pytest.raises(ValueError, match="'feet' is collinear with 'height'"):
        array.nscov.fit(covariates=["height", "feet"], covariance=Matern(sill=1, range=1e5))


def moved(array, lon, lat):
    here = array.station == "b"
    return array.assign_coords(lon=array.lon.where(~here, lon), lat=array.lat.where(~here, lat))


def test_collocated_stations_are_kept(array):
    assert len(as_network(moved(array, array.lon.values[0], array.lat.values[0])).stations) == 6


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


@pytest.mark.parametrize("station", range(6))
def test_a_slip_is_named_at_any_station(array, station):
    lon, lat = np.array([75.1, 76, 77.2, 78, 78.9, 77]), np.array([28, 26.1, 27, 29.8, 28.2, 27.5])
    slips = [(lat, lon, "swapped"), (-lon, lat, "wrong sign"), (lon, -lat, "wrong sign"), (-lon, -lat, "wrong sign")]
    for x, y, message in slips:
        x, y = np.where(np.arange(6) == station, [x, y], [lon, lat])
        with pytest.warns(NscovWarning, match=f"{message} at 1 station .'{array.station.values[station]}'"):
            as_network(array.assign_coords(lon=("station", x), lat=("station", y)))


WIND = synthetic.network(gaps=0, seed=3)


@pytest.mark.parametrize(
    "readings",
    [
        (25 * WIND) % 360,
        (270 + 70 * WIND).round(-1) % 360,
        (45 * (1.2 * WIND).round()) % 360,
        (30 * WIND) % 360 - 180,
        ((0.5 * WIND) % (2 * np.pi)).round(2),
        ((25 * (WIND - WIND.median("station"))) % 360)[0],
        ((400 * WIND) % 360).rename("WindDir"),
    ],
    ids=["northerly", "westerly", "eight points", "signed", "radians", "snapshot", "disordered but named"],
)
def test_directions_draw_a_warning(readings):
    with pytest.warns(NscovWarning, match="look like directions.*components"):
        usable_stations(as_network(readings))


@pytest.mark.parametrize(
    "readings",
    [
        (180 + 90 * WIND).clip(0, 360),
        (180 + 300 * WIND).clip(0, 360),
        (40 * WIND.clip(min=0) ** 2).clip(max=355),
        (400 * WIND) % 360,
        (8 + WIND).where(WIND.station != "S004", 340 + WIND),
        (180 + 90 * WIND).clip(0, 360).rename("direct radiation"),
        (250 + 15 * WIND).rename("wind_direction"),
    ],
    ids=["plain", "often at both ends", "rain", "noise", "failed sensor", "named alike", "never round north"],
)
def test_other_readings_up_to_360_draw_none(readings):
    assert len(usable_stations(as_network(readings)).stations) == readings.sizes["station"]
