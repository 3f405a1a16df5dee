"""The command, the README and the examples, run as a user would."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import synthetic
from click.testing import CliRunner
from matplotlib.image import imread

import xr_nscov as ns
from xr_nscov.cli import main
from xr_nscov.plot.plots import Plots

ROOT = Path(__file__).parents[1]
# The example data are real, and have faults.
pytestmark = pytest.mark.filterwarnings("ignore:Set aside:xr_nscov.NscovWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_demo_writes_its_files_and_says_where():
    result = CliRunner().invoke(main, ["demo", "out/put"], catch_exceptions=False)
    folder = Path("out/put").resolve()
    for name in ("prediction.tif", "std_error.tif", "states.gpkg", "ozone.png"):
        assert str(folder / name) in result.output
    with rasterio.open(folder / "prediction.tif") as file:
        assert (file.count, file.descriptions[15]) == (89, "1987-06-18")
        assert "Albers" in file.crs.to_wkt()
        assert 120 < file.read(16, masked=True).max() < 170
    means = gpd.read_file(folder / "states.gpkg")
    assert len(means) == 8 * 89
    ozone = ns.datasets.midwest_ozone()
    in_illinois = ozone.sel(station=ozone.station.str.startswith("17"))
    assert means.query("code == 'IL'")["prediction"].mean() == pytest.approx(float(in_illinois.mean()), rel=0.1)
    assert imread(folder / "ozone.png").std() > 0.1

    read = ns.read_stations(folder / "ozone.csv")
    np.testing.assert_array_equal(read.sel(station=ozone.station), ozone)
    assert read.attrs["units"] == "ppb"
    assert len(gpd.read_file(folder / "midwest.gpkg")) == 8


def test_a_folder_that_cannot_be_made_is_a_one_line_error():
    Path("file").touch()
    result = CliRunner().invoke(main, ["demo", "file/folder"])
    assert (result.exit_code, len(result.output.splitlines())) == (1, 1)


def test_the_readme_runs():
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], {})
    assert list(gpd.read_file("states.gpkg")["code"].sort_values()) == ["IL", "IN", "WI"]
    assert Path("ozone/std_error.tif").exists()


def run(example):
    return runpy.run_path(str(ROOT / "examples" / f"{example}.py"))


def test_colorado_is_cooler_up_high():
    found = run("colorado_temperature")
    july = found["maps"]["prediction"].compute()
    assert july.min() < 18
    assert july.max() > 32
    assert found["years"]["prediction"].between(13, 18).all()


def test_regional_totals():
    found = run("regional_totals")
    assert len(found["months"]) == 6
    assert 0 < found["covariance"][0, 1] < found["covariance"][0, 0]


def test_the_ozone_standard_is_surely_broken_beside_lake_michigan_and_surely_kept_inland():
    found = run("ozone_standard")
    kenosha, inland = gpd.GeoSeries.from_xy([-87.9, -90.5], [42.6, 43.5], crs=4326).to_crs(found["model"].crs)
    assert found["chance"].sel(x=kenosha.x, y=kenosha.y, method="nearest") > 0.9
    assert found["chance"].sel(x=inland.x, y=inland.y, method="nearest") < 0.1
    assert found["chance"].mean() > (found["smooth"][-4] > 85).sum() / found["chance"].count()
    assert Path("fourth-highest/exceedance_85.tif").exists()


@pytest.mark.slow
def test_fuentes_and_smith_find_the_faulty_cells_and_the_variable_centre():
    pytest.importorskip("mici")
    found = run("fuentes_smith")
    assert found["coverage"].sel(cells="faulty") < 0.3 < 0.8 < found["coverage"].sel(cells="sound")
    assert found["local"]["variance"][9:13, 10:14].mean() > 2 * found["local"]["variance"][0].mean()


def test_new_monitors_lie_in_the_region_and_spare_ones_cost_little():
    found = run("new_monitors")
    assert found["proposed"].within(found["region"].union_all()).all()
    assert found["spare"]["total_rise"].max() < 0.02


@pytest.mark.slow
def test_sampson_and_guttorp_find_the_mountain():
    found = run("sampson_guttorp")
    assert found["result"]["residual_sd"] < found["result"]["map_residual_sd"] / 4
    assert found["misfit"].idxmax() == 1
    assert found["unmonitored"].loc["town", "slope"] > 1.5 * found["unmonitored"].loc["town", "shore"]


@pytest.mark.slow
def test_nott_and_dunsmuir_reproduce_their_matrix_and_find_the_coast():
    found = run("nott_dunsmuir")
    assert found["difference"] < 1e-6
    assert abs(found["estimate"] - found["truth"]).mean() < 1 / 50**0.5
    coast, along, inland = found["model"].covariance(found["points"]([[2.5, 0], [2.5, 1.5], [1, 0]]))[0]
    assert coast > along > inland


@pytest.mark.slow
def test_barber_follows_the_trends_with_intervals_that_hold():
    found = run("barber")
    assert abs(found["model"].parameters["mean"].sortby("station") - found["mean"]).mean() < 0.1
    assert 0.85 < found["held_out"]["coverage"] < 0.95


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    owners = [ns.Model, type(ns.datasets.us_states().nscov), type(ns.datasets.midwest_ozone().nscov), Plots]
    owners.append(ns.DispersionPlane)
    names = [*ns.__all__, *ns.datasets.__all__, *(name for owner in owners for name in dir(owner) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(.]", page)] == []


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
def test_the_bayesian_example_brackets_its_covariance():
    found = run("damian_sampson_guttorp")
    assert imread("damian.png").std() > 0.1
    low, median, high = found["limits"].values[:, 1]
    assert 0 < low < median < high < 2 * median
    assert low < found["model"].covariance(found["cities"])[0, 1] < high


def test_a_fresh_process_averages_without_a_warning(models):
    """Numba looks at an array's flags only at a loop's first call, and NumPy may warn then."""
    models["sqrt"].save("rain.nc")
    synthetic.polygons(shapely.box(0, 0, 1, 1)).to_file("square.gpkg")
    # The oldest geopandas imports a module that shapely has deprecated.
    python = [sys.executable, "-Wdefault", "-Wignore::DeprecationWarning:geopandas._compat"]
    command = [*python, "-c", "from xr_nscov.cli import main; main()", "average", "-q"]
    finished = subprocess.run([*command, "rain.nc", "square.gpkg"], capture_output=True, text=True, check=True)
    assert (finished.stdout, finished.stderr) == ("rain-means.gpkg\n", "")
