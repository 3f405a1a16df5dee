"""How each kind of map is filled from few exact values, to within `MAP_TOLERANCE`.

- A plain map is smooth between the stations, and takes `xr_nscov.kriging.chebyshev`.
- With covariates it is smooth only in place and covariates together, and takes `xr_nscov.kriging.emulator`.
- A cell's mean is costly, but differs little from the value at its centre. So the plain map is made, and only the
  difference is emulated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.kriging.chebyshev import fill_grid
from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.kriging.emulator import Coordinates, covariate_lengths, emulate_grid
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.predict.dask_graph import Chunk
from xr_nscov.solvers.protocol import MAP_TOLERANCE

# The centres of a map of cell means get this share of its tolerance. The differences from them get all of it, as
# they err most beside the stations, where the centres are exact.
_CENTRES_SHARE = 0.4
# Those differences grow toward a station, so the emulator's kernel does too.
_POWER_FOR_DIFFERENCES = 0.5
# A back-transform seldom magnifies an error more than fourfold. The cells where it does are computed exactly.
_LATENT_TOLERANCE = MAP_TOLERANCE / 4


def point_values(chunk: Chunk[Predictor], measurement: bool, latent: bool) -> Floats:
    """Return the (2, time, y, x) centre and spread at the cells' centres, on the data's scale or the ``latent`` one."""
    if not chunk.covariates:
        return _plain(chunk, measurement, latent, MAP_TOLERANCE)
    targets = chunk.targets(*np.indices(chunk.wanted.shape))
    if not chunk.frame.varying:
        return _within_limits(_emulated(chunk, targets, measurement, latent, MAP_TOLERANCE), chunk, latent)
    if chunk.model.has_periods:
        # Each time is transformed back before the mean is taken, so a covariate's effect cannot be added afterwards.
        return chunk.scatter(_at_centres(chunk, measurement, latent, *np.nonzero(chunk.wanted)))
    return _with_varying(chunk, targets, measurement, latent)


def cell_means(chunk: Chunk[Predictor], latent: bool, exact: Callable[[Floats, Floats], Floats]) -> Floats:
    """Return the same of means over cells, given what takes rows and columns to the ``exact`` ones."""
    if chunk.covariates:
        # A mean then depends on how the covariates vary within its cell, which the neighbours do not tell.
        return chunk.scatter(exact(*np.argwhere(chunk.wanted).T))
    result, known = np.empty((2, chunk.model.rows, *chunk.wanted.shape)), np.zeros_like(chunk.wanted)

    def differences(rows: Integers, columns: Integers) -> tuple[Floats, Floats]:
        """Those of the variances are smoother than those of the standard errors."""
        means, centres = exact(rows * 1.0, columns * 1.0), _at_centres(chunk, False, latent, rows, columns)
        result[:, :, rows, columns], known[rows, columns] = means, True
        ratios.append(np.fmin.reduce((means[1] + 1e-300) / (centres[1] + 1e-300), axis=None, initial=1))
        allowed = MAP_TOLERANCE * np.array([means[1], 2 * means[1] ** 2])
        return np.array([means[0] - centres[0], means[1] ** 2 - centres[1] ** 2]), allowed

    ratios, xy = [1.0], chunk.locate(*np.indices(chunk.wanted.shape))
    coordinates = Coordinates(xy, np.empty((len(xy), 0)), np.empty(0))
    shift, growth = emulate_grid(
        chunk.wanted, coordinates, differences, _stations(chunk), chunk.model.rows, _POWER_FOR_DIFFERENCES
    )
    # A mean has a smaller error than its centre, and so a tighter tolerance.
    tolerance = _CENTRES_SHARE * MAP_TOLERANCE * min(ratios) ** 2
    centre, spread = _plain(replace(chunk, wanted=chunk.wanted & ~known), False, latent, tolerance)
    np.copyto(result[0], centre + shift, where=~known)
    np.copyto(result[1], np.sqrt(np.maximum(spread**2 + growth, 0)), where=~known)
    return _within_limits(result, chunk, latent)


def _plain(chunk: Chunk[Predictor], measurement: bool, latent: bool, tolerance: float) -> Floats:
    evaluate, limits = partial(_at_centres, chunk, measurement, latent), _limits(chunk, latent)
    return fill_grid(chunk.wanted, chunk.locate, evaluate, _stations(chunk), chunk.model.rows, limits, tolerance)


def _emulated(chunk: Chunk[Predictor], cells: Targets, measurement: bool, latent: bool, tolerance: float) -> Floats:
    def evaluate(rows: Integers, columns: Integers) -> tuple[Floats, Floats]:
        some = cells.take(rows * chunk.wanted.shape[1] + columns)
        values = chunk.model.at_points(some, measurement, latent, exact=False)
        return values, tolerance * values[[1, 1]]

    field = chunk.model.process.anomalies
    lengths = covariate_lengths(field.covariance, field.stations)
    coordinates = Coordinates(cells.sites.xy, cells.sites.covariates, lengths)
    return emulate_grid(chunk.wanted, coordinates, evaluate, _stations(chunk), chunk.model.rows)


def _with_varying(chunk: Chunk[Predictor], cells: Targets, measurement: bool, latent: bool) -> Floats:
    """Emulate without the covariates that vary in time, which on the Gaussian scale only add to the mean."""
    process = chunk.model.process
    is_final, without = latent or process.distribution.is_linear, np.broadcast_to(0.0, cells.varying.shape)
    tolerance = MAP_TOLERANCE if is_final else _LATENT_TOLERANCE
    gaussian = _emulated(chunk, Targets(cells.sites, without), measurement, True, tolerance)
    gaussian[0] += process.covariate_effect(cells.varying).reshape(gaussian[0].shape)
    gaussian[1][np.isnan(gaussian[0])] = np.nan
    if is_final:
        return gaussian
    doubtful = np.any([_transform_back(process.distribution, at_time) for at_time in gaussian.swapaxes(0, 1)], axis=0)
    gaussian[:, :, doubtful] = _at_centres(chunk, measurement, False, *np.nonzero(doubtful))
    return gaussian


def _transform_back(distribution: PredictiveDistribution, values: Floats) -> Booleans:
    """Put (2, y, x) values on the data's scale in place, and tell where their errors may then miss the tolerance."""
    mean, deviation = values.copy()
    values[:], error = distribution.moments(mean, deviation), _LATENT_TOLERANCE * deviation
    changes = [np.abs(distribution.moments(mean + sign * error, deviation + error) - values) for sign in (-1, 1)]
    return np.max(changes, axis=(0, 1)) > MAP_TOLERANCE * values[1]


def _at_centres(
    chunk: Chunk[Predictor], measurement: bool, latent: bool, rows: Floats | Integers, columns: Floats | Integers
) -> Floats:
    return chunk.model.at_points(chunk.targets(rows * 1.0, columns * 1.0), measurement, latent, exact=False)


def _stations(chunk: Chunk[Predictor]) -> KDTree:
    """Return a tree of the places where the map has cusps, which all the chunks share."""
    return chunk.model.process.anomalies.stations.remembered(KDTree, lambda sites: KDTree(sites.nodes.xy))


def _limits(chunk: Chunk[Predictor], latent: bool) -> tuple[float, float]:
    transform = chunk.model.process.distribution.transform
    return (-np.inf, np.inf) if latent else (transform.lower, transform.upper)


def _within_limits(values: Floats, chunk: Chunk[Predictor], latent: bool) -> Floats:
    for each, limits in zip(values, (_limits(chunk, latent), (0, np.inf)), strict=True):
        each.clip(*limits, out=each)
    return values
