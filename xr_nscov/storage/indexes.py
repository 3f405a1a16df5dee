"""Times and station ids as plain numbers and text, and back without loss."""

from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.storage.time_zones import named_zone, zone_name

_CFTIME_UNITS = "microseconds since 2000-01-01"


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Return the arguments that `decode_index` rebuilds an index from."""
    if isinstance(index, xr.CFTimeIndex):
        ticks = np.asarray(cftime.date2num(index.to_numpy(), _CFTIME_UNITS), dtype=np.int64)
        return {"values": ticks, "calendar": index.calendar}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = None if getattr(index, "tz", None) is None else zone_name(index)
        plain = index if zone is None else index.tz_convert(None)
        return {"values": plain.to_numpy().view(np.int64), "dtype": str(plain.dtype), "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return {"values": index.to_numpy()}
    return {"values": tuple(label if isinstance(label, int | float) else str(label) for label in index.tolist())}


def decode_index(
    values: Any, dtype: str | None = None, zone: str | None = None, calendar: str | None = None
) -> pd.Index:
    """Rebuild an index."""
    if calendar is not None:
        return xr.CFTimeIndex(cftime.num2date(values, _CFTIME_UNITS, calendar))
    if dtype is None:
        return pd.Index(values)
    index = pd.Index(values.view(dtype))
    return index if zone is None else index.tz_localize("UTC").tz_convert(named_zone(zone, index))
