import numpy as np
import pytest

import xr_nscov as ns


def test_points_that_may_part_thousands(write):
    header = "station,lon,lat,rain\n"
    assert ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,7.250\n")).values.tolist() == [4.003, 7.25]
    with pytest.raises(ValueError, match="decimal="):
        ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,725\n"))


@pytest.mark.parametrize(
    ("written", "options", "meant"),
    [
        (["1.234,5", "−2", "1 000"], {}, [1234.5, -2, 1000]),
        (["1,234.5", "+2e1", ".5"], {}, [1234.5, 20, 0.5]),
        (["1,234", "5", "N/A"], {"decimal": ","}, [1.234, 5, np.nan]),
        (["1,234", "5", "-"], {"decimal": "."}, [1234, 5, np.nan]),
        (["-99.0", "5", "<2"], {"missing": [-99, "<2"]}, [np.nan, 5, np.nan]),
    ],
)
def test_spellings_of_numbers(series, written, options, meant):
    np.testing.assert_array_equal(series([2018, 2019, 2020], written, **options)[:, 0], meant)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([2019, 2020], ["1,234", "5"], "decimal=',' or decimal='.'"),
        ([2019, 2020], ["1,5", "2.5"], "conflicting decimal mark"),
        ([2019, 2020], ["1", "<5"], "'pm'.*'<5'.*missing='<5'"),
        ([2019, 2020], ["1", "inf"], "not a number"),
        (["2020-01-01", "2020-02-30"], None, "'2020-02-30'"),
        ([20200101, 20200102, 20200230], None, "'20200230'"),
        (["20,200,101", "20,200,102"], None, "as dates"),
        (["2020-01-01", "", "2020-01-03"], None, "time is missing"),
        (["2020-01-01 05:00Z", "2020-01-01 06:00"], None, "some have none"),
    ],
)
def test_bad_cells(series, times, values, message):
    with pytest.raises(ValueError, match=message):
        series(times, values)


def test_hemisphere_letters(long, write):
    with pytest.raises(ValueError, match="decimal degrees"):
        ns.read_stations(write(long.assign(lon=(-long.lon).astype(str) + "W")))
