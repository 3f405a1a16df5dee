"""The posterior density, its mode, and the choice between priors by Laplace's approximation to their evidence.

The evidence is the marginal likelihood (Kass and Raftery 1995). With parameters ``θ`` measured in prior spreads, and
``H`` the Hessian of minus the log posterior at its mode, it is, up to a constant::

    log evidence ≈ log likelihood(θ) − ½ |θ|² − ½ log |H|
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Parameters
from xr_nscov.estimation.mcmc import Whitening, evaluate
from xr_nscov.estimation.reml import Prior
from xr_nscov.methods.bayesian_deformation.warp_parameters import DeformedMaternFamily
from xr_nscov.solvers.cholesky import SingularCovarianceError
from xr_nscov.solvers.likelihood import ExactLikelihood

# The smoothnesses whose Matérn has a closed form, which keeps each step of the sampler quick.
SMOOTHNESSES = (0.5, 1.5, 2.5)
# The prior's τ is doubled from a nearly affine map to a nearly free one. Each value costs a search for a mode.
BENDINGS = (0.06, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)

# The whitening goes stale as the point moves, so L-BFGS is restarted after this many steps.
_STEPS_IN_A_ROUND = 40
# Each restart costs a Hessian. This bounds the time, as the sampler needs only to start near the mode.
_MOST_ROUNDS = 8
# A gain in log density below this is a move of under one posterior standard deviation.
_SMALL_GAIN = 0.5


@dataclass(frozen=True)
class LogPosterior:
    """The log posterior of the free parameters, measured in prior spreads. ``weight`` multiplies the likelihood's."""

    family: DeformedMaternFamily
    prior: Prior
    likelihood: ExactLikelihood
    weight: float

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the value, up to a constant, and the gradient."""
        matrix, chain_rule = self.family.matrix(self.parameters(point))
        try:
            value, gradient = self.likelihood.negative_log(matrix)
        except SingularCovarianceError as error:
            raise np.linalg.LinAlgError(error) from error
        slope = self.prior.pack(chain_rule(gradient)) * self.prior.spreads
        return float(-self.weight * value - point @ point / 2), -self.weight * slope - point

    def parameters(self, point: Floats) -> Parameters:
        """Return the parameters that a point stands for."""
        return self.prior.unpack(self._centre + point * self.prior.spreads)

    def point(self, parameters: Parameters) -> Floats:
        """Return the point that stands for some parameters."""
        return (self.prior.pack(parameters) - self._centre) / self.prior.spreads

    @cached_property
    def _centre(self) -> Floats:
        return self.prior.pack(self.prior.centre)


class PosteriorMode(NamedTuple):
    """A density's mode, and Laplace's approximation to the logarithm of its integral."""

    density: LogPosterior
    parameters: Parameters
    evidence: float


def find_mode(density: LogPosterior, start: Parameters) -> PosteriorMode:
    """Maximise the density by L-BFGS, whitening by the Hessian afresh between rounds."""
    whitening = Whitening.from_curvature(density, density.point(start))
    for _ in range(_MOST_ROUNDS):
        point, gain = _maximise_whitened(density, whitening)
        whitening = Whitening.from_curvature(density, point)
        if gain < _SMALL_GAIN:
            break
    return PosteriorMode(density, density.parameters(point), density(point)[0] + np.linalg.slogdet(whitening.root)[1])


def _maximise_whitened(density: LogPosterior, whitening: Whitening) -> tuple[Floats, float]:
    """Take one round of steps from the whitening's centre; return the point and the gain in log density."""
    at_centre = density(whitening.centre)[0]

    def objective(white: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(density, whitening.point(white))
        # The line search can back away from a high value, but not from an infinite one.
        return min(at_centre - value, 1e6), -gradient @ whitening.root

    options = {"maxiter": _STEPS_IN_A_ROUND, "gtol": 1e-3, "maxcor": 20}
    result = minimize(objective, np.zeros_like(whitening.centre), jac=True, method="L-BFGS-B", options=options)
    return whitening.point(result.x), -result.fun


def choose_smoothness(density: LogPosterior, candidates: tuple[float, ...]) -> PosteriorMode:
    """Return the mode under the smoothness with the most evidence."""
    families = [replace(density.family, smoothness=smoothness) for smoothness in candidates]
    modes = [find_mode(replace(density, family=family), density.prior.centre) for family in families]
    return max(modes, key=lambda mode: mode.evidence)


def with_bending(mode: PosteriorMode, bending: float) -> PosteriorMode:
    """Return the mode under another spread of the warps."""
    prior = replace(mode.density.prior, spread=mode.density.prior.spread | {"warps": bending})
    return find_mode(replace(mode.density, prior=prior), mode.parameters)


def choose_bending(affine: PosteriorMode) -> tuple[PosteriorMode, bool]:
    """Loosen the prior while the evidence rises; also tell whether a fold put an end to that."""
    best = with_bending(affine, BENDINGS[0])
    for bending in BENDINGS[1:]:
        looser = with_bending(best, bending)
        if looser.evidence < best.evidence:
            break
        if looser.density.family.folds(looser.parameters):
            return best, True
        best = looser
    return best, False
