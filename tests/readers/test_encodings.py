import pytest

import xr_nscov as ns


def test_other_code_pages(long, write):
    path = write(long.replace("Süd", "Białystok"), encoding="cp1250")
    with pytest.warns(ns.NscovWarning, match="encoding="):
        ns.read_stations(path)
    assert ns.read_stations(path, encoding="cp1250").station[4] == "Białystok"
