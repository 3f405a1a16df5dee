"""The extension with a second quantity, as for the two components of the wind."""

import numpy as np
import pandas as pd
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.special import ndtr

import xr_nscov as ns

XY = synthetic.places(100)
EAST = ndtr((XY[:, 0] - XY[:, 0].mean()) / 50_000)
TRUTH = sum(
    np.sqrt(np.outer(share, share)) * synthetic.exponential(XY, XY, range_)
    for share, range_ in ((EAST, 100_000), (1 - EAST, 400_000))
)
RNG = np.random.default_rng(0)
U = synthetic.draw(TRUTH, 60, RNG)
V = -0.9 * U + 0.4 * synthetic.draw(synthetic.exponential(XY, XY), 60, RNG)
EASTWARD, NORTHWARD = (
    synthetic.series(each[:, :count] + RNG.normal(0, 0.1, (60, count)), XY[:count])
    for each, count in ((U, 20), (V, 60))
)
MATRIX = pd.DataFrame(TRUTH[:20, :20], EASTWARD.station.values, EASTWARD.station.values)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [None, MATRIX], ids=["estimated", "given"])
def test_a_second_quantity_lowers_the_errors_and_leaves_the_first_ones_matrix(matrix):
    method, options = ns.Extension(centres=2, matrix=matrix), {"crs": synthetic.CRS, "transform": None}
    alone, joint = (EASTWARD.nscov.fit(method, **more, **options) for more in ({}, {"secondary": {"v": NORTHWARD}}))
    one, both = (model.predict(synthetic.points(XY[60:])) for model in (alone, joint))
    errors = abs(both["prediction"] - U[:, 60:])
    assert errors.mean() < 0.9 * abs(one["prediction"] - U[:, 60:]).mean()
    assert 0.85 < (errors < 1.645 * both["std_error"]).mean() < 0.95
    # The scales of the times are fitted again, so the matrix is kept up to a factor.
    ratio = joint.covariance(joint.stations) / alone.covariance(alone.stations)
    assert_allclose(ratio, ratio.mean(), rtol=1e-6)
    assert ratio.mean() == pytest.approx(1, abs=0.1)
