"""Haas's (1990) windows, and a stationary covariance in each, by penalised REML and Fisher scoring.

A window is a circle that holds so many places. Any drift is estimated afresh in it, as in Haas's regression. Its
covariance is the whole network's but for a `Departure`, whose Gaussian prior holds what a few dozen stations cannot
tell. With ``P`` the restricted precision, ``S`` the scatter of ``n`` replicates and ``Cᵢ`` the matrix's derivatives::

    scoreᵢ = n/2 · tr((P S P − P) Cᵢ),   informationᵢⱼ = n/2 · tr(P Cᵢ P Cⱼ)

Gaps enter ``S`` in expectation, which makes the score exact. There are hundreds of windows with a handful of parameters
each, and scoring fits one in a few steps, where `reml.maximise` takes dozens.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.adaptive import AdaptiveCovariance
from xr_nscov.covariance.matern import matern, matern_decay
from xr_nscov.covariance.moving_window import Departure
from xr_nscov.estimation.inputs import LEAST_NUGGET, Replicates, evenly_spread
from xr_nscov.estimation.reml import independent_columns
from xr_nscov.solvers.cholesky import CholeskyFactor
from xr_nscov.solvers.missing import expected_values, informative_rows

# A station is in at least about so many windows, whose centres are then less than a radius apart.
_OVERLAP = 4
# Two prior spreads either way are a factor of four in a standard deviation, and of three in a range.
_LOG_DEVIATION_SPREAD, _LOG_RANGE_SPREAD = 0.7, 0.55
# A shear of this size is a further anisotropy ratio of two.
_SHEAR_SPREAD = 0.75
# Against the prior, a record counts as at most so many replicates. More times would only show each station's quirks
# more sharply, and those say little of the places between.
_MOST_WEIGHT = 10
# So many times then tell all that is heeded.
_MOST_TIMES = 100
# Scoring overshoots from far away, so no parameter moves by more than this in a step.
_LONGEST_STEP = 0.7
# It ends when none moves by more than this, which is 2% of a range, or after enough steps to cross ten prior spreads.
_SHORTEST_STEP, _MOST_STEPS = 0.02, 30


class Windows(NamedTuple):
    """Overlapping circles, and the stations in each."""

    centres: Floats
    radii: Floats
    members: list[Integers]

    @classmethod
    def holding(cls, size: int, xy: Floats) -> "Windows":
        """Cover the stations with circles of ``size`` places each, which are small and many where those are dense."""
        places = np.unique(xy, axis=0)
        centres = np.array([places[group].mean(axis=0) for group in bisect_to_size(places, size // _OVERLAP)])
        # The margin keeps the last place inside, whatever the rounding.
        radii = KDTree(places).query(centres, [size])[0].ravel() * (1 + 1e-9)
        return cls(centres, radii, list(map(np.array, KDTree(xy).query_ball_point(centres, radii))))


class LocalFamily:
    """The stationary covariances of one window's stations, indexed by a packed `Departure`."""

    def __init__(self, stationary: AdaptiveCovariance, sample: Replicates) -> None:
        loadings, self._terms = stationary.terms(sample.stations)
        self._fixed = loadings @ loadings.T + np.diag(sample.known_noise)
        self._noise = np.diag(stationary.noise(sample.stations))
        self._lags = [_squared_lags(term.coordinates) for term in self._terms]
        terms = len(self._terms)
        self.spreads = np.repeat(
            [_LOG_DEVIATION_SPREAD, _LOG_RANGE_SPREAD, _SHEAR_SPREAD, _LOG_DEVIATION_SPREAD], [terms, terms, 2, 1]
        )

    def matrix(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the covariance between the measurements, and its (parameter, station, station) derivatives."""
        log_deviations, log_ranges, shear, log_noise = Departure.unpack(parameters)
        diagonal, noise = np.sqrt(1 + shear @ shear), np.exp(2 * log_noise) * self._noise
        parts, by_range, by_shear = [], [], np.zeros((2, *noise.shape))
        for k, (term, (plain, sheared, along_covariates)) in enumerate(zip(self._terms, self._lags, strict=True)):
            on_map = diagonal * plain + shear[0] * sheared[0] + shear[1] * sheared[1]
            contraction = np.exp(-2 * log_ranges[k])
            distance = np.sqrt(contraction * on_map + along_covariates)
            correlation = matern(distance, term.smoothness)
            sill = np.exp(2 * log_deviations[k]) * term.amplitude[0] ** 2
            decay = sill * contraction * matern_decay(distance, correlation, term.smoothness)
            parts.append(sill * correlation)
            by_range.append(decay * on_map)
            by_shear -= decay / 2 * (sheared + shear[:, None, None] / diagonal * plain)
        matrix = self._fixed + noise + sum(parts)
        matrix[np.diag_indices_from(matrix)] *= 1 + LEAST_NUGGET
        return matrix, np.array([*(2 * part for part in parts), *by_range, *by_shear, 2 * noise])


def _squared_lags(coordinates: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the pairs' squared distances on the map, what each shear adds to those, and the covariates' part."""
    x, y = (axis[:, None] - axis for axis in coordinates.T[:2])
    covariates = coordinates[:, 2:]
    return x**2 + y**2, np.array([x**2 - y**2, 2 * x * y]), cdist(covariates, covariates, "sqeuclidean")


def fit_window(stationary: AdaptiveCovariance, sample: Replicates) -> Floats:
    """Return the packed `Departure` that is most probable, given a window's readings. Without any, it is zero."""
    family = LocalFamily(stationary, sample)
    parameters, previous, damping = np.zeros(len(family.spreads)), np.zeros(len(family.spreads)), 1.0
    if len(sample.stations) < 2:
        return parameters
    drift = independent_columns(sample.drift)
    values = sample.values[informative_rows(np.isfinite(sample.values), drift)]
    if not len(values):
        return parameters
    values = values[evenly_spread(len(values), _MOST_TIMES)]
    weight = min(len(values), _MOST_WEIGHT)
    for _ in range(_MOST_STEPS):
        score, information = _score_and_information(*family.matrix(parameters), drift, values)
        curvature = weight * information + np.diag(family.spreads**-2)
        step = np.linalg.solve(curvature, weight * score - parameters / family.spreads**2)
        # A step that turns back shows that the last one overshot.
        damping = damping / 2 if step @ curvature @ previous < 0 else min(1.5 * damping, 1)
        previous = damping * step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        parameters += previous
        if np.abs(step).max() < _SHORTEST_STEP:
            break
    return parameters


def _score_and_information(matrix: Floats, derivatives: Floats, drift: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return both for the mean replicate. Gaps take about their own share of the information."""
    factor, observed = CholeskyFactor(matrix, drift), np.isfinite(values).mean()
    filled, of_gaps = (values, 0.0) if observed == 1 else expected_values(factor, values)
    # The drift is projected out in any case, and would take digits from the scatter.
    filled = filled - filled @ np.linalg.pinv(drift).T @ drift.T
    gradient = factor.negative_log_likelihood((of_gaps + filled.T @ filled) / len(values), 1)[1]
    return -np.tensordot(derivatives, gradient), observed * factor.fisher_information(derivatives)
