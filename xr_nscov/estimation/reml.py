"""Restricted maximum likelihood (REML) for a family of covariances, with Gaussian priors as penalties.

REML is the likelihood of what the drift leaves, so that estimating the drift does not bias the variances (Patterson
and Thompson 1971). For ``n`` replicates whose mean ``y yᵀ`` is ``S``, this module minimises::

    n/2 · (log|Σ| + log|FᵀΣ⁻¹F| + tr(P S)) + ½ Σₖ ((θₖ − centreₖ) / spreadₖ)²

by L-BFGS with exact gradients. Gaps are handled by EM (Dempster, Laird and Rubin 1977), which replaces ``S`` by its
expectation. A large network is cut into blocks that are taken as independent, which is a composite likelihood (Varin,
Reid and Firth 2011). The blocks are small, so they are factorised densely whichever solver will krige.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.optimize import minimize

from xr_nscov.arrays import Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.messages import warn
from xr_nscov.solvers.cholesky import CholeskyFactor
from xr_nscov.solvers.missing import expected_values, informative_rows

# Takes a gradient with respect to a covariance matrix to the gradient with respect to its parameters.
ChainRule: TypeAlias = Callable[[Floats], Parameters]

# Up to this many stations, the likelihood is exact. Beyond, blocks keep its cost linear in their number.
BLOCK_STATIONS = 320
# An area costs a covariance for each of its nodes, so a block holds at most this many of those.
_BLOCK_NODES = 800
# L-BFGS may move a parameter by this many prior spreads, which keeps trial matrices from overflowing.
_BOUND_IN_SPREADS = 4
# The information only scales the parameters, so the 40% error of this many simulated gradients does no harm.
_INFORMATION_DRAWS = 12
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


class Scatter(NamedTuple):
    """The mean of ``y yᵀ`` over a number of replicates at some stations, gaps taken in expectation."""

    stations: Integers
    matrix: Floats
    replicates: int

    def within(self, chosen: Integers) -> "Scatter":
        """Return the scatter of those of its stations that are among the chosen."""
        kept = np.flatnonzero(np.isin(self.stations, chosen))
        return Scatter(self.stations[kept], self.matrix[np.ix_(kept, kept)], self.replicates)


def block_system(family: CovarianceFamily, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
    """Return `CovarianceFamily.matrix`, with the least nugget that keeps it invertible."""
    matrix, chain_rule = family.matrix(parameters, stations)
    matrix[np.diag_indices_from(matrix)] *= 1 + LEAST_NUGGET
    return matrix, chain_rule


def _factorise(
    family: CovarianceFamily, parameters: Parameters, stations: Integers
) -> tuple[CholeskyFactor, ChainRule]:
    matrix, chain_rule = block_system(family, parameters, stations)
    return CholeskyFactor(matrix, independent_columns(family.sample.drift[stations])), chain_rule


def independent_columns(drift: Floats) -> Floats:
    """Drop what some stations cannot tell apart, such as a covariate they all share."""
    if drift.shape[1] < 2:
        return drift
    axes, sizes, _ = np.linalg.svd(drift, full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes[0]]


def negative_log_likelihood(
    family: CovarianceFamily, parameters: Parameters, scatter: Scatter
) -> tuple[float, Parameters]:
    """Return minus the restricted log likelihood of a scatter, up to a constant, and its gradient."""
    factor, chain_rule = _factorise(family, parameters, scatter.stations)
    value, gradient = factor.negative_log_likelihood(scatter.matrix, scatter.replicates)
    return value, chain_rule(gradient)


def expected_scatter(family: CovarianceFamily, parameters: Parameters, stations: Integers) -> Scatter:
    """Return the scatter that the data and the present parameters lead one to expect: EM's E-step."""
    values, drift = family.sample.values[:, stations], independent_columns(family.sample.drift[stations])
    factor = _factorise(family, parameters, stations)[0]
    values, of_gaps = expected_values(factor, values[informative_rows(np.isfinite(values), drift)])
    # The likelihood ignores the drift; removing it spares the digits that a large mean would take.
    values -= values @ np.linalg.pinv(drift).T @ drift.T
    return Scatter(stations, (of_gaps + values.T @ values) / max(len(values), 1), len(values))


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


def maximise(family: CovarianceFamily, prior: Prior, start: Parameters, tolerance: float = 1e-4) -> Optimum:
    """Fit by EM, until a round gains less log likelihood than ``tolerance`` for each value."""
    stations = family.sample.stations
    blocks = likelihood_blocks(stations.xy, min(BLOCK_STATIONS, _BLOCK_NODES * len(stations) // len(stations.nodes)))
    enough = tolerance * np.isfinite(family.sample.values).sum()
    parameters = start
    for _ in range(_MOST_ROUNDS):
        scatters = [expected_scatter(family, parameters, block) for block in blocks]
        parameters, gain = improve(family, prior, parameters, scatters, _STEPS_IN_A_ROUND, enough / 50)
        if gain < enough:
            return Optimum(parameters, scatters, converged=True)
    return Optimum(parameters, scatters, converged=False)


def improve(
    family: CovarianceFamily, prior: Prior, start: Parameters, scatters: list[Scatter], steps: int, enough: float
) -> tuple[Parameters, float]:
    """Take L-BFGS steps until one gains less than ``enough``; return the parameters and the whole gain."""
    centre, spreads = prior.pack(prior.centre), prior.spreads
    # Measured in standard errors, the parameters are alike enough for L-BFGS to need few steps.
    error = (_information(family, prior, start, scatters) + spreads**-2) ** -0.5
    values = []

    def objective(scaled: Floats) -> tuple[float, Floats]:
        departure = scaled * error / spreads
        value, gradient = float(departure @ departure / 2), departure / spreads
        parameters = prior.unpack(centre + scaled * error)
        for scatter in scatters:
            block_value, block_gradient = negative_log_likelihood(family, parameters, scatter)
            value += block_value
            gradient += prior.pack(block_gradient)
        values.append(value)
        # L-BFGS-B's test is relative to the value, so hold that near a constant whatever the data's units.
        return value - values[0] + 1e9 * enough, gradient * error

    limit = _BOUND_IN_SPREADS * np.maximum(spreads, 1) / error
    result = minimize(
        objective,
        np.clip((prior.pack(start) - centre) / error, -limit, limit),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([-limit, limit]),
        options={"maxiter": steps, "ftol": 1e-9, "maxcor": 20},
    )
    return prior.unpack(centre + result.x * error), 1e9 * enough - result.fun


def simulated_gradients(
    family: CovarianceFamily,
    prior: Prior,
    parameters: Parameters,
    stations: Integers,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Return (draw, packed parameter) gradients whose covariance is the Fisher information of one replicate."""
    factor, chain_rule = _factorise(family, parameters, stations)
    return np.array([prior.pack(chain_rule(factor.simulated_score(rng))) for _ in range(draws)])


def _information(family: CovarianceFamily, prior: Prior, parameters: Parameters, scatters: list[Scatter]) -> Floats:
    """Estimate the diagonal of the Fisher information."""
    rng, total = np.random.default_rng(0), np.zeros(len(prior.spreads))
    for scatter in scatters:
        gradients = simulated_gradients(family, prior, parameters, scatter.stations, _INFORMATION_DRAWS, rng)
        total += scatter.replicates * np.mean(gradients**2, axis=0)
    return total


def likelihood_blocks(xy: Floats, most: int = BLOCK_STATIONS) -> list[Integers]:
    """Return the blocks of the composite likelihood: compact neighbourhoods, and last a scattered one."""
    if len(xy) <= most:
        return [np.arange(len(xy))]
    # Neighbourhoods cannot see the long ranges, so one more group is scattered over them all.
    blocks = bisect_to_size(xy, most * 2 // 3)
    return [*blocks, np.sort(np.concatenate(blocks)[:: max(len(blocks), 4)])]
