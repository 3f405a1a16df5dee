import openpyxl
import pytest

import xr_nscov as ns


def test_a_stray_cell(long, tmp_path, check):
    long.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["XFD2"] = 1
    book.create_sheet("empty")
    book.save(path)
    check(ns.read_stations(path))
    book.active["A900000"] = "end"
    book.save(path)
    with pytest.raises(ValueError, match=r"column XFD and row 900,000.*stray cell"):
        ns.read_stations(path)
