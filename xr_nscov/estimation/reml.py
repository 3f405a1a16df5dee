"""Restricted maximum likelihood (REML) for a family of covariances, with Gaussian priors as penalties.

REML is the likelihood of what the drift leaves, so that estimating the drift does not bias the variances (Patterson
and Thompson 1971). For ``n`` replicates whose mean ``y yᵀ`` is ``S``, this module minimises::

    n/2 · (log|Σ| + log|FᵀΣ⁻¹F| + tr(P S)) + ½ Σₖ ((θₖ − centreₖ) / spreadₖ)²

by L-BFGS with exact gradients. Gaps are handled by EM (Dempster, Laird and Rubin 1977), which replaces ``S`` by its
expectation. A large network is cut into blocks, each conditioned on some earlier stations: Vecchia's approximation, in
the restricted form of Stein, Chi and Welty (2004). A block's term is the likelihood of both sets, less that of the
earlier ones. The blocks are small, so they are factorised densely whichever solver will krige.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse import diags_array

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.messages import warn
from xr_nscov.performance import spread
from xr_nscov.solvers.cholesky import CholeskyFactor
from xr_nscov.solvers.missing import expected_values, informative_rows
from xr_nscov.solvers.ordering import conditional_blocks, multiscale_sample

# Takes a gradient with respect to a covariance matrix to the gradient with respect to its parameters.
ChainRule: TypeAlias = Callable[[Floats], Parameters]

# Up to this many stations, the likelihood is exact. Beyond, blocks keep its cost linear in their number.
BLOCK_STATIONS = 320
# As shares of that: the first block, each later one, and the stations that it is given.
_BLOCK_SHARES = (2 / 3, 1 / 3, 1 / 5)
# A larger network is fitted on a subsample, which bounds the cost of each of the hundreds of evaluations.
MOST_STATIONS = 16_000
# An area costs a covariance for each of its nodes, so a block holds at most this many of those.
_BLOCK_NODES = 800
# L-BFGS may move a parameter by this many prior spreads, which keeps trial matrices from overflowing.
_BOUND_IN_SPREADS = 4
# The information only scales the parameters, so the 40% error of this many simulated gradients does no harm.
_INFORMATION_DRAWS = 12
# Conditional blocks come several at a time, and their errors average out.
_CONDITIONAL_INFORMATION_DRAWS = 4
# EM takes a handful of rounds, unless some stations have very few readings.
_MOST_ROUNDS = 30
# The expected scatter goes stale as the parameters move, so an M-step need not converge.
_STEPS_IN_A_ROUND = 40


class CovarianceFamily(Protocol):
    """Covariances of a sample's stations, indexed by named parameters."""

    @property
    def sample(self) -> Replicates:
        """The data to be fitted."""

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule.

        The second result takes a symmetric gradient with respect to the matrix to the gradient with
        respect to the parameters.
        """


class Block(NamedTuple):
    """Some stations, of which the first ``given`` only condition the rest."""

    stations: Integers
    given: int = 0


class Scatter(NamedTuple):
    """The mean of ``y yᵀ`` over a number of replicates at a block's stations, gaps taken in expectation."""

    block: Block
    matrix: Floats
    replicates: int

    def within(self, chosen: Integers) -> "Scatter":
        """Return the scatter of those of its stations that are among the chosen."""
        kept = np.flatnonzero(np.isin(self.block.stations, chosen))
        block = Block(self.block.stations[kept], int(np.sum(kept < self.block.given)))
        return Scatter(block, self.matrix[np.ix_(kept, kept)], self.replicates)


def block_system(family: CovarianceFamily, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
    """Return `CovarianceFamily.matrix`, with the least nugget that keeps it invertible."""
    matrix, chain_rule = family.matrix(parameters, stations)
    matrix[np.diag_indices_from(matrix)] *= 1 + LEAST_NUGGET
    return matrix, chain_rule


def _factorise(
    family: CovarianceFamily, parameters: Parameters, block: Block
) -> tuple[CholeskyFactor, CholeskyFactor | None, ChainRule]:
    """Return the factors of all a block's stations and of any that it is given, and the chain rule."""
    (matrix, chain_rule), given = block_system(family, parameters, block.stations), block.given
    drift = family.sample.drift_at(block.stations)
    leading = CholeskyFactor(matrix[:given, :given], independent_columns(drift[:given])) if given else None
    return CholeskyFactor(matrix, independent_columns(drift)), leading, chain_rule


def independent_columns(drift: Floats) -> Floats:
    """Drop what some stations cannot tell apart, such as a covariate they all share."""
    if drift.shape[1] < 2:
        return drift if drift.any() else drift[:, :0]
    axes, sizes, _ = np.linalg.svd(drift, full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes[0]]


def negative_log_likelihood(
    family: CovarianceFamily, parameters: Parameters, scatter: Scatter
) -> tuple[float, Parameters]:
    """Return minus the restricted log likelihood of a scatter, up to a constant, and its gradient."""
    whole, given, chain_rule = _factorise(family, parameters, scatter.block)
    value, gradient = whole.negative_log_likelihood(scatter.matrix, scatter.replicates)
    if given is not None:
        leading = scatter.matrix[: scatter.block.given, : scatter.block.given]
        value, gradient = conditioned(value, gradient, *given.negative_log_likelihood(leading, scatter.replicates))
    return value, chain_rule(gradient)


def conditioned(value: float, gradient: Floats, given_value: float, given_gradient: Floats) -> tuple[float, Floats]:
    """Take the given stations' negative log likelihood from their block's, and its gradient likewise, in place."""
    gradient[: len(given_gradient), : len(given_gradient)] -= given_gradient
    return value - given_value, gradient


def expected_scatter(family: CovarianceFamily, block: Block, parameters: Parameters) -> Scatter:
    """Return the scatter that the data and the present parameters lead one to expect: EM's E-step."""
    values, drift = family.sample.values[:, block.stations], independent_columns(family.sample.drift_at(block.stations))
    factor = CholeskyFactor(block_system(family, parameters, block.stations)[0], drift)
    values, of_gaps = expected_values(factor, values[informative_rows(np.isfinite(values), drift)])
    # The likelihood ignores the drift; removing it spares the digits that a large mean would take.
    values -= values @ np.linalg.pinv(drift).T @ drift.T
    return Scatter(block, (of_gaps + values.T @ values) / max(len(values), 1), len(values))


@dataclass(frozen=True)
class Prior:
    """Independent Gaussian penalties on the parameters. A spread of zero holds one at its centre."""

    centre: Parameters
    spread: dict[str, float]

    @cached_property
    def spreads(self) -> Floats:
        """The spread of each packed parameter."""
        return np.concatenate([np.full(self.centre[name].size, self.spread[name]) for name in self._free])

    @cached_property
    def _free(self) -> list[str]:
        return [name for name in self.centre if self.spread[name] > 0]

    def pack(self, parameters: Parameters) -> Floats:
        """Return the free parameters as one vector."""
        return np.concatenate([parameters[name].ravel() for name in self._free])

    def unpack(self, vector: Floats) -> Parameters:
        """Return all the parameters, given the free ones."""
        parameters, start = dict(self.centre), 0
        for name in self._free:
            like = self.centre[name]
            parameters[name] = vector[start : start + like.size].reshape(like.shape)
            start += like.size
        return parameters


class Optimum(NamedTuple):
    """Fitted parameters, and the scatters that they were last fitted to."""

    parameters: Parameters
    scatters: list[Scatter]
    converged: bool

    def checked(self) -> Parameters:
        """Return the parameters, with a warning if the search for them gave up."""
        if not self.converged:
            warn(
                f"The covariance did not converge in {_MOST_ROUNDS} rounds, so the standard errors may be off. "
                "Check them with cross_validate; stations with very few readings are a common cause."
            )
        return self.parameters


def maximise(
    family: CovarianceFamily,
    prior: Prior,
    start: Parameters,
    tolerance: float = 1e-4,
    most: int = MOST_STATIONS,
    information: Floats | None = None,
) -> Optimum:
    """Fit at ``most`` stations by EM, until a round gains less log likelihood than ``tolerance`` for each value.

    The packed parameters' Fisher ``information``, if it is known even roughly, saves most of the steps.
    """
    blocks, parameters = likelihood_blocks(family.sample.stations, most), start
    enough = tolerance * count_readings(family.sample, blocks)
    with spread(expected_scatter, family, blocks) as expectation:
        for _ in range(_MOST_ROUNDS):
            scatters = expectation(parameters)
            parameters, gain = improve(family, prior, parameters, scatters, _STEPS_IN_A_ROUND, enough / 50, information)
            if gain < enough:
                return Optimum(parameters, scatters, converged=True)
    return Optimum(parameters, scatters, converged=False)


def improve(
    family: CovarianceFamily,
    prior: Prior,
    start: Parameters,
    scatters: list[Scatter],
    steps: int,
    enough: float,
    information: Floats | None = None,
) -> tuple[Parameters, float]:
    """Take L-BFGS steps until one gains less than ``enough``; return the parameters and the whole gain."""
    centre, spreads = prior.pack(prior.centre), prior.spreads
    # Measured in standard errors, the parameters are alike enough for L-BFGS to need few steps.
    if information is None:
        with spread(_information, (family, prior), scatters) as diagonals:
            error = sum(diagonals(start), spreads**-2) ** -0.5
        limit = _BOUND_IN_SPREADS * np.maximum(spreads, 1) / error
        axes, first = diags_array(error), np.clip((prior.pack(start) - centre) / error, -limit, limit)
    else:
        # Uncorrelated too, they take steps close to Newton's, which need no bounds.
        root, limit = np.linalg.cholesky(information + np.diag(spreads**-2)).T, np.inf
        axes, first = np.linalg.inv(root), root @ (prior.pack(start) - centre)
    values: list[float] = []

    def objective(scaled: Floats) -> tuple[float, Floats]:
        departure = axes @ scaled / spreads
        value, gradient = float(departure @ departure / 2), departure / spreads
        for block_value, block_gradient in likelihoods(centre + axes @ scaled):
            value += block_value
            gradient += block_gradient
        values.append(value)
        # L-BFGS-B's test is relative to the value, so hold that near a constant whatever the data's units.
        return value - values[0] + 1e9 * enough, axes.T @ gradient

    with spread(_packed_likelihood, (family, prior), scatters) as likelihoods:
        result = minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(-limit, limit),
            options={"maxiter": steps, "ftol": 1e-9, "maxcor": 20},
        )
    return prior.unpack(centre + axes @ result.x), 1e9 * enough - result.fun


def _packed_likelihood(
    shared: tuple[CovarianceFamily, Prior], scatter: Scatter, vector: Floats
) -> tuple[float, Floats]:
    family, prior = shared
    value, gradient = negative_log_likelihood(family, prior.unpack(vector), scatter)
    return value, prior.pack(gradient)


def simulated_gradients(
    family: CovarianceFamily, prior: Prior, parameters: Parameters, block: Block, draws: int, rng: np.random.Generator
) -> Floats:
    """Return (draw, packed parameter) gradients whose covariance is the Fisher information of one replicate."""
    whole, given, chain_rule = _factorise(family, parameters, block)
    return np.array([prior.pack(chain_rule(whole.simulated_score(rng, given))) for _ in range(draws)])


def _information(shared: tuple[CovarianceFamily, Prior], scatter: Scatter, parameters: Parameters) -> Floats:
    """Estimate the diagonal of one block's Fisher information."""
    # Each block has a stream of its own, so the result does not depend on which worker takes it.
    rng = np.random.default_rng(scatter.block.stations[: scatter.block.given] if scatter.block.given else 0)
    draws = _CONDITIONAL_INFORMATION_DRAWS if scatter.block.given else _INFORMATION_DRAWS
    return scatter.replicates * np.mean(
        simulated_gradients(*shared, parameters, scatter.block, draws, rng) ** 2, axis=0
    )


def likelihood_blocks(stations: Sites, most: int = MOST_STATIONS) -> list[Block]:
    """Return one block if the stations are few, or else Vecchia's, on a subsample if they are more than ``most``."""
    size = min(BLOCK_STATIONS, _BLOCK_NODES * len(stations) // len(stations.nodes))
    if len(stations) <= size:
        return [Block(np.arange(len(stations)))]
    known = stations.remembered(likelihood_blocks, lambda _: dict[int, list[Block]]())
    if (most := min(most, len(stations))) not in known:
        chosen = multiscale_sample(stations, most)
        pairs = conditional_blocks(stations[chosen], *(round(share * size) for share in _BLOCK_SHARES))
        known[most] = [Block(chosen[np.append(given, own)], len(given)) for given, own in pairs]
    return known[most]


def count_readings(sample: Replicates, blocks: list[Block]) -> int:
    """Return how many readings the blocks' likelihood is of."""
    return sum(int(np.isfinite(sample.values[:, stations[given:]]).sum()) for stations, given in blocks)
