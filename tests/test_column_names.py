import pandas as pd
import pytest

from xr_nscov import NscovWarning
from xr_nscov.column_names import with_columns


def test_no_column_is_lost_to_a_name_in_the_table_its_index_or_the_new_columns():
    table = pd.DataFrame({"AREA": [1], "area_new": [2], 7: [3]}, index=pd.Index(["a"], name="Time"))
    with pytest.warns(NscovWarning, match="'area_new_new', 'time_new', 'Mean_new'"):
        wider = with_columns(table, {"area": [4], "time": [5], "mean": [6], "Mean": [7]}, "_new")
    assert list(wider) == ["AREA", "area_new", 7, "area_new_new", "time_new", "mean", "Mean_new"]
    assert wider.loc["a"].tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert table.shape == (1, 3)
