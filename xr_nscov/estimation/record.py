"""A network's readings, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.distribution import Transform
from xr_nscov.kriging.process import Targets


@dataclass(frozen=True)
class Record:
    """What there is to fit.

    Attributes
    ----------
    values
        (time, station) on the data's scale, NaN in gaps.
    varying
        (covariate, time, station) standardised covariates that vary in time.
    phases
        The fraction of the year gone at each time.
    clock
        Each time, in steps of the usual length.
    spans_a_year
        Whether the times are dates that could show an annual cycle.
    measurement_error
        Each station's known standard deviation, on the data's scale.
    """

    stations: Sites
    values: Floats
    varying: Floats
    phases: Floats
    clock: Floats
    spans_a_year: bool
    measurement_error: Floats

    @property
    def targets(self) -> Targets:
        """The stations as places to predict."""
        return Targets(self.stations, self.varying)

    def of_stations(self, chosen: Integers) -> "Record":
        """Return the record of some stations."""
        values, varying, errors = (each[..., chosen] for each in (self.values, self.varying, self.measurement_error))
        return replace(self, stations=self.stations[chosen], values=values, varying=varying, measurement_error=errors)

    def known_noise(self, transform: Transform) -> Floats:
        """Return the variance of each station's known error on the Gaussian scale, at its mean reading."""
        if not self.measurement_error.any():
            return self.measurement_error
        level = np.nanmean(self.values, axis=0)
        return (transform.forward(level + self.measurement_error) - transform.forward(level)) ** 2
