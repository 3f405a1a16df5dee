"""Choosing the centres and the bandwidth at held-out stations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores
from xr_nscov.methods.extension.extender import Extender
from xr_nscov.methods.extension.local_fits import SMALLEST_WINDOW, place_centres

# Every centre costs a map one more pass over the stations, so they stay few.
_COUNTS = (1, 2, 4, 8)
_BANDWIDTHS_IN_SPACINGS = (0.5, 1.0, 2.0)


class Trial(NamedTuple):
    """One choice of weights, with its scores at held-out stations."""

    centres: Floats
    bandwidth: float
    scores: HeldOutScores


def candidate_counts(xy: Floats) -> list[int]:
    """Return the numbers of centres that have half a window of distinct places each, given two whole windows."""
    places = len(np.unique(xy, axis=0))
    if places < 2 * SMALLEST_WINDOW:
        return [1]
    return [count for count in _COUNTS if count * SMALLEST_WINDOW <= 2 * places]


def choose_weights(
    extender: Extender, folds: Sequence[Integers], counts: Sequence[int], bandwidth: float | None
) -> Trial:
    """Return the trial with the fewest centres that scores within one standard error of the best."""
    extenders = [replace(extender, used=np.delete(extender.used, fold)) for fold in folds]
    trials = []
    for count in counts:
        centres = place_centres(extender.sample.stations.xy, count)
        bandwidths = _candidate_bandwidths(centres) if bandwidth is None else [bandwidth]
        trials.append(min(_try(extenders, folds, centres, bandwidths), key=_score))
    best = min(trials, key=_score)
    return next(trial for trial in trials if trial.scores.within_one_standard_error(best.scores))


def _score(trial: Trial) -> float:
    return trial.scores.total


def _candidate_bandwidths(centres: Floats) -> list[float]:
    if len(centres) == 1:
        # A lone centre has the whole share at any bandwidth.
        return [1.0]
    spacing = float(KDTree(centres).query(centres, k=[2])[0].mean())
    return [factor * spacing for factor in _BANDWIDTHS_IN_SPACINGS]


def _try(extenders: list[Extender], folds: Sequence[Integers], centres: Floats, bandwidths: list[float]) -> list[Trial]:
    sample, by_fold = extenders[0].sample, [extender.estimates(centres, bandwidths) for extender in extenders]
    return [
        Trial(centres, bandwidth, held_out_scores(sample, zip(estimates, folds, strict=True)))
        for bandwidth, estimates in zip(bandwidths, zip(*by_fold, strict=True), strict=True)
    ]
