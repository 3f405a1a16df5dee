import numpy as np
import pytest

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
        usable_stations(as_network(array, covariates=["height", "feet"]))
