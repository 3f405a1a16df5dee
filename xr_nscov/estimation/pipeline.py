"""Fitting the model that all methods share, around the covariance that one of them supplies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import noise_at
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.autocorrelation import fit_persistence
from xr_nscov.estimation.calibration import fit_scales, fit_tails, mean_crps
from xr_nscov.estimation.censoring import impute
from xr_nscov.estimation.conditioning import settle_censored, station_mean
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates, StationArrays
from xr_nscov.estimation.mean import (
    StationMeans,
    choose_seasons,
    fit_mean_fields,
    fit_slopes,
    fit_station_means,
    weigh_simply,
)
from xr_nscov.estimation.reml import maximise
from xr_nscov.kriging.distribution import PredictiveDistribution, Transform
from xr_nscov.kriging.field import Kriger, LatentField, drift_at
from xr_nscov.kriging.process import Process, ScalePrior, SeasonalBasis
from xr_nscov.messages import warn
from xr_nscov.performance import single_threaded

STAGES = ("transform", "covariance", "mean and errors")
# A transform must beat those listed before it by this share of the score.
_TRANSFORM_MARGIN = 0.005
_STATIONS_TO_JUDGE_BY = 320
# A fit that removes less than this share of the stations' differences is as good as all nugget.
_LEAST_SKILL = 0.05

_ROUGH_TOLERANCE = 3e-3
_ROUNDS = 2
# Stochastic EM needs more rounds the more of the data are censored; this many if all were.
_CENSORED_ROUNDS = 16
_SWEEPS_IN_A_ROUND = 8


class Method(Protocol):
    """A way to estimate the anomalies' covariance. Its fields are its options."""

    name: ClassVar[str]

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit replicates of the field, in order of time; ``pilot`` is a rough stationary fit to them."""


class Fit(NamedTuple):
    """A fitted process, with the method's notes and the score of each transform that was tried."""

    process: Process
    notes: dict[str, str]


@dataclass(frozen=True)
class PilotFit:
    """The shared model with a provisional covariance.

    Attributes
    ----------
    seasons
        None where the mean is estimated afresh at each time.
    sample
        The anomalies, censored ones drawn at random.
    scales
        ``w(t)`` under the provisional covariance.
    """

    transform: Transform
    seasons: SeasonalBasis | None
    means: StationMeans
    sample: Replicates
    estimate: CovarianceEstimate
    scales: Floats

    def standardised(self) -> Replicates:
        """Return the anomalies divided by ``√w(t)``: replicates of one field."""
        return _standardise(self.sample, self.scales)


def _standardise(sample: Replicates, scales: Floats) -> Replicates:
    return replace(sample, values=sample.values / np.sqrt(scales / scales.mean())[:, None])


def fit_pilot(
    record: StationArrays,
    transform: Transform,
    station_means: bool,
    fixed: CovarianceEstimate | None,
    rng: np.random.Generator,
) -> PilotFit:
    """Alternate between the mean, the covariance, the scales and the censored values."""
    latent = transform.forward(record.values)
    censored = latent <= transform.floor
    seasons = _seasons(record, latent) if station_means else None
    drift_terms = 1 + record.stations.covariates.shape[1]
    if station_means:
        drift_terms = int(fixed is not None)
    basis, noise = RadialBasis.around(record.stations.xy, 0), record.known_noise(transform)
    parameters: Parameters = {}
    layer: LatentField | None = None

    for _ in range(_ROUNDS + round(_CENSORED_ROUNDS * censored.sum() / np.isfinite(latent).sum())):
        means = _fit_means(record, latent, seasons, None if fixed and station_means else layer)
        sample = Replicates(record.stations, means.anomalies, drift_terms, noise)
        if fixed is None:
            family = AdaptiveFamily(sample if layer is None else _standardise(sample, layer.scales), basis)
            prior = family.prior()
            parameters = maximise(family, prior, parameters or prior.centre, _ROUGH_TOLERANCE).parameters
            estimate = family.estimate(parameters)
            layer = fit_scales(sample.layer(estimate))[0]
        else:
            estimate, layer = fixed, sample.layer(fixed)
        mean, scales = latent - means.anomalies, layer.scales
        draw = impute(layer, np.where(censored, transform.floor - mean, np.nan), _SWEEPS_IN_A_ROUND, rng)[0]
        latent = np.where(censored, mean + draw, latent)
    return PilotFit(transform, seasons, means, replace(sample, values=draw), estimate, scales)


def _seasons(record: StationArrays, latent: Floats) -> SeasonalBasis:
    return choose_seasons(latent, record.phases) if record.spans_a_year else SeasonalBasis.over(record.phases, 0)


def _fit_means(
    record: StationArrays, latent: Floats, seasons: SeasonalBasis | None, layer: LatentField | None
) -> StationMeans:
    """Weigh the data by the layer's covariance if there is one yet."""
    weigh = weigh_simply(latent) if layer is None else Kriger(layer).weigh
    if seasons is None:
        return fit_slopes(latent, record.varying, weigh)
    drift = drift_at(record.stations, 1 + record.stations.covariates.shape[1])
    return fit_station_means(latent, seasons(record.phases), record.varying, drift, weigh)


@single_threaded()
def fit_process(
    record: StationArrays,
    method: Method | CovarianceEstimate,
    transforms: list[Transform],
    station_means: bool,
    seed: int,
    advance: Callable[[], object] = lambda: None,
) -> Fit:
    """Choose among the transforms with a stationary covariance, then fit the method's on that scale.

    An `CovarianceEstimate` in place of a method fixes the covariance. ``advance`` is called after each of the `STAGES`.
    """
    fixed = method if isinstance(method, CovarianceEstimate) else None
    draft, scores = _best_draft(record, transforms, partial(fit_pilot, station_means=station_means, fixed=fixed), seed)
    advance()
    rng = np.random.default_rng([seed, 1])
    estimate = (
        method if isinstance(method, CovarianceEstimate) else method.estimate(draft.standardised(), draft.estimate, rng)
    )
    advance()
    process = _assemble(record, draft, estimate, rescale=fixed is None)
    if fixed is None:
        _warn_if_flat(process, record)
    if len(record.values) > 1:
        uncensored = _without_censored(process.anomalies, record, draft.transform)
        process = replace(process, autoregression=fit_persistence(uncensored, record.clock, station_means))
    if (posterior := estimate.posterior) is not None:
        draws = [replace(each, station_noise=each.station_noise + draft.sample.known_noise) for each in posterior.draws]
        process = replace(process, posterior=replace(posterior, draws=tuple(draws)))
    process = settle_censored(process, record, rng)
    advance()
    chosen = draft.transform.name
    others = [f"{score / scores[chosen] - 1:+.1%} for {name}" for name, score in scores.items() if name != chosen]
    return Fit(process, estimate.notes | ({"transform": f"leave-one-out CRPS {'; '.join(others)}"} if others else {}))


def _best_draft(
    record: StationArrays, transforms: list[Transform], make: Callable[..., PilotFit], seed: int
) -> tuple[PilotFit, dict[str, float]]:
    """Compare leave-one-out scores on the data's own scale."""
    # A fresh stream for each draft makes a chosen transform give the same fit as the same one asked for.
    stream = partial(np.random.default_rng, seed)
    if len(transforms) == 1:
        return make(record, transforms[0], rng=stream()), {}
    count, judged = len(record.stations), record
    if count > _STATIONS_TO_JUDGE_BY:
        judged = record.of_stations(np.sort(stream().choice(count, _STATIONS_TO_JUDGE_BY, replace=False)))

    drafts, scores = [make(judged, transform, rng=stream()) for transform in transforms], {}
    best = drafts[0]
    for draft in drafts:
        process = settle_censored(_assemble(judged, draft, draft.estimate), judged, stream())
        error, deviation = _leave_one_out(process)
        mean = station_mean(process, judged) + process.anomalies.values - error
        scores[draft.transform.name] = mean_crps(process.distribution, mean, deviation, judged.values)
        if scores[draft.transform.name] < (1 - _TRANSFORM_MARGIN) * scores[best.transform.name]:
            best = draft
    return best if judged is record else make(record, best.transform, rng=stream()), scores


def _without_censored(anomalies: LatentField, record: StationArrays, transform: Transform) -> LatentField:
    """Leave out censored values, which were drawn at each time apart and would hide the dependence between times."""
    censored = transform.forward(record.values) <= transform.floor
    return replace(anomalies, values=np.where(censored, np.nan, anomalies.values)) if censored.any() else anomalies


def _assemble(record: StationArrays, draft: PilotFit, estimate: CovarianceEstimate, rescale: bool = True) -> Process:
    """Fit what depends on the covariance: the mean fields and, with ``rescale``, the scales and tails."""
    anomalies, scale_prior = draft.sample.layer(estimate), ScalePrior(np.inf, 1.0)
    if rescale:
        anomalies, scale_prior = fit_scales(anomalies, estimate.variance_inflation)
    mean_fields: tuple[LatentField, ...] = ()
    if draft.seasons is not None:
        mean_fields = fit_mean_fields(anomalies, estimate, draft.means.coefficients, draft.seasons(record.phases))
    process = Process(
        distribution=PredictiveDistribution(draft.transform),
        anomalies=anomalies,
        mean_fields=mean_fields,
        seasons=draft.seasons or SeasonalBasis.over(record.phases, 0),
        phases=record.phases,
        slopes=draft.means.slopes,
        scale_prior=scale_prior,
        measurement_variance=float(np.median(draft.sample.known_noise)),
    )
    if not rescale:
        return process
    # Tails are judged as at a new place, where it is not known whether the instrument is a noisy one.
    error, deviation = _leave_one_out(process)
    unknown = noise_at(estimate.covariance, record.stations) - estimate.station_noise
    variance = np.maximum(deviation**2 + anomalies.scales[:, None] * unknown, 0.01 * deviation**2)
    return replace(process, distribution=PredictiveDistribution(draft.transform, fit_tails(error / np.sqrt(variance))))


def _leave_one_out(process: Process) -> tuple[Floats, Floats]:
    """Return the error, and its standard deviation, of predicting each value without its station."""
    error, variance = process.anomalies.left_out
    if process.mean_fields:
        design = process.seasons(process.phases)
        errors, variances = map(np.vstack, zip(*(layer.left_out for layer in process.mean_fields), strict=True))
        error, variance = error + design @ errors, variance + design**2 @ variances
    return error, np.sqrt(variance)


def _warn_if_flat(process: Process, record: StationArrays) -> None:
    """Warn if kriging predicts a station no better than the plain mean of the others does."""
    error = _leave_one_out(process)[0]
    latent = np.where(np.isfinite(error), station_mean(process, record) + process.anomalies.values, np.nan)
    count = np.isfinite(latent).sum(axis=1)
    latent, error, count = latent[count > 1], error[count > 1], count[count > 1, None]
    plain_error = (latent - np.nanmean(latent, axis=1, keepdims=True)) * count / (count - 1)
    if np.nansum(error**2) > (1 - _LEAST_SKILL) * np.nansum(plain_error**2):
        warn(
            "The fit is nearly all nugget: the stations tell little about their neighbours, so maps will be "
            "almost flat. Check the coordinates, or add covariates that explain the stations' differences."
        )
