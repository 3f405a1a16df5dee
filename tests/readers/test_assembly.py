import pandas as pd
import pytest

import xr_nscov as ns


def test_resurveyed_station(long, write, check):
    with pytest.warns(ns.NscovWarning, match="under 100 m at 1 station .'007'"):
        check(ns.read_stations(write(long.assign(lat=long.lat + 0.0005 * (long.index == 0)))))
    with pytest.raises(ValueError, match="location changes"):
        ns.read_stations(write(long.assign(lat=long.lat + 0.002 * (long.index == 0))))


def test_lost_sign(write):
    rows = pd.DataFrame({"lon": [*range(-99, -90), 95], "lat": [*range(35, 44), 40], "value": range(10)})
    with pytest.warns(ns.NscovWarning, match="wrong sign at 1 station .'9'"):
        ns.read_stations(write(rows))
    ns.read_stations(write(rows.assign(lon=[*range(171, 180), -178])))
