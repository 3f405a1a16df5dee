"""A model's stations as a table."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from xr_nscov.arrays import Booleans
from xr_nscov.column_names import with_columns
from xr_nscov.fitted.state import FittedModel
from xr_nscov.stations import Network
from xr_nscov.stations.classes import decoded


def station_table(fitted: FittedModel) -> gpd.GeoDataFrame:
    """Describe each station, in the network's order and the data's own CRS."""
    network = fitted.network
    observed = np.isfinite(network.values)
    readings = observed.sum(axis=0)
    first, last = _first_and_last(network.times, observed)
    mean = np.nansum(network.values, axis=0) / np.where(readings > 0, readings, np.nan)
    table = gpd.GeoDataFrame(
        {"readings": readings, "first": first, "last": last, "mean": mean},
        geometry=station_shapes(network),
        crs=network.crs,
    ).set_axis(network.stations.rename("station"))
    columns = {name: network.covariates[name] for name in fitted.frame.fixed}
    columns |= {name: decoded(columns[name], labels) for name, labels in network.classes.items() if name in columns}
    return with_columns(table, columns, "_covariate")


def _first_and_last(times: pd.Index | None, observed: Booleans) -> list[pd.Series]:
    """Return each station's first and last time, missing for a snapshot and for a station without readings."""
    labels = pd.Series(pd.DatetimeIndex([pd.NaT]) if times is None else times)
    ends = observed.argmax(axis=0), len(observed) - 1 - observed[::-1].argmax(axis=0)
    return [labels.iloc[rows].reset_index(drop=True).where(observed.any(axis=0)) for rows in ends]


def station_shapes(network: Network) -> np.ndarray:
    """Return each station's point, or its outline if it is an area."""
    shapes = np.asarray(shapely.points(network.x, network.y))
    if network.outlines is not None:
        shapes[network.areal] = shapely.from_wkb(np.array(network.outlines, dtype=object)[network.areal])
    return shapes
