"""The closest that dispersions come to being one curve of distance, on a stretched map."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lstsq, orth
from scipy.optimize import least_squares

from xr_nscov.arrays import Floats

_MOST_KNOTS = 8
_PAIRS_FOR_A_KNOT = 15
# Anisotropy ratios up to about 100.
_LARGEST_SHEAR = 5.0
_STARTS = [(0.0, 0.0), (0.6, 0.0), (-0.6, 0.0), (0.0, 0.6), (0.0, -0.6)]


def fit_stationary_curve(lags: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Fit a spline in the logarithm of distance, and the geometric anisotropy, by least squares.

    Parameters
    ----------
    lags
        (pair, 2) offsets between stations.
    values, weights
        Each pair's log dispersion, and the factor on its residual.

    Returns
    -------
    residuals
        Weighted, for each pair.
    tangent
        Orthonormal (pair, parameter) changes in the weighted values that a new fit would absorb.
    """

    def residuals(shear: Floats) -> Floats:
        design = weights[:, None] * _design(lags, shear)
        return weights * values - design @ lstsq(design, weights * values, cond=1e-9, lapack_driver="gelsy")[0]

    start = min(np.array(_STARTS), key=lambda shear: np.sum(residuals(shear) ** 2))
    fit = least_squares(residuals, start, bounds=(-_LARGEST_SHEAR, _LARGEST_SHEAR), ftol=1e-4)
    return fit.fun, orth(np.hstack([weights[:, None] * _design(lags, fit.x), fit.jac]), rcond=1e-6)


def _design(lags: Floats, shear: Floats) -> Floats:
    """Return the splines at each pair, and a last column for pairs that are at one place."""
    along, across = shear
    balance = np.sqrt(1 + along**2 + across**2)
    distance = np.linalg.norm(lags @ [[balance + along, across], [across, balance - along]], axis=1)
    apart = distance > 0
    position = np.log(distance[apart])
    # Short distances are few but span most of the logarithm's range, so they get more of the knots.
    levels = np.linspace(0, 1, np.clip(len(position) // _PAIRS_FOR_A_KNOT, 2, _MOST_KNOTS)) ** 2
    knots = np.quantile(position, levels) + np.linspace(-1e-6, 1e-6, len(levels))
    design = np.zeros((len(lags), len(knots) + 3))
    design[apart, :-1] = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)(position)
    design[~apart, -1] = 1
    return design
