"""The sheets of an xlsx workbook, as tables of text."""

import datetime
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from xr_nscov.readers.archives import refusing_damage
from xr_nscov.readers.header import UNNAMED, find_header, is_filler, name_columns
from xr_nscov.readers.preamble import holds_readings, sites_above, with_particulars, with_sites
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import HEAD_ROWS, Table, from_rows

# Calamine takes 32 bytes for each cell up to the last row and column in use, and aborts Python if it cannot.
_MOST_CELLS = 40_000_000
# Empty cells take time too, so a sheet with under 1% filled is held to fewer.
_MOST_CELLS_IF_SPARSE = 8_000_000
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_BLOCK = 2**22


def sheet_tables(path: Path, name: str, request: Request) -> dict[str, Table]:
    """Read the sheets of a workbook that are not empty."""
    from python_calamine import CalamineError, CalamineWorkbook

    _check_extent(path, name)
    with refusing_damage(name, CalamineError), path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        sheets = {title: _rows(book.get_sheet_by_name(title)) for title in book.sheet_names}
    return {title: _sheet_table(rows, f"{name}[{title}]", request) for title, rows in sheets.items() if rows}


def _check_extent(path: Path, name: str) -> None:
    """Refuse a sheet that spans too many cells. The size that a sheet declares is often wrong."""
    with refusing_damage(name, NotImplementedError, UnicodeError, RuntimeError), zipfile.ZipFile(path) as archive:
        for part in [part for part in archive.namelist() if re.search(r"sheets/[^/]*\.xml$", part)]:
            with archive.open(part) as stream:
                _check_sheet(stream, name)


def _check_sheet(stream: IO[bytes], name: str) -> None:
    column, row, filled, rest = b"A", 0, 0, b""
    while block := stream.read(_BLOCK):
        text, _, rest = (rest + block).rpartition(b">")
        if cells := _FILLED_CELL.findall(text + b">"):
            filled += len(cells)
            column = max({column, *(letters for letters, _ in cells)}, key=lambda letters: (len(letters), letters))
            row = max(row, *(int(digits) for digits in {digits for _, digits in cells}))
        width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(column)))
        if width * row > (limit := _MOST_CELLS if 100 * filled > width * row else _MOST_CELLS_IF_SPARSE):
            raise ValueError(
                f"A sheet of {name!r} reaches column {column.decode()} and row {row:,}; the limit is "
                f"{limit:,} cells. Delete any stray cell far from the table, or save the table as CSV."
            )


def _rows(sheet: Any) -> list[list[str]]:
    rows = ([_cell_text(cell) for cell in _trimmed(row)] for row in (sheet.iter_rows() if sheet.height else ()))
    return [row for row in rows if not is_filler(row)]


def _trimmed(row: list[Any]) -> list[Any]:
    """Drop the empty cells at the end of a row, which a stray cell in another row can make thousands."""
    filled = end = len(row) - row.count("")
    while end - row[:end].count("") < filled:
        end *= 2
    row = row[:end]
    while row and row[-1] == "":
        row.pop()
    return row


def _sheet_table(rows: list[list[str]], name: str, request: Request) -> Table:
    found = sites_above(name, len(rows), lambda position, _: rows[position])
    if found and holds_readings(table := _table(rows[found[1] :], name, request)):
        return with_sites(table, found[0])
    return _table(rows, name, request)


def _table(rows: list[list[str]], name: str, request: Request) -> Table:
    position, _ = find_header(rows[: 2 * HEAD_ROWS], request.columns)
    used = sorted({index for row in rows[position:] for index, cell in enumerate(row) if cell})
    columns = name_columns(rows[position], used[-1] + 1)
    body = [[row[index] for index in used if index < len(row)] for row in rows[position + 1 :]]
    table = from_rows(name, [columns[index] for index in used], body)
    head = {column: cells for column, cells in table.head.items() if any(cells) or not column.startswith(UNNAMED)}
    return with_particulars(replace(table, head=head), rows[:position])


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
