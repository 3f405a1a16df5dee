import pytest

import xr_nscov as ns


def test_other_code_pages(long, write):
    path = write(long.replace("Süd", "Białystok"), encoding="cp1250")
    with pytest.warns(ns.NscovWarning, match="encoding="):
        ns.read_stations(path)
    assert ns.read_stations(path, encoding="cp1250").station[4] == "Białystok"


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("北京 上海 广州 天津 重庆", "gb18030"),
        ("東京 大阪 さいたま 札幌 那覇", "cp932"),
        ("서울 부산 대구 인천 광주", "cp949"),
    ],
)
def test_code_pages_of_two_bytes(long, write, check, names, encoding):
    path = write(long.assign(station=names.split() * 6), encoding=encoding)
    with pytest.warns(ns.NscovWarning, match=f"encoding='{encoding}' gives '{names[:2]}'"):
        ns.read_stations(path)
    check(ns.read_stations(path, encoding=encoding), ids=names.split())


def test_western_names_draw_no_warning(long, write, check):
    names = ["Hyvinkää", "Conceição", "Großenkneten", "Ærøskøbing", "L’Étang"]
    check(ns.read_stations(write(long.assign(station=names * 6), encoding="cp1252")), ids=names)
