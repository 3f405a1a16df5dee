"""Loader and Switzer's (1992) shrinkage, by the marginal likelihood under an inverse Wishart prior.

Throughout, ``shrinkage`` is the share of the prior's mean in the posterior's: their ``1 − λ``.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, multigammaln
from scipy.stats import wishart

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.solvers.cholesky import inverse_cholesky
from xr_nscov.solvers.missing import draw_gaps, informative_rows

_LOGIT_BOUNDS = (-9.0, 9.0)
_SWEEPS = 30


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
