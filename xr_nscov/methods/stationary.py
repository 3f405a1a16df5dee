"""A stationary, geometrically anisotropic covariance, fitted by REML (Patterson and Thompson 1971).

It is `AdaptiveFamily` with nothing that varies over the map: two nested Matérn structures, a constant and a nugget.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xr_nscov.estimation.adaptive_family import AdaptiveFamily, fit_stationary
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import final_prediction_error

# About how many parameters a small sample determines: a sill, a range, a nugget and two of anisotropy.
_EFFECTIVE_PARAMETERS = 5


@dataclass(frozen=True)
class Stationary:
    """A smooth and a rough anisotropic Matérn field, a signal common to all places, and a nugget.

    It is fitted by REML, has no options, and is the baseline that a nonstationary method should beat.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.Stationary(), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "stationary"

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Carry the pilot's fit on to the maximum of the likelihood."""
        family = AdaptiveFamily.of(sample)
        estimate = family.estimate(fit_stationary(family, pilot.parameters).checked())
        values = int(np.maximum(np.isfinite(sample.values).sum(axis=1) - sample.drift_terms, 0).sum())
        return replace(estimate, variance_inflation=final_prediction_error(values, _EFFECTIVE_PARAMETERS))
