"""Lazy predictions on rasters, whose chunks are filled from few exact values to within `MAP_TOLERANCE`.

- A plain map is smooth between the stations, and takes `xr_nscov.kriging.chebyshev`.
- With covariates it is smooth only in place and covariates together, and takes `xr_nscov.kriging.emulator`.
- A cell's mean is costly, but differs little from the value at its centre. So the plain map is made, and only the
  difference is emulated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Bounds, Grid, grid_at_resolution
from xr_nscov.geo.mask import mask_geometry
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.rasters import grid_like
from xr_nscov.kriging.chebyshev import fill_grid
from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.kriging.emulator import Coordinates, covariate_lengths, emulate_grid
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process, Targets
from xr_nscov.messages import check_choice
from xr_nscov.predict.cells import CellMeans
from xr_nscov.predict.covariates import Covariates, at_stations, covariate_rasters
from xr_nscov.predict.dask_graph import DIMS, Chunk, Chunks, MapPlan, Prepared
from xr_nscov.predict.mixtures import MIXED_VALUES, mixed, mixture_dataset
from xr_nscov.predict.results import RangeCheck, Request, result_dataset
from xr_nscov.predict.statistics import predictor_for, statistic_dataset, summaries
from xr_nscov.solvers.protocol import MAP_TOLERANCE

# Without covariates a map is smooth, so about this many of a chunk's rows show whether it is far out, at little cost.
_ROWS_CHECKED = 64
# The centres of a map of cell means get this share of its tolerance. The differences from them get all of it, as
# they err most beside the stations, where the centres are exact.
_CENTRES_SHARE = 0.4
# Those differences grow toward a station, so the emulator's kernel does too.
_POWER_FOR_DIFFERENCES = 0.5
# A back-transform seldom magnifies an error more than fourfold. The cells where it does are computed exactly.
_LATENT_TOLERANCE = MAP_TOLERANCE / 4
# The sides of chunks that are mixed over a posterior's draws. A smaller one would gain little from interpolation.
_MIXED_SIDES = (256, 128, 64)


@dataclass(frozen=True)
class MapLayout:
    """The arguments that say where a map lies and how it is chunked."""

    resolution: float | None
    like: xr.DataArray | xr.Dataset | None
    bounds: Bounds | None
    mask: Features | None
    chunks: Chunks

    def grid(self, fitted: FittedModel) -> Grid:
        """Return the template's grid, or lay one in the model's CRS."""
        return self.grid_on(fitted.frame.plane, fitted.stations_xy)

    def grid_on(self, plane: Plane, xy: Floats) -> Grid:
        """Return the `grid` for stations at these places on a plane."""
        if self.like is None:
            return grid_at_resolution(plane, xy, resolution=self.resolution, bounds=self.bounds, mask=self.mask)
        if self.resolution is not None or self.bounds is not None:
            raise ValueError("like= already sets the resolution and the bounds. Give it alone, or with mask=.")
        return grid_like(self.like)

    def plan(
        self,
        fitted: FittedModel,
        prepare: Callable[[Process, Integers, Integers | None], Prepared],
        covariates: Covariates,
        selection: TimeSelection,
    ) -> MapPlan[Prepared]:
        """Check the covariates and the mask, and plan a map of some times."""
        needed = covariates is not None or fitted.frame.covariates
        rasters, grid = covariate_rasters(fitted, covariates, selection) if needed else {}, self.grid(fitted)
        mask = None if self.mask is None else mask_geometry(self.mask, grid)
        ranges = tuple(at_stations(fitted, name) for name in rasters)
        return MapPlan(fitted.process, prepare, fitted.frame, selection, grid, mask, rasters, ranges, self.chunks)


def krige_raster(
    fitted: FittedModel,
    layout: MapLayout,
    covariates: Covariates,
    selection: TimeSelection,
    request: Request,
    support: str = "point",
) -> xr.Dataset:
    """Build lazy maps."""
    check_choice("support", support, ("point", "cell"))
    if support == "cell" and request.measurement:
        raise ValueError("An instrument reads at a point, not over a cell. Leave out target= or support=.")
    if request.is_mixed(fitted.process) and layout.chunks is None:
        layout = replace(layout, chunks=_chunks_for_mixing(len(selection)))
    whole = layout.plan(
        fitted, Predictor if request.is_mean else predictor_for(request, fitted.seed), covariates, selection
    )
    cells = CellMeans.of(fitted, whole) if support == "cell" else None
    check = RangeCheck.of(fitted)

    def build(plan: MapPlan[Predictor]) -> xr.Dataset:
        if not request.is_mean:
            work, count = partial(_statistic_chunk, request=request, cells=cells, check=check), request.quantities
            results = plan.quantities("statistic", work, count)
            return statistic_dataset(fitted, request, DIMS, results, "place" if cells is None else "area")
        work = partial(_krige_chunk, measurement=request.measurement, cells=cells, check=check)
        moments = latent = plan.quantities("krige", partial(work, latent=False), 2)
        if request.is_mixed(fitted.process):
            tails = plan.quantities("mix", partial(_mixed_chunk, request=request, cells=cells), request.quantities - 2)
            return mixture_dataset(fitted, request, DIMS, [*moments, *tails])
        if request.needs_distribution and not fitted.process.distribution.is_linear:
            latent = plan.quantities("krige-latent", partial(work, latent=True), 2)
        return result_dataset(fitted, request, DIMS, moments, latent)

    return (whole if cells is None else cells.sampled(whole)).maps(build)


def _chunks_for_mixing(times: int) -> Chunks:
    """Keep many times together, as they share their covariances, in chunks small enough to hold for every draw."""
    side = next((side for side in _MIXED_SIDES if times * side**2 <= MIXED_VALUES), _MIXED_SIDES[-1])
    return {"time": MIXED_VALUES // side**2, "y": side, "x": side}


def _mixed_chunk(chunk: Chunk[Predictor], request: Request, cells: CellMeans | None) -> Floats:
    """Return the (quantity, time, y, x) quantiles and exceedances of a Bayesian model."""

    def latent(member: Predictor) -> Floats:
        return _chunk_moments(replace(chunk, model=member), request.measurement, cells, True)[..., chunk.wanted]

    return chunk.scatter(mixed(chunk.model, request, latent))


def _krige_chunk(
    chunk: Chunk[Predictor], measurement: bool, cells: CellMeans | None, latent: bool, check: RangeCheck
) -> Floats:
    """Return the (2, time, y, x) mean and deviation, on the Gaussian scale or, checked, on the data's."""
    moments = _chunk_moments(chunk, measurement, cells, latent)
    if not latent:
        check(moments if chunk.covariates else moments[:, :, :: max(len(chunk.wanted) // _ROWS_CHECKED, 1)])
    return moments


def _statistic_chunk(chunk: Chunk[Predictor], request: Request, cells: CellMeans | None, check: RangeCheck) -> Floats:
    """Return the (quantity, period, y, x) results. Draws cost more than kriging, so they take no shortcut."""
    rows, columns = np.argwhere(chunk.wanted).T * 1.0
    if not request.is_drawn:
        predicted = _chunk_moments(chunk, request.measurement, cells, latent=False)[..., chunk.wanted]
        if request.is_mixed(chunk.model.process):
            predicted = np.vstack([predicted, _mixed_chunk(chunk, request, cells)[..., chunk.wanted]])
    elif cells is None:
        predicted = chunk.model.at_points(chunk.targets(rows, columns), request.measurement)
    else:
        predicted = cells(chunk, False, rows, columns)
    return chunk.scatter(summaries(chunk.model, predicted, request, check))


def _chunk_moments(chunk: Chunk[Predictor], measurement: bool, cells: CellMeans | None, latent: bool) -> Floats:
    if not chunk.wanted.any():
        return chunk.scatter(np.empty((2, chunk.model.rows, 0)))
    if cells is None:
        return _point_values(chunk, measurement, latent)
    return _cell_means(chunk, latent, partial(cells, chunk, latent))


def _point_values(chunk: Chunk[Predictor], measurement: bool, latent: bool) -> Floats:
    """Return the (2, time, y, x) centre and spread at the cells' centres, on the data's scale or the ``latent`` one."""
    if not chunk.covariates:
        return _plain(chunk, measurement, latent, MAP_TOLERANCE)
    targets = chunk.targets(*np.indices(chunk.wanted.shape))
    if not chunk.frame.has_offset:
        return _within_limits(_emulated(chunk, targets, measurement, latent, MAP_TOLERANCE), chunk, latent)
    if chunk.model.periods is not None or len(targets.varying) > len(chunk.model.process.slopes):
        # Neither a mean of times that were transformed back, nor errors that widen in gaps, can be mended afterwards.
        return chunk.scatter(_at_centres(chunk, measurement, latent, *np.nonzero(chunk.wanted)))
    return _with_varying(chunk, targets, measurement, latent)


def _cell_means(chunk: Chunk[Predictor], latent: bool, exact: Callable[[Floats, Floats], Floats]) -> Floats:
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
    """Emulate without the covariates that on the Gaussian scale only add to the mean, as those that vary in time do."""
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
