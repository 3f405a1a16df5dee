"""The covariance matrix of the stations: EM for the gaps, shrinkage, and taking the nugget out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import Pullback, expected_scatter
from xr_nscov.messages import warn
from xr_nscov.solvers.cholesky import CholeskyFactor, inverse_cholesky

_MOST_ROUNDS = 300
_TOLERANCE = 2e-3


class StationMatrices(NamedTuple):
    """The measurements' sample covariance, with gaps taken in expectation, and the same after shrinkage."""

    scatter: Floats
    shrunk: Floats


@dataclass(frozen=True)
class _Unstructured:
    """The family of covariances whose one parameter is the matrix itself."""

    sample: Replicates

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, Pullback]:
        return parameters["matrix"][np.ix_(stations, stations)], lambda gradient: {"matrix": gradient}


def station_matrices(
    sample: Replicates, target: Floats, shrinkage: float, tolerance: float = _TOLERANCE
) -> StationMatrices:
    """Run EM until the shrunk matrix changes by less than ``tolerance`` of itself.

    Shrinking in every round keeps the matrix invertible with fewer times than stations, and lets the
    target speak for pairs of stations that never overlap.
    """
    family, everyone = _Unstructured(sample), np.arange(len(target))
    # The scatter says nothing along the drift, so there the target stands in for it.
    restore = np.eye(len(target)) - sample.drift @ CholeskyFactor(target, sample.drift).drift_estimator
    shrunk = target
    for _ in range(_MOST_ROUNDS):
        scatter = expected_scatter(family, {"matrix": shrunk}, everyone).matrix
        scatter = _symmetric(target + restore @ (scatter - target) @ restore.T)
        previous, shrunk = shrunk, shrinkage * target + (1 - shrinkage) * scatter
        whiten = inverse_cholesky(previous + tolerance * target)
        if np.linalg.norm(whiten @ (shrunk - previous) @ whiten.T) < tolerance * np.sqrt(len(target)):
            break
    else:
        warn(
            f"The stations' covariance matrix did not converge in {_MOST_ROUNDS} rounds of EM, so the standard "
            "errors may be off. Drop stations with very few readings, or pass a larger Extension(shrinkage=...)."
        )
    return StationMatrices(scatter, shrunk)


def take_out_nugget(measured: Floats, field: Floats, nugget: Floats, known_noise: Floats) -> tuple[Floats, Floats]:
    """Split the measurements' covariance into the field's, and a nugget for each station.

    Each is what the stationary ``field`` and ``nugget`` lead one to expect, given measurements with that
    covariance. Plain subtraction would leave negative variances, and collocated stations with fields that differ.
    """
    stationary = field + np.diag(nugget + known_noise)
    factor, departure = CholeskyFactor(stationary, np.empty((len(field), 0))), measured - stationary
    to_field, to_nugget = factor.solve(field).weights, factor.solve(np.diag(nugget)).weights
    return (
        _symmetric(field + to_field @ departure @ to_field.T),
        nugget + np.sum(to_nugget @ departure * to_nugget, axis=1),
    )


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
