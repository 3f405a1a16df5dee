"""Lazy maps of what the covariance is like from place to place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.grid import Grid
from xr_nscov.geo.mask import cells_inside, mask_geometry
from xr_nscov.geo.resample import resample_raster
from xr_nscov.performance import single_threaded
from xr_nscov.predict.covariates import Covariates, covariate_rasters
from xr_nscov.predict.dask_graph import chunk_sizes
from xr_nscov.predict.rasters import MapLayout

_DESCRIPTIONS = {
    "variance": {"long_name": "variance of the field"},
    "nugget": {"long_name": "variance of a measurement about the field"},
    "range": {"long_name": "local range, as of an exponential correlation", "units": "m"},
    "anisotropy": {"long_name": "longest over shortest reach of the correlation", "units": "1"},
    "direction": {"long_name": "direction of the longest reach, clockwise from grid north", "units": "degree"},
}
# A step up the grid of this many cells shows which way its north lies on the plane.
_NORTHWARD_STEP = 1e-2


def local_parameters(fitted: FittedModel, area: MapLayout, covariates: Covariates) -> xr.Dataset:
    """Build lazy (y, x) maps of ``variance``, ``nugget``, ``range``, ``anisotropy`` and ``direction``."""
    # Covariates that vary in time act on the mean alone.
    frame, anomalies = fitted.frame.without_varying(), fitted.process.anomalies
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        covariates = {name: raster for name, raster in covariates.items() if name not in fitted.frame.varying}
    rasters = covariate_rasters(frame, covariates, TimeSelection.of(None, None))
    grid = area.grid(fitted)
    chunks = chunk_sizes(area.chunks, (1, *grid.shape))[1:]
    mask = None if area.mask is None else mask_geometry(area.mask, grid)
    geometry = LocalCorrelation.of(anomalies.covariance, anomalies.stations)
    maps = da.map_blocks(
        _Survey(geometry, fitted.process.scale_prior.mean, frame, grid, mask),
        *(resample_raster(rasters[name], grid, chunks) for name in frame.fixed),
        name=f"local-parameters-{uuid4().hex}",
        chunks=((len(_DESCRIPTIONS),), *chunks),
        new_axis=[0] if frame.fixed else None,
        meta=np.empty((0, 0, 0)),
    )
    result = xr.Dataset(
        {name: (("y", "x"), maps[layer], attrs) for layer, (name, attrs) in enumerate(_DESCRIPTIONS.items())}
    )
    for name in ("variance", "nugget"):
        result[name].attrs.update(_variance_attributes(fitted))
    return grid.georeference(result)


def _variance_attributes(fitted: FittedModel) -> dict[str, str]:
    transform, units = fitted.process.distribution.transform, fitted.network.attrs.get("units")
    probe = np.array([2.0, 3.0])
    in_data_units = units and np.array_equal(transform.forward(probe), probe)
    return {"transform": transform.name} | ({"units": f"({units})^2"} if in_data_units else {})


@dataclass(frozen=True)
class _Survey:
    """The work of a chunk, given its (y, x) covariates."""

    geometry: LocalCorrelation
    level: float
    frame: Frame
    grid: Grid
    mask: shapely.Geometry | None

    @single_threaded()
    def __call__(self, *covariates: Floats, block_info: Any = None) -> Floats:
        window = self.grid.window(*(slice(*ends) for ends in block_info[None]["array-location"][1:]))
        wanted = np.ones(window.shape, dtype=bool) if self.mask is None else cells_inside(self.mask, window)
        rows, columns = np.nonzero(wanted)
        values = {name: each[wanted] for name, each in zip(self.frame.fixed, covariates, strict=True)}
        xy = self.frame.plane.project(*window.locate(rows, columns), window.crs)
        targets = self.frame.targets(xy, values, 1)

        result, covariance = np.full((len(_DESCRIPTIONS), *window.shape), np.nan), self.geometry.covariance
        for tile in targets.tiles(width=100):
            sites = targets.sites[tile]
            result[:2, rows[tile], columns[tile]] = covariance.variance(sites), covariance.noise(sites)
        result[:2] *= self.level
        known = np.isfinite(result[0][wanted])
        if known.any():
            rows, columns = rows[known], columns[known]
            result[2:, rows, columns] = self.geometry.smooth_ellipses(xy[known])
            result[4, rows, columns] -= self._north(window, rows, columns)
            # Twice, as the remainder of a tiny negative number rounds up to 180.
            result[4] = result[4] % 180 % 180
        return result

    def _north(self, window: Grid, rows: Integers, columns: Integers) -> Floats:
        """Return the degrees clockwise from the plane's north to the grid's."""
        ends = (window.locate(rows + step, columns) for step in (-_NORTHWARD_STEP, _NORTHWARD_STEP))
        above, below = (self.frame.plane.project(x, y, window.crs) for x, y in ends)
        return np.degrees(np.arctan2(*(above - below).T))
