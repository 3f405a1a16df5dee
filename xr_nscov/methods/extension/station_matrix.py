"""The stations' covariance matrix: EM for the gaps, Loader–Switzer shrinkage, and taking the nugget out.

Under an inverse Wishart prior centred on a stationary ``target``, the matrix has the posterior mean::

    G = (1 − shrinkage) · S + shrinkage · target

(Loader and Switzer 1992; the shrinkage is their ``1 − λ``). ``S`` is the sample covariance, with gaps taken in
expectation by EM (Dempster, Laird and Rubin 1977). The shrinkage maximises the marginal likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, multigammaln

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import Block, ChainRule, expected_scatter
from xr_nscov.messages import warn
from xr_nscov.solvers.cholesky import CholeskyFactor, relative_norm
from xr_nscov.solvers.missing import informative_rows
from xr_nscov.solvers.wishart import InverseWishartSampler

# EM is slow where gaps are many and the shrinkage is slight. This bounds its time, and reaching it gives a warning.
_MOST_ROUNDS = 300
# A relative change this small is well under the sampling error of a covariance.
_TOLERANCE = 2e-3
# The shrinkage stays about 1e-4 from zero, where the matrix may be singular, and from one, where the prior is infinite.
_LOGIT_BOUNDS = (-9.0, 9.0)
# Sweeps of stochastic EM, of which the first half are burn-in. More lessen the Monte Carlo error, and cost time.
_SWEEPS = 30


class StationMatrices(NamedTuple):
    """The measurements' sample covariance, with gaps taken in expectation, and the same after shrinkage."""

    scatter: Floats
    shrunk: Floats


@dataclass(frozen=True)
class _Unstructured:
    """The family of covariances whose one parameter is the matrix itself."""

    sample: Replicates

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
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
        scatter = expected_scatter(family, Block(everyone), {"matrix": shrunk}).matrix
        scatter = _symmetric(target + restore @ (scatter - target) @ restore.T)
        previous, shrunk = shrunk, shrinkage * target + (1 - shrinkage) * scatter
        if relative_norm(shrunk - previous, previous + tolerance * target) < tolerance * np.sqrt(len(target)):
            break
    else:
        warn(
            f"The stations' covariance matrix did not converge in {_MOST_ROUNDS} rounds of EM, so the standard "
            "errors may be off. Drop stations with very few readings, or pass a larger Extension(shrinkage=...)."
        )
    return StationMatrices(scatter, shrunk)


def log_marginal_likelihood(shrinkage: float, eigenvalues: Floats, degrees_of_freedom: int) -> float:
    """Return the log marginal likelihood, up to a constant.

    ``eigenvalues`` are those of the sample covariance relative to the prior's mean. Given a row of them for each of
    several samples, it returns their average.
    """
    size, prior_size = eigenvalues.shape[-1], _prior_size(shrinkage, degrees_of_freedom)
    prior, posterior = (prior_size + size + 1) / 2, (prior_size + size + 1 + degrees_of_freedom) / 2
    misfit = np.log1p(degrees_of_freedom / prior_size * eigenvalues).sum(axis=-1).mean()
    normaliser = (
        multigammaln(posterior, size) - multigammaln(prior, size) - degrees_of_freedom * size / 2 * np.log(prior_size)
    )
    return float(normaliser - posterior * misfit)


def choose_shrinkage(sample: Replicates, target: Floats, rng: np.random.Generator) -> float:
    """Return the shrinkage toward a (station, station) target that makes the readings most likely.

    With gaps this is stochastic EM (Celeux and Diebolt 1985). Expected values lack sampling error, so with those the
    more gaps there were, the better the target would seem to fit.
    """
    values = sample.values[informative_rows(np.isfinite(sample.values), sample.drift)]
    # Without a drift, each station's mean has been taken from its readings.
    degrees_of_freedom = len(values) - (sample.drift_terms == 0)
    sampler, spectra = InverseWishartSampler(values, target, sample.drift, rng), []
    for _ in range(_SWEEPS if np.isnan(values).any() else 1):
        spectra.append(sampler.draw_gaps())
        shrinkage = _likeliest_shrinkage(spectra[-1], degrees_of_freedom)
        sampler.draw_covariance(_prior_size(shrinkage, degrees_of_freedom), degrees_of_freedom)
    return _likeliest_shrinkage(np.array(spectra[len(spectra) // 2 :]), degrees_of_freedom)


def _prior_size(shrinkage: float, degrees_of_freedom: int) -> float:
    """Return how many replicates the prior is worth."""
    return degrees_of_freedom * shrinkage / (1 - shrinkage)


def _likeliest_shrinkage(eigenvalues: Floats, degrees_of_freedom: int) -> float:
    result = minimize_scalar(
        lambda logit: -log_marginal_likelihood(expit(logit), eigenvalues, degrees_of_freedom), bounds=_LOGIT_BOUNDS
    )
    return float(expit(result.x))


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
