"""Calibrating the errors' distribution: a scale for each time, and the weight of the tails.

Some days are rougher than others. A time's scale ``w`` has an inverse gamma prior with mean ``m`` and ``ν`` degrees
of freedom. Given the squared Mahalanobis distance ``d²`` of that time's ``n`` anomalies, its posterior mean is::

    w = m + (d² − n m) / (ν + n − 2)

The prior is fitted by marginal likelihood, under which each time is multivariate Student's t (empirical Bayes; Efron
and Morris 1973). The tails are then fitted to the standardised leave-one-out errors, by maximum likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln, logsumexp

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import noise_at
from xr_nscov.estimation.inputs import CovarianceEstimate
from xr_nscov.kriging.distribution import Identity, PredictiveDistribution
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import Process, ScalePrior

# With fewer degrees of freedom the scales would have no variance; with more, they are as good as constant.
_DEGREES_OF_FREEDOM_RANGE = (4.0, 1000.0)
# A random choice of so many errors gives a mean score to about half a percent, and the same choice serves each rival.
_MOST_VALUES = 40_000
# The widest of the three Gaussians is then eight times the narrowest, and its lognormal mean still of use.
_HEAVIEST_TAILS = 0.6
# Heavy tails must gain this much log likelihood, which chance gives about once in a hundred, or errors stay Gaussian.
_EVIDENCE = 3.0


def fit_scales(field: LatentField, variance_inflation: float = 1.0) -> tuple[LatentField, ScalePrior]:
    """Return the field with a scale for each row, and the prior that makes its rows most likely."""
    squared_mahalanobis, count = field.solver().squared_mahalanobis(field.values)
    pooled = max(float(squared_mahalanobis.sum()) / max(float(count.sum()), 1), 1e-12)

    def negative_log_likelihood(logs: Floats) -> float:
        nu = np.exp(logs[0])
        rate = pooled * np.exp(logs[1]) * (nu - 2)
        normaliser = gammaln((nu + count) / 2) - gammaln(nu / 2) - count / 2 * np.log(rate / pooled)
        return float(np.mean((nu + count) / 2 * np.log1p(squared_mahalanobis / rate) - normaliser))

    bounds = [np.log(_DEGREES_OF_FREEDOM_RANGE), (-3, 3)]
    logs = minimize(negative_log_likelihood, [np.log(20), 0], method="L-BFGS-B", bounds=bounds).x
    prior = ScalePrior(float(np.exp(logs[0])), float(pooled * np.exp(logs[1])), variance_inflation)
    return replace(field, scales=prior.update(squared_mahalanobis, count)), prior


def with_fitted_tails(process: Process, estimate: CovarianceEstimate) -> Process:
    """Fit the tails as at a new place, where it is not known whether the instrument is a noisy one."""
    anomalies, (error, deviation) = process.anomalies, process.leave_one_out()
    unknown = noise_at(estimate.covariance, anomalies.stations) - estimate.station_noise
    variance = np.maximum(deviation**2 + anomalies.scales[:, None] * unknown, 0.01 * deviation**2)
    return replace(process, distribution=replace(process.distribution, tails=fit_tails(error / np.sqrt(variance))))


def fit_tails(scores: Floats) -> float:
    """Return the `PredictiveDistribution.tails` that make some standardised errors most likely."""
    scores = scores.flat[some_finite(scores)]

    def negative_log_likelihood(tails: float) -> float:
        widths, probabilities = PredictiveDistribution(Identity(), tails).widths
        return -logsumexp(-((scores[:, None] / widths) ** 2) / 2, b=probabilities / widths, axis=1).sum()

    best = minimize_scalar(negative_log_likelihood, bounds=(0, _HEAVIEST_TAILS), options={"xatol": 0.005})
    return round(float(best.x), 2) if best.fun < negative_log_likelihood(0) - _EVIDENCE else 0.0


def some_finite(array: Floats) -> Integers:
    """Return flat positions of finite entries, a fixed random choice of them if there are many."""
    finite = np.flatnonzero(np.isfinite(array))
    if len(finite) <= _MOST_VALUES:
        return finite
    return np.random.default_rng(0).choice(finite, _MOST_VALUES, replace=False)
