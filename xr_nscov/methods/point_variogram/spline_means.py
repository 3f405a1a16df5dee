"""Each station's slow departure from the network, as a regression B-spline in time whose size AIC chooses."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.splines import READINGS_PER_COEFFICIENT, SIZES, aic, network_signal, project
from xr_nscov.solvers.missing import gap_patterns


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
    departures, observed = values - network_signal(values)[:, None], np.isfinite(values)
    sizes = [1, size] if size else [each for each in SIZES if each <= max(len(values) / READINGS_PER_COEFFICIENT, 1)]
    bases = [spline_basis(len(values), min(each, len(values))) for each in sizes]
    splines = SplineMeans(np.full_like(values, np.nan), np.zeros(values.shape[1], dtype=int))
    for stations in gap_patterns(observed.T):
        rows = np.flatnonzero(observed[:, stations[0]])
        if len(rows) == 0:
            continue
        series = departures[np.ix_(rows, stations)]
        means, ranks = map(np.array, zip(*(project(basis[rows], series) for basis in bases), strict=True))
        if size:
            chosen = np.full(len(stations), int(ranks[1] <= len(rows) / 2))
        else:
            scores = np.array([aic(series - mean, rows, rank) for mean, rank in zip(means, ranks, strict=True)])
            scores[ranks > max(len(rows) / READINGS_PER_COEFFICIENT, 1)] = np.inf
            chosen = scores.argmin(axis=0)
        splines.means[np.ix_(rows, stations)] = means[chosen, :, np.arange(len(stations))].T
        splines.sizes[stations] = ranks[chosen]
    return splines


def spline_basis(times: int, size: int) -> Floats:
    """Return (time, size) B-splines on even knots, cubic if there are four or more."""
    degree = min(size - 1, 3)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")
    return BSpline.design_matrix((np.arange(times) + 0.5) / times, knots, degree).toarray()
