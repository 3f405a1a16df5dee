"""The covariance of sums over many places and stations, such as the errors of polygons' means.

The error of any linear predictor is a weighted sum ``v`` of the field at the targets and of the stations' readings, so
its variance is ``vᵀKv``. That holds however good the predictor is, so an approximate one gets an honest error. ``K`` is
dense while it is small. Beyond, Vecchia's factor gives ``Kv = U⁻¹U⁻ᵀv`` in two triangular solves.
"""

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites, block_covariance
from xr_nscov.solvers.ordering import ordered
from xr_nscov.solvers.protocol import KrigingSystem
from xr_nscov.solvers.vecchia.factor import sparse_factors

# Up to so many sites, whose matrix takes 128 MB, the covariance is exact.
_MOST_DENSE_SITES = 4000
# A target may lie on a station. A nugget of this share of the variance keeps the field's factor from being singular.
_JITTER = 1e-10


class JointCovariance:
    """The covariance of the field at some targets, followed by the readings of some ``stations``."""

    def __init__(self, system: KrigingSystem, targets: Sites, stations: Integers) -> None:
        sites, self.stations = Sites.joined([targets, system.stations[stations]]), stations
        self._noise, self._dense = np.append(np.zeros(len(targets)), system.noise[stations]), None
        if len(sites) <= _MOST_DENSE_SITES:
            self._dense = block_covariance(system.covariance, sites, sites)
        else:
            field = KrigingSystem(system.covariance, sites, _JITTER * system.covariance.variance(sites), 0)
            self._order = ordered(sites)
            self._factor = sparse_factors(field, np.ones((1, len(sites)), dtype=bool))[0][:, self._order]
            self._factor.sum_duplicates()

    def times(self, sums: Floats) -> Floats:
        """Multiply (sum, site) weights by the covariance."""
        product = sums * self._noise
        if self._dense is not None:
            return product + sums @ self._dense
        white = spsolve_triangular(self._factor.T, sums[:, self._order].T, lower=False)
        product[:, self._order] += spsolve_triangular(self._factor, white, lower=True).T
        return product
