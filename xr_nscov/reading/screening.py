"""Keeping the records that are valid readings of one quantity."""

import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_nscov.messages import counted, listed, warn
from xr_nscov.network import names
from xr_nscov.reading.cells import in_use, matching
from xr_nscov.reading.header import key
from xr_nscov.reading.records import Records


def screened(records: Records) -> Records:
    """Blank invalid readings, and refuse mixed quantities and readings without a station or a time."""
    rows = records.rows
    if "validity" in rows:
        invalid = matching(rows["validity"], r"-.+|0([.,]\d*)?|false|invalid") & rows["value"].notna().to_numpy()
        if invalid.any():
            warn(f"Took as missing {counted(invalid.sum(), 'reading')} with a validity below 1 in {records.source!r}.")
            rows = rows.assign(value=rows["value"].mask(invalid))
    for part in [part for part in ("station", "time") if part in rows]:
        if (blank := rows[part].isin([""]) if "" in rows[part].cat.categories.tolist() else np.False_).any():
            _check_unread(rows[blank], part, records.source)
            rows = rows[~blank]
    if rows["value"].isna().all():
        raise ValueError(
            f"{records.source!r} has no data: every reading is missing. Check the download, or pass value=."
        )
    records = replace(records, rows=rows)
    quantity = _only(records, "quantity", "quantities")
    _only(records, "averaging", "averaging times")
    # A column called 'value' says less than the name of the pollutant beside it.
    generic = records.name is None or key(records.name) in names.VALUE
    return replace(records, long_name=records.long_name or (quantity if generic and not quantity.isdigit() else None))


def units_of(records: Records) -> str:
    """Give the readings' units, or nothing if they are not stated."""
    spellings = {_unit_key(label): label for label in reversed(_labels(records, "units"))}
    if len(spellings) > 1:
        raise ValueError(
            f"The readings in {records.source!r} are in different units: {listed(spellings.values())}. "
            "Convert them to one, or keep only the rows in one."
        )
    return next(iter(spellings.values()), "")


def _check_unread(rows: pd.DataFrame, part: str, source: str) -> None:
    if len(read := rows["value"].dropna()):
        raise ValueError(
            f"The {part} is missing for {counted(len(read), 'reading')} in {source!r}; the first is {read.iloc[0]:g}. "
            "Fill it in, or delete those rows."
        )


def _only(records: Records, part: str, plural: str) -> str:
    labels = list({label.casefold(): label for label in _labels(records, part)}.values())
    if len(labels) > 1:
        raise ValueError(
            f"The readings in {records.source!r} mix {plural}: {listed(labels, names.MOST_CHOICES)}. "
            f"Pass value={labels[0]!r}, or another of them, or keep only the rows of one."
        )
    return labels[0] if labels else ""


def _labels(records: Records, part: str) -> list[str]:
    if part not in records.rows:
        return []
    return [label for label in in_use(records.rows[part][records.rows["value"].notna()]).categories if label]


def _unit_key(units: str) -> str:
    """Write units so that spellings of one unit agree.

    >>> _unit_key("µg/m³") == _unit_key("ug.m-3") == _unit_key("UG/M3")
    True
    """
    text = unicodedata.normalize("NFKC", units).casefold().replace("μ", "u").replace("^", "")
    return text.replace(".m-3", "/m3").replace(" m-3", "/m3").replace(" ", "")
