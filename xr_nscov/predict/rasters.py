"""Lazy predictions on rasters, and the work of each chunk."""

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
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process
from xr_nscov.messages import check_choice
from xr_nscov.predict.cells import CellMeans
from xr_nscov.predict.covariate_range import CovariateRange
from xr_nscov.predict.covariates import Covariates, covariate_rasters
from xr_nscov.predict.dask_graph import DIMS, Chunk, Chunks, MapPlan, Prepared
from xr_nscov.predict.interpolation import cell_means, point_values
from xr_nscov.predict.results import RangeCheck, Request, result_dataset
from xr_nscov.predict.statistics import predictor_for, statistic_dataset, summaries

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
        needed = covariates is not None or fitted.frame.covariates
        rasters, grid = covariate_rasters(fitted, covariates, selection) if needed else {}, self.grid(fitted)
        mask = None if self.mask is None else mask_geometry(self.mask, grid)
        ranges = tuple(CovariateRange.of(fitted, name) for name in rasters)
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
        if request.needs_distribution and not fitted.process.distribution.is_linear:
            latent = plan.quantities("krige-latent", partial(work, latent=True), 2)
        return result_dataset(fitted, request, DIMS, moments, latent)

    return (whole if cells is None else cells.sampled(whole)).maps(build)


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
    elif cells is None:
        predicted = chunk.model.at_points(chunk.targets(rows, columns), request.measurement)
    else:
        predicted = cells(chunk, False, rows, columns)
    return chunk.scatter(summaries(chunk.model, predicted, request, check))


def _chunk_moments(chunk: Chunk[Predictor], measurement: bool, cells: CellMeans | None, latent: bool) -> Floats:
    if not chunk.wanted.any():
        return chunk.scatter(np.empty((2, chunk.model.rows, 0)))
    if cells is None:
        return point_values(chunk, measurement, latent)
    return cell_means(chunk, latent, partial(cells, chunk, latent))
