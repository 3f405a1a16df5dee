"""The covariance matrix of the stations: EM for the gaps, shrinkage, and taking the nugget out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, multigammaln
from scipy.stats import wishart

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import Pullback, expected_scatter
from xr_nscov.messages import warn
from xr_nscov.solvers.cholesky import CholeskyFactor, inverse_cholesky
from xr_nscov.solvers.missing import draw_gaps, informative_rows

_MOST_ROUNDS = 300
_TOLERANCE = 2e-3

_LOGIT_BOUNDS = (-9.0, 9.0)
_SWEEPS = 30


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


# Throughout, ``shrinkage`` is the share of the prior's mean in the posterior's: their ``1 − λ``.
def log_marginal(shrinkage: float, eigenvalues: Floats, freedom: int) -> float:
    """Return the log marginal likelihood, up to a constant.

    ``eigenvalues`` are those of the sample covariance relative to the prior's mean, and ``freedom`` its
    degrees of freedom. Given a row of eigenvalues for each of several samples, it returns their average.
    """
    size, strength = eigenvalues.shape[-1], _strength(shrinkage, freedom)
    prior, posterior = (strength + size + 1) / 2, (strength + size + 1 + freedom) / 2
    misfit = np.log1p(freedom / strength * eigenvalues).sum(axis=-1).mean()
    normaliser = multigammaln(posterior, size) - multigammaln(prior, size) - freedom * size / 2 * np.log(strength)
    return float(normaliser - posterior * misfit)


def choose_shrinkage(sample: Replicates, target: Floats, rng: np.random.Generator) -> float:
    """Return the shrinkage toward a (station, station) target that makes the readings most likely.

    With gaps this is stochastic EM. Their expected values would not do: those lack sampling error, so the
    more gaps there were, the better the target would seem to fit.
    """
    values = sample.values[informative_rows(np.isfinite(sample.values), sample.drift)]
    # Without a drift, each station's mean has been taken from its readings.
    freedom = len(values) - (sample.drift_terms == 0)
    whiten = _whitener(target, sample.drift)
    drawn_whitener, spectra = whiten, []
    for _ in range(_SWEEPS if np.isnan(values).any() else 1):
        white = draw_gaps(values, drawn_whitener, rng) @ whiten.T
        eigenvalues, eigenvectors = np.linalg.eigh(white.T @ white / len(white))
        spectra.append(eigenvalues.clip(0))
        strength = _strength(_most_likely(spectra[-1], freedom), freedom)
        root = eigenvectors / np.sqrt(strength + freedom * spectra[-1]) @ eigenvectors.T @ whiten
        draw = wishart.rvs(strength + len(root) + 1 + freedom, np.eye(len(root)), random_state=rng)
        drawn_whitener = np.linalg.cholesky(np.atleast_2d(draw)).T @ root
    return _most_likely(np.array(spectra[len(spectra) // 2 :]), freedom)


def _strength(shrinkage: float, freedom: int) -> float:
    """Return how many replicates the prior is worth."""
    return freedom * shrinkage / (1 - shrinkage)


def _most_likely(eigenvalues: Floats, freedom: int) -> float:
    result = minimize_scalar(lambda logit: -log_marginal(expit(logit), eigenvalues, freedom), bounds=_LOGIT_BOUNDS)
    return float(expit(result.x))


def _whitener(target: Floats, drift: Floats) -> Floats:
    """Return (contrast, station) rows that ignore the drift and have unit covariance under the target."""
    contrasts = np.linalg.qr(drift, mode="complete").Q[:, drift.shape[1] :]
    return inverse_cholesky(contrasts.T @ target @ contrasts) @ contrasts.T
