from dataclasses import replace

import numpy as np
import pytest
import synthetic

from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid

XY = synthetic.places(24)


@pytest.mark.parametrize("smoothness", [0.2, 0.31, 0.5, 1, 1.9, 3.3, 4])
def test_the_table_is_accurate_at_every_distance(smoothness):
    one, distance = np.ones(1), np.geomspace(1e-8, 1e3, 3000)
    single = KernelConvolution(NodeGrid.over(XY, 1), one, one, smoothness * one, one, np.eye(2), 0, 1, 0)
    single = replace(single, grid=replace(single.grid, first=np.zeros(2)))
    found = single.between(Sites.at(np.zeros((1, 2))), Sites.at(np.outer(distance, [1, 0])))[0]
    np.testing.assert_allclose(found, synthetic.matern(distance, smoothness), rtol=0, atol=1e-7)
