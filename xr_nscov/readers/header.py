"""Finding the header among a table's first rows, and columns by their names."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from xr_nscov.messages import listed
from xr_nscov.readers.table import HEAD_ROWS, Head, Table
from xr_nscov.stations import names

UNNAMED = "unnamed"
REPEAT = " (again)"

_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_KNOWN = set().union(
    *(*names.FILE_LONGITUDE, *names.FILE_LATITUDE, *names.FILE_STATION, *names.FILE_TIME, *names.CALENDAR.values()),
    *(names.EASTING, names.NORTHING, names.LABEL, names.START, names.VALUE),
)

Rows = Sequence[Sequence[str]]


@lru_cache(maxsize=20_000)
def key(name: str) -> str:
    """Write a column's name as the aliases are, without what it has in brackets.

    >>> key("Latitude (°N)")
    'latitude'
    """
    return names.plain(_BRACKETS.sub("", name))


def units_in(name: str) -> str:
    """Give what a column's name has in brackets.

    >>> units_in("PM10 [µg/m³]")
    'µg/m³'
    """
    return found[1].strip() if (found := _BRACKETS.search(name.replace(REPEAT, ""))) else ""


def called(columns: Iterable[str], *aliases: Collection[str]) -> list[str]:
    """Give the columns named in the first set of aliases that names any."""
    columns = list(columns)
    return next((found for usual in aliases if (found := [name for name in columns if key(name) in usual])), [])


def lookup(table: Table, given: str) -> str | None:
    """Give the column that the caller means, whatever its case and punctuation."""
    if given in table.head:
        return given
    wanted = names.plain(given)
    alike = [name for name in table.head if names.plain(name) == wanted] or called(table.head, {wanted})
    return alike[0] if len(alike) == 1 else None


def require(table: Table, given: str, option: str) -> str:
    """Do as `lookup`, refusing a name that the table lacks."""
    if (name := lookup(table, given)) is None:
        raise ValueError(f"{table.name!r} has no column {given!r}. For {option}=, choose from {choices(table.head)}.")
    return name


def choices(columns: Iterable[str]) -> str:
    """List columns for a message."""
    return listed([name[:60] for name in columns], 2 * names.MOST_CHOICES)


def one_of(option: str, columns: Sequence[str], table: Table) -> str | None:
    """Give the only column, if there is any."""
    if len(columns) > 1:
        raise ValueError(
            f"Cannot tell which of {choices(columns)} is the {option} in {table.name!r}. "
            f"Pass {option}={columns[0]!r}, or another of them."
        )
    return columns[0] if columns else None


def is_filler(cells: Sequence[str]) -> bool:
    """Tell an empty row or a ruled line."""
    return not "".join(cells).strip(" \t\xa0\x1a-=_+")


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
