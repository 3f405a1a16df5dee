"""A bootstrap test of second-order stationarity (Sampson and Guttorp 1992, section 4.1).

In a stationary field with geometric anisotropy ``A``, the dispersion is one curve ``g`` of distance. The statistic is
the root mean square misfit of the best such curve, a regression spline, with pairs weighted by their common times::

    T² = Σ w (log D(s, u) − g(|A (s − u)|))²

Its null distribution is that of the dispersions' bootstrap errors, less the part that a new fit would absorb.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline
from scipy.linalg import lstsq, orth
from scipy.optimize import least_squares

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import east_and_north, on_sphere
from xr_nscov.covariance.matern import anisotropy_matrix
from xr_nscov.diagnostics.dispersions import FEWEST_COMMON_TIMES, StationPairs, check_resampling, choose_bootstrap
from xr_nscov.fitted.fit import canonical_order
from xr_nscov.messages import counted, warn
from xr_nscov.performance import single_threaded
from xr_nscov.stations import MAX_DENSE_STATIONS, Network

# Six places have this many pairs, about twice the parameters of the plainest curve.
_FEWEST_PAIRS = 15
# The spline has a knot for each so many pairs, so that it cannot absorb the misfit that is to be tested.
_PAIRS_FOR_A_KNOT = 15
# A variogram is smooth in log distance, so more knots than this would only cost the test power.
_MOST_KNOTS = 8
# A network too large for a matrix of dispersions is thinned to this many stations, which still give 5,000 near pairs.
_SAMPLED_STATIONS = 2_000
# Anisotropy ratios up to about 100.
_LARGEST_SHEAR = 5.0
# The misfit may have several minima, so it starts at the best of isotropy and a ratio of three in four directions.
_STARTS = [(0.0, 0.0), (0.6, 0.0), (-0.6, 0.0), (0.0, 0.6), (0.0, -0.6)]


@single_threaded()
def stationarity_test(
    network: Network, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0
) -> xr.Dataset:
    """Test for second-order stationarity, with geometric anisotropy allowed.

    Returns
    -------
    xarray.Dataset
        ``statistic`` is the root mean square of the log dispersions about the best stationary curve,
        and ``bootstrap_statistic`` is what sampling error alone makes of it in each ``resample``. A
        small ``p_value`` speaks against stationarity. ``block`` is in time steps.
    """
    pairs = StationPairs.of(_thinned(network), crs)
    check_resampling(len(network.values), resamples, block, seed)
    first, second, values, counts, influence = pairs.closest()
    lags = _lags(pairs.xy[first], pairs.xy[second])
    if (apart := int(lags.any(axis=1).sum())) < _FEWEST_PAIRS:
        raise ValueError(
            f"The test needs {_FEWEST_PAIRS} pairs of places with {FEWEST_COMMON_TIMES} times in common, which takes "
            f"six stations or more, and these data have {counted(apart, 'pair')}. Add stations or times."
        )

    # The variance of a log dispersion depends on the number of times, and not on its size.
    weights = np.sqrt(counts / counts.sum())
    residuals, tangent = fit_stationary_curve(lags, np.log(values), weights)
    influence = influence * weights / values
    influence -= influence @ tangent @ tangent.T
    bootstrap = choose_bootstrap(influence, counts, block)
    by_chance = np.linalg.norm(bootstrap.weights(resamples, np.random.default_rng(seed)) @ influence, axis=1)

    statistic = np.linalg.norm(residuals)
    p_value = (1 + np.sum(by_chance >= statistic)) / (1 + resamples)
    variables = {
        "statistic": ((), statistic, {"long_name": "root mean square misfit of the log dispersions"}),
        "p_value": ((), p_value, {"long_name": "chance of so large a misfit in a stationary field"}),
        "block": ((), bootstrap.block, {"long_name": "time steps in a block"}),
        "pairs": ((), len(values), {"long_name": "pairs of stations compared"}),
        "bootstrap_statistic": ("resample", by_chance, {"long_name": "misfit from sampling error alone"}),
    }
    return xr.Dataset(variables)


def _lags(a: Floats, b: Floats) -> Floats:
    """Return the (pair, 2) offsets. On the sphere, a chord lies in the tangent plane at its middle."""
    return np.einsum("pda,pa->pd", east_and_north(a + b), a - b) if on_sphere(a) else a - b


def _thinned(network: Network) -> Network:
    """Return the network or, if it is too large, a sample of it that its order does not affect."""
    if (count := len(network.stations)) <= MAX_DENSE_STATIONS:
        return network
    warn(
        f"The test uses a random {_SAMPLED_STATIONS:,} of the {count:,} stations. Select some to choose them yourself."
    )
    return network.take(np.random.default_rng(0).choice(canonical_order(network), _SAMPLED_STATIONS, replace=False))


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
    distance = np.linalg.norm(lags @ anisotropy_matrix(shear), axis=1)
    apart = distance > 0
    position = np.log(distance[apart])
    # Short distances are few but span most of the logarithm's range, so they get more of the knots.
    levels = np.linspace(0, 1, np.clip(len(position) // _PAIRS_FOR_A_KNOT, 2, _MOST_KNOTS)) ** 2
    knots = np.quantile(position, levels) + np.linspace(-1e-6, 1e-6, len(levels))
    design = np.zeros((len(lags), len(knots) + 3))
    design[apart, :-1] = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)(position)
    design[~apart, -1] = 1
    return design
