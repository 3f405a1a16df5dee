import pytest

import xr_nscov as ns


def test_notes_around_the_rows(long, write, check, labels):
    header, *rows = long.to_csv(index=False).splitlines()
    lines = [header, ",UTC,deg,deg,ppb", *rows[:9], ",,,,", "# checked", header, *rows[9:], "Total,,,,812"]
    with pytest.warns(ns.NscovWarning, match="Skipped 1 line.*Total 812"):
        found = ns.read_stations(write("\n".join(lines)))
    check(found)
    assert labels(found) == {"units": "ppb"}
