"""Autocorrelation in time: the autoregression of kriging errors, and what dependence costs a mean or a covariance.

All three rest on one estimator, Burg's (1975), over the pairs of readings that are ``k`` steps apart::

    r(k) = Σ x(t) x(t + k) / Σ ½ (x(t)² + x(t + k)²)

It takes its variance from the same pairs as its products, so it stays within ±1 whatever the gaps.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import ridge_regression
from xr_nscov.kriging.ar1 import Autoregression
from xr_nscov.kriging.field import LatentField

# One noisy correlation a station supports only a broad surface, of about this many functions.
_BASIS_SIZE = 16
# From a flat surface to a nearly free one, in steps of about three.
_RIDGES = np.geomspace(1e4, 0.1, 11)
# Times further apart than this many usual steps are not adjacent, as across a winter without readings.
_LONGEST_STEP = 1.5
# Beyond the first lag whose correlation is below this, the squares would add up noise.
_NEGLIGIBLE_CORRELATION = 0.05
# A trend looks like a correlation of one. This cap holds a long-run variance to 19 times the plain one.
_STRONGEST_FOR_MEANS = 0.9


class LaggedSums(NamedTuple):
    """The (lag, station) sums of Burg's estimator, from lag one up, and their numbers of pairs."""

    products: Floats
    squares: Floats
    pairs: Floats

    @classmethod
    def of(cls, series: Floats, lags: int = 1) -> "LaggedSums":
        """Take (time, station) series of mean zero, with NaN in gaps."""
        seen, values = np.isfinite(series).astype(float), np.nan_to_num(series)

        def lagged(earlier: Floats, later: Floats) -> Floats:
            if lags == 1:
                return np.einsum("ts,ts->s", earlier[:-1], later[1:])[None]
            return fftconvolve(later, earlier[::-1], axes=0)[len(series) : len(series) + lags]

        pairs = lagged(seen, seen).round()
        # The transform's rounding errors must not pass for a correlation at a lag without pairs.
        products = lagged(values, values) * (pairs > 0)
        return cls(products, (lagged(values**2, seen) + lagged(seen, values**2)) / 2, pairs)

    @property
    def by_station(self) -> Floats:
        """The (lag, station) autocorrelation, zero where there is no pair."""
        return self.products / np.maximum(self.squares, 1e-300)

    @property
    def pooled(self) -> Floats:
        """The autocorrelation of all the stations together, at each lag."""
        return self.products.sum(axis=1) / np.maximum(self.squares.sum(axis=1), 1e-300)


def long_run_variance(series: Floats) -> float:
    """Return the variance of (time, station) series, inflated as their mean's is under AR(1): by (1 + r) / (1 − r)."""
    if not np.isfinite(series).any():
        return 0.0
    correlation = np.clip(LaggedSums.of(series).pooled[0], 0, _STRONGEST_FOR_MEANS)
    return float(np.nanmean(series**2) * (1 + correlation) / (1 - correlation))


def times_per_replicate(sample: Replicates, pilot: CovarianceEstimate) -> float:
    """Return how many times are worth one independent replicate of the covariance (Bartlett 1935).

    The gradient of the likelihood is made of products of leave-one-out errors, and those of a Gaussian series with
    autocorrelation ``r`` have autocorrelation ``r²``.
    """
    error, variance = sample.field(pilot).leave_one_out
    correlation = LaggedSums.of(error / np.sqrt(variance), max(len(error) - 1, 1)).pooled
    reach = np.argmax(np.append(np.abs(correlation), 0) < _NEGLIGIBLE_CORRELATION)
    lags = np.arange(1, reach + 1)
    return float(1 + 2 * np.sum((1 - lags / len(error)) * correlation[:reach] ** 2))


def fit_autoregression(anomalies: LatentField, clock: Floats, centred: bool) -> Autoregression:
    """Smooth the stations' lag-one correlations of leave-one-out errors over the map, by ridge regression."""
    error, variance = anomalies.leave_one_out
    scores, basis = error / np.sqrt(variance), RadialBasis.around(anomalies.stations.xy, _BASIS_SIZE)
    sums = LaggedSums.of(np.insert(scores, np.flatnonzero(np.diff(clock) >= _LONGEST_STEP) + 1, np.nan, axis=0))
    functions, pairs = basis(anomalies.stations), sums.pairs[0]
    permanent = 0.0 if centred else _permanent_share(scores)
    if not pairs.any():
        return Autoregression(basis, 0.0, np.zeros(functions.shape[1]), clock, centred, permanent)

    fading = (sums.by_station[0] - permanent) / (1 - permanent)
    return Autoregression(basis, *ridge_regression(functions, fading, pairs, _RIDGES), clock, centred, permanent)


def _permanent_share(scores: Floats) -> float:
    """Return the mean correlation between a station's (time, station) errors at any two times."""
    counts, squares = np.isfinite(scores).sum(axis=0), np.nansum(scores**2, axis=0)
    products = np.nansum(scores, axis=0) ** 2 - squares
    return float(np.clip(products.sum() / max(np.sum(squares * (counts - 1)), 1e-300), 0, 0.999))
