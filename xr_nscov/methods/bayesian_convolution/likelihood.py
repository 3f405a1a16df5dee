"""The likelihood that the sampler sees: the exact one where each step can afford it, or else Laplace's approximation.

The approximation is the second-order expansion about the penalised fit ``θ̂``, with the Fisher information ``I``::

    −log L(θ) ≈ gradient(θ̂) · (θ − θ̂) + ½ (θ − θ̂)ᵀ I (θ − θ̂)

It is closest where the data are many, which is where it is needed. The priors and their spreads are sampled as ever.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import Prior, likelihood_blocks, negative_log_likelihood
from xr_nscov.methods.bayesian_convolution.priors import USUAL_SPREAD, FamilyWithNuggetFactors, effects_basis
from xr_nscov.methods.convolution.node_parameters import ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import BlockLikelihood, PenalisedFit, discounted, fit_penalised
from xr_nscov.solvers.cholesky import SingularCovarianceError

# Takes the packed parameters to minus their log likelihood, up to a constant, and its gradient.
NegativeLogLikelihood: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# With fewer times, a station's readings say next to nothing of its own nugget.
_TIMES_FOR_NUGGET_FACTORS = 10
# Gaps are integrated out exactly at every step if that takes under so many multiplications, which is quick anyway...
_GAP_WORK = 5e6
# ...or under so many times the stations cubed, which is the order of what the rest of the step costs.
_GAP_FACTORISATIONS = 2


class ChosenLikelihood(NamedTuple):
    """The family to sample, its likelihood, and notes on whatever is approximate in that."""

    family: ConvolutionFamily
    likelihood: NegativeLogLikelihood
    notes: dict[str, str]


def can_be_sampled(sample: Replicates) -> bool:
    """Tell whether the likelihood is of one block, and so cheap enough for a sampler's tens of thousands of steps."""
    return len(likelihood_blocks(sample.stations)) == 1


def likelihood_for(fit: PenalisedFit) -> ChosenLikelihood:
    """Choose the likelihood on a penalised fit's grid."""
    family, sample = replace(fit.family, basis=effects_basis(fit.family.grid)), fit.family.sample
    if not can_be_sampled(sample):
        note = "Laplace's approximation, as the data are too many for the exact one; limits may be narrow"
        return ChosenLikelihood(family, _Quadratic.about(fit_penalised(family, None, fit)), {"likelihood": note})
    if len(sample.values) >= _TIMES_FOR_NUGGET_FACTORS and sample.stations.are_points.all():
        family = FamilyWithNuggetFactors(sample, family.grid, family.basis, family.smoothness, family.weight)
    (scatter,), layout = fit.optimum.scatters, family.prior(dict.fromkeys(family.varying, USUAL_SPREAD))
    exact = BlockLikelihood(family, scatter.block)
    if exact.likelihood.gap_multiplications <= max(_GAP_WORK, _GAP_FACTORISATIONS * len(scatter.matrix) ** 3):
        return ChosenLikelihood(family, partial(_packed, exact.negative_log_likelihood, layout, family.weight), {})
    note = "too many to integrate out at each draw, so taken in expectation at the mode"
    expected = partial(negative_log_likelihood, family, scatter=discounted(scatter, sample))
    return ChosenLikelihood(family, partial(_packed, expected, layout, family.weight), {"gaps": note})


def _packed(
    likelihood: Callable[[Parameters], tuple[float, Parameters]], layout: Prior, weight: float, packed: Floats
) -> tuple[float, Floats]:
    try:
        value, gradient = likelihood(layout.unpack(packed))
    except SingularCovarianceError:
        return np.inf, np.zeros(len(packed))
    return weight * value, weight * layout.pack(gradient)


@dataclass(frozen=True)
class _Quadratic:
    centre: Floats
    gradient: Floats
    information: Floats

    @classmethod
    def about(cls, fit: PenalisedFit) -> "_Quadratic":
        """At the optimum the likelihood's gradient balances the penalty's."""
        centre = fit.prior.pack(fit.optimum.checked())
        return cls(centre, (fit.prior.pack(fit.prior.centre) - centre) / fit.prior.spreads**2, fit.information)

    def __call__(self, packed: Floats) -> tuple[float, Floats]:
        step = packed - self.centre
        change = self.information @ step
        return float(step @ (self.gradient + change / 2)), self.gradient + change
