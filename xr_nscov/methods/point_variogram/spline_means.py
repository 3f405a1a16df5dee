"""Each station's slow departure from the network, as a regression B-spline in time (Barber 2002).

The number ``k`` of B-splines minimises AIC for AR(1) residuals of variance ``σ²`` and lag-one correlation ``r``::

    n log σ² + m log(1 − r²) + 2k · (a small-sample factor)

where the station has ``n`` readings, of which ``m`` directly follow another. ``r`` is Burg's estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.autocorrelation import LaggedSums
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.solvers.missing import gap_patterns

# The sizes tried, most half as large again as the last. Each costs a least squares fit for every pattern of gaps.
_SIZES = (1, 2, 4, 6, 9, 13, 19, 28, 42, 63)
# A spline with fewer readings for each coefficient would take much of the variance that the variogram is to measure.
_READINGS_PER_COEFFICIENT = 8
# Sweeps of backfitting for the times' and the stations' means. One is exact without gaps.
_BACKFITTING_SWEEPS = 10
# A trend looks like a correlation of one, at which the criterion would be infinite.
_STRONGEST_CORRELATION = 0.99


class SplineMeans(NamedTuple):
    """The (time, station) means, NaN in gaps, and how many coefficients each station's took."""

    means: Floats
    sizes: Integers


def without_drift(sample: Replicates) -> Floats:
    """Return the values less each time's least squares drift, dropping times that it fits exactly."""
    if not sample.drift_terms:
        return sample.values
    values, observed = np.full_like(sample.values, np.nan), np.isfinite(sample.values)
    for rows in gap_patterns(observed):
        present = np.flatnonzero(observed[rows[0]])
        if len(present) > sample.drift_terms:
            drift, block = sample.drift[present], sample.values[np.ix_(rows, present)]
            values[np.ix_(rows, present)] = block - (drift @ np.linalg.lstsq(drift, block.T)[0]).T
    return values


def fit_spline_means(values: Floats, size: int | None) -> SplineMeans:
    """Fit splines of the given size, or of the best one, to the stations' departures from the network.

    Fitted to the series themselves, splines of different sizes would take different amounts of the
    signal that all stations share, and the remainder would pass for a difference between them.
    """
    departures, observed = values - _network_signal(values)[:, None], np.isfinite(values)
    sizes = [1, size] if size else [each for each in _SIZES if each <= max(len(values) / _READINGS_PER_COEFFICIENT, 1)]
    bases = [spline_basis(len(values), min(each, len(values))) for each in sizes]
    splines = SplineMeans(np.full_like(values, np.nan), np.zeros(values.shape[1], dtype=int))
    for stations in gap_patterns(observed.T):
        rows = np.flatnonzero(observed[:, stations[0]])
        if len(rows) == 0:
            continue
        series = departures[np.ix_(rows, stations)]
        means, ranks = map(np.array, zip(*(_project(basis[rows], series) for basis in bases), strict=True))
        if size:
            chosen = np.full(len(stations), int(ranks[1] <= len(rows) / 2))
        else:
            scores = np.array([_aic(series - mean, rows, rank) for mean, rank in zip(means, ranks, strict=True)])
            scores[ranks > max(len(rows) / _READINGS_PER_COEFFICIENT, 1)] = np.inf
            chosen = scores.argmin(axis=0)
        splines.means[np.ix_(rows, stations)] = means[chosen, :, np.arange(len(stations))].T
        splines.sizes[stations] = ranks[chosen]
    return splines


def spline_basis(times: int, size: int) -> Floats:
    """Return (time, size) B-splines on even knots, cubic if there are four or more."""
    degree = min(size - 1, 3)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")
    return BSpline.design_matrix((np.arange(times) + 0.5) / times, knots, degree).toarray()


def _project(basis: Floats, series: Floats) -> tuple[Floats, int]:
    """Return the least squares fit, and its rank: a long gap leaves some of the functions unused."""
    coefficients, _, rank, _ = np.linalg.lstsq(basis, series, rcond=1e-6)
    return basis @ coefficients, int(rank)


def _aic(residuals: Floats, rows: Integers, rank: int) -> Floats:
    """Score (reading, station) residuals as AR(1) series, or the spline would chase every warm spell."""
    adjacent = np.count_nonzero(np.diff(rows) == 1)
    variance = np.mean(residuals**2, axis=0) + 1e-300
    with_gaps = np.full((rows[-1] + 1, residuals.shape[1]), np.nan)
    with_gaps[rows] = residuals
    correlation = np.clip(LaggedSums.of(with_gaps).by_station[0], 0, _STRONGEST_CORRELATION)
    # The small-sample term, for as many independent readings as the series is worth.
    penalty = 2 * rank * (1 + (rank + 1) / len(rows) * (1 + correlation) / (1 - correlation))
    return len(rows) * np.log(variance) + adjacent * np.log1p(-(correlation**2)) + penalty


def _network_signal(values: Floats) -> Floats:
    """Return each time's mean, net of the levels of the stations that happen to be present."""
    observed, levels = np.isfinite(values), np.zeros(values.shape[1])
    for _ in range(_BACKFITTING_SWEEPS):
        signal = np.nansum(values - levels, axis=1) / observed.sum(axis=1).clip(1)
        levels = np.nansum(values - signal[:, None], axis=0) / observed.sum(axis=0).clip(1)
    return signal
