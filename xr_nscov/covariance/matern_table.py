"""Matérn correlations and their gradients by tensor-product interpolation, for fits that estimate the smoothness.

    ρ(h; ν) ≈ Σⱼ Σₖ cⱼₖ · Tⱼ(log ν) · Bₖ(log h)

The ``Tⱼ`` are Chebyshev polynomials (Trefethen 2013) and the ``Bₖ`` cubic B-splines. A new smoothness then costs
one small matrix product and no Bessel function. The result is accurate to 1e-7; for a fixed smoothness,
`matern.matern` is more accurate.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numba.extending import register_jitable
from numpy.polynomial.chebyshev import chebder, chebfit, chebpts1
from scipy.ndimage import spline_filter1d
from scipy.special import gammaln, kve

from xr_nscov.arrays import Floats
from xr_nscov.performance import compiled

# From much rougher than the exponential covariance to smoother than stations can tell apart.
SMOOTHNESS_LIMITS = (0.2, 4.0)
LOG_MIDDLE = float(np.log(SMOOTHNESS_LIMITS).mean())
LOG_HALF_WIDTH = float(np.log(SMOOTHNESS_LIMITS[1]) - LOG_MIDDLE)

# The first knot's log distance: 2e-9 ranges, closer than any two distinct places.
_START = -20.0
# This step between knots gives the stated accuracy in distance.
STEP = 0.04
# The last knot is then at 55 ranges, where the correlation is nil.
_SIZE = 600
# This many Chebyshev polynomials give the stated accuracy in smoothness.
_DEGREES = np.arange(24)
# The spline filter's end effects die away within this many knots.
_MARGIN = 20
# A log distance under this is `log_distances`' stand-in for zero, where the correlation is exactly one.
_COINCIDENT = -300.0


def curves(smoothness: Floats) -> tuple[Floats, Floats]:
    """Return (term, knot) spline coefficients of each correlation, and of its derivative by log smoothness."""
    angle = np.arccos(np.clip((np.log(smoothness) - LOG_MIDDLE) / LOG_HALF_WIDTH, -1, 1))
    both = np.cos(angle[:, None] * _DEGREES) @ _table()
    return both[0], both[1]


class CommonKnots(NamedTuple):
    """Correlations of different ranges as splines on one set of knots, so that they can be added knot by knot.

    Attributes
    ----------
    start
        The first knot's log distance.
    knots
        (3, knot, term) coefficients of the correlations, and of their derivatives by log range and log smoothness.
    """

    start: float
    knots: Floats

    @classmethod
    def of(cls, log_ranges: Floats, smoothness: Floats) -> Self:
        """Interpolate each term's own spline again, which doubles the table's error."""
        shifts = log_ranges - log_ranges.min()
        offsets = STEP * np.arange(-1 - _MARGIN, _SIZE + shifts.max() / STEP + 3 + _MARGIN)
        values = np.empty((3, len(offsets), len(shifts)))
        _evaluate(values, offsets[:, None] - shifts, *curves(smoothness))
        return cls(_START + log_ranges.min(), spline_filter1d(values, axis=1)[:, _MARGIN:-_MARGIN])


@compiled
def _evaluate(values: Floats, offsets: Floats, curve: Floats, curve_slope: Floats) -> None:
    """Fill in the correlations and both their derivatives, at (knot, term) offsets from each term's first knot."""
    for term in range(len(curve)):
        knots, slopes = curve[term], curve_slope[term]
        for i in range(len(offsets)):
            k, t = _locate(offsets[i, term])
            values[0, i, term], values[2, i, term] = spline(knots, k, t), spline(slopes, k, t)
            values[1, i, term] = -spline_slope(knots, k, t)


def log_distances(squared: Floats) -> Floats:
    """Return the logarithms of distances, given their squares, with a finite stand-in for that of zero."""
    return np.log(np.maximum(squared, 1e-300)) / 2


@cache
def _table() -> Floats:
    """Return the (degree, knot) coefficients of the correlation, and of its derivative by log smoothness."""
    points = chebpts1(len(_DEGREES))
    order = np.exp(LOG_MIDDLE + LOG_HALF_WIDTH * points)[:, None]
    log_distance = _START + STEP * np.arange(-1 - _MARGIN, _SIZE + 3 + _MARGIN)
    distance = np.exp(log_distance)
    log_factor = (1 - order) * np.log(2) - gammaln(order) + order * log_distance - distance
    knots = spline_filter1d(np.exp(log_factor) * kve(order, distance))[:, _MARGIN:-_MARGIN]
    series = chebfit(points, knots, _DEGREES[-1])
    return np.array([series, np.pad(chebder(series) / LOG_HALF_WIDTH, [(0, 1), (0, 0)])])


@compiled
def add_terms(
    total: Floats, log_distance: Floats, a: Floats, b: Floats, log_ranges: Floats, curve: Floats, lower: bool
) -> None:
    """Add each term's correlation, times its (term, site) amplitudes ``a`` and ``b``, to ``total``.

    Sites where a term's amplitude is zero cost nothing. With ``lower``, the upper triangle is left out.
    """
    for term in range(len(curve)):
        knots, columns, start = curve[term], np.flatnonzero(b[term]), _START + log_ranges[term]
        for rank, i in enumerate(np.flatnonzero(a[term])):
            scale = a[term, i]
            for column in range(rank + 1 if lower else len(columns)):
                j = np.uintp(columns[column])
                k, t = _locate(log_distance[i, j] - start)
                value = 1.0 if log_distance[i, j] < _COINCIDENT else spline(knots, k, t)
                total[i, j] += scale * b[term, j] * value


@compiled
def differentiate_terms(
    by_term: Floats,
    by_log_distance: Floats,
    gradient: Floats,
    log_distance: Floats,
    amplitudes: Floats,
    log_ranges: Floats,
    curve: Floats,
    curve_slope: Floats,
) -> None:
    """Apply the chain rule to `add_terms`, given a symmetric gradient with respect to its total.

    The rows of ``by_term`` receive the gradient by log variance, log range and log smoothness, and the
    lower triangle of ``by_log_distance`` that by each pair's log distance.
    """
    for term in range(len(curve)):
        knots, slopes, amplitude = curve[term], curve_slope[term], amplitudes[term]
        members, start = np.flatnonzero(amplitude), _START + log_ranges[term]
        by_variance = by_range = by_smoothness = 0.0
        for rank, i in enumerate(members):
            by_variance += gradient[i, i] * amplitude[i] ** 2
            for column in range(rank):
                j = np.uintp(members[column])
                weight = 2 * gradient[i, j] * amplitude[i] * amplitude[j]
                if log_distance[i, j] < _COINCIDENT:
                    by_variance += weight
                    continue
                k, t = _locate(log_distance[i, j] - start)
                by_pair = weight * spline_slope(knots, k, t)
                by_log_distance[i, j] += by_pair
                by_range -= by_pair
                by_variance += weight * spline(knots, k, t)
                by_smoothness += weight * spline(slopes, k, t)
        by_term[0, term], by_term[1, term], by_term[2, term] = by_variance, by_range, by_smoothness


@register_jitable
def _locate(offset: float) -> tuple[int, float]:
    """Return the interval that lies this far in log distance from the first knot, and the fraction of it."""
    position = offset * (1 / STEP)
    # Written so that NaN lands inside the table too.
    position = min(position, float(_SIZE)) if position > 0 else 0.0
    return int(position), position - int(position)


@register_jitable
def spline(knots: Floats, k: int, t: float) -> float:
    """Evaluate a cubic B-spline a fraction ``t`` of the way through interval ``k``."""
    a, b, c, d = _four_knots(knots, k)
    return (a + 4 * b + c + t * (3 * (c - a) + t * (3 * (a + c) - 6 * b + t * (d - a + 3 * (b - c))))) * (1 / 6)


@register_jitable
def spline_weights(t: float) -> tuple[float, float, float, float]:
    """Return the derivatives of `spline` by the interval's four coefficients."""
    u = 1 - t
    return u * u * u * (1 / 6), 2 / 3 + t * t * (t / 2 - 1), 2 / 3 + u * u * (u / 2 - 1), t * t * t * (1 / 6)


@register_jitable
def spline_slope(knots: Floats, k: int, t: float) -> float:
    """Return the derivative of `spline` by log distance."""
    a, b, c, d = _four_knots(knots, k)
    return (c - a + t * (2 * (a + c) - 4 * b + t * (d - a + 3 * (b - c)))) * (0.5 / STEP)


@register_jitable
def _four_knots(knots: Floats, k: int) -> tuple[float, float, float, float]:
    # Unsigned indices spare the compiler a test for negative ones.
    return knots[np.uintp(k)], knots[np.uintp(k + 1)], knots[np.uintp(k + 2)], knots[np.uintp(k + 3)]
