"""Gaussian values for readings of zero, which say only that the field was at or below a floor."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.kriging.field import Kriger, LatentField
from xr_nscov.solvers.cholesky import Solver


def impute(layer: LatentField, ceilings: Floats, sweeps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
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
    limits = np.where(gaps, np.inf, ceilings[rows])
    state = np.where(gaps, kriger.mean(*kriger.relate(layer.stations)[1:]), layer.values[rows])
    precision = Solver(layer.matrix(), layer.drift()).precision
    regression = np.eye(len(precision)) - precision / precision.diagonal()[:, None]
    deviations = np.sqrt(layer.scales[rows, None] / precision.diagonal())
    turns = [(cells, limits[cells], deviations[cells]) for cells in _turns(~np.isnan(limits))]

    total, kept = np.zeros_like(state), sweeps - sweeps // 4
    for remaining in range(sweeps, 0, -1):
        for (times, stations), limit, deviation in turns:
            centre = np.einsum("ij,ij->i", state[times], regression[stations])
            log_share = log_ndtr((limit - centre) / deviation) - rng.exponential(size=len(times))
            state[times, stations] = centre + deviation * ndtri_exp(log_share)
        if remaining <= kept:
            total += state
    censored = np.isfinite(ceilings)
    draw[censored], mean[censored] = state[censored[rows]], total[censored[rows]] / kept
    return draw, mean


def _turns(unknown: Booleans) -> list[tuple[Integers, ...]]:
    """Return the positions of every row's first unknown value, then of every row's second, and so on."""
    rank = np.cumsum(unknown, axis=1) * unknown
    return [np.nonzero(rank == turn) for turn in range(1, rank.max() + 1)]
