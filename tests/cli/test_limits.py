"""Limits, non-detects, negative rain and directions, from files to maps."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIELD = synthetic.network(stations=12, times=12, gaps=0, seed=2)


def write(name, data, text=str, **columns):
    table = data.to_dataframe().reset_index()
    degrees = synthetic.points(table[["x", "y"]].values).to_crs(4326).geometry
    table = table.assign(lon=degrees.x.values, lat=degrees.y.values, level=table["level"].map(text), **columns)
    table[["station", "time", "lon", "lat", "level", *columns]].to_csv(name, index=False)


@pytest.fixture
def mapped(nscov):
    def run(line):
        result = nscov(f"map {line} --resolution 20000 -o map.nc --overwrite -q")
        return xr.load_dataset("map.nc"), result.output

    return run


def copied(name):
    return Path(shutil.copy(FIXTURES / f"{name}.csv", ".")).name


def test_saturated_humidity_maps_up_to_its_limit(mapped):
    maps, said = mapped(f"{copied('saturated_humidity')} --limits 0,100 --quantile 0.95 --method stationary")
    assert 99 < maps["prediction"].max() <= maps["quantiles"].max() == 100
    assert "Warning" not in said


def test_humidity_stays_at_or_below_saturation(nscov, mapped):
    humidity = (93 + 8 * FIELD).round().clip(max=100)
    humidity.values[0, :2] = 102, 255
    write("rh.csv", humidity)
    assert "far outside --limits 0,1:" in nscov("fit rh.csv --limits 0,1", succeeds=False).output
    said = nscov("fit rh.csv --limits ,100 --method stationary -o rh.nc").output
    assert "1 reading a little outside --limits ,100" in said
    assert "255 at 'S001' on 2001-01-01 (beyond limits)" in said
    maps, _ = mapped("rh.nc --quantile 0.95")
    assert maps["prediction"].max() <= maps["quantiles"].max() == 100
    nscov("report rh.nc --folds 0 -o rh.html")
    page = Path("rh.html").read_text("utf-8")
    assert "limits=(None, 100)," in page
    assert "at most 100, with" in page


@pytest.mark.parametrize("text", ["100", "0,50,100", "low,high", "100,0"])
def test_bad_limits_show_a_good_example(nscov, text):
    assert "0,100" in nscov(f"fit pm25.csv --limits {text}", succeeds=False).output


def test_a_trace_maps_as_zero_does(mapped):
    text = Path(copied("trace_rain")).read_text()
    Path("trace.csv").write_text(text)
    Path("zero.csv").write_text(text.replace(",T,", ",0,"))
    (trace, said), (zero, _) = mapped("trace.csv --method stationary"), mapped("zero.csv --method stationary")
    assert "censored readings" in said
    assert_allclose(trace["prediction"], zero["prediction"])


def test_traces_and_a_detection_limit_can_share_a_file(mapped):
    rain = (4 * FIELD.clip(min=0) ** 2).round(1)
    write("mixed.csv", rain, lambda value: "T" if 0 < value < 0.3 else "<1" if 0 < value < 1 else str(value))
    write("whole.csv", rain)
    mixed, whole = (mapped(f"{name}.csv --method stationary --transform sqrt")[0] for name in ("mixed", "whole"))
    assert mixed["prediction"].min() >= 0
    assert mixed["prediction"].values.mean() == pytest.approx(whole["prediction"].values.mean(), rel=0.1)


def test_non_detects_are_censored_however_they_are_given(nscov, mapped):
    lead, flags = (0.6 * np.exp(FIELD)).round(4), "--method stationary --transform log"
    write("whole.csv", lead)
    write("marked.csv", lead, lambda value: "<0.5" if value <= 0.5 else str(value))
    write("column.csv", lead.clip(min=0.5), floor=0.5)
    marked = mapped(f"marked.csv {flags}")[0]["prediction"]
    assert marked.min() < 0.3
    assert marked.values.mean() == pytest.approx(mapped(f"whole.csv {flags}")[0]["prediction"].values.mean(), rel=0.05)
    nscov(f"fit whole.csv {flags} -o whole.nc")
    for line in (
        f"whole.csv {flags} --detection-limit 0.5",
        f"marked.csv {flags} --detection-limit 0.01",
        f"column.csv {flags} --value level --detection-limit floor",
        "whole.nc --detection-limit 0.5",
    ):
        assert_allclose(mapped(line)[0]["prediction"], marked, rtol=1e-4)
    assert "station files" in nscov("fit whole.nc --detection-limit floor", succeeds=False).output


def test_one_negative_reading_leaves_rain_its_floor(mapped):
    maps, said = mapped(f"{copied('negative_rain')} --method stationary")
    assert "-0.2 at 'S04' on 2022-05-11" in said
    assert maps["prediction"].min() >= 0


def test_directions_draw_a_warning(mapped):
    said = mapped(f"{copied('wind_direction')} --method stationary")[1]
    assert said.count("Warning: The readings look like directions") == 1


def test_a_failed_sensor_that_was_kept_is_named(mapped):
    ns.read_stations(copied("failed_sensor")).nscov.fit(outliers="keep").save("kept.nc")
    said = mapped("kept.nc")[1]
    assert said.count("a gross reading that was kept, 3542.6 at 'S05' on 2022-06-09") == 1


def test_a_far_out_map_warns_once(mapped):
    data = np.exp(FIELD / 2)
    data.nscov.fit(covariance=ns.Matern(sill=40, range=50_000), transform="log", mean="constant").save("wide.nc")
    said = mapped("wide.nc")[1]
    assert said.count("Warning: A prediction of") == 1
    assert "--quantile 0.5" in said
