"""Coordinates in which a posterior is close to a standard Gaussian, so that a sampler takes long steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from xr_nscov.arrays import Floats

LogDensity: TypeAlias = Callable[[Floats], tuple[float, Floats]]

_DIFFERENCE = 1e-5
_WIDEST_SPREAD = 3.0


def evaluate(log_density: LogDensity, point: Floats) -> tuple[float, Floats]:
    """Return the log density and its gradient, taking the density as zero wherever it cannot be computed."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = log_density(point)
    except (np.linalg.LinAlgError, OverflowError):
        return -np.inf, np.zeros_like(point)
    if np.isfinite(value) and np.isfinite(gradient).all():
        return value, gradient
    return -np.inf, np.zeros_like(point)


@dataclass(frozen=True)
class Whitening:
    """The change of coordinates ``point = centre + root · white``."""

    centre: Floats
    root: Floats

    @classmethod
    def from_curvature(cls, log_density: LogDensity, point: Floats) -> Self:
        """Whiten with the Hessian at a point near the mode, by differences of the gradient."""
        gradient = log_density(point)[1]
        shifted = [log_density(point + step)[1] for step in _DIFFERENCE * np.eye(len(point))]
        hessian = (gradient - np.array(shifted)) / _DIFFERENCE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # Away from the mode some curvatures may be negative or nil.
        return cls(point, axes / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST_SPREAD**-2)))

    def point(self, white: Floats) -> Floats:
        """Return the original coordinates of one vector, or of each row."""
        return self.centre + white @ self.root.T

    def white(self, point: Floats) -> Floats:
        """Return the whitened coordinates of one vector."""
        return np.linalg.solve(self.root, point - self.centre)

    def refined(self, whites: Floats, gradients: Floats) -> "Whitening":
        """Return a better whitening, given some draws and their gradients in this one.

        The covariance of the draws and the inverse covariance of the gradients err in opposite ways,
        so their geometric mean needs far fewer draws than either. For a Gaussian it is exact.
        """
        ridge = max(len(self.centre) / 4, 10) * np.eye(len(self.centre))
        centred = whites - whites.mean(axis=0), gradients - gradients.mean(axis=0)
        spread, steepness = (rows.T @ rows + ridge for rows in centred)
        half = np.linalg.cholesky(steepness)
        squares, axes = np.linalg.eigh(half.T @ spread @ half)
        return Whitening(self.point(whites.mean(axis=0)), self.root @ np.linalg.solve(half.T, axes * squares**0.25))
