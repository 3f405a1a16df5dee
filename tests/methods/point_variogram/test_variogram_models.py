"""Variogram models, against known truths and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import gamma, kv

from xr_nscov.covariance.point_variogram import CorrelationBasis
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
