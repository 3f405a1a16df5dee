"""The mean: each station's level and seasons by generalised least squares, and the fields that carry them between.

::

    μ(s, t) = Σₖ βₖ(s) bₖ(t) + Σⱼ γⱼ xⱼ(s, t)

``bₖ`` are a constant and annual harmonics, and ``xⱼ`` the covariates that vary in time. The coefficients of all the
stations are solved for together, by conjugate gradients, so that anomalies which they share do not enter their means.
Each ``βₖ`` is then kriged with the fixed covariates as external drift, under a covariance fitted by REML. This is the
two-stage form of the model of Szpiro and others (2010).
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import UnevenSum, block_covariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily, StartingTerm
from xr_nscov.estimation.autocorrelation import batch_means_ratio, long_run_variance
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates, StationArrays, evenly_spread
from xr_nscov.estimation.reml import ChainRule, Prior, maximise
from xr_nscov.estimation.selection import final_prediction_error
from xr_nscov.estimation.splines import choose_splines, fit_splines
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import SeasonalBasis
from xr_nscov.kriging.spline_basis import SplineBasis

# Multiplies (time, station) values by the precision of the stations present at each time.
ApplyPrecision: TypeAlias = Callable[[Floats], Floats]

# Three harmonics follow a four-month season. Finer detail is left to the anomalies.
_MOST_HARMONICS = 3
# A harmonic must explain this many times the variance that autocorrelated noise would: an F ratio.
_SIGNIFICANCE = 3.0
# Before a covariance is fitted, a station's own variance is taken as this share of the one that all stations share.
_OWN_VARIANCE_SHARE = 0.3

# A mean field is a broad trend and a rough remainder.
_TERMS = (StartingTerm(smoothness=1.5, range=1.0, share=0.7), StartingTerm(smoothness=0.5, range=0.25, share=0.5))
# One replicate says little. With the anomalies' wide priors, chance would often remove a term or halve its range.
_SPREADS = {
    "anisotropy": 0.15,
    "term_anisotropy": 0.0,
    "levels": 0.6,
    "log_range": 0.5,
    "log_covariate_stretch": 1.0,
    "log_likeness": 0.5,
}
# The part that is like the anomalies starts with this share of the contrast, as much as the broad trend,
_LIKENESS_SHARE = 0.7
# or half of that among so many stations. A covariance from fewer is too much their own to hold between them.
_STATIONS_FOR_LIKENESS = 60
# This share of a mean's nugget follows the station's own: a site whose weather is its own has its own climate too.
_NUGGET_LIKENESS = 0.5
# The anomalies' contrast is measured at so many stations, which is enough for a prior.
_STATIONS_FOR_CONTRAST = 200
# About how many of the covariance's parameters the coefficients determine: a sill, a range and a nugget.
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


def fit_means(
    record: StationArrays, latent: Floats, seasons: SeasonalBasis | None, anomalies: LatentField | None
) -> StationMeans:
    """Fit the mean of transformed readings, weighing them by the anomalies' covariance if there is one yet.

    Without ``seasons``, the stations get no means of their own.
    """
    if record.slopes is not None:
        left, bare = latent - np.tensordot(record.slopes, record.varying, 1), record.varying[:0]
        means = fit_means(replace(record, varying=bare, slopes=None), left, seasons, anomalies)
        return means._replace(slopes=record.slopes)
    if isinstance(seasons, SplineBasis):
        return _fit_with_splines(record, latent, seasons, anomalies)
    apply_precision = exchangeable_precision(latent) if anomalies is None else anomalies.solver().apply_precision
    if seasons is None:
        return _fit_slopes(latent, record.varying, apply_precision)
    drift = record.stations.drift(1 + record.stations.covariates.shape[1])
    return fit_station_means(latent, seasons(record.phases), record.varying, drift, apply_precision)


def _fit_with_splines(
    record: StationArrays, latent: Floats, basis: SplineBasis, anomalies: LatentField | None
) -> StationMeans:
    """Fit the network's own spline, then the stations' levels and seasons, then their departures from that spline."""
    functions = basis(record.phases)[:, 1 + basis.rotation.shape[1] :]
    # The network's trend would otherwise enter the level of a station that saw only a part of it.
    rough = fit_means(record, latent, basis.seasons, None).anomalies
    shared = fit_splines(rough, functions, None).mean(axis=1, keepdims=True)
    plain = fit_means(record, latent - functions @ shared, basis.seasons, anomalies)
    own = fit_splines(plain.anomalies, functions, anomalies)
    return StationMeans(np.vstack([plain.coefficients, shared + own]), plain.slopes, plain.anomalies - functions @ own)


def exchangeable_precision(values: Floats) -> ApplyPrecision:
    """Return a stand-in for the covariance before one is fitted: a large anomaly that all stations share, and noise."""
    observed = np.isfinite(values)

    def own_part(values: Floats) -> Floats:
        present = np.where(observed, values, 0)
        return observed * (present - (present.sum(axis=1) / (observed.sum(axis=1) + _OWN_VARIANCE_SHARE))[:, None])

    noise = np.mean(own_part(values - np.nanmean(values, axis=0))[observed] ** 2) or 1.0
    return lambda values: own_part(values) / noise


def _fit_slopes(values: Floats, varying: Floats, apply_precision: ApplyPrecision) -> StationMeans:
    """Fit only the covariates that vary in time, for a mean that is otherwise estimated at each time."""
    varying = np.nan_to_num(varying)
    weighted = np.reshape([apply_precision(covariate) for covariate in varying], varying.shape)
    normal = np.einsum("its,jts->ij", weighted, varying)
    slopes = np.linalg.pinv(normal) @ np.tensordot(weighted, np.nan_to_num(values), 2)
    return StationMeans(np.empty((0, values.shape[1])), slopes, values - np.tensordot(slopes, varying, 1))


def fit_station_means(
    values: Floats, design: Floats, varying: Floats, drift: Floats, apply_precision: ApplyPrecision
) -> StationMeans:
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
    between, between_target = _between_stations(np.nanmean(values, axis=0), usual.T, drift)
    inverses, sizes = least_squares_covariances(observed, design), np.sum(varying**2, axis=(1, 2))

    def split(vector: Floats) -> tuple[Floats, Floats]:
        return vector[:count].reshape(design.shape[1], -1), vector[count:]

    def mean(coefficients: Floats, slopes: Floats) -> Floats:
        return design @ coefficients + np.tensordot(slopes, varying, 1)

    def transposed(weighted: Floats) -> Floats:
        return np.r_[(design.T @ weighted).ravel(), np.tensordot(varying, weighted, 2)]

    def normal_equations(vector: Floats) -> Floats:
        coefficients, slopes = split(vector)
        shrinkage = ridge * (coefficients - coefficients.mean(axis=1, keepdims=True))
        return transposed(apply_precision(mean(coefficients, slopes))) + np.r_[shrinkage.ravel(), between @ slopes]

    def block_jacobi(vector: Floats) -> Floats:
        coefficients, slopes = split(vector)
        return np.r_[np.einsum("sij,js->is", inverses, coefficients).ravel(), slopes / (sizes + 1)]

    start = block_jacobi(transposed(np.nan_to_num(values)))
    start[count:] = 0
    ridge = _weak_ridge(split(start)[0], float(np.nanvar(values)))
    target = transposed(apply_precision(values)) + np.r_[np.zeros(count), between_target] - normal_equations(start)
    equations, preconditioner = (
        LinearOperator((len(start),) * 2, each, dtype=float) for each in (normal_equations, block_jacobi)
    )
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
    degrees_of_freedom = len(levels) - drift.shape[1] - usual.shape[1]
    weight = max(degrees_of_freedom, 0) / (residual @ residual + 1e-12 * levels @ levels + 1e-300)
    return weight * usual.T @ usual, weight * usual.T @ levels


def _weak_ridge(coefficients: Floats, variance: float) -> Floats:
    """Return the precision of a prior three times as wide as the stations' seasonal terms differ."""
    ridge = 1 / (9 * coefficients.var(axis=1, keepdims=True) + 1e-6 * variance)
    ridge[0] = 0
    return ridge


def least_squares_covariances(observed: Booleans, design: Floats) -> Floats:
    """Return each station's (function, function) least squares covariance, for unit noise."""
    grams = np.einsum("ts,ti,tj->sij", observed, design, design, optimize=True)
    return np.linalg.inv(grams + np.diag(np.r_[0, np.ones(design.shape[1] - 1)]))


def seasonal_basis(record: StationArrays, values: Floats) -> SeasonalBasis:
    """Return the harmonics that some values need, of which a record shorter than a year has none, and any splines."""
    if record.seasons is not None:
        return record.seasons
    seasons = choose_seasons(values, record.phases) if record.spans_a_year else SeasonalBasis.over(record.phases, 0)
    return choose_splines(values, record.phases, seasons) if record.splines else seasons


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
        return values - design @ np.einsum("sij,js->is", least_squares_covariances(observed, design), moments)

    remaining = residuals(after)
    explained = np.nansum(residuals(before) ** 2 - remaining**2)
    terms = values.shape[1] * (after.shape[1] - before.shape[1])
    return bool(explained > _SIGNIFICANCE * terms * long_run_variance(remaining))


@dataclass(frozen=True)
class _MeanFamily:
    """A stationary covariance, plus a multiple of the anomalies'.

    A mean over a finite record keeps a known ``share`` of the anomalies and of their noise. Beyond that, the coasts and
    ridges that part the weather also part the climate, so a fitted multiple of the anomalies' field is added: the
    likeness. It lends the one replicate of a mean the nonstationarity that many times have shown.
    """

    sample: Replicates
    anomalies: CovarianceEstimate
    share: float
    _known: dict[bytes, Floats] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @cached_property
    def own(self) -> AdaptiveFamily:
        return AdaptiveFamily.of(self.sample, terms=_TERMS)

    def prior(self) -> Prior:
        own, count, noise = self.own.prior(), len(self.sample.stations), self.anomalies.station_noise
        some = evenly_spread(count, _STATIONS_FOR_CONTRAST)
        field = self._of_anomalies(some)
        semivariance = field.diagonal().mean() - field.mean() + noise[some].mean()
        share = _LIKENESS_SHARE * count**2 / (count**2 + _STATIONS_FOR_LIKENESS**2)
        relative_noise = noise / noise.mean() if noise.any() else np.ones(count)
        centre = {
            "log_likeness": np.log([share * self.sample.contrast() / np.sqrt(semivariance)]),
            "station_noise": np.log1p(_NUGGET_LIKENESS * (relative_noise - 1)) / 2,
        }
        return Prior(own.centre | centre, own.spread | _SPREADS)

    def _of_anomalies(self, stations: Integers) -> Floats:
        if (key := stations.tobytes()) not in self._known:
            sites = self.sample.stations[stations]
            self._known[key] = block_covariance(self.anomalies.covariance, sites, sites)
        return self._known[key]

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        (matrix, own_chain_rule), field = self.own.matrix(parameters, stations), self._of_anomalies(stations)
        likeness = np.exp(2 * parameters["log_likeness"])
        matrix += (self.share + likeness) * field
        matrix[np.diag_indices_from(matrix)] += self.share * self.anomalies.station_noise[stations]

        def chain_rule(gradient: Floats) -> Parameters:
            return own_chain_rule(gradient) | {"log_likeness": 2 * likeness * np.vdot(gradient, field)}

        return matrix, chain_rule

    def estimate(self, parameters: Parameters) -> CovarianceEstimate:
        own, likeness = self.own.estimate(parameters), np.exp(2 * parameters["log_likeness"].item())
        weights, noise_weights = np.array([1, self.share + likeness]), np.array([1, self.share])
        covariance = UnevenSum((own.covariance, self.anomalies.covariance), weights, noise_weights)
        return CovarianceEstimate(covariance, own.station_noise + self.share * self.anomalies.station_noise)


def fit_mean_fields(
    anomalies: LatentField, estimate: CovarianceEstimate, coefficients: Floats, seasons: SeasonalBasis, phases: Floats
) -> tuple[LatentField, ...]:
    """Return a field for the level and, if there are seasonal terms, one that they all share.

    ``coefficients`` is (function, station). Any splines share a third field.
    """
    design, known_noise = seasons(phases), anomalies.noise - estimate.station_noise
    seasonal = 1 + seasons.rotation.shape[1]
    errors = _estimation_errors(anomalies, known_noise, design[:, :seasonal], design[:, seasonal:])
    long_run_ratio = long_run_variance(anomalies.values) / (np.nanmean(anomalies.values**2) + 1e-300)
    # Slow drifts, which a lag-one correlation misses, stay in the level but hardly touch the seasons.
    error, variance = anomalies.leave_one_out
    ratios = max(long_run_ratio, batch_means_ratio(error / np.sqrt(variance))), long_run_ratio
    shares = [float(ratio * anomalies.scales.mean() / len(design)) for ratio in ratios]
    groups = [rows for rows in np.split(np.arange(len(coefficients)), [1, seasonal]) if len(rows)]
    return tuple(
        _fit_field(anomalies, coefficients[rows], errors[rows], estimate, share)
        for rows, share in zip(groups, [*shares, shares[1]], strict=False)
    )


def _estimation_errors(anomalies: LatentField, known_noise: Floats, design: Floats, splines: Floats) -> Floats:
    """Return the (function, station) variance that gaps and known measurement errors add to the coefficients."""
    observed = np.isfinite(anomalies.values)

    def variances(present: Booleans) -> Floats:
        seasonal = least_squares_covariances(present, design).diagonal(axis1=1, axis2=2).T
        # The splines are fitted after the level and the seasons, and cannot blur them.
        return np.vstack([seasonal, 1 / (1 + splines.T**2 @ present)])

    own, complete = variances(observed), variances(np.ones((len(design), 1), dtype=bool))
    # Only the part of an anomaly that the other stations cannot predict is lost in a gap.
    error, variance = anomalies.leave_one_out
    unpredictable = np.nansum(variance, axis=0) / observed.sum(axis=0) * long_run_variance(error / np.sqrt(variance))
    return unpredictable * np.maximum(own - complete, 0) + known_noise * complete


def _fit_field(
    anomalies: LatentField, coefficients: Floats, errors: Floats, estimate: CovarianceEstimate, share: float
) -> LatentField:
    stations, known_noise = anomalies.stations, errors.mean(axis=0)
    sample = Replicates(stations, coefficients, 1 + stations.covariates.shape[1], known_noise, anomalies.solver_name)
    # Seasonal terms differ in size, so their shared covariance is fitted to them at one size.
    sizes = np.array([replace(sample, values=row[None]).contrast() for row in coefficients])
    sizes = np.maximum(sizes / sizes.max(), 1e-3)
    sample = replace(sample, values=coefficients / sizes[:, None])
    family = _MeanFamily(sample, estimate, share)
    prior = family.prior()
    field = sample.field(family.estimate(maximise(family, prior, prior.centre).parameters))
    # Akaike's final prediction error: a covariance fitted to few values understates new errors.
    count = (len(stations) - sample.drift_terms) * len(coefficients)
    variance_inflation = final_prediction_error(count, _EFFECTIVE_PARAMETERS)
    return replace(field, values=coefficients, scales=variance_inflation * sizes**2)
