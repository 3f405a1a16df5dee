"""The Vecchia solver with every other feature, on networks small enough for the dense one to check."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.cli import main
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation import calibration
from xr_nscov.estimation.selection import random_folds
from xr_nscov.kriging.field import LatentField
from xr_nscov.plot import canvas

DATA = synthetic.network(stations=120, times=14)
DATA = DATA.assign_coords(height=("station", np.sin(DATA["x"].values / 90_000)))
_XY = synthetic.places(25, seed=7)
WHERE = synthetic.points(_XY, height=np.sin(_XY[:, 0] / 90_000))
QUICK = {"method": "stationary", "transform": None, "crs": synthetic.CRS}
FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05)}


def solvers_of(model):
    process = model._fitted.process
    return {field.solver_name for field in (process.anomalies, *process.mean_fields)}


def assert_close(sparse, dense, share=0.1):
    """Check that predictions and standard errors differ by under a share of a standard error, in root mean square."""
    for name in ("prediction", "std_error"):
        assert np.sqrt((((sparse[name] - dense[name]) / dense["std_error"]) ** 2).mean(skipna=False)) < share


@pytest.fixture(scope="module")
def pair():
    return [DATA.nscov.fit(solver=solver, **QUICK) for solver in ("vecchia", "dense")]


@pytest.mark.filterwarnings("ignore:Set aside")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, FIXED),
        (DATA, QUICK | {"covariates": "height", "mean": "constant"}),
        (DATA, QUICK | {"covariates": "height", "measurement_error": 0.2}),
        (DATA.isel(time=0).dropna("station"), QUICK),
        (np.exp(0.5 * DATA), QUICK | {"transform": "log"}),
        (DATA.clip(max=1), QUICK | {"limits": (None, 1)}),
        # Few are censored, or the draws of two dense fits would differ by more than is allowed here.
        (DATA, QUICK | {"detection_limit": -2}),
        (DATA.where((DATA["time"] != DATA["time"][3]) | (DATA["station"] != "S005"), 60), QUICK),
        (DATA.where(DATA["time"] != DATA["time"][3]), QUICK | {"mean": "constant"}),
    ],
    ids=["fixed", "drift", "covariate", "snapshot", "log", "limits", "non-detects", "spike", "empty time"],
)
def test_each_option_gives_nearly_what_the_dense_solver_does(data, options):
    sparse, dense = (data.nscov.fit(solver=solver, **options) for solver in ("vecchia", "dense"))
    assert solvers_of(sparse) == {"vecchia"}
    assert_close(sparse.predict(WHERE), dense.predict(WHERE))
    xr.testing.assert_identical(sparse.screening, dense.screening)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.predict(WHERE, period="all", target="measurement"),
        lambda model: model.krige(resolution=40_000, time="2001-01-02").compute(),
        lambda model: model.krige(resolution=150_000, time="2001-01-02", support="cell").compute(),
        lambda model: model.block_average(synthetic.polygons(shapely.box(0.2, 0.2, 0.5, 0.6))),
        lambda model: model.with_data(DATA[:3, 20:]).predict(WHERE),
    ],
    ids=["period", "map", "cells", "polygon", "with_data"],
)
def test_each_result_is_nearly_the_dense_solvers(pair, use):
    assert_close(*map(use, pair))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", ns.Convolution(nodes=(2, 2)), ns.MovingWindow(window=24)], ids=str)
def test_the_nonstationary_methods_agree_too(method):
    sparse, dense = (DATA.nscov.fit(method, solver=solver, transform=None) for solver in ("vecchia", "dense"))
    assert solvers_of(sparse) == {"vecchia"}
    assert_close(sparse.predict(WHERE), dense.predict(WHERE))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chains")
def test_each_draw_of_a_posterior_is_kriged_from_neighbours():
    method = ns.BayesianConvolution(nodes=(2, 2), chains=2, draws=20, warmup=20, progress=False)
    sparse = DATA[:, :50].nscov.fit(method, solver="vecchia", transform=None)
    process = sparse._fitted.process
    assert {each.anomalies.solver_name for each in process.members()} == {"vecchia"}
    process = replace(process, anomalies=replace(process.anomalies, solver_name="dense"))
    assert_close(sparse.predict(WHERE), ns.Model(replace(sparse._fitted, process=process)).predict(WHERE))


def test_the_parameters_and_the_design_are_nearly_the_dense_solvers(pair):
    sparse, dense = pair
    assert_allclose(sparse.parameters["intercept"], dense.parameters["intercept"], atol=0.02)
    assert_allclose(sparse.covariance(WHERE), dense.covariance(WHERE), atol=0.05)
    assert_allclose(*(each.propose_stations(2, candidates=WHERE)["variance"] for each in pair), rtol=0.05)


def test_the_solver_is_named_and_kept(pair, tmp_path):
    model = pair[0]
    model.save(tmp_path / "model.nc")
    again = ns.load_model(tmp_path / "model.nc")
    assert solvers_of(again) == solvers_of(again.with_data(DATA[:2])) == {"vecchia"}
    xr.testing.assert_identical(again.predict(WHERE), model.predict(WHERE))
    assert "solver vecchia" in " ".join(repr(again).split())


@pytest.mark.parametrize("solver", ["vecchia", "dense"])
def test_a_pickle_does_not_grow_with_use(solver):
    model = DATA.nscov.fit(solver=solver, **FIXED)
    before, expected = len(pickle.dumps(model)), model.predict(WHERE)
    assert len(pickle.dumps(model)) < 1.1 * before
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).predict(WHERE), expected)


def test_cross_validation_scores_as_the_dense_solver_does():
    sparse, dense = (DATA.nscov.cross_validate(folds=2, solver=solver, **QUICK) for solver in ("vecchia", "dense"))
    assert sparse["crps"] != dense["crps"]
    assert sparse["crps"].item() == pytest.approx(dense["crps"].item(), rel=0.01)


def test_the_command_takes_the_solver_and_its_report_names_it(pair, tmp_path):
    pair[1].save(tmp_path / "dense.nc")
    line = ["report", str(tmp_path / "dense.nc"), "--solver", "vecchia", "-o", str(tmp_path / "report.html")]
    refused = CliRunner().invoke(main, [*line, "--method", "extension"])
    assert "--method extension does not work with --solver vecchia" in refused.stderr
    assert CliRunner().invoke(main, [*line, "--folds", "0", "--time", "2001-01-02"]).exit_code == 0
    assert "vecchia: approximate kriging" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_too_many_stations_do_not_hide_a_map(pair, monkeypatch):
    marks = len(pair[0].plot.ellipses().collections)
    monkeypatch.setattr(canvas, "_MOST_MARKS", 119)
    assert len(pair[0].plot.ellipses().collections) == marks - 1
    plt.close("all")


def test_a_local_scale_tried_on_patches_suits_the_whole_network(monkeypatch):
    monkeypatch.setattr(calibration, "_STATIONS_TRIED", (500, 500))
    monkeypatch.setattr(calibration, "_PATCH_STATIONS", 100)
    rng, xy = np.random.default_rng(0), synthetic.places(1500)
    truth = np.exp(0.7 * np.sin(xy / 25_000).sum(axis=1))
    truth /= np.sqrt(np.mean(truth**2))
    values = truth * synthetic.draw(synthetic.exponential(xy, xy, 10_000), 4, rng)
    field = LatentField(ns.Matern(sill=1, range=10_000), Sites.at(xy), np.full(1500, 1e-6), values, np.ones(4), 0)
    scale, held_out = calibration.fit_local_scale(
        replace(field, solver_name="vecchia"), np.zeros(values.shape, dtype=bool), random_folds(xy, 4, rng)
    )
    assert 400 < np.isfinite(held_out[0]).sum() <= 500
    ratios = truth / scale(xy + 2_000)
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.15)
    assert np.log(ratios).std() < 0.5 * np.log(truth).std()
