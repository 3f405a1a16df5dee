"""A first fit on one Gaussian scale: the stations' means, a stationary covariance and ``w(t)``."""

from dataclasses import dataclass, replace

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import Basis
from xr_nscov.estimation.adaptive_family import WarpedFamily
from xr_nscov.estimation.censoring import impute
from xr_nscov.estimation.harmonics import choose_seasons
from xr_nscov.estimation.inputs import Estimate, Parameters, Sample
from xr_nscov.estimation.mean import StationMeans, fit_slopes, fit_station_means, weigh_simply
from xr_nscov.estimation.record import Record
from xr_nscov.estimation.reml import maximise
from xr_nscov.estimation.scales import fit_scales
from xr_nscov.kriging.distribution import Transform
from xr_nscov.kriging.field import Kriger, Layer, drift_at
from xr_nscov.kriging.seasons import Seasons

_ROUGH_TOLERANCE = 3e-3
_ROUNDS = 2
# Stochastic EM needs more rounds the more of the data are censored; this many if all were.
_CENSORED_ROUNDS = 16
_SWEEPS_IN_A_ROUND = 8


@dataclass(frozen=True)
class Draft:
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
    seasons: Seasons | None
    means: StationMeans
    sample: Sample
    estimate: Estimate
    scales: Floats

    def standardised(self) -> Sample:
        """Return the anomalies divided by ``√w(t)``: replicates of one field."""
        return _standardise(self.sample, self.scales)


def _standardise(sample: Sample, scales: Floats) -> Sample:
    return replace(sample, values=sample.values / np.sqrt(scales / scales.mean())[:, None])


def make_draft(
    record: Record, transform: Transform, station_means: bool, fixed: Estimate | None, rng: np.random.Generator
) -> Draft:
    """Alternate between the mean, the covariance, the scales and the censored values."""
    latent = transform.forward(record.values)
    censored = latent <= transform.floor
    seasons = _seasons(record, latent) if station_means else None
    drift_terms = 1 + record.stations.covariates.shape[1]
    if station_means:
        drift_terms = int(fixed is not None)
    basis, noise = Basis.around(record.stations.xy, 0), record.known_noise(transform)
    parameters: Parameters = {}
    layer: Layer | None = None

    for _ in range(_ROUNDS + round(_CENSORED_ROUNDS * censored.sum() / np.isfinite(latent).sum())):
        means = _fit_means(record, latent, seasons, None if fixed and station_means else layer)
        sample = Sample(record.stations, means.anomalies, drift_terms, noise)
        if fixed is None:
            family = WarpedFamily(sample if layer is None else _standardise(sample, layer.scales), basis)
            prior = family.prior()
            parameters = maximise(family, prior, parameters or prior.centre, _ROUGH_TOLERANCE).parameters
            estimate = family.estimate(parameters)
            layer = fit_scales(sample.layer(estimate))[0]
        else:
            estimate, layer = fixed, sample.layer(fixed)
        mean, scales = latent - means.anomalies, layer.scales
        draw = impute(layer, np.where(censored, transform.floor - mean, np.nan), _SWEEPS_IN_A_ROUND, rng)[0]
        latent = np.where(censored, mean + draw, latent)
    return Draft(transform, seasons, means, replace(sample, values=draw), estimate, scales)


def _seasons(record: Record, latent: Floats) -> Seasons:
    return choose_seasons(latent, record.phases) if record.spans_a_year else Seasons.over(record.phases, 0)


def _fit_means(record: Record, latent: Floats, seasons: Seasons | None, layer: Layer | None) -> StationMeans:
    """Weigh the data by the layer's covariance if there is one yet."""
    weigh = weigh_simply(latent) if layer is None else Kriger(layer).weigh
    if seasons is None:
        return fit_slopes(latent, record.varying, weigh)
    drift = drift_at(record.stations, 1 + record.stations.covariates.shape[1])
    return fit_station_means(latent, seasons(record.phases), record.varying, drift, weigh)
