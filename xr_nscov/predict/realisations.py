"""Lazy realisations on rasters.

Every cell is computed exactly, since a realisation is rough at all scales and leaves nothing to interpolate. A chunk
holds a group of realisations, which are solved at the stations once for all its chunks.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.simulation import Realisations, group_size
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.dask_graph import DIMS, Chunk, MapPlan
from xr_nscov.predict.rasters import MapLayout
from xr_nscov.predict.results import simulation_dataset

# A map of a few default chunks would leave cores idle, so up to so many cells it is cut into chunks of this side.
_SMALL_MAP, _SMALL_CHUNK = 512**2, 128


def simulate_raster(
    fitted: FittedModel, layout: MapLayout, covariates: Covariates, selection: TimeSelection, count: int, seed: int
) -> xr.Dataset:
    """Build lazy maps of conditional realisations."""

    def build(plan: MapPlan[Predictor]) -> xr.Dataset:
        draw, together = partial(Realisations, seed=seed), partial(group_size, fitted.process)
        return simulation_dataset(fitted, DIMS, plan.stacked("simulate", draw, _simulate_chunk, count, together))

    whole = layout.plan(fitted, Predictor, covariates, selection)
    if layout.chunks is None and np.prod(whole.grid.shape) <= _SMALL_MAP:
        whole = replace(whole, chunking=_SMALL_CHUNK)
    return whole.maps(build)


def _simulate_chunk(chunk: Chunk[Realisations]) -> Floats:
    """Return the (realisation, time, y, x) values."""
    if not chunk.wanted.any():
        return chunk.scatter(np.empty((len(chunk.model), len(chunk.times), 0)))
    return chunk.scatter(chunk.model(chunk.targets(*np.argwhere(chunk.wanted).T)))
