"""Dependence from one time to the next: a first-order autoregression whose coefficient varies over space."""

from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites

_STRONGEST = 0.99


@dataclass(frozen=True)
class Autoregression:
    """The correlation, one step apart, of what the other stations cannot predict at a place.

    Attributes
    ----------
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
    """Each station's autoregression coefficient, and each row's time in steps."""

    coefficients: Floats
    clock: Floats

    def fill(self, matrix: Floats, values: Floats, scales: Floats) -> tuple[Floats, list[Floats]]:
        """Return the values with gaps predicted from all times, and each row's covariance of those errors.

        The autoregression acts on ``Σ^(-1/2) y``. That symmetric root keeps each component close to its
        own station, and leaves ``Σ`` the covariance at any one time whatever the coefficients. The gaps'
        precision is then block tridiagonal, and one pass each way solves it.
        """
        eigenvalues, axes = np.linalg.eigh(matrix)
        root = axes / np.sqrt(np.maximum(eigenvalues, 1e-14 * eigenvalues[-1])) @ axes.T
        own, link = self._precision_in_time()
        missing, filled = np.isnan(values), np.nan_to_num(values / np.sqrt(scales)[:, None])
        white = filled @ root
        pull = (link * np.roll(white, -1, axis=0) + np.roll(link * white, 1, axis=0) - own * white) @ root

        means: list[Floats] = []
        covariances: list[Floats] = []
        gains: list[Floats] = []
        for time, gaps in enumerate(missing):
            precision, target = root[gaps] * own[time] @ root[gaps].T, pull[time, gaps]
            if time:
                coupling = root[missing[time - 1]] * link[time - 1] @ root[gaps].T
                gains.append(covariances[-1] @ coupling)
                precision, target = precision - coupling.T @ gains[-1], target + coupling.T @ means[-1]
            covariances.append(np.linalg.inv(precision))
            means.append(covariances[-1] @ target)
        for time in reversed(range(len(gains))):
            means[time] += gains[time] @ means[time + 1]
            covariances[time] += gains[time] @ covariances[time + 1] @ gains[time].T
        filled[missing] = np.concatenate(means)
        return filled * np.sqrt(scales)[:, None], covariances

    def _precision_in_time(self) -> tuple[Floats, Floats]:
        """Return the (time, station) diagonal of each series' precision, and minus its link to the next time."""
        onward = np.vstack([self.coefficients ** np.diff(self.clock)[:, None], np.zeros_like(self.coefficients)])
        onward = np.minimum(onward, _STRONGEST)
        link = onward / (1 - onward**2)
        return 1 + onward * link + np.roll(onward * link, 1, axis=0), link
