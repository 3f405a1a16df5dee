import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.calibration import fit_scales, fit_tails
from xr_nscov.kriging.distribution import Identity, PredictiveDistribution
from xr_nscov.kriging.field import LatentField


def field_of(values, xy):
    covariance = ns.Matern(sill=1, range=120_000)
    return LatentField(covariance, Sites.at(xy), np.full(len(xy), 0.1), values, np.ones(len(values)), 0)


def test_scales_follow_rough_days_and_stay_flat_without_them():
    rng, xy = np.random.default_rng(0), synthetic.places(40)
    field = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(40), 200, rng)
    truth = np.exp(0.7 * rng.standard_normal(200))
    scales = fit_scales(field_of(field * np.sqrt(truth)[:, None], xy))[0].scales
    assert np.std(np.log(scales / truth)) < 0.25
    assert_allclose(fit_scales(field_of(field, xy))[0].scales, 1, atol=0.15)


@pytest.mark.parametrize("tails", [0, 0.4])
def test_tails_are_recovered(tails):
    rng = np.random.default_rng(0)
    widths, probabilities = PredictiveDistribution(Identity(), tails).widths
    scores = rng.standard_normal(20_000) * rng.choice(widths, 20_000, p=probabilities)
    assert fit_tails(scores) == pytest.approx(tails, abs=0.03)
