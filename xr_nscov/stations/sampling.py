"""The stations' covariates, read from the rasters that their maps will use."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import shapely
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.geo.quadrature import quadratures
from xr_nscov.geo.rasters import check_raster
from xr_nscov.geo.resample import sample_raster
from xr_nscov.messages import listed
from xr_nscov.stations.classes import check_class_count, decoded, encoded, label_of, legend, numbered
from xr_nscov.stations.network import Network
from xr_nscov.stations.records import MISSING_CODES

# An area's mean is over so many points, which give it to an eighth of the covariate's spread there or better.
_POINTS_IN_AN_AREA = 64


def with_rasters(network: Network, rasters: Mapping[str, xr.DataArray], categorical: Collection[str]) -> Network:
    """Sample each raster where the stations have no value of their own, and keep it for the maps."""
    covariates, classes = dict(network.covariates), dict(network.classes)
    for name, given in rasters.items():
        own = covariates.get(name)
        if own is not None and not _fills_gaps(given, own, network):
            continue
        raster = numbered(given)
        names, checked = legend(raster), _at_times(name, check_raster(name, raster), network)
        checked = checked.where(~checked.isin(MISSING_CODES))
        if own is None:
            _check_covered(name, checked, network)
        is_declared = name in categorical or name in classes
        if is_declared or (own is None and names):
            values = _sampled(checked, network, nearest=True)
            # A quantity may have a legend too, of its codes for clouds or water.
            if is_declared or np.isin(values[np.isfinite(values)], list(names)).all():
                covariates[name], classes[name] = _as_classes(name, values, names, network)
                continue
        values = _sampled(checked, network, nearest=False)
        covariates[name] = values if own is None else np.where(np.isnan(own), values, own)
    return replace(network, covariates=covariates, classes=classes, rasters=network.rasters | dict(rasters))


def is_series(raster: xr.DataArray) -> bool:
    """Tell whether a raster has several times."""
    return raster.sizes.get("time", 1) > 1


def _fills_gaps(raster: xr.DataArray, own: Floats, network: Network) -> bool:
    """Tell whether a raster can fill gaps in the stations' own values. One layer cannot, if those vary in time."""
    if not (np.isnan(own) & np.isfinite(network.values)).any():
        return False
    return _has_some_times(raster, network) if is_series(raster) else own.ndim == 1


def _has_some_times(raster: xr.DataArray, network: Network) -> bool:
    return network.times is not None and bool(network.times.isin(raster.get_index("time")).any())


def _at_times(name: str, raster: xr.DataArray, network: Network) -> xr.DataArray:
    """Return the layers of the stations' times, NaN where there is none; or the one layer of a fixed covariate."""
    if "time" not in raster.dims:
        return raster
    if raster.sizes["time"] == 1:
        return raster.isel(time=0, drop=True)
    if network.times is None:
        raise ValueError(
            f"The raster of {name!r} has {raster.sizes['time']} times, and the readings have none. Pick one of them."
        )
    if not _has_some_times(raster, network):
        raise ValueError(
            f"The raster of {name!r} has none of the readings' times, such as {listed(network.times, 2)}; it has "
            f"{listed(raster.get_index('time'), 2)}. Label them alike, or pass another raster in covariates=."
        )
    raster = raster.reindex(time=network.times)
    return raster if len(network.times) > 1 else raster.isel(time=0, drop=True)


def _sampled(raster: xr.DataArray, network: Network, nearest: bool) -> Floats:
    """Return the ([time,] station) values at the stations, and the means over any areas."""
    values = sample_raster(raster, network.x, network.y, network.crs, nearest)
    if network.outlines is not None and len(areas := np.flatnonzero(network.areal)) and not nearest:
        shapes = shapely.from_wkb(np.array(network.outlines, dtype=object)[areas])
        rules = list(quadratures(shapes, np.full(len(areas), _POINTS_IN_AN_AREA)))
        x, y = np.vstack([rule.xy for rule in rules]).T
        samples, starts = sample_raster(raster, x, y, network.crs), np.cumsum([0, *(len(each.xy) for each in rules)])
        weights = np.concatenate([rule.area for rule in rules]) * np.isfinite(samples)
        totals, sizes = (np.add.reduceat(each, starts[:-1], -1) for each in (np.nan_to_num(samples) * weights, weights))
        values[..., areas] = totals / np.where(sizes > 0, sizes, np.nan)
    return values


def _as_classes(name: str, values: Floats, names: dict[float, str], network: Network) -> tuple[Floats, tuple[str, ...]]:
    """Return the codes and labels of a raster's values, in the gaps of any classes that the stations have."""
    if network.areal.any():
        raise ValueError(
            f"Areas span several classes of the raster of {name!r}. Give them a column of that name, or use instead "
            "a raster of 0 or 1 for each class, whose means are the classes' shares."
        )
    codes, numbers = encoded(values)
    own = network.classes.get(name, ())
    records = decoded(codes, tuple(each if each in own else label_of(names.get(float(each), each)) for each in numbers))
    if name in network.classes:
        records = np.where(np.isnan(network.covariates[name]), records, decoded(network.covariates[name], own))
    codes, labels = encoded(records)
    check_class_count(name, labels)
    return codes, labels


def _check_covered(name: str, raster: xr.DataArray, network: Network) -> None:
    """Refuse a raster that lies elsewhere. One that is all cloud at the stations only leaves gaps."""
    extent = xr.ones_like(raster.isel(time=0, drop=True, missing_dims="ignore"))
    if np.isnan(_sampled(extent, network, nearest=False)).all():
        raise ValueError(f"The raster of {name!r} has no data at any station. Check its CRS and its extent.")
