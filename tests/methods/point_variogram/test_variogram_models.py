"""The steps of the point-variogram method, against direct formulas, known truths and Barber (2002)."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import gamma, kv

from xr_nscov.covariance.point_variogram import CorrelationBasis
from xr_nscov.methods.point_variogram.empirical import collocated_nuggets
from xr_nscov.methods.point_variogram.spline_means import fit_spline_means
from xr_nscov.methods.point_variogram.variogram_models import (
    SMOOTHNESSES,
    LagLimits,
    VariogramCloud,
    VariogramModel,
    fit_matern,
    fit_shapiro_botha,
)

LAG_LIMITS = LagLimits(spacing=20.0, extent=1000.0)
DISTANCE = np.geomspace(10, 1000, 60)


def bessel_matern(distance, smoothness):
    distance = np.maximum(distance, 1e-12)
    return 2 ** (1 - smoothness) / gamma(smoothness) * distance**smoothness * kv(smoothness, distance)


@pytest.fixture(scope="module")
def barber():
    return runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "barber_tables.py"))


def test_tables_2_2_and_2_3_are_met_within_monte_carlo_error(barber):
    p_values, _ = barber["compare_tables"]()
    assert p_values.min() > 0.05 / len(p_values)
    assert np.mean(p_values < 0.05) <= 0.05


def test_the_papers_weights_are_not_positive_definite_and_unit_weights_are(barber):
    rng = np.random.default_rng(0)
    theirs, ours = np.transpose([barber["least_eigenvalues"](rng) for _ in range(10)])
    assert np.all(theirs < 0)
    assert np.all(ours > 0)


@pytest.mark.parametrize("persistence", [0.0, 0.7])
def test_bands_cover_under_autocorrelation(barber, persistence):
    assert 0.86 < barber["band_coverage"](persistence, 250, 100) < 0.94


def test_aic_finds_a_stations_slow_departure_and_ignores_the_shared_signal():
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, 400)
    values = rng.standard_normal((400, 30)) + 20 * np.sin(30 * time)[:, None]
    values[:, 0] += (departure := 3 * np.sin(14 * time))
    values[100:200, 1] = values[2:, 2] = np.nan
    means, sizes = fit_spline_means(values, None)
    assert sizes[0] >= 6
    assert np.std(means[:, 0] - departure) < 0.35
    assert np.median(sizes) == sizes[2] == 1


def test_aic_does_not_take_autocorrelation_for_a_mean():
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal((400, 30)), axis=0)
    assert np.median(fit_spline_means(values, None).sizes) == 1


def test_a_given_spline_size_gives_way_only_at_short_records():
    values = np.random.default_rng(0).standard_normal((60, 3))
    values[5:, 2] = np.nan
    assert fit_spline_means(values, 9).sizes.tolist() == [9, 9, 1]


def test_the_nugget_is_barbers_for_his_two_pairs():
    semivariance = np.full((5, 5), np.nan)
    semivariance[[0, 1, 2, 3], [1, 0, 3, 2]] = 0.0848, 0.0848, 0.1301, 0.1301
    nuggets = collocated_nuggets(semivariance, np.isfinite(semivariance))
    np.testing.assert_allclose(nuggets, [0.0848, 0.0848, 0.1301, 0.1301, 0.1074], atol=1e-4)


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_a_matern_curve_is_recovered(smoothness):
    truth = 0.1 + 0.6 * (1 - bessel_matern(DISTANCE / 80, smoothness))
    model = fit_matern(VariogramCloud(DISTANCE, truth, np.ones(60), 1e-3, 1.0), LAG_LIMITS, SMOOTHNESSES)
    assert model.basis.smoothness[0] == smoothness
    assert model.basis.ranges[0] == pytest.approx(80, rel=0.06)
    np.testing.assert_allclose(model(DISTANCE), truth, rtol=0.03)


def test_the_matern_fit_is_as_good_as_a_general_optimisers():
    observed = (0.1 + 0.6 * (1 - np.exp(-DISTANCE / 80))) * np.random.default_rng(0).chisquare(50, 60) / 50

    def loss(fitted):
        return np.mean(observed / fitted + np.log(fitted))

    best = minimize(lambda p: loss(np.exp(p[0]) - np.exp(p[1]) * np.expm1(-DISTANCE / np.exp(p[2]))), [-2, 0, 4])
    model = fit_matern(VariogramCloud(DISTANCE, observed, np.ones(60), 1e-3), LAG_LIMITS, (0.5,))
    assert loss(model(DISTANCE)) < best.fun + 1e-4


def test_shapiro_botha_follows_a_hole_effect_that_no_matern_can():
    basis = LAG_LIMITS.hole_effect_basis()
    truth = 0.1 + 0.5 * (1 - np.sinc(DISTANCE * basis.frequencies[7] / np.pi))
    cloud = VariogramCloud(DISTANCE, truth, np.ones(60), 1e-3, 1.0)
    np.testing.assert_allclose(fit_shapiro_botha(cloud, basis)(DISTANCE), truth, rtol=1e-6)
    assert np.abs(fit_matern(cloud, LAG_LIMITS, SMOOTHNESSES)(DISTANCE) / truth - 1).max() > 0.1


def test_fits_keep_within_the_floor_and_ceiling():
    cloud = VariogramCloud(DISTANCE, DISTANCE / 500, np.ones(60), 0.1, 1.0)
    for model in (
        fit_matern(cloud, LAG_LIMITS, SMOOTHNESSES),
        fit_shapiro_botha(cloud, LAG_LIMITS.hole_effect_basis()),
    ):
        assert model.nugget >= 0.1 - 1e-12
        assert model.nugget + model.sills.sum() <= 1 + 1e-12


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_the_shared_shapes_can_stand_in_for_any_matern_fit(smoothness):
    basis = LAG_LIMITS.matern_basis()
    for scale in LAG_LIMITS.ranges(smoothness, 25):
        model = VariogramModel(
            0.02, np.array([0.7]), CorrelationBasis(np.array([scale]), np.array([smoothness]), np.empty(0))
        )
        written = VariogramModel(0.02, model.sills_in(basis, LAG_LIMITS, 1.0), basis)
        np.testing.assert_allclose(written(DISTANCE), model(DISTANCE), rtol=0.05)
