"""Lazy results on grids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel, check_choice
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Bounds, Grid, grid_at_resolution, grid_like
from xr_nscov.geo.mask import mask_geometry
from xr_nscov.geo.projection import Plane
from xr_nscov.predict.chunk import krige_chunk, simulate_chunk
from xr_nscov.predict.covariates import Covariates, covariate_rasters
from xr_nscov.predict.dask_graph import DIMS, Chunks, Narrowing, Plan
from xr_nscov.predict.results import Request, result_dataset, simulation_dataset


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


def krige_raster(
    fitted: FittedModel,
    area: MapLayout,
    covariates: Covariates,
    selection: TimeSelection,
    request: Request,
    support: str = "point",
) -> xr.Dataset:
    """Build lazy maps."""
    check_choice("support", support, ("point", "cell"))
    if support == "cell" and request.measurement:
        raise ValueError("An instrument reads at a point, not over a cell. Leave out target= or support=.")
    whole = _plan(fitted, area, covariates, selection)
    side = _nodes_a_side(fitted, whole.grid) if support == "cell" else 1
    work = partial(krige_chunk, measurement=request.measurement, nodes_a_side=side)

    def build(plan: Plan) -> xr.Dataset:
        moments = latent = plan.arrays("krige", partial(work, latent=False), 2)
        if request.needs_distribution and not fitted.process.distribution.is_linear:
            latent = plan.arrays("krige-latent", partial(work, latent=True), 2)
        return result_dataset(fitted, request, DIMS, moments, latent)

    return _maps(whole, build)


def simulate_raster(
    fitted: FittedModel, area: MapLayout, covariates: Covariates, selection: TimeSelection, count: int, seed: int
) -> xr.Dataset:
    """Build lazy maps of conditional realisations."""

    def build(plan: Plan) -> xr.Dataset:
        works = [partial(simulate_chunk, seed=seed, number=number) for number in range(count)]
        draws = [plan.arrays(f"simulate{number}", work, 1)[0] for number, work in enumerate(works)]
        return simulation_dataset(fitted, DIMS, da.stack(draws))

    return _maps(_plan(fitted, area, covariates, selection), build)


def _plan(fitted: FittedModel, area: MapLayout, covariates: Covariates, selection: TimeSelection) -> Plan:
    rasters, grid, token = covariate_rasters(fitted.frame, covariates, selection), area.grid(fitted), uuid4().hex
    mask = None if area.mask is None else mask_geometry(area.mask, grid)
    return Plan(fitted, selection, grid, mask, rasters, area.chunks, token, token)


def _maps(plan: Plan, build: Callable[[Plan], xr.Dataset]) -> xr.Dataset:
    """Build and label a plan's variables, such that selecting from one builds it again for less."""

    def rebuild(name: str, times: Integers, rows: slice, columns: slice) -> da.Array:
        return build(plan.narrowed(times, rows, columns))[name].data

    maps = build(plan)
    for name, variable in maps.data_vars.items():
        variable.data = Narrowing.of(variable.data, partial(rebuild, str(name)))
    return plan.grid.georeference(plan.selection.label(maps))


def _nodes_a_side(fitted: FittedModel, grid: Grid) -> int:
    """Give a cell more nodes the larger it is beside the stations' spacing."""
    middle = np.array(grid.shape)[:, None] // 2
    corners = fitted.frame.plane.project(*grid.locate(*middle + np.array([-0.5, 0.5])), grid.crs)
    return int(np.clip(4 + 4 * np.nan_to_num(np.linalg.norm(corners[1] - corners[0])) / fitted.spacing, 4, 24))
