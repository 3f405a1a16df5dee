import numpy as np
import pytest
import xarray as xr

from xr_nscov.report.subject import choose_views


@pytest.mark.parametrize(
    ("times", "third"),
    [
        (xr.date_range("2001-02-28", periods=6, calendar="360_day"), "2001-02-30"),
        (xr.date_range("2001-01-01", periods=6, freq="h", tz="UTC"), "2001-01-01 02:00 UTC"),
        (np.arange(6) / 2, "time 1"),
    ],
)
def test_the_highest_time_needs_a_network(small, fixed, times, third):
    data = small.assign_coords(time=times) + np.array([0, 0, 10, 0, 50, 0])[:, None]
    data[4, 1:] = np.nan
    (mean, peak), _ = choose_views(data.nscov.fit(**fixed)._fitted, None)
    assert (mean.title, peak.title) == ("Mean of 6 times", third)
