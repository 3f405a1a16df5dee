"""The kernel's bandwidth, chosen by predicting stations without their own fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Integers
from xr_nscov.covariance.point_variogram import LocalMixture
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.methods.point_variogram.variogram_models import Span

_FOLDS = 6
_CANDIDATES = 6


class Trial(NamedTuple):
    """A bandwidth, and its scores at held-out stations."""

    bandwidth: float
    scores: HeldOutScores


def as_estimate(mixture: LocalMixture, sample: Replicates) -> CovarianceEstimate:
    """Give each station the nugget of its place."""
    stations = sample.stations
    return CovarianceEstimate(mixture, mixture.noise(stations) + LEAST_NUGGET * mixture.variance(stations))


def cross_validated(
    mixture: LocalMixture,
    sample: Replicates,
    fitted: Integers,
    span: Span,
    bandwidth: float | None,
    rng: np.random.Generator,
) -> CovarianceEstimate:
    """Return the mixture at the given bandwidth, or at the best; ``fitted`` are the stations at its centres."""
    folds = [fitted[fold] for fold in random_folds(sample.stations.xy[fitted], _FOLDS, rng)]

    def attempt(width: float) -> Trial:
        blends = [_without(replace(mixture, bandwidth=width), np.isin(fitted, fold)) for fold in folds]
        estimates = (as_estimate(blend, sample) for blend in blends)
        return Trial(width, held_out_scores(sample, zip(estimates, folds, strict=True)))

    if bandwidth is None:
        trials = [attempt(width) for width in [np.inf, *np.geomspace(span.extent, span.spacing, _CANDIDATES)]]
        chosen, note = _choose(trials)
    else:
        chosen, note = attempt(float(bandwidth)), f"{_length(bandwidth)}, as given"
    estimate = as_estimate(replace(mixture, bandwidth=chosen.bandwidth), sample)
    inflation = variance_inflation(sample, estimate, folds, chosen.scores)
    return replace(estimate, variance_inflation=inflation, notes={"bandwidth": note})


def _choose(trials: list[Trial]) -> tuple[Trial, str]:
    """Return the best trial, unless its gain over the first, stationary one could be luck."""
    stationary, best = trials[0], min(trials, key=lambda trial: trial.scores.total)
    if stationary.scores.within_one_standard_error(best.scores):
        return stationary, "infinite, chosen at held-out stations, where the average of the local fits does as well"
    return best, (
        f"{_length(best.bandwidth)}, chosen at held-out stations, where the anomalies' CRPS is "
        f"{1 - best.scores.total / stationary.scores.total:.1%} below that of the local fits' average"
    )


def _without(mixture: LocalMixture, dropped: Booleans) -> LocalMixture:
    kept = {name: getattr(mixture, name)[~dropped] for name in ("centres", "common", "sills", "nuggets")}
    return replace(mixture, **kept)


def _length(metres: float) -> str:
    return f"{float(f'{metres / 1000:.3g}'):,g} km" if np.isfinite(metres) else "infinite"
