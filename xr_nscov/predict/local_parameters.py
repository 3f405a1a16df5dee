"""Lazy maps of what the covariance is like from place to place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites, east_and_north
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.covariance.structures import Nested
from xr_nscov.fitted.state import FittedModel, as_method
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.kriging.process import Process
from xr_nscov.methods import BayesianConvolution, Convolution
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.dask_graph import DIMS, Chunk, MapPlan
from xr_nscov.predict.lagged_covariance import at_lag
from xr_nscov.predict.rasters import MapLayout

_DESCRIPTIONS = {
    "variance": {"long_name": "variance of the field"},
    "nugget": {"long_name": "variance of a measurement about the field"},
    "range": {"long_name": "local range, as of an exponential correlation", "units": "m"},
    "anisotropy": {"long_name": "longest over shortest range of the correlation", "units": "1"},
    "direction": {"long_name": "direction of the longest range, clockwise from grid north", "units": "degree"},
}
# A kernel convolution's local fields differ in these too. A snapshot has only the first.
_OF_LOCAL_FIELDS = {
    "smoothness": {"long_name": "Matérn smoothness of the local fields", "units": "1"},
    "persistence": {"long_name": "correlation between successive times of the field", "units": "1"},
}
# A step up the grid of this many cells shows which way its north lies on the surface.
_NORTHWARD_STEP = 1e-2
# A place's variance takes about this many numbers: its basis functions, or its weights on the nodes.
_NUMBERS_FOR_A_PLACE = 100


class _LocalModel(NamedTuple):
    """The anomalies' covariance, the scale of a typical time, and the terms of any covariance one step apart."""

    correlation: LocalCorrelation
    scale: float
    lagged: list[tuple[float, Covariance]]

    @classmethod
    def of(cls, process: Process, *_: object) -> "_LocalModel":
        anomalies = process.anomalies
        correlation = LocalCorrelation.of(anomalies.covariance, anomalies.stations)
        return cls(correlation, process.scale_prior.typical, at_lag(process, 1) if process.autoregression else [])

    def of_local_fields(self, sites: Sites) -> list[Floats]:
        """Return the smoothness and any persistence."""
        covariance = self.correlation.covariance
        smoothness = cast(Nested, covariance).nested_model(sites).structures["local"].smoothness
        if not self.lagged:
            return [smoothness]
        return [
            smoothness,
            sum(weight * term.variance(sites) for weight, term in self.lagged) / covariance.variance(sites),
        ]


def local_parameters(fitted: FittedModel, layout: MapLayout, covariates: Covariates) -> xr.Dataset:
    """Build lazy (y, x) maps of ``variance``, ``nugget``, ``range``, ``anisotropy``, ``direction`` and any others."""
    # Covariates that vary in time act on the mean alone.
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        covariates = {name: raster for name, raster in covariates.items() if name not in fitted.frame.varying}
    timeless = replace(fitted, frame=fitted.frame.without_varying())

    def build(plan: MapPlan[_LocalModel]) -> xr.Dataset:
        arrays = list(plan.quantities("local-parameters", _chunk, len(_DESCRIPTIONS)))
        if fitted.options.covariance is None and isinstance(
            as_method(fitted.options.method), Convolution | BayesianConvolution
        ):
            arrays += plan.quantities("local-fields", _local_fields, 1 + (fitted.process.autoregression is not None))
        named = zip((_DESCRIPTIONS | _OF_LOCAL_FIELDS).items(), arrays, strict=False)
        return xr.Dataset({name: (DIMS, array, attributes) for (name, attributes), array in named})

    maps = layout.plan(timeless, _LocalModel.of, covariates, TimeSelection.of(None, None)).maps(build)
    for name in ("variance", "nugget"):
        maps[name].attrs.update(_variance_attributes(fitted))
    return maps


def _variance_attributes(fitted: FittedModel) -> dict[str, str]:
    transform, units = fitted.process.distribution.transform, fitted.network.attrs.get("units")
    in_data_units = units and transform.power == 1
    return {"transform": transform.name} | ({"units": f"({units})^2"} if in_data_units else {})


def _chunk(chunk: Chunk[_LocalModel]) -> Floats:
    """Return the (parameter, 1, y, x) values."""
    (correlation, scale, _), (rows, columns) = chunk.model, np.argwhere(chunk.wanted).T.astype(float)
    targets, values = chunk.targets(rows, columns), np.full((len(_DESCRIPTIONS), len(rows)), np.nan)
    for tile in targets.tiles(_NUMBERS_FOR_A_PLACE):
        sites = targets.sites[tile]
        values[:2, tile] = correlation.covariance.variance(sites), correlation.covariance.noise(sites)
    values[:2] *= scale
    if (known := np.isfinite(values[0])).any():
        values[2:, known] = correlation.smooth_ellipses(targets.sites.xy[known])
        above, below = (
            chunk.locate(rows[known] + step, columns[known]) for step in (-_NORTHWARD_STEP, _NORTHWARD_STEP)
        )
        east, north = np.einsum("pda,pa->dp", east_and_north(targets.sites.xy[known]), above - below)
        values[4, known] -= np.degrees(np.arctan2(east, north))
        # Twice, as the remainder of a tiny negative number rounds up to 180.
        values[4] = values[4] % 180 % 180
    return chunk.scatter(values[:, None])


def _local_fields(chunk: Chunk[_LocalModel]) -> Floats:
    """Return the (parameter, 1, y, x) values of `_LocalModel.of_local_fields`."""
    targets = chunk.targets(*np.argwhere(chunk.wanted).T.astype(float))
    values = np.full((1 + bool(chunk.model.lagged), len(targets.sites)), np.nan)
    for tile in targets.tiles(_NUMBERS_FOR_A_PLACE):
        values[:, tile] = chunk.model.of_local_fields(targets.sites[tile])
    return chunk.scatter(values[:, None])
