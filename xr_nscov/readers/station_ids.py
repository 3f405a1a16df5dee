"""Giving records their stations' ids, and finding one id in several spellings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_nscov.messages import listed, warn
from xr_nscov.readers.columns import key
from xr_nscov.readers.records import Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import LABELS, station_ids
from xr_nscov.readers.table import folded, in_use
from xr_nscov.stations.from_table import number_places, snapshot_ids

# Coordinates that agree to this share of their size are one place: about 50 m, in degrees or in metres.
_SAME_PLACE = 1e-5


def record_ids(
    cells: pd.DataFrame,
    station: tuple[str, ...],
    candidates: Sequence[str],
    rows: pd.DataFrame,
    request: Request,
    *,
    snapshot: bool,
) -> pd.Categorical:
    """Take the ids from their columns, or from the first candidate that fits the places, or else number those."""
    if not station:
        places = number_places(rows["x"].to_numpy(), rows["y"].to_numpy())
        station = next(((name,) for name in candidates if _fits(cells[name], places, snapshot=snapshot)), ())
    request.account.note("station", " and ".join(map(repr, station)) or "numbered, as no column holds ids")
    if station:
        return station_ids(cells, station)
    numbers = pd.Categorical(snapshot_ids(rows.index, places) if snapshot else places)
    return numbers.rename_categories(numbers.categories.astype(str))


def _fits(labels: pd.Series, places: pd.Index, *, snapshot: bool) -> bool:
    """Tell ids from row numbers, and from names that several stations share."""
    if labels.eq("").any():
        return False
    count, distinct, named = labels.nunique(), places.nunique(), key(str(labels.name)) in LABELS
    pairs = len(pd.unique(labels.cat.codes.to_numpy().astype(np.int64) * distinct + places.to_numpy()))
    if snapshot:
        return count == len(labels) or (not named and pairs == count == distinct <= len(labels) / 2)
    # A few stations may share a place. If most do, the labels are of instruments, unless they are named as ids.
    return pairs == count and (count < len(labels) if named else count < 1.5 * distinct)


def _loosely(label: str) -> str:
    """Write an id without its case, its Unicode form, or the zeros and spaces that pad it.

    >>> _loosely("Ab-007") == _loosely("ＡB-7") != _loosely("AB-70")
    True
    """
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0$|\s", "", folded(label))


def with_one_spelling(records: Records) -> Records:
    """Make one station of ids that differ only in spelling and are at one place, under the first of them."""
    stations = in_use(records.rows["station"])
    spellings = stations.categories.map(_loosely)
    if spellings.is_unique:
        return records
    places = records.rows[["x", "y"]].groupby(stations.codes, sort=False).first()
    owners = np.arange(len(spellings))
    for _, alike in places.groupby(spellings[places.index].to_numpy()):
        for code, place in alike.iterrows() if len(alike) > 1 else ():
            here = np.isclose(alike, place, rtol=_SAME_PLACE, atol=0).all(axis=1)
            owners[code] = owners[alike.index[here.argmax()]] if here.any() else code
    if not len(moved := np.flatnonzero(owners != np.arange(len(owners)))):
        return records
    pairs = [f"{stations.categories[code]} as {stations.categories[owners[code]]}" for code in moved]
    warn(f"Ids at one place that differ only in case, padding or Unicode form were taken as one: {listed(pairs)}.")
    merged = pd.Categorical.from_codes(owners[stations.codes], stations.categories)
    return replace(records, rows=records.rows.assign(station=merged))
