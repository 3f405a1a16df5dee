"""Each station's level and seasonal terms, net of the anomalies that it shares with the others."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xr_nscov.arrays import Booleans, Floats

# Multiplies (time, station) values by the precision of the stations present at each time.
Weigh: TypeAlias = Callable[[Floats], Floats]


class StationMeans(NamedTuple):
    """The mean at the stations.

    Attributes
    ----------
    coefficients
        (function, station), of the seasonal functions.
    slopes
        Of the covariates that vary in time, common to all stations.
    anomalies
        (time, station) values less the mean.
    """

    coefficients: Floats
    slopes: Floats
    anomalies: Floats


def weigh_simply(values: Floats) -> Weigh:
    """Return a stand-in for the covariance before one is fitted: a large shared anomaly, and noise."""
    observed = np.isfinite(values)

    def own_part(values: Floats) -> Floats:
        present = np.where(observed, values, 0)
        return observed * (present - (present.sum(axis=1) / (observed.sum(axis=1) + 0.3))[:, None])

    noise = np.mean(own_part(values - np.nanmean(values, axis=0))[observed] ** 2) or 1.0
    return lambda values: own_part(values) / noise


def fit_slopes(values: Floats, varying: Floats, weigh: Weigh) -> StationMeans:
    """Fit only the covariates that vary in time, for a mean that is otherwise estimated at each time."""
    varying = np.nan_to_num(varying)
    weighted = np.reshape([weigh(covariate) for covariate in varying], varying.shape)
    normal = np.einsum("its,jts->ij", weighted, varying)
    slopes = np.linalg.pinv(normal) @ np.tensordot(weighted, np.nan_to_num(values), 2)
    return StationMeans(np.empty((0, values.shape[1])), slopes, values - np.tensordot(slopes, varying, 1))


def fit_station_means(values: Floats, design: Floats, varying: Floats, drift: Floats, weigh: Weigh) -> StationMeans:
    """Solve the generalised least squares problem for all stations at once.

    A station that ran only in warm years does not look warm, as its neighbours ran through both.
    Seasonal terms are drawn weakly toward the network's, which settles those of a station that
    missed a season.

    Parameters
    ----------
    design
        (time, function) seasonal functions.
    varying
        (covariate, time, station) covariates.
    drift
        (station, term) of the level.
    """
    observed, count = np.isfinite(values), design.shape[1] * values.shape[1]
    usual = np.sum(varying * observed, axis=1) / observed.sum(axis=0)
    varying = (varying - usual[:, None]) * observed
    between, pull = _between_stations(np.nanmean(values, axis=0), usual.T, drift)
    inverses, sizes = station_inverses(observed, design), np.sum(varying**2, axis=(1, 2))

    def split(vector: Floats) -> tuple[Floats, Floats]:
        return vector[:count].reshape(design.shape[1], -1), vector[count:]

    def mean(coefficients: Floats, slopes: Floats) -> Floats:
        return design @ coefficients + np.tensordot(slopes, varying, 1)

    def gather(weighted: Floats) -> Floats:
        return np.r_[(design.T @ weighted).ravel(), np.tensordot(varying, weighted, 2)]

    def normal(vector: Floats) -> Floats:
        coefficients, slopes = split(vector)
        shrinkage = ridge * (coefficients - coefficients.mean(axis=1, keepdims=True))
        return gather(weigh(mean(coefficients, slopes))) + np.r_[shrinkage.ravel(), between @ slopes]

    def separately(vector: Floats) -> Floats:
        coefficients, slopes = split(vector)
        return np.r_[np.einsum("sij,js->is", inverses, coefficients).ravel(), slopes / (sizes + 1)]

    start = separately(gather(np.nan_to_num(values)))
    start[count:] = 0
    ridge = _weak_ridge(split(start)[0], float(np.nanvar(values)))
    target = gather(weigh(values)) + np.r_[np.zeros(count), pull] - normal(start)
    equations, preconditioner = (LinearOperator((len(start),) * 2, each, dtype=float) for each in (normal, separately))
    coefficients, slopes = split(start + cg(equations, target, M=preconditioner, rtol=1e-3, maxiter=100)[0])
    anomalies = values - mean(coefficients, slopes)
    coefficients[0] -= slopes @ usual
    return StationMeans(coefficients, slopes, anomalies)


def _between_stations(levels: Floats, usual: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """Return the normal equations of the stations' levels on their (station, covariate) usual covariates.

    They settle the slope of a covariate that differs much between stations and little in time.
    """
    both = np.column_stack([levels, usual])
    both -= drift @ np.linalg.lstsq(drift, both)[0]
    levels, usual = both[:, 0], both[:, 1:]
    residual = levels - usual @ np.linalg.pinv(usual, rtol=1e-8) @ levels
    freedom = len(levels) - drift.shape[1] - usual.shape[1]
    weight = max(freedom, 0) / (residual @ residual + 1e-12 * levels @ levels + 1e-300)
    return weight * usual.T @ usual, weight * usual.T @ levels


def _weak_ridge(coefficients: Floats, variance: float) -> Floats:
    """Return the precision of a prior three times as wide as the stations' seasonal terms differ."""
    ridge = 1 / (9 * coefficients.var(axis=1, keepdims=True) + 1e-6 * variance)
    ridge[0] = 0
    return ridge


def station_inverses(observed: Booleans, design: Floats) -> Floats:
    """Return each station's (function, function) least squares covariance, for unit noise."""
    grams = np.einsum("ts,ti,tj->sij", observed, design, design, optimize=True)
    return np.linalg.inv(grams + np.diag(np.r_[0, np.ones(design.shape[1] - 1)]))


def long_run_variance(series: Floats) -> float:
    """Return the variance of (time, station) series, inflated as their mean's is by autocorrelation."""
    products = series[1:] * series[:-1]
    if not np.isfinite(products).any():
        return float(np.nanmean(series**2)) if np.isfinite(series).any() else 0.0
    variance = float(np.nanmean(series**2))
    correlation = np.clip(np.nanmean(products) / max(variance, 1e-300), 0, 0.9)
    return float(variance * (1 + correlation) / (1 - correlation))
