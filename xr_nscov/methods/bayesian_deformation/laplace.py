"""The posterior density, its mode, and the choice between priors by Laplace's approximation to their evidence.

The evidence is the marginal likelihood (Kass and Raftery 1995). With parameters ``θ`` measured in prior spreads, and
``H`` the Hessian of minus the log posterior at its mode, it is, up to a constant::

    log evidence ≈ log likelihood(θ) − ½ |θ|² − ½ log |H|
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Parameters
from xr_nscov.estimation.reml import Prior
from xr_nscov.estimation.whitening import climb
from xr_nscov.methods.bayesian_deformation.warp_parameters import DeformedMaternFamily
from xr_nscov.solvers.cholesky import SingularCovarianceError
from xr_nscov.solvers.likelihood import ExactLikelihood

# The smoothnesses whose Matérn has a closed form, which keeps each step of the sampler quick.
SMOOTHNESSES = (0.5, 1.5, 2.5)
# The prior's τ is doubled from a nearly affine map to a nearly free one. Each value costs a search for a mode.
BENDINGS = (0.06, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)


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
    """Maximise the density."""
    mode = climb(density, density.point(start))
    evidence = density(mode.centre)[0] + np.linalg.slogdet(mode.root)[1]
    return PosteriorMode(density, density.parameters(mode.centre), evidence)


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
