"""The mixture of Gaussians and its cross-validation, against known variograms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from xr_nscov.methods.deformation.dispersion_model import Complexity, DispersionModels, LeaveStationsOut, fit_mixture
from xr_nscov.methods.deformation.scaling import WeightedDispersions

XY = np.random.default_rng(0).uniform(-1, 1, (30, 2))
BENT = XY + 0.3 * np.sin(2 * XY[:, ::-1])


def dispersions_of(positions, curve=np.log1p):
    return WeightedDispersions(XY, curve(cdist(positions, positions)), 1 - np.eye(len(XY)))


@pytest.mark.parametrize("relative", [False, True])
def test_mixture_follows_an_exponential_variogram(relative):
    def curve(distance):
        return 2 * (0.1 + 1 - np.exp(-distance))

    mixture = fit_mixture(dispersions_of(XY, curve), XY, relative)
    distances = pdist(XY)[pdist(XY) > 0.1]
    np.testing.assert_allclose(mixture.dispersion(distances), curve(distances), rtol=0.01)


def test_mixture_finds_the_nugget_and_respects_the_variance():
    dispersions = dispersions_of(XY, lambda distance: 2 * (0.2 + 1 - np.exp(-(distance**2))))
    assert fit_mixture(dispersions, XY, True).nugget == pytest.approx(0.2, rel=0.01)
    bounded = fit_mixture(replace(dispersions, variance=1.0), XY, True)
    assert bounded.nugget + bounded.sills.sum() == pytest.approx(1, abs=1e-4)


def test_validation_refits_without_the_station():
    dispersions = dispersions_of(BENT).among(np.arange(len(XY)) < 10)
    spline, mixture = DispersionModels(dispersions.among(np.arange(10) > 0), False).model(Complexity(2, 1e-3))
    predicted = mixture.dispersion(cdist(spline(XY[:1]), spline(XY[:10])))[0]
    errors = LeaveStationsOut(dispersions, False, list(np.eye(len(dispersions.xy), dtype=bool))).errors(
        Complexity(2, 1e-3)
    )
    assert errors[0] == pytest.approx(dispersions.weights[0] @ (dispersions.values[0] - predicted) ** 2)
