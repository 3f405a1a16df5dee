"""Lazy predictions and realisations on rasters, and the work of each chunk."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Bounds, Grid, grid_at_resolution
from xr_nscov.geo.mask import mask_geometry
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.rasters import grid_like
from xr_nscov.kriging.chebyshev import fill_grid
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process
from xr_nscov.kriging.simulation import Realisation
from xr_nscov.messages import check_choice
from xr_nscov.predict.covariates import Covariates, covariate_rasters
from xr_nscov.predict.dask_graph import DIMS, Chunk, Chunks, MapPlan, Prepared
from xr_nscov.predict.results import RangeCheck, Request, result_dataset, simulation_dataset

# Cells are averaged in groups of about this many nodes. All pairs in a group cost a covariance, and each group a call.
_NODES_AT_ONCE = 160
# Without covariates a map is smooth, so about this many of a chunk's rows show whether it is far out, at little cost.
_ROWS_CHECKED = 64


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
        rasters, grid = covariate_rasters(fitted.frame, covariates, selection), self.grid(fitted)
        mask = None if self.mask is None else mask_geometry(self.mask, grid)
        return MapPlan(fitted.process, prepare, fitted.frame, selection, grid, mask, rasters, self.chunks)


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
    whole = layout.plan(fitted, Predictor, covariates, selection)
    side = _nodes_a_side(fitted, whole.grid) if support == "cell" else 1
    work = partial(_krige_chunk, measurement=request.measurement, nodes_a_side=side, check=RangeCheck.of(fitted))

    def build(plan: MapPlan[Predictor]) -> xr.Dataset:
        moments = latent = plan.quantities("krige", partial(work, latent=False), 2)
        if request.needs_distribution and not fitted.process.distribution.is_linear:
            latent = plan.quantities("krige-latent", partial(work, latent=True), 2)
        return result_dataset(fitted, request, DIMS, moments, latent)

    return whole.maps(build)


def simulate_raster(
    fitted: FittedModel, layout: MapLayout, covariates: Covariates, selection: TimeSelection, count: int, seed: int
) -> xr.Dataset:
    """Build lazy maps of conditional realisations."""

    def build(plan: MapPlan[Predictor]) -> xr.Dataset:
        works = [partial(_simulate_chunk, seed=seed, number=number) for number in range(count)]
        return simulation_dataset(fitted, DIMS, plan.stacked("simulate", works))

    return layout.plan(fitted, Predictor, covariates, selection).maps(build)


def _nodes_a_side(fitted: FittedModel, grid: Grid) -> int:
    """Give a cell more nodes the larger it is beside the stations' spacing."""
    middle = np.array(grid.shape)[:, None] // 2
    corners = fitted.frame.plane.project(*grid.locate(*middle + np.array([-0.5, 0.5])), grid.crs)
    return int(np.clip(4 + 4 * np.nan_to_num(np.linalg.norm(corners[1] - corners[0])) / fitted.spacing, 4, 24))


def _krige_chunk(
    chunk: Chunk[Predictor], measurement: bool, nodes_a_side: int, latent: bool, check: RangeCheck
) -> Floats:
    """Return the (2, time, y, x) mean and deviation, on the Gaussian scale or, checked, on the data's."""
    moments = _chunk_moments(chunk, measurement, nodes_a_side, latent)
    if not latent:
        check(moments if chunk.covariates else moments[:, :, :: max(len(chunk.wanted) // _ROWS_CHECKED, 1)])
    return moments


def _chunk_moments(chunk: Chunk[Predictor], measurement: bool, nodes_a_side: int, latent: bool) -> Floats:
    process = chunk.model.process
    if not chunk.wanted.any():
        return chunk.scatter(np.empty((2, chunk.model.rows, 0)))
    if nodes_a_side == 1:
        evaluate = partial(_at_centres, chunk, measurement, latent)
    else:
        evaluate = partial(_over_cells, chunk, nodes_a_side, latent)
    if chunk.covariates:
        # Terrain is not smooth between the stations, so no cell can be interpolated.
        return chunk.scatter(evaluate(*np.argwhere(chunk.wanted).T))
    stations, transform = process.anomalies.stations.nodes.xy, process.distribution.transform
    limits = (-np.inf, np.inf) if latent else (transform.lower, transform.upper)
    return fill_grid(chunk.wanted, chunk.locate, evaluate, stations, chunk.model.rows, limits)


def _at_centres(chunk: Chunk[Predictor], measurement: bool, latent: bool, rows: Floats, columns: Floats) -> Floats:
    return chunk.model.at_points(chunk.targets(rows, columns), measurement, latent, exact=False)


def _over_cells(chunk: Chunk[Predictor], side: int, latent: bool, rows: Floats, columns: Floats) -> Floats:
    """Block-krige cells, each on a lattice of nodes weighted by the true areas round them."""
    predictor, rows, columns = chunk.model, rows.ravel(), columns.ravel()
    down, across = (np.indices((side, side)).reshape(2, 1, -1) + 0.5) / side - 0.5
    result, size = np.full((2, predictor.rows, len(rows)), np.nan), max(_NODES_AT_ONCE // side**2, 1)
    for start in range(0, len(rows), size):
        cells = np.arange(len(rows))[start : start + size]
        nodes = chunk.targets(rows[cells, None] + down, columns[cells, None] + across)
        known = nodes.known().reshape(len(cells), -1).all(axis=1)
        if known.any():
            nodes = nodes.take(np.flatnonzero(known.repeat(side**2)))
            xy = nodes.sites.xy.reshape(-1, side, side, 2)
            areas = np.abs(np.linalg.det(np.stack(np.gradient(xy, axis=(1, 2)), axis=-1))).ravel()
            weights = np.eye(len(xy)).repeat(side**2, axis=1) * areas / chunk.frame.plane.areal_scale(nodes.sites.xy)
            result[..., cells[known]] = predictor.over_blocks(nodes, weights / weights.sum(axis=1, keepdims=True))
    return np.array(predictor.process.distribution.match(*result)) if latent else result


def _simulate_chunk(chunk: Chunk[Predictor], seed: int, number: int) -> Floats:
    """Return one realisation, as (1, time, y, x)."""
    if not chunk.wanted.any():
        return chunk.scatter(np.empty((1, chunk.model.rows, 0)))
    cells = chunk.targets(*np.argwhere(chunk.wanted).T)
    return chunk.scatter(Realisation(chunk.model, seed, number)(cells)[None])
