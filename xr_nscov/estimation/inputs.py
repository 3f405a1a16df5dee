"""What a fit is given, what it hands to a method, and what the method gives back."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeAlias

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Covariance, Sites
from xr_nscov.kriging.distribution import Transform, latent_step
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import Posterior, SeasonalBasis, Targets
from xr_nscov.solvers.missing import Censoring

Parameters: TypeAlias = dict[str, Floats]

# A nugget of this share of the variance keeps every fitted matrix invertible.
LEAST_NUGGET = 1e-10


def evenly_spread(count: int, most: int) -> Integers:
    """Return at most so many of ``count`` positions, from the first to the last, to stand for a long record.

    >>> evenly_spread(10, 4).tolist(), evenly_spread(3, 4).tolist()
    ([0, 3, 6, 9], [0, 1, 2])
    """
    return np.unique(np.linspace(0, count - 1, most).astype(int))


@dataclass(frozen=True)
class StationArrays:
    """A network's record, as plain arrays.

    Attributes
    ----------
    values
        (time, station) on the data's scale, NaN in gaps. A non-detect is at its detection limit.
    varying
        (covariate, time, station) standardised covariates that vary in time.
    phases
        The fraction of the year gone at each time.
    clock, day
        Each time, and the length of a day if the times are dates, in steps of the usual length.
    spans_a_year
        Whether the times are dates that could show an annual cycle.
    measurement_error
        Each station's known standard deviation, on the data's scale.
    detection_limit
        (time, station), NaN where there is none.
    solver_name
        ``"dense"`` or ``"vecchia"``: which is to fit and krige the record.
    splines
        Whether the stations' means have B-splines in time. The ``phases`` then count the years too.
    seasons
        The functions of time in the stations' means, if they must be another network's.
    slopes
        Of ``varying``, if they are known and not to be fitted.
    """

    stations: Sites
    values: Floats
    varying: Floats
    phases: Floats
    clock: Floats
    spans_a_year: bool
    measurement_error: Floats
    detection_limit: Floats | None = None
    solver_name: str = "dense"
    day: float = 0.0
    splines: bool = False
    seasons: SeasonalBasis | None = None
    slopes: Floats | None = None

    @property
    def targets(self) -> Targets:
        """The stations as places to predict."""
        return Targets(self.stations, self.varying)

    def of_stations(self, chosen: Integers) -> "StationArrays":
        """Return the record of some stations."""
        values, varying, errors = (each[..., chosen] for each in (self.values, self.varying, self.measurement_error))
        limits = None if self.detection_limit is None else self.detection_limit[:, chosen]
        return replace(
            self,
            stations=self.stations[chosen],
            values=values,
            varying=varying,
            measurement_error=errors,
            detection_limit=limits,
        )

    def censored(self, transform: Transform) -> Booleans:
        """Tell which readings say only that the Gaussian value was on one side of a bound."""
        return self.censoring(transform).cells

    def censoring(self, transform: Transform) -> Censoring:
        """Return the Gaussian bounds of the readings that are at a limit of the quantity, or of detection."""
        latent = transform.forward(self.values)
        below = (latent <= transform.floor) | (self.values <= transform.lower)
        if self.detection_limit is not None:
            below |= self.values <= self.detection_limit
        above = (self.values >= transform.upper) & ~below
        return Censoring(np.where(below | above, latent, np.nan), above)

    def scoring_limits(self) -> Floats:
        """Return the (time, station) level below which a score must not tell values apart, or minus infinity.

        Files give a limit for non-detects alone, but a score is proper only if its limit does not depend on the
        outcome. So the other readings take their station's lowest limit, or else the network's, where that hides none
        of the station's readings.
        """
        if self.detection_limit is None or np.isnan(self.detection_limit).all():
            return np.broadcast_to(-np.inf, self.values.shape)
        lowest = np.fmin.reduce(self.detection_limit)
        usual = np.fmin(np.nan_to_num(lowest, nan=np.nanmin(lowest)), np.fmin.reduce(self.values))
        return np.where(np.isnan(self.detection_limit), usual, self.detection_limit)

    def known_noise(self, transform: Transform) -> Floats:
        """Return the variance of each station's known error on the Gaussian scale, at its mean reading."""
        if not self.measurement_error.any():
            return self.measurement_error
        return latent_step(transform, np.nanmean(self.values, axis=0), self.measurement_error) ** 2


@dataclass(frozen=True)
class CovarianceEstimate:
    """A fitted covariance.

    Attributes
    ----------
    station_noise
        Each station's nugget, without its known measurement error.
    parameters
        Those of the `AdaptiveFamily` that it came from, if it did, for another fit to start from.
    variance_inflation
        How much larger squared errors are at new stations than at those that it was fitted to.
    posterior
        Of a Bayesian method, whose ``covariance`` is then that of a central draw.
    notes
        What was chosen, by topic, for the model's summary.
    """

    covariance: Covariance
    station_noise: Floats
    parameters: Parameters = dataclasses.field(default_factory=dict)
    variance_inflation: float = 1.0
    posterior: Posterior | None = None
    notes: dict[str, str] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Replicates:
    """Replicates of one field at the stations.

    Attributes
    ----------
    values
        (replicate, station), NaN in gaps.
    drift_terms
        How many of a constant and the covariates are unknown in each replicate. With none, the
        values have mean zero.
    known_noise
        Variance that each station adds to whatever nugget is fitted.
    solver_name
        ``"dense"`` or ``"vecchia"``.
    """

    stations: Sites
    values: Floats
    drift_terms: int
    known_noise: Floats
    solver_name: str = "dense"

    @property
    def drift(self) -> Floats:
        """The (station, term) drift."""
        return self.stations.drift(self.drift_terms)

    def drift_at(self, stations: Integers) -> Floats:
        """Return the drift of some stations, without forming that of all."""
        return self.stations[stations].drift(self.drift_terms)

    def of_stations(self, chosen: Integers) -> "Replicates":
        """Return the replicates at some stations."""
        values, known_noise = self.values[:, chosen], self.known_noise[chosen]
        return replace(self, stations=self.stations[chosen], values=values, known_noise=known_noise)

    def field(self, estimate: CovarianceEstimate) -> LatentField:
        """Return the replicates ready for kriging, each with a scale of one."""
        noise = estimate.station_noise + self.known_noise
        scales = np.ones(len(self.values))
        field = LatentField(estimate.covariance, self.stations, noise, self.values, scales, self.drift_terms)
        return replace(field, solver_name=self.solver_name)

    def divided_by(self, scales: Floats) -> "Replicates":
        """Bring rows with these variances to one common variance, their mean."""
        return replace(self, values=self.values / np.sqrt(scales / scales.mean())[:, None])

    def contrast(self) -> float:
        """Return the typical size of what a constant and the drift leave unexplained in a replicate."""
        drift = self.stations.drift(max(self.drift_terms, 1))
        observed = np.isfinite(self.values)
        values = np.where(observed, self.values, 0)
        grams = np.einsum("rs,si,sj->rij", observed, drift, drift, optimize=True)
        fitted = np.einsum("rij,rj->ri", np.linalg.pinv(grams), values @ drift) @ drift.T
        size = np.sqrt(np.mean((values - fitted)[observed] ** 2))
        return float(max(size, 1e-9 * np.abs(values).max(), 1e-100))


class Method(Protocol):
    """A way to estimate the anomalies' covariance. Its fields are its options.

    One that sets ``standardises = False`` gets the anomalies as they are, not divided by ``√w(t)``.
    """

    name: ClassVar[str]

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit replicates of the field, in order of time; ``pilot`` is a rough stationary fit to them."""
