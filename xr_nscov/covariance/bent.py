"""Damian, Sampson and Guttorp's covariance: a Matérn correlation on a map bent by a thin-plate spline."""

from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.deformation import DeviationField
from xr_nscov.covariance.mixture import Mixture, Term
from xr_nscov.covariance.thin_plate import ThinPlate


@dataclass(frozen=True)
class BentMatern(Mixture):
    """``C(s, u) = σ(s) σ(u) [common + Matérn(|f(s) − f(u)| / range)]``, with noise ``σ²(s) · nugget``."""

    spline: ThinPlate
    deviation: DeviationField
    range: float
    smoothness: float
    common: float
    nugget: float

    def deform(self, sites: Sites) -> Floats:
        """Return (site, 2) metres on the deformed plane, in which two stations keep their places."""
        return self.spline(sites.xy)

    def terms(self, sites: Sites) -> tuple[Floats, list[Term]]:
        """Return the common signal's loading and one term."""
        deviation = self.deviation(sites.xy)
        term = Term(deviation, self.deform(sites) / self.range, self.smoothness)
        return np.sqrt(self.common) * deviation[:, None], [term]

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.nugget * self.deviation(sites.xy) ** 2
