"""Maximising a penalised likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.optimize import minimize

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.messages import warn
from xr_nscov.solvers.cholesky import Solver, inverse_cholesky
from xr_nscov.solvers.dense import determines_drift, gap_patterns

Pullback: TypeAlias = Callable[[Floats], Parameters]

# Larger networks are fitted in neighbourhoods of at most this many stations, at a cost linear in their size.
BLOCK_STATIONS = 320
_BLOCK_NODES = 800

_BOUND_IN_SPREADS = 4
_INFORMATION_DRAWS = 12
_MOST_ROUNDS = 30
_STEPS_IN_A_ROUND = 40


class CovarianceFamily(Protocol):
    """Covariances of a sample's stations, indexed by named parameters."""

    @property
    def sample(self) -> Replicates:
        """The data to be fitted."""

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, Pullback]:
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


def factorise(family: CovarianceFamily, parameters: Parameters, stations: Integers) -> tuple[Solver, Pullback]:
    """Return the solver for some stations, and the chain rule of its matrix."""
    matrix, pullback = family.matrix(parameters, stations)
    matrix[np.diag_indices_from(matrix)] *= 1 + LEAST_NUGGET
    return Solver(matrix, independent_columns(family.sample.drift[stations])), pullback


def independent_columns(drift: Floats) -> Floats:
    """Drop what some stations cannot tell apart, such as a covariate they all share."""
    if drift.shape[1] < 2:
        return drift
    axes, sizes, _ = np.linalg.svd(drift, full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes[0]]


def negative_log_likelihood(
    family: CovarianceFamily, parameters: Parameters, scatter: Scatter
) -> tuple[float, Parameters]:
    """Return minus the log likelihood, up to a constant, and its gradient ``½ tr[(P − P S P) ∂Σ]``."""
    solver, pullback = factorise(family, parameters, scatter.stations)
    weighted = solver.precision @ scatter.matrix
    value = scatter.replicates / 2 * (solver.log_determinant + np.trace(weighted))
    return value, pullback(scatter.replicates / 2 * (solver.precision - weighted @ solver.precision))


def expected_scatter(family: CovarianceFamily, parameters: Parameters, stations: Integers) -> Scatter:
    """Return the scatter that the data and the present parameters lead one to expect: EM's E-step."""
    precision = factorise(family, parameters, stations)[0].precision
    drift = independent_columns(family.sample.drift[stations])
    values = family.sample.values[:, stations]
    observed = np.isfinite(values)
    informative = determines_drift(observed, drift) & (observed.sum(axis=1) > drift.shape[1])
    values, observed = np.nan_to_num(values[informative]), observed[informative]

    total = np.zeros_like(precision)
    pull = values @ precision
    for rows in gap_patterns(observed):
        missing = np.flatnonzero(~observed[rows[0]])
        among_missing, gaps = np.ix_(missing, missing), np.ix_(rows, missing)
        root = inverse_cholesky(precision[among_missing])
        uncertainty = root.T @ root
        values[gaps] = -pull[gaps] @ uncertainty
        total[among_missing] += len(rows) * uncertainty
    # The likelihood ignores the drift; removing it spares the digits that a large mean would take.
    values -= values @ np.linalg.pinv(drift).T @ drift.T
    return Scatter(stations, (total + values.T @ values) / max(len(values), 1), len(values))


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


def _information(family: CovarianceFamily, prior: Prior, parameters: Parameters, scatters: list[Scatter]) -> Floats:
    """Estimate the diagonal of the Fisher information, as the variance of simulated gradients."""
    rng = np.random.default_rng(0)
    total = np.zeros(len(prior.spreads))
    for scatter in scatters:
        solver, pullback = factorise(family, parameters, scatter.stations)
        for _ in range(_INFORMATION_DRAWS):
            one, other = rng.standard_normal((2, 8, len(scatter.stations))) @ solver.root
            product = one.T @ other
            total += scatter.replicates * prior.pack(pullback((product + product.T) / 8)) ** 2
    return total / _INFORMATION_DRAWS


def likelihood_blocks(xy: Floats, most: int = BLOCK_STATIONS) -> list[Integers]:
    """Return groups of stations whose likelihoods are added up as if they were independent."""
    everyone = np.arange(len(xy))
    if len(xy) <= most:
        return [everyone]
    # Neighbourhoods cannot see the long ranges, so one more group is scattered over them all.
    blocks = _neighbourhoods(xy, everyone, most * 2 // 3)
    return [*blocks, np.sort(np.concatenate(blocks)[:: max(len(blocks), 4)])]


def _neighbourhoods(xy: Floats, stations: Integers, most: int) -> list[Integers]:
    if len(stations) <= most:
        return [stations]
    places = xy[stations]
    ordered = stations[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
    return [block for half in np.array_split(ordered, 2) for block in _neighbourhoods(xy, half, most)]
