from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from xr_nscov.estimation.screening import Reason
from xr_nscov.fitted.state import Screening
from xr_nscov.plot.plots import Plots

pytestmark = pytest.mark.filterwarnings("ignore:Set aside")
# Matplotlib cannot draw this if it takes it for mathematics.
DOLLARS = r"$\cost_$"


def axes(count=1):
    return Figure(figsize=(6 * count, 4), dpi=30).subplots(1, count)


def texts(artists):
    return [each.get_text() for each in artists]


def bars(ax, reason):
    """The (x, row) centres of the bars in the colour that the legend gives a reason."""
    legend = ax.get_legend()
    colour = to_hex(legend.get_patches()[texts(legend.get_texts()).index(reason)].get_facecolor())
    drawn = [each for each in ax.collections if to_hex(each.get_facecolor()[0]) == colour]
    return np.array([path.get_extents().get_points().mean(axis=0) for each in drawn for path in each.get_paths()])


@pytest.fixture(scope="module")
def spoiled():
    data = synthetic.network(gaps=0)
    data[:, 4] += 100
    data[5, 9] = 60
    return data.assign_coords(station=[*data["station"].values[:9], DOLLARS, *data["station"].values[10:]])


@pytest.fixture(scope="module")
def screened(spoiled):
    return spoiled.nscov.fit("stationary", transform=None, crs=synthetic.CRS)


def test_each_station_that_lost_readings_has_a_row(spoiled, screened):
    ax = screened.plot.screening(ax=axes())
    ax.figure.draw_without_rendering()
    assert ax.get_title() == "41 of 1,200 readings set aside"
    assert texts(ax.get_yticklabels()) == ["S004", DOLLARS, "28 with none"]
    assert_allclose(bars(ax, "spike"), [[date2num(spoiled["time"].values[5]), 1]])
    assert_allclose(bars(ax, "wrong level")[:, 0], date2num(spoiled["time"].values))


def test_a_large_network_keeps_every_fault_in_a_few_rows(screened):
    readings = screened._fitted.readings.take(np.zeros(5000, dtype=int))
    times = xr.date_range("2001", periods=900, calendar="noleap", use_cftime=True)
    reasons = np.zeros((900, 5000), dtype=np.int8)
    reasons[:50, :300], reasons[-1, 4000] = Reason.STUCK, Reason.SPIKE
    screening = Screening(replace(readings, values=np.ones(reasons.shape), times=times), reasons)
    ax = Plots(replace(screened._fitted, screening=screening)).screening(ax=axes())
    assert texts(ax.get_yticklabels())[20:] == ["any of 281 more", "4,699 with none"]
    assert_allclose(bars(ax, "spike"), [[2001 + 899 / 365, 20]], atol=0.01)


def test_a_snapshot_is_a_map(spoiled):
    snapshot = spoiled.isel(time=0, drop=True)
    ax = snapshot.nscov.fit("stationary", transform=None, crs=synthetic.CRS).plot.screening(ax=axes())
    ax.figure.draw_without_rendering()
    assert_allclose(1000 * ax.collections[-1].get_offsets(), [[spoiled.x[4], spoiled.y[4]]])
    assert texts(ax.texts) == [f"S004: {float(snapshot[4]):g}"]


def test_the_title_tells_sound_readings_from_unscreened_ones(model, data):
    assert model.plot.screening(ax=axes()).get_title() == f"None of {int(data.count()):,} readings set aside"
    kept = data[0].dropna("station").nscov.fit("stationary", transform=None, outliers="keep")
    assert kept.plot.screening(ax=axes()).get_title() == "The readings were not screened"


def test_maps_cross_the_stations_that_were_set_aside(spoiled, screened, model):
    xy = np.column_stack([spoiled.x, spoiled.y]) / 1000
    assert_allclose(screened.plot.ellipses(ax=axes()).collections[-1].get_offsets(), xy[[4]])
    assert_allclose(screened.plot.correlation("S004", ax=axes()).collections[-2].get_offsets(), xy[[4]])
    ax = screened.plot.prediction("2001-01-06", resolution=1e5, ax=axes(2))[0]
    assert_allclose(np.sort(ax.collections[-1].get_offsets(), axis=0), np.sort(xy[[4, 9]], axis=0))
    assert texts(ax.get_legend().get_texts()) == ["set aside"]
    assert model.plot.ellipses(ax=axes()).get_legend() is None


def test_pictures_of_cross_validation_show_what_was_scored(spoiled, screened):
    result = spoiled.nscov.cross_validate("stationary", transform=None, folds=2)
    points = screened.plot.cross_validation(result, ax=axes(2))[0].collections[0].get_offsets()
    assert len(points) == 1200 - 41
    assert points.max() < 10
