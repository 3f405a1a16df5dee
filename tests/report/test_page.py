from base64 import b64decode, b64encode
from hashlib import sha256
from io import BytesIO

import matplotlib.image
import numpy as np
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns


def test_nothing_can_be_loaded_or_run(page):
    elements = list(page.root.iter())
    assert not {each.tag for each in elements} & {"script", "iframe", "object", "embed", "form", "base", "i"}
    assert not [name for each in elements for name in each.attrib if name.startswith("on") or name == "style"]
    addresses = [each.get(name) for each in elements for name in ("src", "href") if name in each.attrib]
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert {address[1:] for address in addresses if address[0] == "#"} <= {each.get("id") for each in elements}

    style, policy = page.root.find(".//style").text, page.root.find(".//meta[@http-equiv]").get("content")
    assert "url(" not in style
    assert "@import" not in style
    assert policy.startswith("default-src 'none';")
    assert f"'sha256-{b64encode(sha256(style.encode()).digest()).decode()}'" in policy


def test_users_text_stays_text(page):
    assert {"<script>", '"><img src=x>'} <= page.tables("stations")[0].keys()
    assert "'<script>'" in page.text("verdict")
    assert "<i>Left out</i>" in page.text("fit")
    assert page.root.find(".//title").text == page.root.find(".//h1").text == "</title>&"
    assert "<b>Level</b>" in page.section("maps").find(".//img").get("alt")


def test_pictures_and_tables_are_described(page):
    images = list(page.root.iter("img"))
    assert len(images) == 12
    for image in images:
        pixels = matplotlib.image.imread(BytesIO(b64decode(image.get("src").partition(",")[2])))
        assert pixels.shape[:2] == (int(image.get("height")), int(image.get("width")))
        assert pixels.std() > 0.05
        assert len(image.get("alt")) > 30
    assert all(figure.find("figcaption") is not None for figure in page.root.iter("figure"))
    assert all(table.find("caption") is not None for table in page.root.iter("table"))


def test_scores_are_those_of_cross_validation(page, readings, fixed):
    result = readings.nscov.cross_validate(folds=2, **fixed)
    reference = readings.nscov.cross_validate("stationary", folds=2, transform=None, crs=synthetic.CRS, outliers="keep")
    shown = np.array([row[:2] for row in list(page.tables("validation")[0].values())[:3]], dtype=float)
    assert_allclose(
        shown.T, [each[["rmse", "crps", "bias"]].to_dataarray() for each in (result, reference)], atol=0.005
    )
    assert f"hold {float(result.inside.mean()):.1%} of" in page.text("verdict")
    assert page.tables("suspects")[0]["<script>"][0] == "reads high"


def test_polygon_tables_show_the_mean_and_the_highest_time(page, reported_model, readings, halves):
    peak = readings.mean("station").idxmax().values
    assert f"{str(peak)[:10]}, the time with the highest" in page.text("polygons")
    for table, when in zip(page.tables("polygons"), [{"period": "all"}, {"time": peak}], strict=True):
        assert list(table) == ["</table>", "East"]
        means = reported_model.block_average(halves, quantiles=[0.05, 0.95], **when)
        shown = [[float(each) for each in (row[0], row[1], *row[2].split(" to "))] for row in table.values()]
        assert_allclose(np.transpose(shown), [means.prediction, means.std_error, *means.quantiles], atol=0.006)
    west = int((readings.x < synthetic.ORIGIN[0] + synthetic.SIDE / 2).sum())
    assert page.tables("polygons")[0]["</table>"][3:] == [str(west), "80,000"]


def test_the_settings_repeat_the_fit(page, reported_model, readings):
    names = {"data": readings, "ns": ns}
    exec(page.root.find(".//code").text, names)
    assert repr(names["model"]) == repr(reported_model)
    assert f"xr-nscov {ns.__version__}" in page.text("fit")
