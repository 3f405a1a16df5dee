"""Telling a table's records from the rows around them: titles, the header, units and footers."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import REPEAT, key
from xr_nscov.readers.date_formats import is_date, is_packed_time
from xr_nscov.readers.numbers import holds_numbers
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import HEAD_ROWS, Head, matching, no_rows
from xr_nscov.stations import names

UNNAMED = "unnamed"

_KNOWN = set().union(
    *(
        *aliases.FILE_LONGITUDE,
        *aliases.FILE_LATITUDE,
        *aliases.FILE_STATION,
        *aliases.FILE_TIME,
        *aliases.CALENDAR.values(),
    ),
    *(names.EASTING, names.NORTHING, names.LABEL, aliases.START, aliases.VALUE),
)

Rows = Sequence[Sequence[str]]

_LONGEST_FOOTER = 30
_FILLER = r"[-=_+\s\x1a]*"
# In RDB files, the row under the header gives each column's width and type, as in '15s'.
_FORMAT = re.compile(r"\d+[sdn]")
_DECIMAL = re.compile(r"[-+]?\d+[.,]\d+")


def is_filler(cells: Sequence[str]) -> bool:
    """Tell an empty row, a ruled line or a row of the columns' formats."""
    return not "".join(cells).strip(" \t\xa0\x1a-=_+") or all(map(_FORMAT.fullmatch, cells))


def is_record(row: Sequence[str], below: Sequence[str]) -> bool:
    """Tell a first row that is no header: it has a decimal number or a date, and numbers where the next row has."""
    pairs = [(one.strip(), other.strip()) for one, other in zip(row, below, strict=False)]
    alike = all(_kind(one) == _kind(other) for one, other in pairs[:4] if one and other)
    # A frame's index often has no name.
    return alike and bool(pairs[0][0]) and any(_DECIMAL.fullmatch(one) or _kind(one) == "date" for one, _ in pairs[:4])


def _kind(cell: str) -> str:
    if is_date(cell) or is_packed_time(cell):
        return "date"
    return "number" if re.fullmatch(r"[-+]?[\d.,]+", cell) else "text"


def default_names(rows: Rows) -> list[str]:
    """Name the columns of a table with no header by their positions, or as coordinates where their range tells."""
    found = [f"column {position + 1}" for position in range(len(rows[0]))]
    rows = [[cell.strip().replace(",", ".") for cell in row] for row in rows if len(row) == len(found)]
    decimals = [index for index in range(len(found)) if all(_DECIMAL.fullmatch(row[index]) for row in rows)][:2]
    if len(decimals) == 2 and "date" not in map(_kind, rows[0]):
        (lower, latitude), (higher, longitude) = sorted(
            (max(abs(float(row[at])) for row in rows), at) for at in decimals
        )
        if lower <= 90 < higher <= 360:
            found[latitude], found[longitude] = "latitude", "longitude"
    return found


def usual_width(rows: Rows) -> tuple[int, int]:
    """Give the commonest number of cells in a row, above one, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1 and not is_filler(row) and row[0][:1] != "#")
    return max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))


def find_header(rows: Rows, given: Iterable[str]) -> tuple[int, int]:
    """Give the position of the first well-filled row with the most known names, and how many it has."""
    known = _KNOWN | {key(name) for name in given}
    typical = sorted(filter(None, map(_filled, rows[-20:]))) or [0]
    enough = max(2, 0.6 * typical[len(typical) // 2])
    best, passed = (0, -1), 0
    for position, row in enumerate(rows):
        if _filled(row) < enough:
            continue
        score = len({key(cell.strip()) for cell in row[:100] if not cell[:1].isdigit()} & known)
        comment = row[0].startswith("#")
        if score > best[1] and (not comment or (score > 1 and len(row) == len(rows[-1]))):
            best = position, score
        if (passed := passed + (not comment)) > 50:
            break
    return best


def _filled(cells: Sequence[str]) -> int:
    return 0 if is_filler(cells) else sum(map(bool, map(str.strip, cells)))


def name_columns(header: Sequence[str], width: int) -> list[str]:
    """Give every column a name of its own."""
    found: dict[str, None] = {}
    for position in range(width):
        name = " ".join(header[position].split()).strip('"\ufeff') if position < len(header) else ""
        name = (name.lstrip("# ") if position == 0 else name) or f"{UNNAMED} {position + 1}"
        while name in found:
            name += REPEAT
        found[name] = None
    return list(found)


def head_of(columns: Sequence[str], rows: Rows) -> Head:
    """Give each column's first cells, leaving out columns with neither a name nor a cell."""
    rows = [row for row in rows if len(row) == len(columns) and not is_filler(row)][:HEAD_ROWS]
    head = {name: [row[position].strip() for row in rows] for position, name in enumerate(columns)}
    return {name: cells for name, cells in head.items() if any(cells) or not name.startswith(UNNAMED)}


def without_notes(
    cells: pd.DataFrame, anchor: str, values: Sequence[str], source: str, request: Request
) -> tuple[pd.DataFrame, str]:
    """Keep the records, which have a date or a number in the ``anchor`` column; also give a row of units' text."""
    # Nearly every row starts with a digit there, and only the others need a closer look.
    usual = matching(cells[anchor], r"[-+−]?[.,]?\d[^a-z]*(?:[a-z]{1,9}[^a-z]*){0,2}")
    suspects = np.flatnonzero(~usual | matching(cells[anchor], _FORMAT.pattern))
    labels = cells[anchor].iloc[suspects]
    suspects = suspects[~labels.isin([label for label in labels.unique() if is_date(label)]).to_numpy()]
    if not len(suspects):
        return cells, ""
    odd = cells.iloc[suspects]
    blank = np.all([matching(odd[name], f"{_FILLER}|{_FORMAT.pattern}") for name in cells], axis=0)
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
    warn_of_notes([" ".join(filter(None, row)) for row in notes.astype(str).to_numpy()], source, request)
    kept = cells.drop(index=odd.index[blank | header | above | below | between])
    return kept, units if is_units.any() else ""


def warn_of_notes(notes: Sequence[str], name: str, request: Request) -> None:
    """Say which lines were passed over."""
    if notes:
        request.account.drop(len(notes), "not a whole record")
        quoted = listed([note.strip()[:60] for note in notes], 3)
        warn(f"Skipped {counted(len(notes), 'line')} of {name!r} with no whole record: {quoted}.")
