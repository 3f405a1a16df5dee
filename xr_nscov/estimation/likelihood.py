"""The restricted Gaussian likelihood of a covariance, with its gradient, and EM for gaps."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Sample
from xr_nscov.solvers.cholesky import Solver, inverse_root
from xr_nscov.solvers.dense import determines_drift, gap_patterns

Pullback: TypeAlias = Callable[[Floats], Parameters]


class Family(Protocol):
    """Covariances of a sample's stations, indexed by named parameters."""

    @property
    def sample(self) -> Sample:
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


def factorise(family: Family, parameters: Parameters, stations: Integers) -> tuple[Solver, Pullback]:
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


def deviance(family: Family, parameters: Parameters, scatter: Scatter) -> tuple[float, Parameters]:
    """Return minus the log likelihood, up to a constant, and its gradient ``½ tr[(P − P S P) ∂Σ]``."""
    solver, pullback = factorise(family, parameters, scatter.stations)
    weighted = solver.precision @ scatter.matrix
    value = scatter.replicates / 2 * (solver.log_determinant + np.trace(weighted))
    return value, pullback(scatter.replicates / 2 * (solver.precision - weighted @ solver.precision))


def expected_scatter(family: Family, parameters: Parameters, stations: Integers) -> Scatter:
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
        root = inverse_root(precision[among_missing])
        uncertainty = root.T @ root
        values[gaps] = -pull[gaps] @ uncertainty
        total[among_missing] += len(rows) * uncertainty
    # The likelihood ignores the drift; removing it spares the digits that a large mean would take.
    values -= values @ np.linalg.pinv(drift).T @ drift.T
    return Scatter(stations, (total + values.T @ values) / max(len(values), 1), len(values))
