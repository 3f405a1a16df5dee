import pandas as pd
import pytest

import xr_nscov as ns


@pytest.mark.parametrize(("name", "usual", "odd"), [("Flagga", "", "fel"), ("Laatu", "hyvä", "huono")])
def test_unknown_flags_draw_a_warning(clean, long, write, check, name, usual, odd):
    path = write(long.assign(**{name: [odd] * 2 + [usual] * 28}))
    with pytest.warns(ns.NscovWarning, match=f"'{name}' marks 2 readings with '{odd}'.*where='{name}={usual}'"):
        check(ns.read_stations(path))
    assert ns.read_stations(path, where=f"{name}={usual}").count() == clean.count() - 2
    check(ns.read_stations(path, flagged="keep"))


def test_a_verdict_late_in_the_file(write):
    table = pd.DataFrame({"station": "A", "lon": 5, "lat": 50, "date": pd.date_range("2020", periods=400), "pm": 1.5})
    with pytest.warns(ns.NscovWarning, match="Took as missing 1 reading flagged as bad by 'Remarks'"):
        assert ns.read_stations(write(table.assign(Remarks=[""] * 399 + ["invalid"]))).count() == 399


def test_ordinary_columns_draw_none(long, write, check):
    table = long.assign(Method=["UV"] * 28 + ["IR"] * 2, Kommun="Lund", Läge=[*"aaaab"] * 6)
    check(ns.read_stations(write(table)))
