import pytest
import synthetic

from xr_nscov.report import page as assembly
from xr_nscov.report import write_report


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, ValueError, "0 to skip"),
        ({"folds": 2.5}, ValueError, "whole number"),
        ({"label": "county"}, KeyError, "no column 'county'; they have 'NAME'"),
        ({"label": "county", "polygons": None}, ValueError, "Pass polygons="),
        ({"polygons": synthetic.points(synthetic.places(2))}, ValueError, "Polygon geometry"),
        ({"time": "1990"}, KeyError, "not in the record|selects nothing"),
        ({"covariates": {"height": None}}, ValueError, "no covariate 'height'"),
    ],
)
def test_bad_arguments(reported_model, halves, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        write_report(reported_model._fitted, tmp_path / "report.html", **{"polygons": halves} | options)
    assert not list(tmp_path.iterdir())


def test_an_interruption_keeps_the_earlier_report(reported_model, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(assembly, "krige_views", interrupt)
    (path := tmp_path / "report.html").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_report(reported_model._fitted, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        write_report(reported_model._fitted, tmp_path / "absent" / "report.html")
