"""The thin-plate spline against SciPy's, and folds of maps that are known to have them or not."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import procrustes

from xr_nscov.methods.deformation.thin_plate import ThinPlateSmoother, folds

XY = np.random.default_rng(0).uniform(-1, 1, (30, 2))
BENT = XY + 0.3 * np.sin(2 * XY[:, ::-1])
PROBES = np.random.default_rng(1).uniform(-2, 2, (40, 2))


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
