"""Rows that fill the table's width but are not records: blanks, repeated headers, units and footers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xr_nscov.readers.cells import matching
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.numbers import holds_numbers
from xr_nscov.readers.table import no_rows
from xr_nscov.readers.text import warn_of_notes

_LONGEST_FOOTER = 30
_FILLER = r"[-=_+\s\x1a]*"


def without_notes(cells: pd.DataFrame, anchor: str, values: Sequence[str], source: str) -> tuple[pd.DataFrame, str]:
    """Keep the records, which have a date or a number in the ``anchor`` column; also give a row of units' text."""
    # Nearly every row starts with a digit there, and only the others need a closer look.
    suspects = np.flatnonzero(~matching(cells[anchor], r"[-+−]?[.,]?\d[^a-z]*(?:[a-z]{1,9}[^a-z]*){0,2}"))
    labels = cells[anchor].iloc[suspects]
    suspects = suspects[~labels.isin([label for label in labels.unique() if is_date(label)]).to_numpy()]
    if not len(suspects):
        return cells, ""
    odd = cells.iloc[suspects]
    blank = np.all([matching(odd[name], _FILLER) for name in cells], axis=0)
    header = odd[anchor].astype(str).str.strip("\ufeff# ").str.casefold().eq(anchor.casefold()).to_numpy()
    records = np.setdiff1d(np.arange(len(cells)), suspects, assume_unique=True)
    if not len(records):
        records = suspects[~(blank | header)]
    if not len(records):
        raise no_rows(source)
    unread = np.all([~matching(odd[name], r"[-+−<>]?[.,]?\d[\d.,]*") for name in values], axis=0)
    above = ~blank & ~header & (suspects < records[0]) & unread
    below = ~blank & ~header & (suspects > records[-1])
    below &= np.count_nonzero(below) <= _LONGEST_FOOTER
    between = ~blank & ~header & ~above & unread & (odd.ne("").sum(axis=1).to_numpy() == 1)
    units = odd[values[0]][above].iloc[0] if above.any() and len(values) == 1 else ""
    is_units = above & (np.cumsum(above) == 1) & bool(units) & (not holds_numbers([units]))
    notes = odd[(above & ~is_units) | below | between]
    warn_of_notes([" ".join(filter(None, row)) for row in notes.astype(str).to_numpy()], source)
    kept = cells.drop(index=odd.index[blank | header | above | below | between]).reset_index(drop=True)
    return kept, units if is_units.any() else ""
