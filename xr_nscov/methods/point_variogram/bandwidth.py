"""The kernel's bandwidth, chosen by predicting stations without their own fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.point_variogram import LocalMixture
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import held_out_errors
from xr_nscov.methods.point_variogram.curves import Span

_FOLDS = 6
_CANDIDATES = 6


class Trial(NamedTuple):
    """A bandwidth, each held-out station's CRPS, and their summed standardised errors."""

    bandwidth: float
    scores: Floats
    standardised: float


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
    folds = np.array_split(rng.permutation(fitted), min(_FOLDS, len(fitted)))

    def attempt(width: float) -> Trial:
        blends = [_without(replace(mixture, bandwidth=width), np.isin(fitted, fold)) for fold in folds]
        errors = [held_out_errors(sample, as_estimate(b, sample), fold) for b, fold in zip(blends, folds, strict=True)]
        return Trial(width, np.concatenate([each.crps for each in errors]), sum(each.standardised for each in errors))

    if bandwidth is None:
        trials = [attempt(width) for width in [np.inf, *np.geomspace(span.extent, span.spacing, _CANDIDATES)]]
        chosen, note = _choose(trials)
    else:
        chosen, note = attempt(float(bandwidth)), f"{_length(bandwidth)}, as given"
    estimate = as_estimate(replace(mixture, bandwidth=chosen.bandwidth), sample)
    inside = sum(held_out_errors(sample, estimate, fold).standardised for fold in folds)
    variance_inflation = max(chosen.standardised / inside, 1) ** 2 if inside else 1.0
    return replace(estimate, variance_inflation=variance_inflation, notes={"bandwidth": note})


def _choose(trials: list[Trial]) -> tuple[Trial, str]:
    """Return the best trial, unless its gain over the first, stationary one could be luck."""
    stationary, best = trials[0], min(trials, key=lambda trial: trial.scores.sum())
    gains = stationary.scores - best.scores
    if gains.mean() <= gains.std() / np.sqrt(len(gains)):
        return stationary, "infinite, chosen at held-out stations, where the average of the local fits does as well"
    return best, (
        f"{_length(best.bandwidth)}, chosen at held-out stations, where the anomalies' CRPS is "
        f"{gains.sum() / stationary.scores.sum():.1%} below that of the local fits' average"
    )


def _without(mixture: LocalMixture, dropped: Booleans) -> LocalMixture:
    kept = {name: getattr(mixture, name)[~dropped] for name in ("centres", "common", "sills", "nuggets")}
    return replace(mixture, **kept)


def _length(metres: float) -> str:
    return f"{float(f'{metres / 1000:.3g}'):,g} km" if np.isfinite(metres) else "infinite"
