"""The fitted process that all methods share: a trans-Gaussian space-time model with a scale for each time.

::

    g(Z(s, t)) = μ(s, t) + √w(t) · (ε(s, t) + noise(s, t))

``g`` is a transform. The mean ``μ`` is a level and annual harmonics, whose coefficients are spatial fields (as in
Szpiro and others 2010), plus covariates. ``w(t)`` says how rough a time is. A method supplies only the covariance of
the anomalies ``ε``, and the nugget.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.base import Covariance, Sites
from xr_nscov.kriging.ar1 import Autoregression, Series, daily_cycle
from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.kriging.field import LatentField

# A method keeps this many draws, so that 2.5% of them lie beyond the third from each end.
KEPT_DRAWS = 119

# Covariances from this many targets times stations stay in the processor's last cache.
_TILE_ENTRIES = 300_000
# With fewer targets in a tile, NumPy's overhead for each call would outweigh the cache.
_LEAST_TILE = 256
# Predictions mix over this many draws, at a pass for each. More barely move a mean or a variance.
_PREDICTIVE_DRAWS = 24
# A harmonic has a variance of one half over whole years. A combination with less than this hardly varies in the record.
_LEAST_SEASONAL_VARIANCE = 0.02


@dataclass(frozen=True)
class SeasonalBasis:
    """A constant and annual harmonics, recombined to be orthonormal over a record.

    The stations' coefficients then have unrelated errors and can be kriged separately.
    """

    harmonics: int
    centre: Floats
    rotation: Floats

    @classmethod
    def over(cls, phases: Floats, harmonics: int) -> Self:
        """Keep the combinations that vary over the record: one of summers only has few."""
        functions = _harmonics(phases, harmonics)
        centre = functions.mean(axis=0)
        variances, axes = np.linalg.eigh((functions - centre).T @ (functions - centre) / len(phases))
        kept = variances > _LEAST_SEASONAL_VARIANCE
        scaled = axes[:, kept] / np.sqrt(variances[kept])
        # Over whole years the axes are arbitrary; turning them back keeps each harmonic apart.
        return cls(harmonics, centre, scaled @ axes.T if kept.all() else scaled)

    def __call__(self, phases: Floats) -> Floats:
        """Return the (time, function) values at fractions of the year, the constant first."""
        seasonal = (_harmonics(phases, self.harmonics) - self.centre) @ self.rotation
        return np.column_stack([np.ones(len(phases)), seasonal])


def _harmonics(phases: Floats, harmonics: int) -> Floats:
    angles = 2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Draw:
    """One plausible covariance, and each station's nugget under it."""

    covariance: Covariance
    station_noise: Floats


@dataclass(frozen=True)
class Trace:
    """A quantity's (chain, draw, *dims) values. A dimension called ``station`` follows the sample's stations."""

    dims: tuple[str, ...]
    values: Floats


@dataclass(frozen=True)
class Posterior:
    """The chains of a sampler.

    Attributes
    ----------
    draws
        Spread evenly over the chains. Predictions mix over some of them, at a pass for each.
    traces
        Every draw of the parameters, by name.
    statistics
        What the sampler recorded of every draw, under the names that ArviZ knows.
    """

    draws: tuple[Draw, ...]
    traces: dict[str, Trace]
    statistics: dict[str, Trace]

    def with_known_noise(self, known_noise: Floats) -> "Posterior":
        """Add the stations' known measurement error to each draw's nugget."""
        draws = tuple(Draw(each.covariance, each.station_noise + known_noise) for each in self.draws)
        return replace(self, draws=draws)


class Targets(NamedTuple):
    """Places to predict, with the (covariate, time, site) values of covariates that vary in time.

    One more row than the process has slopes holds factors on the anomalies' variance, as under a satellite's clouds.
    """

    sites: Sites
    varying: Floats

    @classmethod
    def joined(cls, parts: Sequence["Targets"]) -> "Targets":
        """Put sets of points end to end."""
        varying = np.concatenate([each.varying for each in parts], axis=-1)
        return cls(Sites.joined([each.sites for each in parts]), varying)

    def take(self, index: slice | Integers) -> "Targets":
        """Return some of the places."""
        return Targets(self.sites[index], self.varying[..., index])

    def known(self) -> Booleans:
        """Tell which places have their coordinates and their fixed covariates."""
        return np.isfinite(self.sites.xy.sum(axis=1) + self.sites.covariates.sum(axis=1))

    def tiles(self, width: int) -> Sequence[slice | Integers]:
        """Cut the places into runs that fit the cache at ``width`` numbers each, skipping any with a NaN."""
        known = self.known()
        size = max(_TILE_ENTRIES // width, _LEAST_TILE)
        runs = [slice(start, start + size) for start in range(0, known.sum(), size)]
        positions = np.flatnonzero(known)
        return runs if known.all() else [positions[run] for run in runs]

    def clusters(self, size: int) -> list[Integers]:
        """Cut the places without a NaN into compact clusters of at most ``size``."""
        known = np.flatnonzero(self.known())
        return [np.sort(known[part]) for part in bisect_to_size(self.sites.xy[known], size) if len(part)]


@dataclass(frozen=True)
class ScalePrior:
    """An inverse gamma prior on ``w(t)``, with this ``mean``. Infinite degrees of freedom hold it there.

    ``variance_inflation`` makes up for residuals being smallest at the stations that the covariance was fitted to.
    """

    degrees_of_freedom: float
    mean: float
    variance_inflation: float = 1.0

    @property
    def typical(self) -> float:
        """The factor that predictions put on the covariance, on average over the times."""
        return self.mean * self.variance_inflation

    def update(self, squared_mahalanobis: Floats, count: Floats) -> Floats:
        """Return the posterior means, given each time's squared Mahalanobis distance and its degrees of freedom."""
        return self.variance_inflation * (
            self.mean + (squared_mahalanobis - count * self.mean) / (self.degrees_of_freedom + count - 2)
        )


@dataclass(frozen=True)
class Process:
    """A fitted model, conditioned on a record.

    Attributes
    ----------
    distribution
        The transform ``g``, and the tails of the errors.
    anomalies
        A row for each time, of departures from the mean ``μ``. Its scales are ``w(t)``.
    mean_fields
        Fields whose rows, in order, multiply the columns of ``seasons(phases)`` to give ``μ``.
        There are none when the mean is estimated afresh at each time, as the anomalies' drift.
    phases
        The fraction of the year gone at each time.
    slopes
        What each covariate that varies in time adds to ``μ``.
    measurement_variance
        The known error of a typical instrument, beyond the nugget.
    autoregression
        Of errors in time. A snapshot has none.
    posterior
        Of the anomalies' covariance, from a Bayesian method. Its draws' noise includes the known errors.
    """

    distribution: PredictiveDistribution
    anomalies: LatentField
    mean_fields: tuple[LatentField, ...]
    seasons: SeasonalBasis
    phases: Floats
    slopes: Floats
    scale_prior: ScalePrior
    measurement_variance: float
    autoregression: Autoregression | None = None
    posterior: Posterior | None = None

    @cached_property
    def series(self) -> tuple[Series, Series]:
        """The correlation between the record's times of the anomalies' field, and that of their noise."""
        if (model := self.autoregression) is None:
            return self.series_of_readings, self.series_of_readings
        return replace(self.series_of_readings, shares=model.field), replace(
            self.series_of_readings, shares=model.noise
        )

    @cached_property
    def series_of_readings(self) -> Series:
        """That of the stations' leave-one-out errors, which hold some of each."""
        if (model := self.autoregression) is None:
            return Series.white(len(self.phases))
        removed = np.linalg.qr(self.seasons(self.phases))[0] if model.centred else np.empty((len(self.phases), 0))
        coefficients = np.array([model.persistence(self.anomalies.stations).mean(), model.slow_coefficient])
        return Series(model.of_readings, coefficients, model.clock, daily_cycle(model.clock, model.day), removed)

    def lag_one(self, sites: Sites) -> Floats:
        """Return the correlation of leave-one-out errors one step apart, less what the mean has taken of it."""
        model = self.autoregression
        assert model is not None
        correlation = model.correlation(model.of_readings, model.persistence(sites), 1)
        return np.maximum(1 - (1 - correlation) / self.series_of_readings.share_left, 0)

    def mean_loadings(self, times: Integers | slice = slice(None)) -> list[tuple[LatentField, Floats]]:
        """Pair each of the mean's fields with the (time, row) seasonal functions that multiply its rows."""
        ends = np.cumsum([len(field.values) for field in self.mean_fields], dtype=int)
        return list(zip(self.mean_fields, np.hsplit(self.seasons(self.phases[times]), ends), strict=False))

    def station_mean(self, phases: Floats, varying: Floats) -> Floats:
        """Return ``μ`` at (time, station), given the times' phases and the covariates that vary in time."""
        mean = self.covariate_effect(varying)
        if self.mean_fields:
            mean += self.seasons(phases) @ np.vstack([field.values for field in self.mean_fields])
        return mean

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return the (time, station) error of predicting each value without its station, and its standard deviation."""
        error, variance = self.anomalies.leave_one_out
        for field, loadings in self.mean_loadings():
            error, variance = error + loadings @ field.leave_one_out[0], variance + loadings**2 @ field.leave_one_out[1]
        return error, np.sqrt(variance)

    def covariate_effect(self, varying: Floats) -> Floats:
        """Return the (time, site) share of ``μ`` that (covariate, time, site) covariates explain."""
        return np.tensordot(self.slopes, varying[: len(self.slopes)], 1)

    def gap_scale(self, varying: Floats) -> Floats | None:
        """Return the (time, site) factors on the anomalies' errors that covariates' gaps bring, if they bring any."""
        return np.sqrt(varying[-1]) if len(varying) > len(self.slopes) else None

    def members(self, most: int = _PREDICTIVE_DRAWS) -> list["Process"]:
        """Return the process under each of some evenly spread draws from the posterior, or else alone."""
        if self.posterior is None:
            return [self]
        draws = self.posterior.draws
        chosen = np.linspace(0, len(draws) - 1, min(most, len(draws))).round().astype(int)
        fields = [
            replace(self.anomalies, covariance=draw.covariance, noise=draw.station_noise)
            for draw in (draws[position] for position in chosen)
        ]
        return [replace(self, anomalies=field, posterior=None) for field in fields]

    def on(self, stations: Sites) -> "Process":
        """Return the process with another description of the same stations."""
        anomalies, *mean_fields = (replace(field, stations=stations) for field in (self.anomalies, *self.mean_fields))
        return replace(self, anomalies=anomalies, mean_fields=tuple(mean_fields))
