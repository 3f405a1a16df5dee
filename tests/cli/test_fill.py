import pandas as pd
from numpy.testing import assert_allclose

import xr_nscov as ns


def test_fill_writes_a_row_for_each_station_and_time(nscov):
    assert nscov("fill model.nc").exit_code == 0
    table, expected = pd.read_csv("model-filled.csv"), ns.load_model("model.nc").fill_gaps()
    assert list(table) == ["station", "time", "prediction", "std_error"]
    assert_allclose(table["prediction"], expected["prediction"].T.values.ravel())
    assert (table["std_error"] > 0).any()
