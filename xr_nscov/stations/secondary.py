"""Further networks beside the one to be mapped: checking them, and bringing them to its times."""

from collections.abc import ItemsView, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.geo.rasters import spatial_dimensions
from xr_nscov.messages import held_warnings, listed, warn
from xr_nscov.stations.classes import decoded, warn_of_unseen
from xr_nscov.stations.convert import as_readings
from xr_nscov.stations.names import AmbiguityError
from xr_nscov.stations.network import Network, working_stations

# If a larger share of a source's readings falls between the first network's times, its steps are probably shorter.
_MOST_BETWEEN = 0.5


@contextmanager
def about_source(name: str) -> Iterator[None]:
    """Say which secondary network any error or warning is about."""
    try:
        with held_warnings() as messages:
            yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In the secondary source {name!r}: {error}") from error
    finally:
        for message in messages:
            warn(f"In the secondary source {name!r}: {message}")


def with_secondary(first: Network, given: Mapping[str, Any], layout: Mapping[str, Any]) -> Network:
    """Attach secondary networks, given in any form that ``fit`` takes. They need the first one's fixed covariates.

    The names in ``layout`` are the first's, and serve each secondary network that has them too.
    """
    fixed, networks = [name for name, values in first.covariates.items() if values.ndim == 1], {}
    for name, data in _by_name(given):
        with about_source(name):
            networks[name] = _as_source(data, first, fixed, layout)
            if not len(networks[name].stations):
                raise ValueError("Every value is missing at the first network's times. Leave this source out.")
            _check_covariates(networks[name], first)
    return replace(first, secondary=networks)


def with_new_secondary(first: Network, given: Mapping[str, Any], layout: Mapping[str, Any]) -> Network:
    """Attach new readings for a model's sources. They need no covariates, and may be all gaps, as under cloud."""
    networks = {}
    for name, data in _by_name(given):
        with about_source(name):
            is_blank = isinstance(data, xr.DataArray) and bool(data.isnull().all())
            networks[name] = first.take(np.empty(0, dtype=int)) if is_blank else _as_source(data, first, [], layout)
    return replace(first, secondary=networks)


def _by_name(given: Mapping[str, Any]) -> ItemsView[str, Any]:
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset) or not all(isinstance(k, str) for k in given):
        raise TypeError("secondary must map a name of your choice to each further network, as in {'sensors': data}.")
    return given.items()


def _as_source(data: Any, first: Network, covariates: list[str], layout: Mapping[str, Any]) -> Network:
    """Return a source's working stations at the first network's times, with some of that network's covariates."""
    if absent := [each for each in covariates if not _has(data, each) and each not in first.rasters]:
        raise ValueError(f"The covariate {listed(absent)} is missing. Add it there too, or pass its raster.")
    own = {key: layout[key] for key in ("value", "time", "station", "x", "y") if _has(data, layout.get(key))}
    own["duplicates"] = layout.get("duplicates", "mean")
    own["covariates"] = {each: first.rasters.get(each) for each in covariates}
    own["categorical"] = [each for each in covariates if each in first.classes]
    try:
        network = as_readings(data, support="cell" if _is_raster(data) else "point", **own)
    except AmbiguityError as error:
        # The usual remedy is an argument such as value=, which here describes the first network.
        raise ValueError(f"{error.args[0]} Drop the others from this source.") from error
    return working_stations(_at_times(network, first.times))


def _check_covariates(source: Network, first: Network) -> None:
    """Refuse covariates that vary in time only at the source, and warn of classes that only the source has."""
    if varying := [name for name, values in source.covariates.items() if values.ndim == 2]:
        raise ValueError(
            f"The covariate {listed(varying)} varies in time here, and is fixed at the first network. Give each "
            "station one value."
        )
    for name in source.classes.keys() & first.classes.keys():
        warn_of_unseen(name, decoded(source.covariates[name], source.classes[name]), first.classes[name])


def _has(data: Any, name: object) -> bool:
    if isinstance(data, xr.DataArray | xr.Dataset):
        return name in data.dims or name in (data.coords if isinstance(data, xr.DataArray) else data.variables)
    return isinstance(data, pd.DataFrame) and name is not None and name in (*data.columns, *data.index.names)


def _is_raster(data: Any) -> bool:
    try:
        return isinstance(data, xr.DataArray | xr.Dataset) and bool(spatial_dimensions(data, "source"))
    except ValueError:
        return False


def _at_times(network: Network, times: pd.Index | None) -> Network:
    """Keep the readings at the first network's times, with gaps at those that it alone has."""
    if times is None and len(network.values) == 1:
        return replace(network, times=None)
    if times is None:
        raise ValueError(f"There are {len(network.values):,} times, and the first network has none. Select one.")
    if network.times is None and len(times) == 1:
        return replace(network, times=times)
    if network.times is None:
        raise ValueError("There are no times, and the first network has. What does not change belongs in covariates=.")
    rows, read = network.times.get_indexer(times), np.isfinite(network.values).sum(axis=1) > 0
    if (rows < 0).all():
        raise ValueError(
            f"There are no readings at any time of the first network's, such as {listed(times.astype(str), 2)}; these "
            f"are at {listed(network.times[read].astype(str), 2)}. Label the times alike, in one time zone or none, "
            "or average to the same steps with .resample(time=...).mean()."
        )
    within = read & (network.times >= times[0]) & (network.times <= times[-1])
    if within.any() and (share := np.mean(~network.times[within].isin(times))) > _MOST_BETWEEN:
        warn(
            f"{share:.0%} of the times fall between the first network's, and are not used. If the first network's "
            "readings are means over longer steps, average these likewise with .resample(time=...).mean()."
        )

    def at_rows(values: Floats) -> Floats:
        return np.where(rows[:, None] >= 0, values[rows], np.nan)

    limits = None if network.detection_limit is None else at_rows(network.detection_limit)
    return replace(network, values=at_rows(network.values), times=times, detection_limit=limits)
