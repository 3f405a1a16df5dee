"""The steps of the deformation method, each against an independent calculation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist, pdist

from xr_nscov.methods.deformation import fit_deviation_field
from xr_nscov.methods.deformation.dispersion_model import Complexity, DispersionModels, LeaveStationsOut, fit_mixture
from xr_nscov.methods.deformation.scaling import NonmetricScaling, WeightedDispersions
from xr_nscov.methods.deformation.thin_plate import ThinPlateSmoother, folds

XY = np.random.default_rng(0).uniform(-1, 1, (30, 2))
BENT = XY + 0.3 * np.sin(2 * XY[:, ::-1])
PROBES = np.random.default_rng(1).uniform(-2, 2, (40, 2))


def dispersions_of(positions, curve=np.log1p):
    return WeightedDispersions(XY, curve(cdist(positions, positions)), 1 - np.eye(len(XY)))


def test_scaling_recovers_positions_from_the_order_of_dispersions():
    found = NonmetricScaling(dispersions_of(BENT)).flat()
    assert found.converged
    assert procrustes(BENT, found.positions)[2] < 1e-4
    np.testing.assert_allclose(NonmetricScaling(dispersions_of(BENT, np.square)).flat().positions, found.positions)


def test_scaling_leaves_the_plane_for_a_hill():
    hill = np.column_stack([XY, np.exp(-3 * np.sum(XY**2, axis=1))])
    scaling = NonmetricScaling(dispersions_of(hill))
    assert procrustes(hill, scaling.lifted(scaling.flat()).positions)[2] < 1e-3


def test_stress_gradient_matches_finite_differences():
    dispersions = dispersions_of(BENT)
    scaling, step = NonmetricScaling(dispersions), 1e-7 * np.random.default_rng(2).standard_normal(XY.shape)
    size = np.sum(dispersions.weights * cdist(XY, XY) ** 2) / 2
    change = (scaling.stress(XY + step)[0] - scaling.stress(XY - step)[0]) / 2
    assert np.sum(2 * scaling.stress(XY)[1] @ XY * step) / size == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("smoothing", [0, 1e-3, 1e-1])
def test_spline_matches_scipy(smoothing):
    weights = np.linspace(1, 3, len(XY))
    penalty = 8 * np.pi * smoothing * XY.var(axis=0).sum() * weights.sum() / weights
    expected = RBFInterpolator(XY, BENT, smoothing=penalty)(PROBES)
    assert procrustes(expected, ThinPlateSmoother(XY, weights)(BENT, smoothing)(PROBES))[2] < 1e-16


def test_alignment_undoes_a_turn_a_mirror_and_a_scale():
    spline = ThinPlateSmoother(XY, np.ones(len(XY)))(5 * XY @ [[0.6, 0.8], [0.8, -0.6]] + 3, np.inf)
    np.testing.assert_allclose(spline(PROBES), PROBES, atol=1e-12)


def test_collocated_stations_meet_halfway():
    xy, positions = np.vstack([XY, XY[:1]]), np.vstack([BENT, BENT[:1] + 0.2])
    expected = np.vstack([BENT[:1] + 0.1, BENT[1:]])
    assert procrustes(expected, ThinPlateSmoother(xy, np.ones(len(xy)))(positions, 0)(XY))[2] < 1e-16


def test_jacobian_matches_finite_differences():
    spline, places = ThinPlateSmoother(XY, np.ones(len(XY)))(BENT, 0), np.vstack([PROBES, XY])
    expected = [(spline(places + step) - spline(places - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(spline.jacobian(places), np.stack(expected, axis=1), atol=1e-6)


@pytest.mark.parametrize(
    ("mapping", "expected"),
    [
        (lambda z: z + 0.2 * z**2, False),
        (np.conj, False),
        (lambda z: np.abs(z.real - 0.5) + 1j * z.imag, True),
        # An exponential keeps its orientation everywhere, and overlaps itself after a full turn.
        (lambda z: np.exp(0.4 * z.real + 2.5j * z.imag), False),
        (lambda z: np.exp(0.4 * z.real + 3.5j * z.imag), True),
    ],
)
def test_folds(mapping, expected):
    xy = np.mgrid[-1:1:13j, -1:1:13j].reshape(2, -1).T
    image = mapping(xy @ [1, 1j])
    assert folds(ThinPlateSmoother(xy, np.ones(len(xy)))(np.column_stack([image.real, image.imag]), 0), xy) is expected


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


def test_deviation_field_smooths_noise_and_stays_bounded():
    truth, noise = np.exp(0.5 * XY[:, 0]), 0.1 * np.random.default_rng(4).standard_normal(len(XY))
    field = fit_deviation_field(XY, (truth * np.exp(noise)) ** 2, np.ones(len(XY)))
    assert np.std(np.log(field(XY) / truth)) < 0.8 * np.std(noise)
    assert truth.min() < field(np.array([[1e6, 0]]))[0] < truth.max()


def test_validation_refits_without_the_station():
    dispersions = dispersions_of(BENT).among(np.arange(len(XY)) < 10)
    spline, mixture = DispersionModels(dispersions.among(np.arange(10) > 0), False).model(Complexity(2, 1e-3))
    predicted = mixture.dispersion(cdist(spline(XY[:1]), spline(XY[:10])))[0]
    errors = LeaveStationsOut(dispersions, False, np.random.default_rng(0)).errors(Complexity(2, 1e-3))
    assert errors[0] == pytest.approx(dispersions.weights[0] @ (dispersions.values[0] - predicted) ** 2)
