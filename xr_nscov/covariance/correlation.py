"""The Matérn correlation, at distances measured in ranges."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from xr_nscov.arrays import Floats
from xr_nscov.compiled import compiled

MAX_SMOOTHNESS = 20.0

# For these smoothnesses the correlation is (1 + a·h + b·h²) · exp(-h), with this a and b.
_CLOSED_FORMS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}

# A cubic table in log distance is within 1e-11 of the Bessel form and many times quicker.
_TABLE_START, _TABLE_STEP, _TABLE_SIZE = -34.0, 0.004, 10_000


def matern(distance: Floats, smoothness: float) -> Floats:
    """Return ``2^(1-ν) / Γ(ν) · h^ν · K_ν(h)`` as a new array.

    >>> matern(np.array([0.0, 1.0]), 0.5).round(4)
    array([1.    , 0.3679])
    """
    if smoothness not in _CLOSED_FORMS:
        return _look_up(distance, smoothness)
    correlation = np.array(distance, dtype=float, order="C")
    _closed_form(correlation.reshape(-1), *_CLOSED_FORMS[smoothness])
    return correlation


def add_matern(total: Floats, a: Floats, b: Floats, scale_a: Floats, scale_b: Floats, smoothness: float) -> None:
    """Add the correlation between two sets of (site, axis) coordinates, scaled on both sides, to ``total``."""
    if smoothness in _CLOSED_FORMS:
        a, b, scale_a, scale_b = map(np.ascontiguousarray, (a, b.T, scale_a, scale_b))
        _add_closed_form(total, a, b, scale_a, scale_b, *_CLOSED_FORMS[smoothness])
    else:
        total += scale_a[:, None] * _look_up(cdist(a, b), smoothness) * scale_b


def matern_decay(distance: Floats, correlation: Floats, smoothness: float) -> Floats:
    """Return ``-ρ'(h) / h``, which carries a gradient from correlations back to coordinates."""
    if smoothness == 0.5:
        # Coincident places stay coincident under any warp, so the cusp contributes nothing.
        return np.divide(correlation, distance, out=np.zeros_like(distance), where=distance > 1e-9)
    if smoothness == 1.5:
        return correlation / (1 + distance)
    return matern(distance, smoothness - 1) / (2 * smoothness - 2)


@compiled
def _closed_form(distance: Floats, linear: float, quadratic: float) -> None:
    """Turn distances into correlations in place, to within 1e-13.

    The library's exponential does not vectorise, and takes three times as long as this one: a series for
    ``exp(-h/256) - 1``, then eight squarings. The first two keep the one apart, to spare its digits.
    """
    for i in range(len(distance)):
        h = 40.0 if distance[i] > 40 else distance[i]
        x = h * (-1 / 256)
        x2 = x * x
        series = x + x2 * (1 / 2 + x * (1 / 6) + x2 * (1 / 24 + x * (1 / 120) + x2 * (1 / 720 + x * (1 / 5040))))
        for _ in range(2):
            series = series * series + 2 * series
        exponential = 1 + series
        for _ in range(6):
            exponential *= exponential
        distance[i] = exponential * (1 + h * (linear + h * quadratic))


@compiled
def _add_closed_form(
    total: Floats, a: Floats, b: Floats, scale_a: Floats, scale_b: Floats, linear: float, quadratic: float
) -> None:
    row = np.empty(b.shape[1])
    for i in range(len(a)):
        row[:] = 0
        for axis in range(len(b)):
            for j in range(len(row)):
                row[j] += (a[i, axis] - b[axis, j]) ** 2
        for j in range(len(row)):
            row[j] = np.sqrt(row[j])
        _closed_form(row, linear, quadratic)
        for j in range(len(row)):
            total[i, j] += scale_a[i] * scale_b[j] * row[j]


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
