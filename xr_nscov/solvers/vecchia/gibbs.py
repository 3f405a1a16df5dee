"""Gibbs sampling of censored readings under a sparse precision (Geweke 1991).

With ``e = U y`` the whitened readings and ``u`` a station's column of ``U``, that station given the rest is Gaussian,
with variance ``1 / uᵀu`` and mean ``y − uᵀe / uᵀu``. So a draw touches only the stations that have it as a neighbour.
"""

import numpy as np
from numba.extending import register_jitable
from scipy.sparse import csc_array

from xr_nscov.arrays import Floats, Integers
from xr_nscov.performance import compiled


def sweep(
    values: Floats, white: Floats, columns: csc_array, bounds: Floats, deviations: Floats, rng: np.random.Generator
) -> None:
    """Draw each of some censored ``values`` in turn, in place, given their ``columns`` of ``U``.

    ``deviations`` are the row's standard deviation, which is negative for a value that is at least its bound.
    """
    _sweep(values, white, columns.indptr, columns.indices, columns.data, bounds, deviations, rng)


@compiled
def _sweep(
    values: Floats,
    white: Floats,
    starts: Integers,
    rows: Integers,
    entries: Floats,
    bounds: Floats,
    deviations: Floats,
    rng: np.random.Generator,
) -> None:
    for station in range(len(values)):
        precision = pull = 0.0
        for k in range(starts[station], starts[station + 1]):
            precision += entries[k] ** 2
            pull += entries[k] * white[rows[k]]
        centre, deviation = values[station] - pull / precision, deviations[station] / np.sqrt(precision)
        draw = centre - deviation * _normal_above((centre - bounds[station]) / deviation, rng)
        for k in range(starts[station], starts[station + 1]):
            white[rows[k]] += entries[k] * (draw - values[station])
        values[station] = draw


@register_jitable
def _normal_above(least: float, rng: np.random.Generator) -> float:
    """Draw a truncated standard normal by rejection: in the tail, from an exponential (Robert 1995)."""
    rate = (least + np.sqrt(least**2 + 4)) / 2
    while True:
        draw = least + rng.exponential() / rate if least > 0 else rng.standard_normal()
        # Written so that NaN ends the loop too.
        if not (rng.exponential() < (draw - rate) ** 2 / 2 if least > 0 else draw < least):
            return draw
