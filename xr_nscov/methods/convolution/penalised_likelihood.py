"""Penalised likelihood on one grid of nodes, with each penalty chosen by empirical Bayes.

The variation of a field over the nodes has a Gaussian prior of spread ``s``, which is a ridge penalty. Laplace's
approximation to the marginal likelihood gives MacKay's (1992) update for it::

    s² = Σ θ² / γ,   γ = Σ (1 − posterior variance of θ / s²)

summed over the field's coefficients ``θ``; ``γ`` is how many of them the data determine. The Fisher information ``I``
and the penalty ``Λ`` also give the fit's effective degrees of freedom, ``tr[I (I + Λ)⁻¹]``, for AIC and BIC.
"""

import math
from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import (
    Block,
    Optimum,
    Prior,
    Scatter,
    block_system,
    conditioned,
    independent_columns,
    maximise,
    simulated_gradients,
)
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolutionFamily
from xr_nscov.solvers.likelihood import ExactLikelihood

# A spread is shrunk toward this, with the weight of one coefficient: neighbouring nodes differ by about a third.
PRIOR_SPREAD = 0.3
# A wider spread would let neighbouring nodes differ more than sevenfold, which is no penalty at all.
_WIDEST_SPREAD = 2.0
# Each round of spreads is a whole fit, so they are few.
_ROUNDS = 3
# Spreads that change by less than this factor have settled: a few nodes cannot determine one more closely.
_SETTLED_RATIO = 1.4
# MacKay's update needs no new fit, only one small inverse, so it can be repeated freely within a round.
_MACKAY_STEPS = 15
# The information is simulated from at least this many gradients, which gives its diagonal to about 12%.
_INFORMATION_DRAWS = 150
# With many parameters it takes this many for each, or the estimate would be nearly singular.
_DRAWS_FOR_A_PARAMETER = 3
# Blocks' errors average out, so up to this many of them share the draws.
_BLOCKS_SHARING_DRAWS = 4
# Among very many blocks, each node reaches at least this share of them, so that many can share.
_SHARE_REACHED = 1 / 8
# Gains in log likelihood below this cannot sway a criterion.
_NEGLIGIBLE_GAIN = 0.5


@dataclass(frozen=True)
class PenalisedFit:
    """An optimum, the prior it was found under, and the Fisher information of the packed parameters."""

    family: ConvolutionFamily
    prior: Prior
    optimum: Optimum
    information: Floats

    @property
    def posterior_covariance(self) -> Floats:
        """Laplace's approximation to the packed parameters' posterior covariance."""
        return np.linalg.inv(self.information + np.diag(self.prior.spreads**-2))

    @property
    def degrees_of_freedom(self) -> float:
        """The effective degrees of freedom."""
        return float(np.vdot(self.posterior_covariance, self.information))

    def members(self, name: str) -> Booleans:
        """Return which packed parameters go by a name."""
        return self.prior.pack({key: np.full(value.shape, key == name) for key, value in self.prior.centre.items()}) > 0


class BlockLikelihood:
    """The exact restricted likelihood of a block's readings, which EM raises without ever computing."""

    def __init__(self, family: ConvolutionFamily, block: Block) -> None:
        def exact(stations: Integers) -> ExactLikelihood:
            drift = independent_columns(family.sample.drift_at(stations))
            return ExactLikelihood.of(family.sample.values[:, stations], drift)

        self._family, self._block, self.likelihood = family, block, exact(block.stations)
        self._given = exact(block.stations[: block.given]) if block.given else None

    def negative_log_likelihood(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return minus the log likelihood, up to a constant, and its gradient."""
        matrix, chain_rule = block_system(self._family, parameters, self._block.stations)
        value, gradient = self.likelihood.negative_log(matrix)
        if self._given is not None:
            leading = matrix[: self._block.given, : self._block.given].copy()
            value, gradient = conditioned(value, gradient, *self._given.negative_log(leading))
        return value, chain_rule(gradient)


def fit_penalised(
    family: ConvolutionFamily, flexibility: float | None, earlier: PenalisedFit | None = None
) -> PenalisedFit:
    """Alternate between the parameters and their spreads, starting from a fit on any grid."""
    spreads = dict.fromkeys(VARIATIONS, flexibility or PRIOR_SPREAD)
    if earlier is not None:
        spreads |= {name: flexibility or earlier.prior.spread[name] for name in earlier.family.varying}
    start = family.prior(spreads).centre if earlier is None else _carried_over(earlier, family)
    tolerance = max(1e-4, _NEGLIGIBLE_GAIN / np.isfinite(family.sample.values).sum())
    information = None
    for _ in range(_ROUNDS):
        prior = family.prior(spreads)
        # Tightening the prior has the same optimum as discounting the likelihood.
        tightened = {name: spread * np.sqrt(family.weight) for name, spread in prior.spread.items()}
        optimum = maximise(family, Prior(prior.centre, tightened), start, tolerance)
        # The information costs as much as the optimum, and hardly changes with the penalty.
        information = _information(family, prior, optimum) if information is None else information
        fit = PenalisedFit(family, prior, optimum, information)
        better = {} if flexibility else _likeliest_spreads(fit)
        if all(abs(np.log(spread / spreads[name])) < np.log(_SETTLED_RATIO) for name, spread in better.items()):
            break
        start, spreads = optimum.parameters, spreads | better
    return fit


def discounted(scatter: Scatter, sample: Replicates) -> Scatter:
    """Count a scatter as the number of complete replicates that its readings would make up."""
    readings = np.isfinite(sample.values[:, scatter.block.stations]).sum()
    return scatter._replace(replicates=min(max(round(readings / len(scatter.matrix)), 1), scatter.replicates))


def _carried_over(earlier: PenalisedFit, family: ConvolutionFamily) -> Parameters:
    """Interpolate an earlier fit's fields to the nodes of another grid."""
    parameters = earlier.optimum.parameters
    fields = earlier.family.fields(parameters) @ earlier.family.grid.weights(family.grid.xy) ** 2
    return family.with_fields(parameters, fields)


def _information(family: ConvolutionFamily, prior: Prior, optimum: Optimum) -> Floats:
    """Estimate the Fisher information as the covariance of simulated gradients."""
    rng, size = np.random.default_rng(0), len(prior.spreads)
    blocks = len(optimum.scatters)
    sharing = max(min(blocks, _BLOCKS_SHARING_DRAWS), int(_SHARE_REACHED * blocks))
    draws = math.ceil(max(_INFORMATION_DRAWS, _DRAWS_FOR_A_PARAMETER * size) / sharing)
    total = np.zeros((size, size))
    for scatter in optimum.scatters:
        gradients = simulated_gradients(family, prior, optimum.parameters, scatter.block, draws, rng)
        total += discounted(scatter, family.sample).replicates * gradients.T @ gradients
    return family.weight * total / draws


def _likeliest_spreads(fit: PenalisedFit) -> dict[str, float]:
    """Iterate MacKay's update on a quadratic approximation to the log likelihood."""
    prior, spreads = fit.prior, fit.prior.spreads.copy()
    departure = prior.pack(fit.optimum.parameters) - prior.pack(prior.centre)
    score_at_centre = fit.information @ departure + departure / spreads**2
    groups = {name: fit.members(name) for name in fit.family.varying}
    for _ in range(_MACKAY_STEPS):
        posterior_covariance = np.linalg.inv(fit.information + np.diag(spreads**-2))
        squares, determined = (
            (posterior_covariance @ score_at_centre) ** 2,
            1 - posterior_covariance.diagonal() / spreads**2,
        )
        for members in groups.values():
            variance = (squares[members].sum() + PRIOR_SPREAD**2) / (determined[members].sum() + 1)
            spreads[members] = min(np.sqrt(variance), _WIDEST_SPREAD)
    return {name: float(spreads[members][0]) for name, members in groups.items()}
