"""Estimating how long kriging errors persist, from place to place."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.kriging.ar1 import Autoregression
from xr_nscov.kriging.field import LatentField

_BUMPS = 16
_RIDGES = np.geomspace(1e4, 0.1, 11)

_NEGLIGIBLE_CORRELATION = 0.05


def fit_autoregression(anomalies: LatentField, clock: Floats, centred: bool) -> Autoregression:
    """Smooth the stations' lag-one correlations of leave-one-out errors, as far as leaving one out advises."""
    error, variance = anomalies.leave_one_out
    scores, adjacent = error / np.sqrt(variance), np.diff(clock) < 1.5
    earlier, later = scores[:-1][adjacent], scores[1:][adjacent]
    products, squares = np.nansum(earlier * later, axis=0), np.nansum((earlier**2 + later**2) / 2, axis=0)
    pairs, basis = np.isfinite(earlier * later).sum(axis=0), RadialBasis.around(anomalies.stations.xy, _BUMPS)
    functions = basis(anomalies.stations)
    lasting = 0.0 if centred else _lasting_share(scores)
    if not pairs.any():
        return Autoregression(basis, 0.0, np.zeros(functions.shape[1]), clock, centred, lasting)

    correlations, roots = (
        (products / np.maximum(squares, 1e-300) - lasting) / (1 - lasting),
        np.sqrt(pairs / pairs.mean()),
    )
    design, target = roots[:, None] * np.column_stack([np.ones(len(pairs)), functions]), roots * correlations

    def fit(ridge: float) -> tuple[float, Floats]:
        solver = np.linalg.solve(design.T @ design + np.diag([0, *[ridge] * functions.shape[1]]), design.T)
        leverage = np.minimum(np.sum(design * solver.T, axis=1), 1 - 1e-9)
        return np.sum(((target - design @ solver @ target) / (1 - leverage)) ** 2), solver @ target

    coefficients = min(map(fit, _RIDGES), key=lambda result: result[0])[1]
    return Autoregression(basis, float(coefficients[0]), coefficients[1:], clock, centred, lasting)


def _lasting_share(scores: Floats) -> float:
    """Return the mean correlation between a station's (time, station) errors at any two times."""
    counts, squares = np.isfinite(scores).sum(axis=0), np.nansum(scores**2, axis=0)
    products = np.nansum(scores, axis=0) ** 2 - squares
    return float(np.clip(products.sum() / max(np.sum(squares * (counts - 1)), 1e-300), 0, 0.999))


def times_per_replicate(sample: Replicates, pilot: CovarianceEstimate) -> float:
    """Return how many times are worth one independent replicate.

    The gradient of the likelihood is made of products of leave-one-out errors, and those of a
    Gaussian series with autocorrelation ``ρ`` have autocorrelation ``ρ²``.
    """
    error, variance = sample.field(pilot).leave_one_out
    correlation = _pooled_autocorrelation(error / np.sqrt(variance))[1:]
    # Beyond the first negligible lag, the squares would add up noise.
    reach = np.argmax(np.append(np.abs(correlation), 0) < _NEGLIGIBLE_CORRELATION)
    lags = np.arange(1, reach + 1)
    return float(1 + 2 * np.sum((1 - lags / len(error)) * correlation[:reach] ** 2))


def long_run_variance(series: Floats) -> float:
    """Return the variance of (time, station) series, inflated as their mean's is by autocorrelation."""
    products = series[1:] * series[:-1]
    if not np.isfinite(products).any():
        return float(np.nanmean(series**2)) if np.isfinite(series).any() else 0.0
    variance = float(np.nanmean(series**2))
    correlation = np.clip(np.nanmean(products) / max(variance, 1e-300), 0, 0.9)
    return float(variance * (1 + correlation) / (1 - correlation))


def _pooled_autocorrelation(series: Floats) -> Floats:
    """Average the products at each lag over all the stations' pairs of readings."""
    times, seen = len(series), np.isfinite(series)

    def lagged_sums(columns: Floats) -> Floats:
        power = np.sum(np.abs(np.fft.rfft(columns, 2 * times, axis=0)) ** 2, axis=1)
        return np.fft.irfft(power)[:times]

    covariance = lagged_sums(np.where(seen, series, 0)) / np.maximum(lagged_sums(seen.astype(float)), 1)
    return np.clip(covariance / max(covariance[0], np.finfo(float).tiny), -1, 1)
