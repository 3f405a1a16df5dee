"""Ranges and directions, read from Jacobians and blended."""

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

from xr_nscov.covariance.structures import Structure, blend


def along(degrees, sill=1.0, range_=4.0, ratio=4.0):
    return Structure(*np.array([[sill], [range_], [0.5], [ratio], [degrees]]))


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_ranges_and_direction_are_read_from_a_jacobian(degrees):
    major, minor = synthetic.axes(degrees)
    jacobian = np.column_stack([major / 800, minor / 200])
    found = Structure.from_jacobian(np.ones(1), jacobian[None], 1.5)
    assert_allclose(np.ravel(found[:4]), [1, 800, 1.5, 4])
    assert np.sin(np.radians(found.direction - degrees)) == pytest.approx(0, abs=1e-9)


def test_a_blend_of_one_structure_with_itself_is_that_structure():
    assert_allclose(blend([along(50), along(50)], np.array([[0.3], [0.7]]))[:5], along(50)[:5])


def test_a_blend_adds_sills_and_weights_ranges_by_them():
    found = blend([along(50, 1, 1), along(50, 3, 16)], np.full((2, 1), 0.5))
    assert_allclose([found.sill, found.range], [[2], [8]])


def test_directions_blend_as_axes():
    half = np.full((2, 1), 0.5)
    assert_allclose(blend([along(10), along(160)], half).direction, 175)
    crossed = blend([along(20), along(110)], half)
    assert_allclose([crossed.range, crossed.anisotropy, crossed.direction], [[2], [1], [np.nan]])
