"""The effects of covariates on the mean, each shrunk as far as the evidence for it is weak.

The effects are additive, with varying coefficients (Hastie and Tibshirani 1993). Each covariate ``x`` has the terms::

    γ x  +  f(x)  +  b(s) x  +  c(t) x

a line, a curve, and slopes that change with the place and with the season. A term's coefficients have a spike-and-slab
prior (Mitchell and Beauchamp 1988): they are zero, or else Gaussian of an unknown size. Their posterior means are found
one term at a time (mean-field variational Bayes; Carbonetto and Stephens 2012), and the share of terms that are not
zero is estimated too, so that many useless covariates raise the bar for each other (Scott and Berger 2010).

The evidence is at held-out stations. Kriging is linear, so a term changes each leave-one-out error by the error of
kriging the term itself, and the one is regressed on the other. A slope within stations is often not the slope between
them, and a map has to use one for both. This weighs each by its part in the error, not by its number of readings.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.inputs import StationArrays, evenly_spread
from xr_nscov.estimation.mean import least_squares_covariances
from xr_nscov.kriging.field import LatentField
from xr_nscov.kriging.process import Process

# The prior chance that each kind of term has an effect. Most covariates that users try have a plain one, or none.
_CHANCES = {"line": 0.25, "rank": 0.25, "curve": 0.1, "place": 0.05, "season": 0.1}
# Those chances weigh as much as this many terms, so that a few covariates can already move them.
_WEIGHT_OF_CHANCES = 2.0
# The slab's sizes, as the variance that a term explains over that of the kriging errors: from slight to overwhelming.
_SIZES = 0.01 * 4.0 ** np.arange(12)
# Each is half as likely as the last, which gives the slab a Cauchy's tails, and leaves a clear effect unshrunk.
_SIZE_CHANCES = 0.5 ** np.arange(1, 13)
# A curve is a sum of so many cosines of the covariate's rank, enough for two bends. Ranks tame a skewed covariate.
_COSINES = 4
# It is straight between the quantiles at so many steps, and level beyond the stations' range.
_STEPS = 24
# A slope changes over the map with so many radial functions, which follow regions rather than stations.
_PLACES = 12
# The slightest terms are dropped until together they would explain this share of the error, which no map would show.
_NEGLIGIBLE_SHARE = 2e-3
# A function whose own kriging errors have less variance than this is, but for rounding, a part of the drift.
_LEAST_VARIANCE = 1e-7
# The sweeps over the terms end once none moves by this share of the error's variance, or after so many.
_TOLERANCE, _MOST_SWEEPS = 1e-7, 300
# The functions are held at this many readings in all, and their errors' covariances with them: 200 MB.
_MOST_VALUES = 12_000_000
# So many alternations between the times' and the stations' means part them well, even with many gaps.
_ALTERNATIONS = 4
# A station that alone has a class has a leverage of one, at which its held-out score would be 0 / 0.
_GREATEST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Term:
    """One way in which a covariate acts on the mean.

    Attributes
    ----------
    kind
        ``"line"``, ``"rank"`` (a curve that only rises or falls), ``"curve"``, ``"place"`` or ``"season"``.
    columns
        The covariate's position among the columns. Classes have a column each, and a line through them all.
    knots
        Of a curve: some of the covariate's values, and beneath them their ranks from 0 to 1.
    basis
        Of a slope that changes with the place.
    """

    kind: str
    columns: tuple[int, ...]
    coefficients: Floats
    knots: Floats = field(default_factory=lambda: np.empty((2, 0)))
    basis: RadialBasis | None = None

    def __call__(self, columns: Sequence[Floats], xy: Floats, phases: Floats) -> Floats:
        """Return the ([time,] place) effect of ([time,] place) columns, at these fractions of the year."""
        values = columns[self.columns[0]]
        if self.knots.size:
            waves = np.arange(1, len(self.coefficients) + 1)
            heights = np.cos(np.pi * np.outer(self.knots[1], waves)) @ (self.coefficients / waves)
            return np.interp(values, self.knots[0], heights)
        if self.kind == "season":
            return values * (self.coefficients @ [np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)])[:, None]
        if self.basis is not None:
            return values * self.basis.expand(Sites.at(xy), [self.coefficients])[0]
        return np.tensordot(self.coefficients, [columns[each] for each in self.columns], 1)

    def functions(self) -> Iterator["Term"]:
        """Yield the term with each coefficient in turn at one, and the others at zero."""
        return (replace(self, coefficients=unit) for unit in np.eye(len(self.coefficients)))


def total_effect(terms: Sequence[Term], columns: Sequence[Floats], xy: Floats, phases: Floats) -> Floats:
    """Return the (time, place) sum of some terms."""
    total = np.zeros((len(phases), len(xy)))
    for term in terms:
        total += term(columns, xy, phases)
    return total


def candidate_terms(
    record: StationArrays, columns: Sequence[Floats], groups: Sequence[tuple[int, ...]], slopes: Mapping[int, float]
) -> list[Term]:
    """Return the terms that each covariate's group of columns may have, with no effect yet but some columns' slopes."""
    terms = [Term("line", group, np.array([slopes.get(each, 0.0) for each in group])) for group in groups]
    observed, basis = np.isfinite(record.values), RadialBasis.around(record.stations.xy, _PLACES)
    for group in (each for each in groups if len(each) == 1):
        values = columns[group[0]]
        values = np.sort(values if values.ndim == 1 else values[observed])
        knots = np.unique(values[evenly_spread(len(values), _STEPS + 1)])
        if len(knots) > 2:
            ranks = (values.searchsorted(knots) + values.searchsorted(knots, "right")) / (2 * len(values))
            sizes = {"rank": 1, "curve": _COSINES}
            terms += [Term(kind, group, np.zeros(size), np.array([knots, ranks])) for kind, size in sizes.items()]
        terms.append(Term("place", group, np.zeros(basis.components.shape[1]), basis=basis))
        if record.spans_a_year:
            terms.append(Term("season", group, np.zeros(2)))
    return terms


class Shrunk(NamedTuple):
    """Terms at their posterior means.

    Attributes
    ----------
    shares
        The variance that each explains at a new place, over that of the errors that they were fitted to. It is
        zero for those that were dropped.
    change
        The same of the change in them all.
    degrees_of_freedom
        How many coefficients they have in effect taken from one replicate of the process's first field.
    """

    terms: list[Term]
    shares: Floats
    change: float
    degrees_of_freedom: float


class _Evidence(NamedTuple):
    """Normal equations, scaled so that ``γᵀ matrix γ`` is the variance that ``γ`` explains at a new place.

    ``noise`` is the covariance of the ``target``, and ``error`` the variance of the kriging errors.
    """

    matrix: Floats
    target: Floats
    noise: Floats
    error: float


def shrink(terms: Sequence[Term], columns: Sequence[Floats], process: Process, censored: Floats) -> Shrunk:
    """Estimate the terms afresh, from a process that was fitted with them as they are.

    ``censored`` is the share of each time's readings that were imputed, and so only repeat what the process assumes.
    """
    sources = _evidence_by_field(terms, columns, process, censored)
    matrix, target, noise, error = (np.sum(each, axis=0) for each in zip(*sources, strict=True))
    start = np.concatenate([term.coefficients for term in terms])
    ends = np.cumsum([len(term.coefficients) for term in terms])
    runs = [slice(end - len(term.coefficients), end) for term, end in zip(terms, ends, strict=True)]
    evidence = _Evidence(matrix, target + matrix @ start, noise, error)
    means, gains = _posterior_means(evidence, runs, [term.kind for term in terms])
    shares = _without_the_slightest(means, matrix / error, runs)
    first = sources[0].noise * len(process.anomalies.stations) / (sources[0].error or 1)
    return Shrunk(
        [replace(term, coefficients=means[run]) for term, run in zip(terms, runs, strict=True)],
        shares,
        float((means - start) @ matrix @ (means - start) / error),
        float(sum(np.sum(gain * first[run, run]) for gain, run in zip(gains, runs, strict=True))),
    )


def _without_the_slightest(means: Floats, matrix: Floats, runs: Sequence[slice]) -> Floats:
    """Set negligible runs of coefficients to zero, and return what each run then explains."""
    shares, dropped = np.array([means[run] @ matrix[run, run] @ means[run] for run in runs]), np.zeros(len(means))
    for position in np.argsort(shares):
        dropped[runs[position]] = means[runs[position]]
        if dropped @ matrix @ dropped > _NEGLIGIBLE_SHARE:
            break
        means[runs[position]] = shares[position] = 0
    return shares


def _evidence_by_field(
    terms: Sequence[Term], columns: Sequence[Floats], process: Process, censored: Floats
) -> list[_Evidence]:
    """Split each function as the readings were split, into the rows of the mean's fields and the anomalies."""
    anomalies, functions = process.anomalies, [each for term in terms for each in term.functions()]
    observed, design = np.isfinite(anomalies.values), process.seasons(process.phases)
    rows = np.flatnonzero(observed.any(axis=1) & (censored < 1))
    rows = rows[evenly_spread(len(rows), max(_MOST_VALUES // (len(functions) * observed.shape[1]), 1))]
    inverses = least_squares_covariances(observed, design)
    levels = np.zeros((len(functions), design.shape[1], observed.shape[1]))
    departures = np.empty((len(functions), len(rows), observed.shape[1]))
    for function, level, departure in zip(functions, levels, departures, strict=True):
        values = function(columns, anomalies.stations.xy, process.phases)
        if process.mean_fields and values.ndim == 1:
            level[0] = values
        elif process.mean_fields:
            level[:] = _station_coefficients(values, observed, design, inverses)
        departure[:] = (np.broadcast_to(values, observed.shape)[rows] - design[rows] @ level) * observed[rows]
    by_field = np.split(levels, np.cumsum([len(each.values) for each in process.mean_fields], dtype=int), axis=1)
    sources = [
        _evidence(each, np.arange(len(each.values)), own, np.ones(len(each.values)))
        for each, own in zip(process.mean_fields, by_field, strict=False)
    ]
    weights = 1 - censored[rows]
    return [*sources, _evidence(anomalies, rows, departures, weights / weights.sum())]


def _station_coefficients(values: Floats, observed: Floats, design: Floats, inverses: Floats) -> Floats:
    """Regress each station's values on the seasons, beside a signal that all share, so that gaps bias nothing."""
    coefficients, counts = np.zeros((design.shape[1], values.shape[1])), observed.sum(axis=1)
    for _ in range(_ALTERNATIONS):
        common = np.sum((values - design @ coefficients) * observed, axis=1) / np.maximum(counts, 1)
        coefficients = np.einsum("sij,js->is", inverses, design.T @ ((values - common[:, None]) * observed))
    return coefficients + np.linalg.lstsq(design[counts > 0], common[counts > 0])[0][:, None]


def _evidence(field: LatentField, rows: Integers, values: Floats, row_weights: Floats) -> _Evidence:
    """Regress the leave-one-out errors of some rows on those of (function, row, station) values, which are overwritten.

    A station's errors go together, and a few stations may decide a slope. So the noise is no less than the jackknife
    over stations finds (MacKinnon and White 1985).
    """
    solver, scales = field.solver(rows), field.scales[rows, None]
    errors, variances = solver.leave_one_out(field.values[rows])
    known = np.isfinite(errors + variances)
    errors, variances = np.where(known, errors, 0), np.where(known, variances, 1)
    # A change in an error moves the CRPS in inverse proportion to the standard error.
    weights = known * row_weights[:, None] / (scales * np.sqrt(variances))
    weights *= row_weights.sum() / (weights.sum() or 1)
    roots, echoes, inflation = np.sqrt(weights), np.zeros_like(values), np.ones(len(values))
    for position in np.flatnonzero(values.any(axis=(1, 2))):
        values[position] = function = roots * variances * solver.apply_precision(values[position])
        # The leave-one-out errors' covariance is the precision, between two diagonal matrices of their variances.
        echoes[position] = scales * roots * variances * solver.apply_precision(roots * variances * function)
        if (expected := np.sum(weights * function**2 * scales * variances)) > 0:
            scores, leverages = np.sum(roots * function * errors, axis=0), np.sum(function**2, axis=0)
            leverages /= leverages.sum()
            held_out = (scores - leverages * scores.sum()) / (1 - np.minimum(leverages, _GREATEST_LEVERAGE))
            inflation[position] = max(held_out @ held_out / expected, 1)
    flat = values.reshape(len(values), -1)
    matrix, target, noise = flat @ flat.T, flat @ (roots * errors).ravel(), flat @ echoes.reshape(flat.shape).T
    error = float(np.sum(weights * scales * variances))
    return _Evidence(matrix, target, noise * np.sqrt(np.outer(inflation, inflation)), error)


class _SpikeAndSlab:
    """One term's posterior, along the axes on which its coefficients are independent, for each size and for none."""

    def __init__(self, matrix: Floats, noise: Floats, error: float) -> None:
        variances, axes = np.linalg.eigh(matrix)
        self.axes, variances = axes[:, variances > _LEAST_VARIANCE], variances[variances > _LEAST_VARIANCE]
        priors = np.r_[0, _SIZES][:, None] * error / (variances.sum() or 1)
        self._marginals = np.sum(self.axes * (noise @ self.axes), axis=0) + priors * variances**2
        self._gains, self._log_determinants = priors * variances / self._marginals, np.log(self._marginals).sum(axis=1)

    def __call__(self, target: Floats, chance: float) -> tuple[Floats, float]:
        """Return the matrix that takes a target to the posterior mean, and the probability of any effect."""
        log_likelihoods = -(self._log_determinants + np.sum((target @ self.axes) ** 2 / self._marginals, axis=1)) / 2
        probabilities = softmax(np.log([1 - chance, *chance * _SIZE_CHANCES]) + log_likelihoods)
        return self.axes * (probabilities @ self._gains) @ self.axes.T, 1 - probabilities[0]


def _posterior_means(evidence: _Evidence, runs: Sequence[slice], kinds: Sequence[str]) -> tuple[Floats, list[Floats]]:
    """Update each run of coefficients given the others; return them, and the matrices of the last updates."""
    matrix, target, noise, error = evidence
    posteriors = [_SpikeAndSlab(matrix[run, run], noise[run, run], error) for run in runs]
    means, chances, probabilities = np.zeros(len(target)), dict(_CHANCES), np.empty(len(runs))
    for _ in range(_MOST_SWEEPS):
        before, gains = means.copy(), []
        for position, (run, kind, posterior) in enumerate(zip(runs, kinds, posteriors, strict=True)):
            means[run] = 0
            left = target[run] - matrix[run] @ means
            gain, probabilities[position] = posterior(left, chances[kind])
            means[run] = gain @ left
            gains.append(gain)
        for kind, chance in _CHANCES.items():
            own = probabilities[np.equal(kinds, kind)]
            chances[kind] = (own.sum() + _WEIGHT_OF_CHANCES * chance) / (len(own) + _WEIGHT_OF_CHANCES)
        if (means - before) @ matrix @ (means - before) < _TOLERANCE * error:
            break
    return means, gains
