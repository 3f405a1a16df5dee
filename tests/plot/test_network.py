from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from xr_nscov.plot import network
from xr_nscov.plot.validation import draw_calibration
from xr_nscov.stations import as_readings


@pytest.fixture(scope="module")
def readings():
    return as_readings(synthetic.network(stations=6, times=12, gaps=0.3))


@pytest.mark.parametrize(
    "times", [xr.date_range("2001", periods=12, calendar="noleap"), xr.date_range("2001", periods=12, tz="UTC")]
)
def test_gaps_are_drawn_where_they_are(readings, times):
    network.draw_gaps(replace(readings, times=times), ax := Figure().subplots())
    assert ax.collections[0].get_array().tolist() == sorted(np.isnan(readings.values).T.tolist(), key=sum)


def test_a_large_record_is_averaged_in_blocks(readings, monkeypatch):
    monkeypatch.setattr(network, "_MOST_ROWS", 1)
    monkeypatch.setattr(network, "_MOST_COLUMNS", 3)
    network.draw_gaps(readings, ax := Figure().subplots())
    assert_allclose(ax.collections[0].get_array(), [np.isnan(readings.values).reshape(3, -1).mean(axis=1)])


def test_calibration_shows_errors_twice_as_large_as_stated():
    rng = np.random.default_rng(0)
    stated = rng.uniform(1, 3, 20_000)
    columns = {"std_error": stated, "prediction": rng.normal(0, 2 * stated), "observed": np.zeros_like(stated)}
    draw_calibration(xr.Dataset({name: ("station", each) for name, each in columns.items()}), ax := Figure().subplots())
    x, y = ax.lines[1].get_data()
    assert_allclose(y, 2 * x, rtol=0.06)
