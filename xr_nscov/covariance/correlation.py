"""The Matérn correlation, at distances measured in ranges."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, kve

from xr_nscov.arrays import Floats

MAX_SMOOTHNESS = 20.0

# A cubic table in log distance is within 1e-11 of the Bessel form and many times quicker.
_TABLE_START, _TABLE_STEP, _TABLE_SIZE = -34.0, 0.004, 10_000


def matern(distance: Floats, smoothness: float) -> Floats:
    """Return ``2^(1-ν) / Γ(ν) · h^ν · K_ν(h)`` as a new array.

    >>> matern(np.array([0.0, 1.0]), 0.5).round(4)
    array([1.    , 0.3679])
    """
    if smoothness not in (0.5, 1.5, 2.5):
        return _look_up(distance, smoothness)
    correlation = np.negative(distance)
    np.exp(correlation, out=correlation)
    if smoothness == 1.5:
        correlation *= 1 + distance
    elif smoothness == 2.5:
        correlation *= 1 + distance * (1 + distance / 3)
    return correlation


def matern_decay(distance: Floats, correlation: Floats, smoothness: float) -> Floats:
    """Return ``-ρ'(h) / h``, which carries a gradient from correlations back to coordinates."""
    if smoothness == 0.5:
        # Coincident places stay coincident under any warp, so the cusp contributes nothing.
        return np.divide(correlation, distance, out=np.zeros_like(distance), where=distance > 1e-9)
    if smoothness == 1.5:
        return correlation / (1 + distance)
    return matern(distance, smoothness - 1) / (2 * smoothness - 2)


def _look_up(distance: Floats, smoothness: float) -> Floats:
    with np.errstate(divide="ignore"):
        position = (np.log(distance) - _TABLE_START) / _TABLE_STEP
    np.clip(position, 0, _TABLE_SIZE - 1, out=position)
    interval = position.astype(np.intp)
    position -= interval
    leading, *others = _table(smoothness)
    correlation = leading.take(interval)
    for coefficients in others:
        correlation *= position
        correlation += coefficients.take(interval)
    correlation[distance == 0] = 1
    return correlation


@lru_cache(maxsize=64)
def _table(smoothness: float) -> Floats:
    steps = np.arange(_TABLE_SIZE + 1)
    log_distance = _TABLE_START + _TABLE_STEP * steps
    distance = np.exp(log_distance)
    log_factor = (1 - smoothness) * np.log(2) - gammaln(smoothness) + smoothness * log_distance - distance
    # The Bessel function overflows only where the correlation has rounded to one.
    correlation = np.exp(np.minimum(log_factor + np.log(kve(smoothness, distance)), 0))
    return CubicSpline(steps, correlation).c
