"""Building the extended covariance from all the stations, or from some."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Covariance
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.methods.extension.local_fits import fit_window, windows
from xr_nscov.methods.extension.station_matrix import StationMatrices, take_out_nugget


@dataclass(frozen=True)
class Extender:
    """Extends the matrix of the ``used`` stations, and takes the others for new places.

    Under the inverse Wishart prior, a block of the shrunk matrix is the shrunk matrix of that block's
    stations. So leaving some out needs no new EM.
    """

    sample: Replicates
    stationary: CovarianceEstimate
    matrices: StationMatrices
    used: Integers

    def estimates(self, centres: Floats, bandwidths: Sequence[float]) -> list[CovarianceEstimate]:
        """Fit a covariance around each centre, and return an estimate for each bandwidth."""
        stations, parts = self.sample.stations, self._local_covariances(centres)
        matrix, nugget = self._field_and_nugget
        estimates = []
        for bandwidth in bandwidths:
            covariance = ExtendedCovariance(stations[self.used], matrix, centres, float(bandwidth), parts)
            noise = covariance.noise(stations)
            noise[self.used] = np.maximum(nugget, LEAST_NUGGET * matrix.diagonal())
            estimates.append(CovarianceEstimate(covariance, noise))
        return estimates

    def _local_covariances(self, centres: Floats) -> tuple[Covariance, ...]:
        # One window is the whole network, whose likelihood has already given a better fit than dispersions can.
        if len(centres) == 1:
            return (self.stationary.covariance,)
        xy = self.sample.stations.xy
        family = AdaptiveFamily(self.sample, RadialBasis.around(xy, 0))
        return tuple(
            family.covariance(fit_window(family, self.stationary.parameters, self.matrices.scatter, self.used[window]))
            for window in windows(xy[self.used], centres)
        )

    @cached_property
    def _field_and_nugget(self) -> tuple[Floats, Floats]:
        used, stations = self.used, self.sample.stations[self.used]
        return take_out_nugget(
            self.matrices.shrunk[np.ix_(used, used)],
            self.stationary.covariance.between(stations, stations),
            self.stationary.station_noise[used],
            self.sample.known_noise[used],
        )
