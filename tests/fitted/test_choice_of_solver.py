"""Which solver a network gets, and the refusals of what is too large for a dense one."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic

import xr_nscov as ns
from xr_nscov.diagnostics import cross_validation, stationarity
from xr_nscov.fitted import fit
from xr_nscov.fitted.state import FitOptions
from xr_nscov.stations import as_network, network

FIXED = ns.Matern(sill=1, range=1e5, nugget=0.1)


def noise(stations, times=1):
    return synthetic.series(np.random.default_rng(0).standard_normal((times, stations)), synthetic.places(stations))


@pytest.mark.parametrize(
    ("stations", "options", "expected"),
    [
        (2000, {}, "dense"),
        (2001, {}, "vecchia"),
        (2001, {"covariance": FIXED}, "vecchia"),
        (5001, {"method": "convolution"}, "vecchia"),
        (10, {"solver": "vecchia"}, "vecchia"),
        (5000, {"solver": "dense"}, "dense"),
        (5000, {"method": "extension"}, "dense"),
        (5001, {"method": "moving-window"}, "vecchia"),
        (5000, {"method": "eof"}, "dense"),
        (5000, {"autoregressive": True}, "dense"),
    ],
)
def test_the_solver_suits_the_size_and_the_method(stations, options, expected):
    assert fit.choose_solver(as_network(noise(stations)), FitOptions(**options)) == expected


@pytest.mark.parametrize(
    ("stations", "options", "message"),
    [
        (5001, {"solver": "dense"}, "limit is 5,000 .* Use solver='vecchia'"),
        (5001, {"method": "deformation"}, "'deformation' .* limit is 5,000 .* method='adaptive'"),
        (5001, {"method": "extension", "solver": "dense"}, "method='adaptive' .* and pass solver='vecchia'"),
        (5001, {"autoregressive": True}, "autoregressive=True .* Leave that out"),
        (10, {"method": "point-variogram", "solver": "vecchia"}, "pass solver='dense'"),
        (10, {"method": "eof", "solver": "vecchia"}, "pass solver='dense'"),
        (10, {"autoregressive": True, "solver": "vecchia"}, "pass solver='dense'"),
    ],
)
def test_what_must_be_dense_is_refused_before_any_screening(stations, options, message, monkeypatch):
    for module in (fit, cross_validation):
        monkeypatch.setattr(module, "screened", lambda *_: pytest.fail("screened"))
    data, others = noise(stations), {name: value for name, value in options.items() if name != "method"}
    for call in (data.nscov.fit, data.nscov.cross_validate):
        with pytest.raises(ValueError, match=message):
            call(**options)
    with pytest.raises(ValueError, match=message):
        data.nscov.compare([options.get("method", "adaptive"), "stationary"], **others)


def test_folds_get_the_whole_networks_solver(data, monkeypatch):
    asked = []

    def fit_densely(kept, options, **settings):
        asked.append(options.solver)
        return fit.fit_network(kept, replace(options, solver="dense"), **settings)

    monkeypatch.setattr(fit, "MOST_STATIONS_FOR_DENSE", 29)
    monkeypatch.setattr(cross_validation, "fit_network", fit_densely)
    data.nscov.cross_validate(covariance=FIXED, folds=2)
    assert asked == ["vecchia"] * 2


def test_design_and_tables_of_pairs_are_refused_for_a_large_network(data, model, monkeypatch):
    monkeypatch.setattr(network, "MAX_DENSE_STATIONS", 29)
    calls = model.rank_stations, lambda: model.propose_stations(1), data.nscov.dispersions, data.nscov.point_variogram
    for call in calls:
        with pytest.raises(ValueError, match=r"limit is 29 of them, and there are 30\. .*region"):
            call()


def test_stationarity_is_tested_on_a_sample_of_a_large_network(data, monkeypatch):
    monkeypatch.setattr(stationarity, "MAX_DENSE_STATIONS", 29)
    monkeypatch.setattr(stationarity, "_SAMPLED_STATIONS", 12)
    with pytest.warns(ns.NscovWarning, match="random 12 of the 30"):
        one, other = (each.nscov.test_stationarity(resamples=19) for each in (data, data[:, ::-1]))
    assert one["pairs"] == 12 * 11 / 2
    assert one["statistic"] == other["statistic"]


def test_too_many_readings_for_vecchia_stay_dense_or_are_refused(monkeypatch):
    monkeypatch.setattr(fit, "MOST_READINGS_FOR_VECCHIA", 2000)
    assert fit.choose_solver(as_network(noise(2001)), FitOptions()) == "dense"
    with pytest.raises(ValueError, match=r"5,001 readings at times with different gaps.*Select a region or a period"):
        fit.choose_solver(as_network(noise(5001)), FitOptions())
