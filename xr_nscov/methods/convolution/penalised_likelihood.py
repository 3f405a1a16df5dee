"""Penalised likelihood on one grid of nodes, with each penalty chosen by empirical Bayes.

The variation of a field over the nodes has a Gaussian prior of spread ``s``, which is a ridge penalty. Laplace's
approximation to the marginal likelihood gives MacKay's (1992) update for it::

    s² = Σ θ² / γ,   γ = Σ (1 − posterior variance of θ / s²)

summed over the field's coefficients ``θ``; ``γ`` is how many of them the data determine. The Fisher information ``I``
and the penalty ``Λ`` also give the fit's effective degrees of freedom, ``tr[I (I + Λ)⁻¹]``, for AIC and BIC.
"""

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
    likelihood_blocks,
    maximise,
    simulated_gradients,
)
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolutionFamily
from xr_nscov.performance import spread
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
# With so many draws from each of very many blocks, a node of even the finest grid gets some hundreds.
_DRAWS_FROM_MANY, _MANY_BLOCKS = 16, 48
# The information of so many blocks is held at once: 330 MB on the finest grid.
_BLOCKS_AT_ONCE = 16
# It costs about as much as an optimum, so it is found again only if the parameters move by so many standard errors.
_STALE_MOVE = 1.0
# Gains in log likelihood below this cannot sway a criterion.
_NEGLIGIBLE_GAIN = 0.5
# A rough fit need only come near: it has so many times the tolerance, and takes at most so many stations.
_ROUGH_TOLERANCE, _ROUGH_STATIONS = 3, 1500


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
    if earlier is None or not earlier.family.varying:
        # Steps by the information go astray if it was found far from the optimum, so a rough fit comes first.
        prior = _tightened(family.prior(spreads), family.weight)
        start = maximise(family, prior, start, _ROUGH_TOLERANCE * tolerance, _ROUGH_STATIONS).parameters
    information = _information(family, family.prior(spreads), start)
    for _ in range(_ROUNDS):
        prior = family.prior(spreads)
        tightened = _tightened(prior, family.weight)
        optimum = maximise(family, tightened, start, tolerance, information=information / family.weight)
        move = prior.pack(optimum.parameters) - prior.pack(start)
        if move @ information @ move > _STALE_MOVE**2 * len(move):
            information = _information(family, prior, optimum.parameters)
        fit = PenalisedFit(family, prior, optimum, information)
        better = {} if flexibility else _likeliest_spreads(fit)
        if all(abs(np.log(new / spreads[name])) < np.log(_SETTLED_RATIO) for name, new in better.items()):
            break
        start, spreads = optimum.parameters, spreads | better
    return fit


def discounted(scatter: Scatter, sample: Replicates) -> Scatter:
    """Count a scatter as the number of complete replicates that its readings would make up."""
    return scatter._replace(replicates=min(_complete_replicates(sample, scatter.block), scatter.replicates))


def _tightened(prior: Prior, weight: float) -> Prior:
    """Return the prior that gives the same optimum as discounting the likelihood by ``weight`` does."""
    return Prior(prior.centre, {name: each * np.sqrt(weight) for name, each in prior.spread.items()})


def _carried_over(earlier: PenalisedFit, family: ConvolutionFamily) -> Parameters:
    """Interpolate an earlier fit's fields to the nodes of another grid."""
    parameters = earlier.optimum.parameters
    fields = earlier.family.fields(parameters) @ earlier.family.grid.weights(family.grid.xy) ** 2
    return family.with_fields(parameters, fields)


def _information(family: ConvolutionFamily, prior: Prior, parameters: Parameters) -> Floats:
    """Estimate the Fisher information as the covariance of simulated gradients."""
    blocks = likelihood_blocks(family.sample.stations)
    draws = max(_INFORMATION_DRAWS, _DRAWS_FOR_A_PARAMETER * len(prior.spreads))
    draws = _DRAWS_FROM_MANY if len(blocks) >= _MANY_BLOCKS else draws // min(len(blocks), _BLOCKS_SHARING_DRAWS)
    total = np.zeros((len(prior.spreads),) * 2)
    for run in range(0, len(blocks), _BLOCKS_AT_ONCE):
        with spread(_block_information, (family, prior), blocks[run : run + _BLOCKS_AT_ONCE]) as informations:
            total += sum(informations(parameters, draws))
    return family.weight * total


def _block_information(
    shared: tuple[ConvolutionFamily, Prior], block: Block, parameters: Parameters, draws: int
) -> Floats:
    # Each block has a stream of its own, so the result does not depend on which worker takes it.
    rng = np.random.default_rng(block.stations[: block.given] if block.given else 0)
    gradients = simulated_gradients(*shared, parameters, block, draws, rng)
    return _complete_replicates(shared[0].sample, block) * gradients.T @ gradients / draws


def _complete_replicates(sample: Replicates, block: Block) -> int:
    return max(round(np.isfinite(sample.values[:, block.stations]).sum() / len(block.stations)), 1)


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
