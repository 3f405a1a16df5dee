"""What part each covariate plays in a fit.

A fixed covariate whose effect is beyond doubt *leads*: it is external drift in every field of the mean, so kriging
estimates its slopes and counts their errors, and a method may use it in the covariance. That costs a degree of freedom
in each field and several parameters, which a useless covariate would spend on noise. So all the others, and those that
vary in time, only add an offset to the mean, which `xr_nscov.estimation.effects` shrinks.

Leaders are chosen forward, by the score test of a variance component (Lin 1997). For a candidate ``x``, the precision
``P`` of a field and the scatter ``S`` of its rows, the share of the whitened scatter that lies along ``x`` is::

    R = xᵀ P S P x / (xᵀ P x · tr(P S))

It is held against the beta distribution that has the mean and the variance of a random direction's share. That is the
exact t test for one row. For many, it allows for each station's lasting quirks, which more times do not average out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import betaincc

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import block_covariance
from xr_nscov.estimation.effects import Term, candidate_terms, shrink, total_effect
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.estimation.pipeline import Fit
from xr_nscov.estimation.reml import independent_columns
from xr_nscov.estimation.selection import final_prediction_error
from xr_nscov.kriging.distribution import Transform
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import Process
from xr_nscov.performance import single_threaded
from xr_nscov.solvers.cholesky import CholeskyFactor, quadratic_forms, squared_norms
from xr_nscov.solvers.missing import expected_values, informative_rows
from xr_nscov.solvers.ordering import multiscale_sample

# Fits a record roughly, on the best of some transforms.
FitPilot: TypeAlias = Callable[[StationArrays, list[Transform]], Fit]

# The chance that any useless covariate leads. It is very low, as that costs a small network several per cent, whereas
# a real effect that is missed here is still shrunk in.
_FALSE_LEAD_RATE = 0.005
# Each leader has at least so many stations to itself, and there are no more than keep maps and the covariance quick.
_STATIONS_FOR_A_LEADER, _MOST_LEADERS = 5, 6
# A column with less than this share of its variance left by the drift is the same quantity again.
_COLLINEAR_SHARE = 1e-8
# Effects are judged at so many stations, whose dense solves take a moment, and at so many more at each end of each
# column, so that no rare class is missed.
_MOST_STATIONS, _STATIONS_AT_AN_END = 1000, 5
# The pilot is fitted again while the effects change by this share of its error's variance, but only so often.
_LARGE_CHANGE, _MOST_REFITS = 0.3, 2
# The widenings in a covariate's gaps that are tried. One below the least is not worth the slower maps that it brings.
_WIDENINGS = np.geomspace(0.4, 100, 14)
# The best must gain this many standard errors, as one would often be luck.
_CLEAR_GAIN = 2.0


class Roles(NamedTuple):
    """The columns that lead and the terms of the others, with the transforms that remain to be chosen among.

    There are no ``terms`` if all lead. The last two are as in `Shrunk`.
    """

    leading: tuple[int, ...]
    terms: tuple[Term, ...] | None
    transforms: list[Transform]
    notes: dict[str, str]
    shares: tuple[float, ...] = ()
    degrees_of_freedom: float = 0.0


@single_threaded()
def assign_roles(
    record: StationArrays,
    columns: Sequence[Floats],
    groups: Sequence[tuple[int, ...]],
    transforms: list[Transform],
    fit: FitPilot,
    given: tuple[int, ...] = (),
) -> Roles:
    """Choose the leaders among standardised ([time,] station) columns, and shrink the effects of the others.

    Parameters
    ----------
    record
        Without those columns.
    groups
        Each covariate's columns.
    given
        Those that lead without a test.
    """
    chosen = _stations_to_judge_by(record, [each for each in columns if each.ndim == 1])
    record, columns = replace(record.of_stations(chosen), solver_name="dense"), [each[..., chosen] for each in columns]
    # Slight effects are kept out of the first pilots, whose choices they would only disturb. Strong ones could mislead
    # those choices by their absence, so they then start again with a slope on each column that varies in time.
    varying = [position for position, each in enumerate(columns) if each.ndim == 2]
    for sloping in ([], varying) if varying else ([],):
        record = replace(record, varying=np.reshape([columns[each] for each in sloping], (-1, *record.values.shape)))
        leading, led = _with_leaders(record, columns, given, _most_symmetric(record, transforms), fit)
        # The constant stands for one of a covariate's classes.
        if not (others := [group for group in groups if len(set(group) - set(leading)) > (len(group) > 1)]):
            return Roles(leading, None, transforms, {})
        process, notes = fit(led, transforms)
        terms = candidate_terms(led, columns, others, dict(zip(sloping, process.slopes, strict=True)))
        transform = process.distribution.transform
        censored = record.censored(transform).sum(axis=1) / np.isfinite(record.values).sum(axis=1).clip(1)
        if (shrunk := shrink(terms, columns, process, censored)).change < _LARGE_CHANGE:
            break
    for _ in range(_MOST_REFITS):
        if shrunk.change >= _LARGE_CHANGE:
            offset = total_effect(shrunk.terms, columns, record.stations.xy, record.phases)
            process = fit(replace(led, varying=offset[None], slopes=np.ones(1)), [transform]).process
            shrunk = shrink(shrunk.terms, columns, process, censored)
    kept, shares = tuple(compress(shrunk.terms, shrunk.shares)), tuple(compress(shrunk.shares, shrunk.shares))
    return Roles(leading, kept, [transform], notes, shares, shrunk.degrees_of_freedom)


def _with_leaders(
    record: StationArrays, columns: Sequence[Floats], given: tuple[int, ...], transform: Transform, fit: FitPilot
) -> tuple[tuple[int, ...], StationArrays]:
    """Return the positions of the columns that lead, and the record with them."""

    def led_by(leading: tuple[int, ...]) -> StationArrays:
        covariates = np.column_stack([*(columns[each] for each in leading), record.stations.covariates])
        return replace(record, stations=replace(record.stations, covariates=covariates))

    others = [position for position, each in enumerate(columns) if each.ndim == 1 and position not in given]
    found = _leaders(fit(led_by(given), [transform]).process, columns, others) if others else []
    return (leading := tuple(sorted([*given, *found]))), led_by(leading)


def with_error_of_effects(process: Process, degrees_of_freedom: float) -> Process:
    """Widen the errors of the field that the effects were fitted to, by Akaike's final prediction error."""
    first, *others = *process.mean_fields, process.anomalies
    factor = final_prediction_error(min(len(first.stations), _MOST_STATIONS) - first.drift_terms, degrees_of_freedom)
    *mean_fields, anomalies = replace(first, scales=factor * first.scales), *others
    inflation = process.scale_prior.variance_inflation * (1 if mean_fields else factor)
    scale_prior = replace(process.scale_prior, variance_inflation=inflation)
    return replace(process, anomalies=anomalies, mean_fields=tuple(mean_fields), scale_prior=scale_prior)


def gap_factors(widening: float, gaps: Booleans, present: Floats) -> Floats:
    """Return the (time, place) factors on the anomalies' variance, given a covariate's gaps.

    A time's own scale has taken up their mean over the stations, of which a share had the covariate ``present``.
    """
    return (1 + widening * gaps) / (1 + widening * (1 - present[:, None]))


@single_threaded()
def fit_widening(process: Process, gaps: Booleans, present: Floats) -> float:
    """Return by what share the anomalies' variance is greater in a covariate's gaps, if held-out errors show it."""
    (errors, deviations), own = process.leave_one_out(), process.anomalies.leave_one_out[1]

    def losses(widening: float) -> Floats:
        """Under Laplace's distribution, for robustness."""
        widened = np.sqrt(deviations**2 + own * (gap_factors(widening, gaps, present) - 1))
        widened *= np.nanmean(np.abs(errors) / widened) + 1e-300
        return np.nansum(np.log(widened) + np.abs(errors) / widened, axis=0)

    best = min(_WIDENINGS, key=lambda each: losses(each).sum())
    gains = losses(0) - losses(best)
    return float(best) if gains.mean() > _CLEAR_GAIN * gains.std() / np.sqrt(len(gains)) else 0.0


def _stations_to_judge_by(record: StationArrays, fixed: Sequence[Floats]) -> Integers:
    if len(record.stations) <= _MOST_STATIONS:
        return np.arange(len(record.stations))
    ends = [np.argsort(sign * each, kind="stable")[:_STATIONS_AT_AN_END] for each in fixed for sign in (-1, 1)]
    return np.unique(np.concatenate([multiscale_sample(record.stations, _MOST_STATIONS), *ends]))


def _most_symmetric(record: StationArrays, transforms: list[Transform]) -> Transform:
    """Return the transform that leaves the least skewness, which serves until one is chosen with the leaders."""

    def skewness(transform: Transform) -> float:
        values = transform.forward(record.values)[np.isfinite(record.values) & ~record.censored(transform)]
        return float(abs(np.mean((values - values.mean()) ** 3)) / (values.std() ** 3 or 1))

    return min(transforms, key=skewness)


def independent_fixed(columns: Sequence[Floats]) -> tuple[int, ...]:
    """Return the positions of the fixed columns that are no combination of a constant and of those before them."""
    drift, kept = np.ones((columns[0].shape[-1], 1)), list[int]()
    for position, column in enumerate(columns):
        if column.ndim == 1 and _is_new(column, drift):
            drift, kept = np.column_stack([drift, column]), [*kept, position]
    return tuple(kept)


def _is_new(column: Floats, drift: Floats) -> bool:
    return bool(np.mean((column - drift @ np.linalg.lstsq(drift, column)[0]) ** 2) > _COLLINEAR_SHARE)


def _leaders(process: Process, columns: Sequence[Floats], candidates: Sequence[int]) -> list[int]:
    """Add the most significant candidate for as long as one is, in any field, by Bonferroni's bound."""
    stations, leading = process.anomalies.stations, list[int]()
    fields = *process.mean_fields, process.anomalies
    tests, drift = [_ScoreTest(each) for each in fields], stations.drift(1 + stations.covariates.shape[1])
    at_once = np.isfinite(fields[0].values).sum(axis=1).max()
    while drift.shape[1] <= np.clip(at_once // _STATIONS_FOR_A_LEADER, 1, _MOST_LEADERS):
        if not (others := [each for each in candidates if _is_new(columns[each], drift)]):
            break
        p_values, shares = np.swapaxes(
            [test(np.array([columns[each] for each in others]), drift) for test in tests], 0, 1
        )
        if p_values.min() * p_values.size > _FALSE_LEAD_RATE:
            break
        # Overwhelming evidence leaves p-values too small to tell apart.
        leading.append(others[np.lexsort([-shares.max(axis=0), p_values.min(axis=0)])[0]])
        drift = np.column_stack([drift, columns[leading[-1]]])
    return leading


class _ScoreTest:
    """Whether a field's rows have slopes on some columns, beyond a drift."""

    def __init__(self, field: LatentField) -> None:
        self._matrix = block_covariance(field.covariance, field.stations, field.stations) + np.diag(field.noise)
        drift, scaled = independent_columns(field.drift()), field.values / np.sqrt(field.scales)[:, None]
        informative = informative_rows(np.isfinite(scaled), drift)
        rows, of_gaps = expected_values(CholeskyFactor(self._matrix, drift), scaled[informative])
        rows -= rows.mean(axis=1, keepdims=True)
        self._scatter = of_gaps + rows.T @ rows

    def __call__(self, columns: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """Return the p-value of each of the (column, station) candidates, and its share ``R``."""
        factor, count = CholeskyFactor(self._matrix, drift), len(drift) - drift.shape[1]
        scatter, directions = factor.whitened(factor.whitened(self._scatter).T), factor.whitened(columns)
        total, squares = np.trace(scatter), np.sum(scatter**2)
        if count < 2 or not total > 0:
            return np.ones(len(columns)), np.zeros(len(columns))
        shares = quadratic_forms(scatter, directions) / (total * squared_norms(directions))
        mean, variance = 1 / count, 2 * max(squares / total**2 - 1 / count, 1e-12) / (count * (count + 2))
        size = mean * (1 - mean) / variance - 1
        return betaincc(mean * size, (1 - mean) * size, shares.clip(0, 1)), shares
