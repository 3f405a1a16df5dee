"""Tables as CSV files that a spreadsheet opens as they were written."""

import numbers
import os
import re
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from xr_nscov.atomic import atomic_path
from xr_nscov.export.columns import Columns, distinct_names, flat_columns, holds_dates, iso_dates, new_columns

# A spreadsheet takes text that begins so for a formula, even in quotes.
FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table with its index, ISO dates, and points as coordinates. Other shapes are left out.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    columns = [(name, values) for name, values in flat_columns(frame) if values.dtype.name != "geometry"]
    columns += new_columns(_coordinates(frame), columns)
    header = distinct_names([str(_inert(name)) for name, _ in columns])
    table = pd.DataFrame({name: _cells(values) for name, (_, values) in zip(header, columns, strict=True)})
    # Without the byte-order mark, Excel reads the system's old code page and garbles µ and é.
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    return Path(path).expanduser()


def _coordinates(frame: pd.DataFrame) -> Columns:
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name not in frame.columns:
        return []
    points = frame.geometry.reset_index(drop=True)
    if set(points.geom_type.dropna()) != {"Point"}:
        return []
    names = ("lon", "lat") if points.crs and points.crs.is_geographic else ("x", "y")
    return list(zip(names, (points.x, points.y), strict=True))


def _cells(values: pd.Series) -> pd.Series:
    if holds_dates(values):
        return iso_dates(values)
    if values.dtype.kind in "biuf":
        return values
    return pd.Series([_inert(cell) for cell in values], dtype=object).where(values.notna())


def _inert(cell: Any) -> Any:
    if isinstance(cell, numbers.Number):
        return cell
    text = str(cell)
    return f"'{text}" if FORMULA.match(text) else text
