"""Dependence in time: a first-order autoregression, AR(1), whose coefficient ``φ(s)`` varies over space.

Kriging errors at one place, ``k`` steps apart, have the correlation ``p + (1 − p) φ(s)ᵏ``, where ``p`` is a share that
never fades. Fuentes and Smith (2001) give each local process of their convolution such an autoregression.
"""

from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites

# A coefficient of one would make the autoregression's precision singular.
_STRONGEST = 0.99


@dataclass(frozen=True)
class Autoregression:
    """The lag-one autocorrelation of what the other stations cannot predict at a place.

    Attributes
    ----------
    basis, intercept, coefficients
        The autocorrelation is ``intercept + basis(s) @ coefficients``.
    clock
        Each time of the record, in steps.
    centred
        Whether the anomalies are departures from this very record's mean.
    permanent_share
        The share of the error that never fades, where the model has no mean field to hold it.
    """

    basis: RadialBasis
    intercept: float
    coefficients: Floats
    clock: Floats
    centred: bool
    permanent_share: float

    def __call__(self, sites: Sites) -> Floats:
        """Return the autoregression's coefficient."""
        return np.clip(self.intercept + self.basis(sites) @ self.coefficients, 0, _STRONGEST)

    def share_left(self, count: int) -> float:
        """Return the share of a mean over ``count`` times that the mean field does not already hold."""
        return 1 - self.centred * (count - 1) / max(len(self.clock) - 1, 1)


@dataclass(frozen=True)
class GapSmoother:
    """What filling gaps from other times needs: each station's coefficient, and each row's time in steps."""

    coefficients: Floats
    clock: Floats

    def correlations(self) -> Floats:
        """Return the (time − 1, station) correlation of each time with the next."""
        return np.minimum(self.coefficients ** np.diff(self.clock)[:, None], _STRONGEST)
