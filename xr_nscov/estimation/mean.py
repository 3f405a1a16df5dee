"""Each station's level and seasonal terms, net of the anomalies that it shares with the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites, WeightedSum, averaged
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.reml import Prior, Pullback, maximise
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import SeasonalBasis

# Multiplies (time, station) values by the precision of the stations present at each time.
Weigh: TypeAlias = Callable[[Floats], Floats]

_MOST_HARMONICS = 3
# A harmonic must explain this many times the variance that autocorrelated noise would.
_SIGNIFICANCE = 3.0

# A broad trend and a rough remainder, in the form of `AdaptiveFamily.terms`.
_TERMS = ((1.5, 2.0, 0.7), (0.5, 0.5, 0.7))
# One replicate says little, so its priors are tighter than the anomalies'.
_SPREADS = {"anisotropy": 0.15, "term_anisotropy": 0.0, "levels": 1.0, "log_range": 1.0}
# About how many of the covariance's parameters the coefficients determine.
_EFFECTIVE_PARAMETERS = 3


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


def choose_seasons(values: Floats, phases: Floats) -> SeasonalBasis:
    """Keep annual harmonics for as long as the next one stands out from the noise."""
    seasons, count = SeasonalBasis.over(phases, 0), np.isfinite(values).sum(axis=0)
    # The network's common anomaly would drown what sets the stations' seasons apart, so judge both.
    anomalies = values - np.nanmean(values, axis=0)
    common = np.nansum(anomalies, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
    series = [anomalies, anomalies - common[:, None]]
    for harmonics in range(1, _MOST_HARMONICS + 1):
        richer = SeasonalBasis.over(phases, harmonics)
        before, after = seasons(phases), richer(phases)
        added = after.shape[1] - before.shape[1]
        if added == 0 or np.median(count) < 3 * after.shape[1]:
            break
        if not any(_stands_out(each, before, after) for each in series):
            break
        seasons = richer
    return seasons


def _stands_out(values: Floats, before: Floats, after: Floats) -> bool:
    observed = np.isfinite(values)

    def residuals(design: Floats) -> Floats:
        moments = design.T @ np.nan_to_num(values)
        return values - design @ np.einsum("sij,js->is", station_inverses(observed, design), moments)

    remaining = residuals(after)
    explained = np.nansum(residuals(before) ** 2 - remaining**2)
    terms = values.shape[1] * (after.shape[1] - before.shape[1])
    return bool(explained > _SIGNIFICANCE * terms * long_run_variance(remaining))


@dataclass(frozen=True)
class _MeanFamily:
    """A stationary covariance, plus the ``share`` of the anomalies' that a mean over a finite record keeps."""

    sample: Replicates
    anomalies: CovarianceEstimate
    share: float

    @cached_property
    def own(self) -> AdaptiveFamily:
        return AdaptiveFamily(self.sample, RadialBasis.around(self.sample.stations.xy, 0), _TERMS)

    @cached_property
    def _kept(self) -> Floats:
        covariance, stations = self.anomalies.covariance, self.sample.stations
        return self.share * (averaged(covariance, stations, stations) + np.diag(self.anomalies.station_noise))

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, Pullback]:
        matrix, pullback = self.own.matrix(parameters, stations)
        return matrix + self._kept[np.ix_(stations, stations)], pullback

    def estimate(self, parameters: Parameters) -> CovarianceEstimate:
        own = self.own.estimate(parameters)
        covariance = WeightedSum((own.covariance, self.anomalies.covariance), np.array([1, self.share]))
        return CovarianceEstimate(covariance, own.station_noise + self.share * self.anomalies.station_noise)


def fit_mean_fields(
    anomalies: LatentField, estimate: CovarianceEstimate, coefficients: Floats, design: Floats
) -> tuple[LatentField, ...]:
    """Return a layer for the level and, if there are seasonal terms, one that they all share.

    ``coefficients`` is (function, station) and ``design`` (time, function).
    """
    errors = _estimation_errors(anomalies, anomalies.noise - estimate.station_noise, design)
    persistence = long_run_variance(anomalies.values) / (np.nanmean(anomalies.values**2) + 1e-300)
    share = float(persistence * anomalies.scales.mean() / len(design))
    groups = [rows for rows in np.split(np.arange(len(coefficients)), [1]) if len(rows)]
    return tuple(_fit_layer(anomalies.stations, coefficients[rows], errors[rows], estimate, share) for rows in groups)


def _estimation_errors(anomalies: LatentField, known_noise: Floats, design: Floats) -> Floats:
    """Return the (function, station) variance that gaps and known measurement errors add to the coefficients."""
    observed = np.isfinite(anomalies.values)
    own = station_inverses(observed, design).diagonal(axis1=1, axis2=2).T
    complete = station_inverses(np.ones((len(design), 1), dtype=bool), design)[0].diagonal()[:, None]
    # Only the part of an anomaly that the other stations cannot predict is lost in a gap.
    error, variance = anomalies.left_out
    unpredictable = np.nansum(variance, axis=0) / observed.sum(axis=0) * long_run_variance(error / np.sqrt(variance))
    return unpredictable * np.maximum(own - complete, 0) + known_noise * complete


def _fit_layer(
    stations: Sites, coefficients: Floats, errors: Floats, anomalies: CovarianceEstimate, share: float
) -> LatentField:
    sample = Replicates(stations, coefficients, 1 + stations.covariates.shape[1], errors.mean(axis=0))
    # Seasonal terms differ in size, so their shared covariance is fitted to them at one size.
    sizes = np.array([replace(sample, values=row[None]).contrast() for row in coefficients])
    sizes = np.maximum(sizes / sizes.max(), 1e-3)
    sample = replace(sample, values=coefficients / sizes[:, None])
    family = _MeanFamily(sample, anomalies, share)
    prior = family.own.prior()
    prior = Prior(prior.centre, prior.spread | _SPREADS)
    layer = sample.layer(family.estimate(maximise(family, prior, prior.centre).parameters))
    # Akaike's final prediction error: a covariance fitted to few values understates new errors.
    count = max((len(stations) - sample.drift_terms) * len(coefficients), 2 * _EFFECTIVE_PARAMETERS)
    variance_inflation = (count + _EFFECTIVE_PARAMETERS) / (count - _EFFECTIVE_PARAMETERS)
    return replace(layer, values=coefficients, scales=variance_inflation * sizes**2)
