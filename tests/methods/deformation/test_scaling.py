"""Nonmetric scaling, against known positions and finite differences."""

import numpy as np
import pytest
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist

from xr_nscov.methods.deformation.scaling import NonmetricScaling, WeightedDispersions

XY = np.random.default_rng(0).uniform(-1, 1, (30, 2))
BENT = XY + 0.3 * np.sin(2 * XY[:, ::-1])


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
