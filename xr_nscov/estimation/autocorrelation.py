"""Autocorrelation in time: the model of the kriging errors, and what dependence costs a mean or a covariance.

The model's parts (`kriging/ar1.py`) are fitted to a nested analysis of variance over runs of 1, 2, 4, ... times, which
sees each time scale apart. Without gaps, that is the method of wavelet moments (Guerrier and others 2013).

Single correlations are Burg's (1975), over the pairs of readings that are ``k`` steps apart::

    r(k) = Σ x(t) x(t + k) / Σ ½ (x(t)² + x(t + k)²)

It takes its variance from the same pairs as its products, so it stays within ±1 whatever the gaps.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.signal import fftconvolve

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates, evenly_spread
from xr_nscov.estimation.selection import ridge_regression
from xr_nscov.kriging.ar1 import STRONGEST, Autoregression, Series, Shares, correlate, daily_cycle, links_along, trend
from xr_nscov.kriging.field import LatentField, noise_elasticity

# One noisy correlation a station supports only a broad surface, of about this many functions.
_BASIS_SIZE = 16
# From a flat surface to a nearly free one, in steps of about three.
_RIDGES = np.geomspace(1e4, 0.1, 11)
# Times further apart than this many usual steps are not adjacent, as across a winter without readings.
_LONGEST_STEP = 1.5
# Beyond the first lag whose correlation is below this, the squares would add up noise.
_NEGLIGIBLE_CORRELATION = 0.05
# A trend looks like a correlation of one. This cap holds a long-run variance to 19 times the plain one.
_STRONGEST_FOR_MEANS = 0.9
# The longest batches see the slowest drifts. The stations make up for there being so few.
_BATCHES = 2

# Time scales are tried from half a step, below which a part is as good as white, to twice the record: a random walk.
_SHORTEST_SCALE, _LONGEST_SCALE = 0.5, 2.0
# Each is this much longer than the last. The parts' variances make up for most of what lies between two.
_SCALE_RATIO = 1.35
# The slow part's scale is at least so many of those steps longer, over three times, or the two would be one.
_SCALES_APART = 4
# A part must lower χ² by this much: Akaike's two for its variance, and two for its time scale.
_COST_OF_A_PART = 4.0
# No model fits a mean square better than this, so the short runs, which are many, do not outvote the long ones.
_MISFIT = 0.02
# A stage with fewer degrees of freedom has all but been taken by the mean.
_LEAST_FREEDOM = 0.5
# So many scores give the mean squares of monthly runs to about a percent, if they come from enough stations.
_MOST_SCORES, _FEWEST_STATIONS = 500_000, 30
# The expected mean squares are those of about so many scores, from a number of stations in this range.
_SCORES_FOR_EXPECTATIONS, _STATIONS_FOR_EXPECTATIONS = 3000, (3, 12)
# The noise's share is a mean over so many times and patches of so many stations, which keep the network's spacing.
_TIMES_FOR_NOISE, _PATCHES, _PATCH_STATIONS = 6, 3, 150
# A daily cycle needs so many steps in a day, and so many days, to be told from persistence.
_FEWEST_STEPS_IN_A_DAY, _FEWEST_DAYS = 3, 3
# A smaller persistent part moves the stations' correlations too little for them to tell its coefficient.
_LEAST_SHARE_TO_VARY = 0.2


class LaggedSums(NamedTuple):
    """The (lag, station) sums of Burg's estimator, from lag one up, and their numbers of pairs."""

    products: Floats
    squares: Floats
    pairs: Floats

    @classmethod
    def of(cls, series: Floats, lags: int = 1) -> "LaggedSums":
        """Take (time, station) series of mean zero, with NaN in gaps."""
        seen, values = np.isfinite(series).astype(float), np.nan_to_num(series)

        def lagged(earlier: Floats, later: Floats) -> Floats:
            if lags == 1:
                return np.einsum("ts,ts->s", earlier[:-1], later[1:])[None]
            return fftconvolve(later, earlier[::-1], axes=0)[len(series) : len(series) + lags]

        pairs = lagged(seen, seen).round()
        # The transform's rounding errors must not pass for a correlation at a lag without pairs.
        products = lagged(values, values) * (pairs > 0)
        return cls(products, (lagged(values**2, seen) + lagged(seen, values**2)) / 2, pairs)

    @property
    def by_station(self) -> Floats:
        """The (lag, station) autocorrelation, zero where there is no pair."""
        return self.products / np.maximum(self.squares, 1e-300)

    @property
    def pooled(self) -> Floats:
        """The autocorrelation of all the stations together, at each lag."""
        return self.products.sum(axis=1) / np.maximum(self.squares.sum(axis=1), 1e-300)


def long_run_variance(series: Floats) -> float:
    """Return the variance of (time, station) series, inflated as their mean's is under AR(1): by (1 + r) / (1 − r)."""
    if not np.isfinite(series).any():
        return 0.0
    correlation = np.clip(LaggedSums.of(series).pooled[0], 0, _STRONGEST_FOR_MEANS)
    return float(np.nanmean(series**2) * (1 + correlation) / (1 - correlation))


def batch_means_ratio(series: Floats) -> float:
    """Return the long-run variance of (time, station) series over their plain one, by the method of batch means."""
    batches = np.array_split(series, _BATCHES)
    counts = np.array([np.isfinite(each).sum(axis=0) for each in batches])
    sums = np.array([np.nansum(each, axis=0) for each in batches])
    between = np.sum(sums**2 / np.maximum(counts, 1)) - np.sum(
        sums.sum(axis=0) ** 2 / np.maximum(counts.sum(axis=0), 1)
    )
    freedom = np.count_nonzero(counts) - np.count_nonzero(counts.sum(axis=0))
    return float(between / freedom / max(np.nanmean(series**2), 1e-300)) if freedom else 1.0


def times_per_replicate(sample: Replicates, pilot: CovarianceEstimate) -> float:
    """Return how many times are worth one independent replicate of the covariance (Bartlett 1935).

    The gradient of the likelihood is made of products of leave-one-out errors, and those of a Gaussian series with
    autocorrelation ``r`` have autocorrelation ``r²``.
    """
    error, variance = sample.field(pilot).leave_one_out
    correlation = LaggedSums.of(error / np.sqrt(variance), max(len(error) - 1, 1)).pooled
    reach = np.argmax(np.append(np.abs(correlation), 0) < _NEGLIGIBLE_CORRELATION)
    lags = np.arange(1, reach + 1)
    return float(1 + 2 * np.sum((1 - lags / len(error)) * correlation[:reach] ** 2))


def fit_autoregression(
    anomalies: LatentField,
    clock: Floats,
    day: float,
    design: Floats | None,
    held_out: tuple[Floats, Floats] | None = None,
) -> Autoregression:
    """Fit the model of time to the leave-one-out errors, or to ``held_out`` errors and variances of the first stations.

    ``day`` is the steps in a day, or zero without dates. ``design`` holds the (time, function) values on which each
    station's mean was fitted, if it has one of its own.
    """
    error, variance = held_out or anomalies.leave_one_out
    stations = anomalies.stations[: error.shape[1]]
    scores, basis = error / np.sqrt(variance), RadialBasis.around(stations.xy, _BASIS_SIZE)
    functions, noise_share = basis(stations), _noise_share(anomalies)
    day = day if _FEWEST_STEPS_IN_A_DAY <= day <= np.ptp(clock) / _FEWEST_DAYS else 0.0
    parts = _fit_parts(scores, clock, day, np.empty((len(clock), 0)) if design is None else design)
    field, noise = _field_and_noise(parts, noise_share)
    persistent, slow = map(float, parts.coefficients)
    flat = np.zeros(functions.shape[1])
    model = Autoregression(basis, persistent, flat, slow, field, noise, noise_share, clock, day, design is not None)

    sums = LaggedSums.of(np.insert(scores, np.flatnonzero(np.diff(clock) >= _LONGEST_STEP) + 1, np.nan, axis=0))
    pairs, correlations = sums.pairs[0], sums.by_station[0]
    if not pairs.any() or model.of_readings.persistent < _LEAST_SHARE_TO_VARY:
        return model
    # A station among close neighbours has noisier errors, and so a lower correlation, under the very same φ.
    own = anomalies.noise[: len(stations)] * np.nansum(anomalies.scales[:, None] / variance, axis=0)
    own /= np.maximum(np.isfinite(variance).sum(axis=0), 1)
    shares = np.minimum(noise_share * own / max(np.average(own, weights=pairs), 1e-300), 1)
    correlations = correlations - shares * ((noise.fading - field.fading) @ parts.coefficients)
    coefficients = ridge_regression(functions, correlations / model.of_readings.persistent, pairs, _RIDGES)[1]
    intercept = persistent - float(np.mean(functions @ coefficients))
    return replace(model, intercept=intercept, coefficients=coefficients)


def fit_series(values: Floats, clock: Floats, day: float) -> Series:
    """Fit the parts to any (time, station) values about each station's mean, with NaN in gaps."""
    mean = np.full((len(clock), 1), len(clock) ** -0.5)
    parts = _fit_parts(values, clock, day, mean)
    return Series(_shares(parts.variances), parts.coefficients, clock, daily_cycle(clock, day), mean)


def _noise_share(anomalies: LatentField) -> float:
    """Return the share of the leave-one-out variances that is noise, from a few times and patches of stations."""
    part = anomalies
    if len(part.stations) > _PATCHES * _PATCH_STATIONS:
        patches = bisect_to_size(part.stations.xy, _PATCH_STATIONS)
        part = part.of_stations(np.concatenate([patches[each] for each in evenly_spread(len(patches), _PATCHES)]))
    rows = np.flatnonzero(np.isfinite(part.values).any(axis=1))
    rows = rows[evenly_spread(len(rows), _TIMES_FOR_NOISE)] if len(rows) else rows
    part = replace(part, values=part.values[rows], scales=part.scales[rows], drift_terms=0, solver_name="dense")
    usual, noisier = (each.leave_one_out[1] for each in part.at_two_noises)
    known = np.isfinite(usual + noisier) & (part.stations.variables == part.stations.variables.min())
    return float(noise_elasticity(usual[known], noisier[known]).mean()) if known.any() else 0.0


class _Parts(NamedTuple):
    """The white, persistent, slow and daily variances, ``φ`` and ``ψ``, and the share of each that the mean leaves."""

    variances: Floats
    coefficients: Floats
    left: Floats


def _field_and_noise(parts: _Parts, noise_share: float) -> tuple[Shares, Shares]:
    """Give the noise as much of the white part as it has room for, and then as much of the others as it needs."""
    seen = parts.variances * parts.left
    white = min(noise_share * seen.sum(), seen[0])
    fading = (noise_share * seen.sum() - white) / max(seen[1:].sum(), 1e-300)
    noise = parts.variances * np.minimum([white / max(seen[0], 1e-300), fading, fading, fading], 1)
    return _shares(parts.variances - noise), _shares(noise)


def _shares(variances: Floats) -> Shares:
    return Shares(*map(float, variances / variances.sum())) if variances.sum() > 1e-9 else Shares()


def _fit_parts(scores: Floats, clock: Floats, day: float, design: Floats) -> _Parts:
    """Match the nested mean squares of (time, station) scores by non-negative least squares, over pairs of scales."""
    white, scores = _Parts(np.eye(4)[0], np.zeros(2), np.ones(4)), scores[:, np.isfinite(scores).any(axis=0)]
    if len(scores) < 2 or not scores.size:
        return white
    scores = scores[:, evenly_spread(scores.shape[1], max(_MOST_SCORES // len(scores), _FEWEST_STATIONS))]
    nesting = _Nesting(np.isfinite(scores), design)
    squares, freedom = nesting.sums_of_squares(np.nan_to_num(scores)), nesting.degrees_of_freedom
    # Each station's pattern of gaps has its own expectations. Some stations, of all lengths of record, stand for all.
    by_length = np.argsort(nesting.observed.sum(axis=0), kind="stable")
    count = int(np.clip(_SCORES_FOR_EXPECTATIONS // len(scores), *_STATIONS_FOR_EXPECTATIONS))
    count = 1 if nesting.observed.all() else count
    sample = _Nesting(
        nesting.observed[:, by_length[(2 * np.arange(count) + 1) * len(by_length) // (2 * count)]], design
    )
    stages = (freedom > _LEAST_FREEDOM) & (sample.degrees_of_freedom > _LEAST_FREEDOM) & (squares > 0)
    if stages.sum() < 2:
        return white

    longest = max(_LONGEST_SCALE * float(np.ptp(clock)), 1.0)
    scales = _SHORTEST_SCALE * _SCALE_RATIO ** np.arange(np.log(longest / _SHORTEST_SCALE) / np.log(_SCALE_RATIO))
    # The first is white, and the last never fades.
    coefficients = np.r_[0, np.exp(-1 / scales), 1]
    *fading, lasting = map(sample.expected, links_along(clock, coefficients).T)
    lasting = sample.of_functions(trend(clock)) if design.size else lasting
    expected = np.column_stack([*fading, lasting, sample.of_functions(daily_cycle(clock, day))])
    errors = np.sqrt(2 / freedom[stages] + _MISFIT**2)
    mean_squares = squares[stages] / freedom[stages] / (squares.sum() / freedom.sum())
    # Weighing each by its own size favours those that came out low, by twice their relative variance.
    mean_squares *= 1 + 4 / freedom[stages]
    relative = expected[stages] / (sample.degrees_of_freedom[stages] * mean_squares * errors)[:, None]

    def fit(pair: tuple[int, int]) -> tuple[float, Floats, list[int]]:
        # A zero in the pair stands for no such part.
        columns = [0, *pair, -1]
        variances, misfit = nnls(relative[:, columns] * [1, *np.sign(pair), 1], 1 / errors)
        return misfit**2 + _COST_OF_A_PART * np.count_nonzero(pair), variances, columns

    persistent = range(np.count_nonzero(coefficients <= STRONGEST))
    pairs = [(i, j) for i in persistent for j in range(i + _SCALES_APART, len(coefficients))]
    # A single autoregression counts as the persistent part, unless it is too slow for that.
    pairs = [(i, 0) for i in persistent] + [(i, j) for i, j in pairs if i or coefficients[j] > STRONGEST]
    _, variances, columns = min(map(fit, pairs), key=lambda result: result[0])
    return _Parts(variances, coefficients[columns[1:3]], expected[:, columns].sum(axis=0) / sample.observed.sum())


class _Nesting:
    """The analysis of variance of (time, station) series, less their means, in nested runs of 1, 2, 4, ... times.

    A stage's sum of squares is between the runs of one length, within those of the next. The last is of whole records.
    """

    def __init__(self, observed: Booleans, design: Floats) -> None:
        self.observed, self._ones = observed, observed.astype(float)
        lengths = 2 ** np.arange(int(np.ceil(np.log2(len(observed)))) + 1)
        self._starts = [np.arange(0, len(observed), length) for length in lengths]
        self._weights = [1 / np.maximum(counts, 1) for counts in _sums_over_runs(self._ones)]
        # Each station's (time, function) design, made orthonormal over the times that it has.
        variances, axes = np.linalg.eigh(np.einsum("ts,ti,tj->sij", self._ones, design, design, optimize=True))
        roots = axes * np.where(variances > 1e-6, np.maximum(variances, 1e-6) ** -0.5, 0)[:, None]
        self._removed = np.ascontiguousarray((design @ roots).swapaxes(0, 1)) * self._ones[..., None]
        self._removed_sums = _sums_over_runs(self._removed)
        self._means = [sums * each[..., None] for sums, each in zip(self._removed_sums, self._weights, strict=True)]

    def sums_of_squares(self, values: Floats) -> Floats:
        """Return each stage's, given values that are zero in gaps."""
        values = values - np.einsum("tsi,si->ts", self._removed, np.einsum("tsi,ts->si", self._removed, values))
        runs = zip(_sums_over_runs(values), self._weights, strict=True)
        return -np.diff([np.vdot(sums**2, weights) for sums, weights in runs], append=0)

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Each stage's expected sum of squares under white noise."""
        runs = np.array([np.count_nonzero(counts) for counts in _sums_over_runs(self._ones)])
        return -np.diff(runs - np.array(list(map(np.vdot, self._removed_sums, self._means))), append=0)

    def of_functions(self, functions: Floats) -> Floats:
        """Return each stage's expected sum of squares of (time, function) values with standard normal factors."""
        return sum(
            (self.sums_of_squares(self._ones * each[:, None]) for each in functions.T), np.zeros(len(self._starts))
        )

    def expected(self, links: Floats) -> Floats:
        """Return each stage's expected sum of squares under an autoregression with a variance of one."""
        removed = self._removed
        correlated = correlate(removed.reshape(len(links), -1), links).reshape(removed.shape) * self._ones[..., None]
        by_station = removed.swapaxes(0, 1)
        taken = 2 * correlated - (by_station @ (by_station.mT @ correlated.swapaxes(0, 1))).swapaxes(0, 1)
        totals = []
        for starts, weights, means, sums in zip(
            self._starts, self._weights, self._means, _sums_over_runs(taken), strict=True
        ):
            within = links.copy()
            within[starts] = 0
            variances = np.add.reduceat(self._ones * correlate(self._ones, within), starts)
            totals.append(np.vdot(variances, weights) - np.vdot(means, sums))
        return -np.diff(totals, append=0)


def _sums_over_runs(values: Floats) -> list[Floats]:
    """Return the sums over runs of 1, 2, 4, ... times, up to one run of them all."""
    sums = [values]
    while len(last := sums[-1]) > 1:
        sums.append(last[::2].copy())
        sums[-1][: len(last) // 2] += last[1::2]
    return sums
