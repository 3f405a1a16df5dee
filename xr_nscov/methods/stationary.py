"""The same anisotropic covariance everywhere."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_nscov.covariance.adaptive import Basis
from xr_nscov.estimation.adaptive_family import WarpedFamily
from xr_nscov.estimation.inputs import Estimate, Sample
from xr_nscov.estimation.reml import maximise


@dataclass(frozen=True)
class Stationary:
    """A smooth and a rough anisotropic Matérn field, a signal common to all places, and a nugget."""

    name: ClassVar[str] = "stationary"
    kinds: ClassVar[dict[str, type]] = {}

    def estimate(self, sample: Sample, pilot: Estimate, rng: np.random.Generator) -> Estimate:
        """Carry the pilot's fit on to the maximum of the likelihood."""
        family = WarpedFamily(sample, Basis.around(sample.stations.xy, 0))
        return family.estimate(maximise(family, family.prior(), pilot.parameters).checked())
