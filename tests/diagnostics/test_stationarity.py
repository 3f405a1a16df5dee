import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xr_nscov import NscovWarning
from xr_nscov.diagnostics.stationarity import fit_stationary_curve, stationarity_test

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "stationarity_rates.py"))
Case, rejection_rate = BENCHMARK["Case"], BENCHMARK["rejection_rate"]


def simulate(**options):
    return BENCHMARK["simulate"](Case(**{"stations": 12} | options), np.random.default_rng(0))


def test_stationary_fields_are_seldom_rejected():
    case = Case(stations=12, anisotropy=3, smoothness=1.5, autocorrelation=0.7, gaps=0.2, seasons=True, common=3)
    assert rejection_rate(case, trials=40, seed=0) <= 0.1


@pytest.mark.parametrize("change", [{"range_ratio": 5}, {"deviation_ratio": 2}])
def test_nonstationary_fields_are_rejected(change):
    assert rejection_rate(Case(**change), trials=5, seed=0) > 0.9


def test_exact_anisotropic_dispersions_leave_no_misfit():
    lags = np.random.default_rng(0).normal(0, 1e5, (200, 2))
    lags[:3] = 0
    distance = np.linalg.norm(lags @ [[3, 1], [-0.2, 0.6]], axis=1) / 2e5
    residuals, _ = fit_stationary_curve(lags, np.log(1.1 - (1 + distance) * np.exp(-distance)), np.ones(200))
    assert np.abs(residuals).max() < 0.01


def test_the_p_value_is_the_rank_among_the_resamples():
    result = stationarity_test(simulate(), resamples=99, block=7)
    assert result.sizes == {"resample": 99}
    assert result["block"] == 7
    assert result["p_value"] == (1 + (result["bootstrap_statistic"] >= result["statistic"]).sum()) / 100


def test_blocks_lengthen_with_the_autocorrelation():
    blocks = [stationarity_test(simulate(autocorrelation=r, noise_autocorrelation=r))["block"] for r in (0, 0.5, 0.9)]
    assert blocks[0] < blocks[1] < blocks[2]


def test_units_levels_and_station_order_do_not_matter():
    network = simulate(gaps=0.1)
    changed = replace(network, values=1e-6 * (network.values + np.arange(12))).take(np.arange(12)[::-1])
    xr.testing.assert_allclose(stationarity_test(changed), stationarity_test(network), rtol=1e-3)


def test_collocated_copied_and_brief_stations_and_empty_times():
    network = simulate().take(np.r_[:12, 0, 1])
    network.values[:, 12] += np.random.default_rng(1).normal(0, 0.4, 200)
    network.values[2:, 5] = network.values[50:60] = np.nan
    result = stationarity_test(network)
    assert result["pairs"] == 13 * 12 // 2 - 1
    assert np.isfinite(result["bootstrap_statistic"]).all()


def test_stations_evenly_spaced_on_a_line():
    network = replace(simulate(), x=1e4 * np.arange(12), y=np.full(12, 1.5e6))
    assert stationarity_test(network, crs="EPSG:5070")["p_value"] < 0.05


def test_few_blocks_draw_a_warning():
    with pytest.warns(NscovWarning, match="blocks of 50"):
        stationarity_test(simulate(), block=50)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"times": 1}, {}, "longer record"),
        ({"stations": 5}, {}, "six stations"),
        ({"gaps": 0.95}, {}, "times in common"),
        ({}, {"block": 51}, "quarter"),
        ({}, {"block": 0}, "block must"),
        ({}, {"resamples": 5}, "resamples must"),
    ],
)
def test_refusals(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        stationarity_test(simulate(**options), **arguments)
