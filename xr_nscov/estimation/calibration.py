"""Judging and shaping the predictive distribution by its leave-one-out errors."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln, logsumexp

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.distribution import Identity, PredictiveDistribution
from xr_nscov.kriging.field import Kriger, LatentField
from xr_nscov.kriging.process import ScalePrior

CRPS_LEVELS = (np.arange(50) + 0.5) / 50

_MOST_VALUES = 40_000
_HEAVIEST_TAILS = 0.6
# Heavy tails must gain this much log likelihood, or the errors stay Gaussian.
_EVIDENCE = 3.0

_FREEDOM_RANGE = (4.0, 1000.0)


def crps(quantiles: Floats, observed: Floats) -> Floats:
    """Return the continuous ranked probability score, given quantiles at `CRPS_LEVELS` as the leading axis."""
    levels = CRPS_LEVELS.reshape(-1, *[1] * observed.ndim)
    return 2 * np.mean(((observed < quantiles) - levels) * (quantiles - observed), axis=0)


def mean_crps(distribution: PredictiveDistribution, mean: Floats, deviation: Floats, observed: Floats) -> float:
    """Return the score on the data's scale of predictions made on the Gaussian one."""
    chosen = _some_finite(mean + deviation + observed)
    quantiles = distribution.quantiles(mean.flat[chosen], deviation.flat[chosen], CRPS_LEVELS)
    return float(crps(quantiles, observed.flat[chosen]).mean())


def fit_tails(scores: Floats) -> float:
    """Return the `PredictiveDistribution.tails` that make some standardised errors most likely."""
    scores = scores.flat[_some_finite(scores)]

    def negative_log_likelihood(tails: float) -> float:
        widths, probabilities = PredictiveDistribution(Identity(), tails).widths
        return -logsumexp(-((scores[:, None] / widths) ** 2) / 2, b=probabilities / widths, axis=1).sum()

    best = minimize_scalar(negative_log_likelihood, bounds=(0, _HEAVIEST_TAILS), options={"xatol": 0.005})
    return round(float(best.x), 2) if best.fun < negative_log_likelihood(0) - _EVIDENCE else 0.0


def _some_finite(array: Floats) -> Integers:
    """Return flat positions of finite entries, a fixed random choice of them if there are many."""
    finite = np.flatnonzero(np.isfinite(array))
    if len(finite) <= _MOST_VALUES:
        return finite
    return np.random.default_rng(0).choice(finite, _MOST_VALUES, replace=False)


def fit_scales(layer: LatentField, variance_inflation: float = 1.0) -> tuple[LatentField, ScalePrior]:
    """Return the layer with a scale for each row, and the prior that makes its rows most likely."""
    energy, count = Kriger(layer).energy()
    level = max(float(energy.sum()) / max(float(count.sum()), 1), 1e-12)

    def negative_log_likelihood(logs: Floats) -> float:
        freedom = np.exp(logs[0])
        rate = level * np.exp(logs[1]) * (freedom - 2)
        normaliser = gammaln((freedom + count) / 2) - gammaln(freedom / 2) - count / 2 * np.log(rate / level)
        return float(np.mean((freedom + count) / 2 * np.log1p(energy / rate) - normaliser))

    logs = minimize(
        negative_log_likelihood, [np.log(20), 0], method="L-BFGS-B", bounds=[np.log(_FREEDOM_RANGE), (-3, 3)]
    ).x
    prior = ScalePrior(float(np.exp(logs[0])), float(level * np.exp(logs[1])), variance_inflation)
    return replace(layer, scales=prior.update(energy, count)), prior
