"""Gaussian values for readings of zero, which say only that the field was at or below a floor."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from xr_nscov.arrays import Floats
from xr_nscov.kriging.layer import Kriger, Layer
from xr_nscov.kriging.solver import Solver


def impute(layer: Layer, ceilings: Floats, sweeps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Gibbs-sample the layer's censored values, all rows at once; return the last draw and the mean.

    ``ceilings`` is (row, station): the most that a censored value can be, and NaN for the others.
    The layer's own values are where the chain starts.
    """
    rows = np.flatnonzero(np.isfinite(ceilings).any(axis=1))
    draw, mean = layer.values.copy(), layer.values.copy()
    if len(rows) == 0:
        return draw, mean
    kriger = Kriger(layer, rows)
    gaps = np.isnan(layer.values[rows])
    # Gaps are sampled too, without a ceiling, so that one precision matrix serves every row.
    limits = np.where(gaps, np.inf, ceilings[rows]).T
    state = np.where(gaps, kriger.mean(*kriger.relate(layer.stations)), layer.values[rows])
    precision = Solver(layer.matrix(), layer.drift()).precision
    deviations = np.sqrt(layer.scales[rows] / precision.diagonal()[:, None])
    unknown = [np.flatnonzero(~np.isnan(limit)) for limit in limits]

    total, kept = np.zeros_like(state), sweeps - sweeps // 4
    for remaining in range(sweeps, 0, -1):
        for station, times in enumerate(unknown):
            centre = state[times, station] - (state @ precision[station])[times] / precision[station, station]
            deviation = deviations[station, times]
            log_below = log_ndtr((limits[station, times] - centre) / deviation)
            state[times, station] = centre + deviation * ndtri_exp(
                log_below - rng.exponential(size=len(times))
            )
        if remaining <= kept:
            total += state
    censored = np.isfinite(ceilings)
    draw[censored], mean[censored] = state[censored[rows]], total[censored[rows]] / kept
    return draw, mean
