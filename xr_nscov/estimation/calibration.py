"""Calibrating the errors' distribution: a scale for each time, a local scale within it, and the weight of the tails.

Some days are rougher than others. A time's scale ``w`` has an inverse gamma prior with mean ``m`` and ``ν`` degrees
of freedom. Given the squared Mahalanobis distance ``d²`` of that time's ``n`` anomalies, its posterior mean is::

    w = m + (d² − n m) / (ν + n − 2)

The prior is fitted by marginal likelihood, under which each time is multivariate Student's t (empirical Bayes; Efron
and Morris 1973). A `LocalScale` lets one part of a day be rougher than another, as far as held-out stations bear that
out. The tails are then fitted to the standardised leave-one-out errors, by maximum likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial import KDTree
from scipy.special import gammaln, logsumexp

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.base import noise_at
from xr_nscov.estimation.inputs import CovarianceEstimate, evenly_spread
from xr_nscov.kriging.distribution import Identity, PredictiveDistribution
from xr_nscov.kriging.field import FieldKriging, LatentField, LocalScale
from xr_nscov.kriging.process import Process, ScalePrior
from xr_nscov.solvers.missing import informative_rows

# With fewer degrees of freedom the scales would have no variance; with more, they are as good as constant.
_DEGREES_OF_FREEDOM_RANGE = (4.0, 1000.0)
# A random choice of so many errors gives a mean score to about half a percent, and the same choice serves each rival.
_MOST_VALUES = 40_000
# The widest of the three Gaussians is then eight times the narrowest, and its lognormal mean still of use.
_HEAVIEST_TAILS = 0.6
# Heavy tails must gain this much log likelihood, which chance gives about once in a hundred, or errors stay Gaussian.
_EVIDENCE = 3.0

# A station's spacing is the distance to its third nearest neighbour, which twin instruments do not shrink.
_SPACING_RANK = 3
# The local scale's bandwidths that are tried, in those spacings: from a station's own patch to its region.
_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
# Its prior weights that are tried, in stations.
_PRIOR_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0)
# The best of twenty trials must gain this many standard errors, as one would often be luck.
_CLEAR_GAIN = 2.0
# Otherwise errors widen only around a station that is this many standard deviations out, which chance seldom is.
_EXTREME_ERROR = 4.5
# The trials need no more times than this, as a station's scores at different times go together.
_MOST_TIMES = 120
# With the sparse solver they need no more readings than this, from a number of stations in this range.
_MOST_READINGS, _STATIONS_TRIED = 120_000, (1000, 4000)
# A patch of up to this many stations holds most of its own stations' neighbours.
_PATCH_STATIONS = 250
# The sparse scale averages this many stations. Their errors' mean size is then known to about a seventh.
_NEIGHBOURS = 48
# Up to so many stations, averaging them all costs no more than the search for the nearest.
_MOST_AVERAGED = 1000


def fit_scales(field: LatentField, variance_inflation: float = 1.0) -> tuple[LatentField, ScalePrior]:
    """Return the field with a scale for each row, and the prior that makes its rows most likely."""
    squared_mahalanobis, count = field.solver().squared_mahalanobis(field.values)
    prior = fit_scale_prior(squared_mahalanobis, count, variance_inflation)
    return replace(field, scales=prior.update(squared_mahalanobis, count)), prior


def fit_scale_prior(squared_mahalanobis: Floats, count: Floats, variance_inflation: float = 1.0) -> ScalePrior:
    """Return the prior that makes rows with these distances and degrees of freedom most likely."""
    pooled = max(float(squared_mahalanobis.sum()) / max(float(count.sum()), 1), 1e-12)

    def negative_log_likelihood(logs: Floats) -> float:
        nu = np.exp(logs[0])
        rate = pooled * np.exp(logs[1]) * (nu - 2)
        normaliser = gammaln((nu + count) / 2) - gammaln(nu / 2) - count / 2 * np.log(rate / pooled)
        return float(np.mean((nu + count) / 2 * np.log1p(squared_mahalanobis / rate) - normaliser))

    bounds = [np.log(_DEGREES_OF_FREEDOM_RANGE), (-3, 3)]
    logs = minimize(negative_log_likelihood, [np.log(20), 0], method="L-BFGS-B", bounds=bounds).x
    return ScalePrior(float(np.exp(logs[0])), float(pooled * np.exp(logs[1])), variance_inflation)


def fit_local_scale(
    field: LatentField, censored: Booleans, folds: Sequence[Integers]
) -> tuple[LocalScale, Floats | None]:
    """Choose the local scale that makes held-out errors most likely, under Laplace's distribution for robustness.

    A station's error is a part of its neighbours' leave-one-out errors, so those are taken without the station's fold.

    Returns
    -------
    scale, held_out
        The scale, and its (row, station) factors without each station's fold, NaN where it was not tried. Those
        are None where the scale does no better than none, and so heeds only extreme errors.
    """
    errors = standardised_errors(field, censored)
    cautious, (rows, stations) = _cautious_scale(field, errors), _readings_to_try(field)
    tried = np.ix_(rows, stations)
    part = replace(field.of_stations(stations), values=field.values[tried], scales=field.scales[rows])
    eager = replace(cautious, xy=cautious.xy[stations], least_error=0.0)
    settings = list(product(_BANDWIDTHS, _PRIOR_WEIGHTS))
    trials = [
        replace(eager, bandwidths=bandwidth * cautious.bandwidths[stations], prior_weight=weight)
        for bandwidth, weight in settings
    ]
    folds = [np.flatnonzero(np.isin(stations, fold)) for fold in folds]
    sizes, factors = _held_out_local_scales(part, errors[tried], censored[tried], folds, trials)
    # In cokriging, every network shows where the field is rough, but the errors that count are the first one's.
    sizes[:, part.stations.variables > 0] = np.nan
    if (best := _clear_winner(sizes, factors)) is None:
        return cautious, None

    # The mean square to keep is the whole network's, which some patches of it may be rougher or calmer than.
    mean_square = np.nanmean(sizes**2) * np.nanmean(errors[rows] ** 2) / np.nanmean(errors[tried] ** 2)
    factor = float(np.sqrt(np.nanmean((sizes / factors[best]) ** 2) / mean_square))
    held_out = np.full(errors.shape, np.nan)
    held_out[tried] = factor * factors[best]
    bandwidths = settings[best][0] * cautious.bandwidths
    return replace(trials[best], xy=cautious.xy, bandwidths=bandwidths, factor=factor).given(errors), held_out


def _cautious_scale(field: LatentField, errors: Floats) -> LocalScale:
    """Return the scale that heeds only extreme errors, with each station's spacing as its bandwidth."""
    xy = field.stations.xy
    places = np.unique(xy, axis=0)
    spacings = KDTree(places).query(xy, [min(_SPACING_RANK + 1, len(places))])[0].ravel()
    neighbours = len(xy) if field.solver_name == "dense" or len(xy) <= _MOST_AVERAGED else _NEIGHBOURS
    return LocalScale(xy, spacings, 1.0, 1.0, _EXTREME_ERROR, errors, neighbours).given(errors)


def _readings_to_try(field: LatentField) -> tuple[Integers, Integers]:
    """Return some rows, and the stations: of a large network, whole patches, which keep its spacing."""
    times, count = field.values.shape
    rows = evenly_spread(times, _MOST_TIMES)
    most = int(np.clip(_MOST_READINGS // len(rows), *_STATIONS_TRIED))
    if field.solver_name == "dense" or count <= most:
        return rows, np.arange(count)
    patches = bisect_to_size(field.stations.xy, _PATCH_STATIONS)
    chosen = evenly_spread(len(patches), len(patches) * most // count)
    return rows, np.sort(np.concatenate([patches[each] for each in chosen]))


def _clear_winner(sizes: Floats, factors: Floats) -> int | None:
    """Return the trial whose factors make the (row, station) errors most likely, if it clearly beats no scale."""
    if not (sizes > 0).any():
        return None

    def negative_log_likelihoods(factor: Floats) -> Floats:
        scale = factor * np.nanmean(sizes / factor)
        return np.nansum(np.log(scale) + sizes / scale, axis=0)

    losses = np.array([negative_log_likelihoods(each) for each in factors])
    best = int(losses.sum(axis=1).argmin())
    gains = negative_log_likelihoods(np.ones(1)) - losses[best]
    return best if gains.mean() > _CLEAR_GAIN * gains.std() / np.sqrt(len(gains)) else None


def standardised_errors(field: LatentField, censored: Booleans) -> Floats:
    """Return the (row, station) leave-one-out errors in standard deviations. Those of imputed values mean nothing."""
    error, variance = field.leave_one_out
    return np.where(censored, np.nan, error / np.sqrt(variance))


def _held_out_local_scales(
    field: LatentField, own_errors: Floats, censored: Booleans, folds: Sequence[Integers], trials: list[LocalScale]
) -> tuple[Floats, Floats]:
    """Return the (row, station) sizes of held-out standardised errors, and each trial's factors there.

    Each station's ``own_errors``, from leaving it out alone, spare the sparse solver a prediction for each fold.
    """
    sizes, factors = np.full(field.values.shape, np.nan), np.ones((len(trials), *field.values.shape))
    for held in folds:
        kept = np.delete(np.arange(len(field.stations)), held)
        others, sites = field.of_stations(kept), field.stations[held]
        if not len(held) or not informative_rows(np.isfinite(others.values), others.drift()).any():
            continue
        kriging = FieldKriging(others)
        if field.solver_name == "dense":
            targets = kriging.solver.right_hand_side(sites)
            deviation = np.sqrt(kriging.variance(targets, field.noise[held]))
            sizes[:, held] = np.abs(field.values[:, held] - kriging.mean(targets)) / deviation
        else:
            sizes[:, held] = np.abs(own_errors[:, held])
        error, variance = kriging.solver.leave_one_out(others.values)
        errors = np.where(censored[:, kept], np.nan, error / np.sqrt(kriging.scales * variance))
        for trial, own in zip(trials, factors, strict=True):
            local = replace(trial, xy=trial.xy[kept], bandwidths=trial.bandwidths[kept]).given(errors)(sites.xy)
            own[:, held] = 1 if local is None else local
    return sizes, factors


def with_fitted_tails(process: Process, estimate: CovarianceEstimate, local_scale: Floats | None = None) -> Process:
    """Fit the tails as at a new place, where it is not known whether the instrument is a noisy one.

    ``local_scale`` are the (time, station) factors that such a place would have on its anomalies' errors.
    """
    anomalies, (error, deviation) = process.anomalies, process.leave_one_out()
    unknown = noise_at(estimate.covariance, anomalies.stations) - estimate.station_noise
    variance = np.maximum(deviation**2 + anomalies.scales[:, None] * unknown, 0.01 * deviation**2)
    if local_scale is not None:
        of_means = np.minimum(deviation**2 - anomalies.leave_one_out[1], variance)
        variance = of_means + (variance - of_means) * local_scale**2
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
