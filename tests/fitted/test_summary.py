import re
from html import unescape
from pathlib import Path

import pytest

import xr_nscov as ns
from xr_nscov.fitted import summary

FIXED = ns.Matern(sill=270, range=1_500_000, smoothness=1.5, nugget=0.25)


def words(model):
    return " ".join(repr(model).split())


@pytest.mark.parametrize(("units", "squared"), [("ppb", " ppb²"), ("ug m-3", " (ug m-3)²"), ("1", "")])
def test_a_fixed_covariance_is_given_in_the_fields_words(data, units, squared):
    text = words(data.assign_attrs(units=units).nscov.fit(covariance=FIXED))
    assert f"as given; sill 270{squared}, nugget 0.25{squared} structure Matérn: range 1,500 km, smoothness 1.5" in text


def test_the_spans_are_those_of_the_parameters(models):
    model = models["log"]
    assert "on the transformed scale" in words(model)
    assert "ppb²" not in words(model)
    found = re.search(r"rough Matérn: sill (\S+), range (\S+) km", words(model))
    rough = model.parameters.sel(structure="rough").isel(station=0)
    assert [float(each) for each in found.groups()] == pytest.approx(
        [rough["sill"].item(), rough["range"].item() / 1000], rel=5e-3
    )
    assert "lag-one autocorrelation" in words(model)


def test_many_structures_share_a_line():
    model = ns.load_model(Path(__file__).parents[1] / "fixtures" / "format1_point_variogram_model.nc")
    (line,) = [line for line in repr(model).splitlines() if "structure" in line]
    assert f"{model.parameters.sizes['structure']} nested, Matérn: range" in line


def test_printing_a_large_network_solves_nothing(data, monkeypatch):
    model = data.assign_coords(north=data["y"]).nscov.fit(covariance=FIXED, covariates="north")
    monkeypatch.setattr(summary, "_MOST_STATIONS_FOR_SLOPES", 29)
    monkeypatch.setattr(summary, "drift_coefficients", lambda _: pytest.fail("solved"))
    assert "with a slope on north" in words(model)


def test_the_html_view_says_the_same_and_keeps_text_as_text(data):
    attack = '<img src="x" onerror="alert(1)">&amp;'
    data = data.rename(attack).assign_attrs(units=attack).assign_coords({f"{attack}y": data["y"]})
    model = data.nscov.fit(covariance=FIXED, covariates=f"{attack}y")
    html = model._repr_html_()
    assert set(re.findall(r"<(\w+)", html)) == {"div", "table", "tr", "th", "td"}
    shown = unescape(re.sub(r"<[^>]*>", "", html))
    assert "".join(shown.split()) == "".join(repr(model).split())[1:].replace(")>data", ")data")
