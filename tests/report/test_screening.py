from pathlib import Path

import numpy as np
import pytest
import synthetic

import xr_nscov as ns

OPTIONS = {"transform": None, "crs": synthetic.CRS}


@pytest.fixture(scope="module")
def spoiled(readings):
    """The first station reads far too high, and the second has a spike."""
    data = readings.copy()
    data[:, 0] += 50
    data[7, 1] = 80
    return data


@pytest.fixture(scope="module")
def screened(spoiled):
    with pytest.warns(ns.NscovWarning, match="Set aside"):
        return spoiled.nscov.fit("stationary", **OPTIONS)


def test_what_was_set_aside_is_counted_listed_and_left_out_of_the_scores(sketch, spoiled, screened):
    page, lost = sketch(screened, folds=2, time="2001-01-08"), int(spoiled[:, 0].count())
    assert f"sets aside {lost + 1} of {int(spoiled.count())} readings" in page.text("verdict")
    (table,) = page.tables("screening")
    assert list(table) == ["<script>", '"><img src=x>']
    assert table["<script>"][:2] == ["wrong level", f"{lost} of {lost}"]
    assert table['"><img src=x>'] == ["spike", f"1 of {int(spoiled[:, 1].count())}", "80.0", "2001-01-08", "2001-01-08"]
    assert "as in another unit" in page.text("screening")
    assert len(page.section("screening").findall(".//img")) == 1
    assert "outliers='auto'" in page.text("fit")

    with pytest.warns(ns.NscovWarning, match="Set aside"):
        result = spoiled.nscov.cross_validate("stationary", folds=2, **OPTIONS)
    shown = np.array(next(iter(page.tables("validation")[0].values()))[:2], dtype=float)
    assert shown == pytest.approx([result["rmse"].item(), result["rmse_all_readings"].item()], abs=0.005)
    assert f"leave out {lost + 1} readings" in page.text("validation")
    assert page.tables("suspects")[0]["<script>"][0] == "reads high"
    _, _, count, aside, _, bias, *_ = page.tables("stations")[0]["<script>"]
    assert (int(count), int(aside), float(bias)) == (lost, lost, pytest.approx(-59, abs=2))


@pytest.mark.filterwarnings("ignore:Set aside", "ignore:The fit is nearly all nugget")
@pytest.mark.parametrize("times", [slice(10, None), [7]])
def test_a_model_with_other_data(sketch, spoiled, screened, times):
    page = sketch(screened.with_data(spoiled[times, :-2]), folds=2)
    assert page.tables("screening")[0]["<script>"][0] == "left out of the fit"
    assert "These checks reach" in page.text("verdict")
    assert len(page.tables("stations")[0]) == 24


def test_sound_readings_and_unscreened_ones_are_told_apart(sketch, small):
    page = sketch(small.nscov.fit("stationary", **OPTIONS), folds=0, time="2001-01-02")
    assert "None of the 48 readings was set aside" in page.text("screening")
    page = sketch(ns.load_model(Path(__file__).parents[1] / "fixtures/format1_adaptive_model.nc"), folds=0)
    assert "not screened" in page.text("verdict")
    assert all("outliers='keep'" in page.text(anchor) for anchor in ("screening", "fit"))
