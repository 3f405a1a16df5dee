"""A density's mode, and the coordinates in which it is close to a standard Gaussian: Laplace's approximation.

::

    point = centre + root · white,   root rootᵀ ≈ the posterior covariance

Optimisers and samplers both take far fewer steps in those coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy.optimize import minimize

from xr_nscov.arrays import Floats

LogDensity: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# The step for the Hessian, in prior spreads: short beside the posterior's width, and long beside rounding errors.
_DIFFERENCE_STEP = 1e-5
# Away from the mode a curvature may be nil or negative, so no direction is taken as wider than so many prior spreads.
_WIDEST_SPREAD = 3.0
# A refined whitening counts the last one as a draw for each so many parameters, as a short window cannot replace it...
_PARAMETERS_FOR_A_PRIOR_DRAW = 4
# ...and as no fewer draws than this.
_FEWEST_PRIOR_DRAWS = 10

# The whitening goes stale as the point moves, so L-BFGS is restarted after this many steps.
_STEPS_IN_A_ROUND = 40
# Each restart costs a Hessian. This bounds the time, as the sampler needs only to start near the mode.
_MOST_ROUNDS = 8
# A gain in log density below this is a move of under one posterior standard deviation.
_SMALL_GAIN = 0.5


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
        shifted = [log_density(point + step)[1] for step in _DIFFERENCE_STEP * np.eye(len(point))]
        hessian = (gradient - np.array(shifted)) / _DIFFERENCE_STEP
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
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
        ridge = max(len(self.centre) / _PARAMETERS_FOR_A_PRIOR_DRAW, _FEWEST_PRIOR_DRAWS) * np.eye(len(self.centre))
        centred = whites - whites.mean(axis=0), gradients - gradients.mean(axis=0)
        draw_scatter, gradient_scatter = (rows.T @ rows + ridge for rows in centred)
        half = np.linalg.cholesky(gradient_scatter)
        squares, axes = np.linalg.eigh(half.T @ draw_scatter @ half)
        return Whitening(self.point(whites.mean(axis=0)), self.root @ np.linalg.solve(half.T, axes * squares**0.25))


def climb(log_density: LogDensity, start: Floats) -> Whitening:
    """Return the whitening at the mode, which L-BFGS finds, whitening by the Hessian afresh between rounds."""
    whitening = Whitening.from_curvature(log_density, start)
    for _ in range(_MOST_ROUNDS):
        point, gain = _maximise_whitened(log_density, whitening)
        whitening = Whitening.from_curvature(log_density, point)
        if gain < _SMALL_GAIN:
            break
    return whitening


def _maximise_whitened(log_density: LogDensity, whitening: Whitening) -> tuple[Floats, float]:
    """Take one round of steps from the whitening's centre; return the point and the gain in log density."""
    at_centre = log_density(whitening.centre)[0]

    def objective(white: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(log_density, whitening.point(white))
        # The line search can back away from a high value, but not from an infinite one.
        return min(at_centre - value, 1e6), -gradient @ whitening.root

    options = {"maxiter": _STEPS_IN_A_ROUND, "gtol": 1e-3, "maxcor": 20}
    result = minimize(objective, np.zeros_like(whitening.centre), jac=True, method="L-BFGS-B", options=options)
    return whitening.point(result.x), -result.fun
