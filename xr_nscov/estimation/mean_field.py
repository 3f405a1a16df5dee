"""The covariance of the mean's coefficients, which carries them from the stations to other places."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import Basis
from xr_nscov.covariance.base import Sites, WeightedSum, averaged
from xr_nscov.estimation.adaptive_family import WarpedFamily
from xr_nscov.estimation.inputs import Estimate, Parameters, Sample
from xr_nscov.estimation.likelihood import Pullback
from xr_nscov.estimation.mean import long_run_variance, station_inverses
from xr_nscov.estimation.reml import Prior, maximise
from xr_nscov.kriging.field import Layer

# A broad trend and a rough remainder, in the form of `WarpedFamily.terms`.
_TERMS = ((1.5, 2.0, 0.7), (0.5, 0.5, 0.7))
# One replicate says little, so its priors are tighter than the anomalies'.
_SPREADS = {"anisotropy": 0.15, "term_anisotropy": 0.0, "levels": 1.0, "log_range": 1.0}
# About how many of the covariance's parameters the coefficients determine.
_EFFECTIVE_PARAMETERS = 3


@dataclass(frozen=True)
class _MeanFamily:
    """A stationary covariance, plus the ``share`` of the anomalies' that a mean over a finite record keeps."""

    sample: Sample
    anomalies: Estimate
    share: float

    @cached_property
    def own(self) -> WarpedFamily:
        return WarpedFamily(self.sample, Basis.around(self.sample.stations.xy, 0), _TERMS)

    @cached_property
    def _kept(self) -> Floats:
        covariance, stations = self.anomalies.covariance, self.sample.stations
        return self.share * (averaged(covariance, stations, stations) + np.diag(self.anomalies.station_noise))

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, Pullback]:
        matrix, pullback = self.own.matrix(parameters, stations)
        return matrix + self._kept[np.ix_(stations, stations)], pullback

    def estimate(self, parameters: Parameters) -> Estimate:
        own = self.own.estimate(parameters)
        covariance = WeightedSum((own.covariance, self.anomalies.covariance), np.array([1, self.share]))
        return Estimate(covariance, own.station_noise + self.share * self.anomalies.station_noise)


def fit_mean_fields(anomalies: Layer, estimate: Estimate, coefficients: Floats, design: Floats) -> tuple[Layer, ...]:
    """Return a layer for the level and, if there are seasonal terms, one that they all share.

    ``coefficients`` is (function, station) and ``design`` (time, function).
    """
    errors = _estimation_errors(anomalies, anomalies.noise - estimate.station_noise, design)
    persistence = long_run_variance(anomalies.values) / (np.nanmean(anomalies.values**2) + 1e-300)
    share = float(persistence * anomalies.scales.mean() / len(design))
    groups = [rows for rows in np.split(np.arange(len(coefficients)), [1]) if len(rows)]
    return tuple(_fit_layer(anomalies.stations, coefficients[rows], errors[rows], estimate, share) for rows in groups)


def _estimation_errors(anomalies: Layer, known_noise: Floats, design: Floats) -> Floats:
    """Return the (function, station) variance that gaps and known measurement errors add to the coefficients."""
    observed = np.isfinite(anomalies.values)
    own = station_inverses(observed, design).diagonal(axis1=1, axis2=2).T
    complete = station_inverses(np.ones((len(design), 1), dtype=bool), design)[0].diagonal()[:, None]
    # Only the part of an anomaly that the other stations cannot predict is lost in a gap.
    error, variance = anomalies.left_out
    unpredictable = np.nansum(variance, axis=0) / observed.sum(axis=0) * long_run_variance(error / np.sqrt(variance))
    return unpredictable * np.maximum(own - complete, 0) + known_noise * complete


def _fit_layer(stations: Sites, coefficients: Floats, errors: Floats, anomalies: Estimate, share: float) -> Layer:
    sample = Sample(stations, coefficients, 1 + stations.covariates.shape[1], errors.mean(axis=0))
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
    optimism = (count + _EFFECTIVE_PARAMETERS) / (count - _EFFECTIVE_PARAMETERS)
    return replace(layer, values=coefficients, scales=optimism * sizes**2)
