"""Model selection by cross-validation over the stations: the choice of transform, and of a method's settings.

Candidates are compared by the continuous ranked probability score, CRPS (Gneiting and Raftery 2007), at stations
that were left out. It judges the interval as well as the prediction, and on the data's own scale it is comparable
between transforms. A more flexible candidate must win clearly: by the one-standard-error rule (Breiman and others
1984), or for transforms by a fixed margin. A ridge regression over the stations needs no refits, as its leave-one-out
errors have a closed form, PRESS (Allen 1974).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.base import noise_at
from xr_nscov.estimation.calibration import some_finite
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates, StationArrays, evenly_spread
from xr_nscov.estimation.reml import BLOCK_STATIONS
from xr_nscov.kriging.distribution import CensoredIdentity, Identity, Log, SquareRoot, Transform
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.limits import Limited
from xr_nscov.kriging.process import Process
from xr_nscov.kriging.skewed import Reflected, Shifted
from xr_nscov.solvers.missing import determines_drift

# The CRPS is twice the mean quantile loss. Fifty levels give it to a few parts in ten thousand.
CRPS_LEVELS = (np.arange(50) + 0.5) / 50

# A transform must beat those listed before it by this share of the score, or it is not worth its interpretation.
_TRANSFORM_MARGIN = 0.005
# With zeros, the logarithm's offset is this quantile of the positive readings, so the fit is the same in any unit.
_OFFSET_QUANTILE = 0.25
# A root needs an offset only to have a tangent at its knee, so it takes this small share of the logarithm's.
_ROOT_OFFSET_SHARE = 0.25
# The readings' tails end at this quantile and its mirror image, which a few stray ones do not move.
_TAIL_QUANTILE = 0.01
# Readings are skewed if one tail ends so many times as far from the median as the other. Temperatures reach 1.5.
_SKEWED = 2
# Readings pile up at a value if at least this share of them are exactly there,
_LEAST_PILE = 0.05
# and it is so many times as common as any other. Rounding alone makes it about as common as its neighbours.
_PILE_HEIGHT = 3
# Any value but zero also needs so many readings, as fewer may be equal by chance.
_FEWEST_IN_PILE = 10
# The readings beyond a pile are few up to this share of it.
FEW = 0.15
# A station's errors at different times go together, so more replicates than this add little to its score.
_MOST_REPLICATES = 120
# A station that holds all the weight has a leverage of one, at which its leave-one-out error would be 0 / 0.
_GREATEST_LEVERAGE = 1 - 1e-9


def crps(quantiles: Floats, observed: Floats) -> Floats:
    """Return the continuous ranked probability score, given quantiles at `CRPS_LEVELS` as the leading axis."""
    levels = CRPS_LEVELS.reshape(-1, *[1] * observed.ndim)
    return 2 * np.mean(((observed < quantiles) - levels) * (quantiles - observed), axis=0)


def long_tail(readings: Floats, level: float = _TAIL_QUANTILE) -> int:
    """Return 1 if some readings are skewed upward, −1 if downward, and otherwise 0.

    >>> depths = np.geomspace(1, 100)
    >>> long_tail(depths), long_tail(7 - depths), long_tail(np.log(depths))
    (1, -1, 0)
    """
    below, above = np.diff(np.quantile(readings, [level, 0.5, 1 - level]))
    return int(above > _SKEWED * below) - int(below > _SKEWED * above)


def short_end(readings: Floats) -> float:
    """Return the reading at which those that are skewed upward begin, but for a few stray ones."""
    return float(np.quantile(readings, _TAIL_QUANTILE, method="lower"))


def floor_pile(readings: Floats) -> float | None:
    """Return the value at which finite readings pile up with few below it, as rain's do at zero, if there is one.

    >>> saturated = np.minimum(np.arange(120), 100)
    >>> floor_pile(saturated), floor_pile(-saturated)
    (None, -100.0)
    """
    distinct, counts = np.unique(readings, return_counts=True)
    few, running = np.maximum(FEW * counts, 1), counts.cumsum()
    position = int(np.argmax(counts * (running - counts <= few))) if len(counts) else 0
    # The readings may pile up at a ceiling too.
    others = counts[position + 1 :][(len(readings) - running > few)[position + 1 :]]
    if not len(others) or counts[position] < max(_LEAST_PILE * len(readings), _PILE_HEIGHT * others.max()):
        return None
    return float(distinct[position]) if distinct[position] == 0 or counts[position] >= _FEWEST_IN_PILE else None


def gaussian_crps(error: Floats, deviation: Floats) -> Floats:
    """Return the score of Gaussian predictions, in its closed form."""
    z = error / deviation
    return deviation * (z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))


def candidate_transforms(
    values: Floats, asked_for: str | None, keep_units: bool, lower: float = -np.inf, upper: float = np.inf
) -> list[Transform]:
    """Return the transforms that ``fit(transform=asked_for, limits=(lower, upper))`` chooses among, the plainest first.

    ``keep_units`` rules out any change of scale, as a fixed covariance does, and readings that are areas' means.
    Without a lower limit, readings of which none is negative get one at zero, unless no transform is wanted.
    """
    readings, plain = values[np.isfinite(values)], asked_for in (None, "none")
    if lower == -np.inf and not plain and readings.min() >= 0:
        lower = 0.0
    linear = _limited(Identity(), lower, upper)
    if plain or (keep_units and asked_for == "auto"):
        return [linear]
    if asked_for != "auto":
        return [_from_limit(readings, lower, upper)[asked_for == "log"]]
    if (tail := long_tail(readings)) < 0:
        return [linear, *map(Reflected, _shifted(0 - readings, 0 - upper, 0 - lower))]
    from_limit = _from_limit(readings, lower, upper) if lower > -np.inf else []
    shifted = _shifted(readings, lower, upper) if tail > 0 else []
    # A limit is the natural origin, unless it lies further below the readings than the logarithm's own.
    return [linear, *from_limit, *(shifted if shifted and shifted[-1].origin > lower else [])]


def _limited(base: Identity | SquareRoot | Log, lower: float, upper: float) -> Transform:
    if (lower, upper) == (0, np.inf):
        return CensoredIdentity() if isinstance(base, Identity) else base
    return base if (lower, upper) == (-np.inf, np.inf) else Limited(base, lower, upper)


def _from_limit(readings: Floats, lower: float, upper: float) -> list[Transform]:
    """Return the root and the logarithm of the distance above the lower limit."""
    log = Log(0.0 if readings.min() > lower else _offset(readings, lower))
    return [_limited(base, lower, upper) for base in (SquareRoot(), log)]


def _shifted(readings: Floats, lower: float, upper: float) -> list[Shifted]:
    """Return a root and a logarithm that bend where the readings begin.

    They are measured from a little below that, or from zero or the lower limit if it is nearer.
    """
    knee = short_end(readings)
    if knee == readings.max():
        return []
    offset, least = _offset(readings, knee), max(lower, 0.0 if readings.min() > 0 else -np.inf)
    if knee == lower:
        return [Shifted(0.5, knee, knee, lower, upper), Shifted(0.0, knee - offset, knee, lower, upper)]
    origins = {0.5: knee - _ROOT_OFFSET_SHARE * offset, 0.0: knee - offset}
    if origins[0.0] < least:
        origins = dict.fromkeys(origins, least)
    return [Shifted(power, origin, knee, lower, upper) for power, origin in origins.items()]


def _offset(readings: Floats, start: float) -> float:
    return float(np.quantile(readings[readings > start] - start, _OFFSET_QUANTILE))


def stations_to_judge_by(record: StationArrays, rng: np.random.Generator) -> StationArrays:
    """Return the record or, of a large network, as many stations as one likelihood block holds."""
    count = len(record.stations)
    if count <= BLOCK_STATIONS:
        return record
    return record.of_stations(np.sort(rng.choice(count, BLOCK_STATIONS, replace=False)))


def leave_one_out_crps(process: Process, record: StationArrays) -> float:
    """Return the mean score, on the data's scale, of predicting each reading without its station.

    Predictions are censored at the detection limit as the readings are, which is the threshold-weighted CRPS (Gneiting
    and Ranjan 2011). So no transform gains or loses by what it says of values that cannot be seen.
    """
    error, deviation = process.leave_one_out()
    mean = process.station_mean(record.phases, record.varying) + process.anomalies.values - error
    chosen = some_finite(mean + deviation + record.values)
    quantiles = process.distribution.quantiles(mean.flat[chosen], deviation.flat[chosen], CRPS_LEVELS)
    np.maximum(quantiles, record.scoring_limits().flat[chosen], out=quantiles)
    return float(crps(quantiles, record.values.flat[chosen]).mean())


def choose_transform(transforms: Sequence[Transform], scores: Sequence[float]) -> tuple[int, str]:
    """Return the position of the plainest transform that no later one clearly beats, and how the others did."""
    best = 0
    for position, score in enumerate(scores):
        if score < (1 - _TRANSFORM_MARGIN) * scores[best]:
            best = position
    others = [f"{scores[k] / scores[best] - 1:+.1%} for {each.name}" for k, each in enumerate(transforms) if k != best]
    return best, f"leave-one-out CRPS {'; '.join(others)}"


def random_folds(xy: Floats, count: int, rng: np.random.Generator) -> list[Integers]:
    """Deal the stations into at most ``count`` folds. Those at one place stay together, as one gives the other away."""
    places, place = np.unique(xy, axis=0, return_inverse=True)
    fold = rng.permutation(len(places))[place.ravel()] % count
    return [np.flatnonzero(fold == number) for number in range(min(count, len(places)))]


class HeldOutScores(NamedTuple):
    """Each held-out station's summed CRPS, and the sum of all absolute standardised errors."""

    crps: Floats
    standardised: float

    @property
    def total(self) -> float:
        """The CRPS of all the stations."""
        return float(self.crps.sum())

    def within_one_standard_error(self, rival: "HeldOutScores") -> bool:
        """Tell whether a rival's gain on these scores, at the same stations, is within its sampling error."""
        return within_one_standard_error(self.crps - rival.crps)

    def against_stationary(self, stationary: "HeldOutScores") -> str:
        """Say, for the model's summary, how these scores compare with a stationary fit's."""
        if not stationary.total:
            return "no held-out station could be scored"
        return f"the anomalies' CRPS is {self.total / stationary.total:.1%} of a stationary fit's"


def within_one_standard_error(gains: Floats) -> bool:
    """Tell whether the mean of each station's gain is no more than its standard error."""
    return bool(gains.mean() <= gains.std() / np.sqrt(len(gains)))


def held_out_scores(sample: Replicates, fits: Iterable[tuple[CovarianceEstimate, Integers]]) -> HeldOutScores:
    """Predict each fold of stations from the others, under the estimate that it is paired with."""
    scores = [_fold_scores(sample, estimate, fold) for estimate, fold in fits]
    return HeldOutScores(np.concatenate([[], *(each.crps for each in scores)]), sum(s.standardised for s in scores))


def variance_inflation(
    sample: Replicates, estimate: CovarianceEstimate, folds: Iterable[Integers], refitted: HeldOutScores
) -> float:
    """Return how much larger squared errors are at new stations than at those that an estimate was fitted to.

    ``refitted`` are the scores of the same folds under fits that did not see them.
    """
    seen = held_out_scores(sample, ((estimate, fold) for fold in folds)).standardised
    return (refitted.standardised / seen) ** 2 if refitted.standardised > seen > 0 else 1.0


def final_prediction_error(values: float, parameters: float) -> float:
    """Return Akaike's factor by which a fit of so many parameters to so many values understates new errors' variance.

    >>> final_prediction_error(45, 5), final_prediction_error(4, 5)
    (1.25, 3.0)
    """
    values = max(values, 2 * parameters, 1)
    return (values + parameters) / (values - parameters)


def ridge_regression(functions: Floats, target: Floats, weights: Floats, ridges: Floats) -> tuple[float, Floats]:
    """Return the intercept and the coefficients of (station, function) values, by weighted ridge regression.

    The intercept is not penalised. Of the ``ridges``, that with the least leave-one-out error (PRESS) is taken.
    """
    roots = np.sqrt(weights / weights.mean())
    design, target = roots[:, None] * np.column_stack([np.ones(len(roots)), functions]), roots * target

    def fit(ridge: float) -> tuple[float, Floats]:
        estimator = np.linalg.solve(design.T @ design + np.diag([0, *[ridge] * functions.shape[1]]), design.T)
        leverage = np.minimum(np.sum(design * estimator.T, axis=1), _GREATEST_LEVERAGE)
        return np.sum(((target - design @ (estimator @ target)) / (1 - leverage)) ** 2), estimator @ target

    coefficients = min(map(fit, ridges), key=lambda result: result[0])[1]
    return float(coefficients[0]), coefficients[1:]


def _fold_scores(sample: Replicates, estimate: CovarianceEstimate, held: Integers) -> HeldOutScores:
    """In a large network, predict each held station from its own neighbourhood."""
    whole, xy = replace(sample.field(estimate), solver_name="dense"), sample.stations.xy
    scores, standardised = np.zeros(len(held)), 0.0
    for block in [np.arange(len(xy))] if len(xy) <= BLOCK_STATIONS else bisect_to_size(xy, BLOCK_STATIONS * 2 // 3):
        inside = np.isin(held, block)
        own = _scores(sample, whole.of_stations(np.setdiff1d(block, held)), held[inside])
        scores[inside], standardised = own.crps, standardised + own.standardised
    return HeldOutScores(scores, standardised)


def _scores(sample: Replicates, others: LatentField, held: Integers) -> HeldOutScores:
    rows = np.flatnonzero(determines_drift(np.isfinite(others.values), others.drift()))
    if 0 in (len(rows), len(held), len(others.stations)):
        return HeldOutScores(np.zeros(len(held)), 0.0)
    rows = rows[evenly_spread(len(rows), _MOST_REPLICATES)]
    kriging, sites = FieldKriging(others, rows), sample.stations[held]
    targets = kriging.solver.right_hand_side(sites)
    deviation = np.sqrt(kriging.variance(targets) + noise_at(others.covariance, sites) + sample.known_noise[held])
    error = sample.values[np.ix_(rows, held)] - kriging.mean(targets)
    return HeldOutScores(
        np.nansum(gaussian_crps(error, deviation), axis=0), float(np.nansum(np.abs(error) / deviation))
    )
