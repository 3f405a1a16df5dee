"""Tables in text, with any separator or in fixed widths."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa

from xr_nscov.messages import counted
from xr_nscov.readers.archives import File, refusing_damage
from xr_nscov.readers.encodings import BLOCK, count, next_block, open_text, warn_if_foreign, western
from xr_nscov.readers.header import (
    default_names,
    find_header,
    head_of,
    is_filler,
    is_record,
    name_columns,
    usual_width,
    warn_of_notes,
)
from xr_nscov.readers.preamble import holds_readings, sites_above, with_particulars, with_sites
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import CODED_TEXT, HEAD_ROWS, MAX_ROWS, Table, check_rows

# In order of preference, since a comma may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
_HEAD_CHARACTERS = 500_000
_MOST_NOTES = 30
_DATUM = re.compile(r"\s*[-+]?\d[\d\s.,:/T-]*")

SPACES = " "

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LEADING_NUMBERS = re.compile(r"\s*(?:[-+]?\d[\d.,]*(?:\s+|$))*")
# Well-known files with no header: what each line looks like, and the columns' names. Groups are fixed-width cells.
_HEADERLESS = {
    re.compile(r"([A-Z]{2}[\w-]{9}) ([ \d-]{3}\.\d{4}) ([ \d-]{4}\.\d{4}) ([ \d.-]{6})(?:.{4}(.{0,30}))?.*"): (
        "station latitude longitude elevation name"
    ),
    re.compile(r"[A-Z]{2}[\w-]{9},\d{8},[A-Z][A-Z\d]{3},-?\d+,.?,.?,.?,\d*"): (
        "station date element value m_flag q_flag s_flag observed_at"
    ),
}
Cut = Callable[[str], list[str]]


def text_table(file: File, request: Request) -> Table:
    """Find the separator and the header of a text file, and any places that stand above the header."""
    with open_text(file, request.encoding) as stream:
        lines = western(next_block(stream, file.name, _HEAD_CHARACTERS)).split("\n")
    first = next((line.strip() for line in lines if line.strip()), "")
    if not first:
        raise ValueError(f"{file.name!r} is empty. Download or export it again.")
    if re.match(r"<(!doctype|html|\?xml)", first, re.IGNORECASE):
        raise ValueError(f"{file.name!r} is a web page or XML, not a table. Download the data as CSV.")
    for separator in (*_SEPARATORS, SPACES):
        with suppress(ValueError, csv.Error):
            found = sites_above(file.name, len(lines), partial(_uncommented, lines, separator))
            if found and holds_readings(table := _table_from(found[1], lines, file, request)):
                return with_sites(table, found[0])
    return _table_from(0, lines, file, request)


def _uncommented(lines: list[str], separator: str, position: int, width: int | None) -> list[str]:
    line = re.sub(r"^(\d+): ", r"\1  ", lines[position].lstrip("# "))
    return next(split([line], separator, width))[1]


def _table_from(start: int, lines: list[str], file: File, request: Request) -> Table:
    """Read the table whose header is at or below a line."""
    lines = lines[start : start + 2 * HEAD_ROWS]
    shortest = min(map(len, filter(None, lines))) + 1
    with refusing_damage(file.name, csv.Error):
        separator = _find_separator(lines, request)
        ends, rows = _rows(lines, separator)
        position, known = find_header(rows, request.columns)
        header, skipped, cut = rows[position], ends[position], None
        if headerless := _without_header(lines, separator, rows[position:] if known < 1 else []):
            separator, header, cut = headerless
            skipped = ends[position - 1] if position else 0
        body = [cells for _, cells in split(lines[skipped:], separator, len(header), cut)]
    if len(header) < 2:
        first = next(line.strip() for line in lines if line.strip())
        raise ValueError(
            f"{file.name!r} has no columns: it starts {first[:60]!r}. Separate them with commas, semicolons or tabs."
        )
    columns = name_columns(header, _width(header, body))
    text = _Text(file, request, separator, start + skipped, columns, shortest, cut)
    if not "".join(columns).isascii():
        text = replace(text, warned=text.warn_of_header())
    table = Table(file.name, head_of(columns, body), text.batches, decimal="." if separator in (",", SPACES) else None)
    return with_particulars(
        table, [[line] if ":" in line else next(split([line], separator))[1] for line in lines[: max(skipped - 1, 0)]]
    )


def _without_header(
    lines: list[str], separator: str, rows: list[list[str]]
) -> tuple[str, list[str], Cut | None] | None:
    """Give the separator, names for the columns and the way to cut a line, if the first of the rows is a record."""
    for pattern, columns in _HEADERLESS.items():
        if pattern.fullmatch(lines[0]):
            return (
                (SPACES, columns.split(), partial(_groups, pattern)) if pattern.groups else (",", columns.split(), None)
            )
    if len(rows) < 2 or not is_record(rows[0], rows[1]):
        return None
    if separator != SPACES:
        return separator, default_names(rows), None
    # After an id and its numbers comes a name of any number of words.
    width = 1 + min(len(_leading_numbers(" ".join(row[1:])).split()) for row in rows)
    cut = partial(_cut_after, width) if width > 2 and any(len(row) > width for row in rows) else None
    return separator, default_names([cut(" ".join(row)) for row in rows] if cut else rows), cut


def _groups(pattern: re.Pattern[str], line: str) -> list[str]:
    return list(found.groups("")) if (found := pattern.fullmatch(line)) else [line]


def _cut_after(count: int, line: str) -> list[str]:
    return [*line.split(None, count), ""][: count + 1]


def _leading_numbers(line: str) -> str:
    return found[0] if (found := _LEADING_NUMBERS.match(line)) else ""


def _rows(lines: list[str], separator: str) -> tuple[list[int], list[list[str]]]:
    rows = [(end, cells) for end, cells in split(lines, separator) if not is_filler(cells)] or [(0, [""])]
    return [end for end, _ in rows], [cells for _, cells in rows]


def _find_separator(lines: list[str], request: Request) -> str:
    def merit(separator: str) -> tuple[bool, int, int]:
        _, rows = _rows(lines, separator)
        (position, known), (width, regular) = find_header(rows, request.columns), usual_width(rows)
        return known >= 0 and len(rows[position]) > 1 and regular > 0, known, regular * (len(rows[position]) == width)

    present = [separator for separator in _SEPARATORS if any(separator in line for line in lines)]
    best = max(present, key=merit, default=SPACES)
    found, known, regular = merit(best)
    # Names such as 'Site ID' fall apart into known words, so spaces are the last resort.
    return best if found and (known or regular > sum(map(bool, lines)) / 2) else max(best, SPACES, key=merit)


def _width(header: list[str], body: list[list[str]]) -> int:
    """Allow for a separator at the end of the header alone, or of the rows alone."""
    width, _ = usual_width(body)
    spare = [*header[width:], *(cell for row in body if len(row) == width for cell in row[len(header) :])]
    return len(header) if width == 1 or any(cell.strip() for cell in spare) else width


@dataclass(frozen=True)
class _Text:
    file: File
    request: Request
    separator: str
    skipped: int
    columns: list[str]
    shortest_line: int
    cut: Cut | None
    warned: bool = False

    def warn_of_header(self) -> bool:
        """Warn of garbled names at once, as no column may be found by them."""
        with open_text(self.file, self.request.encoding) as stream:
            return warn_if_foreign("".join(islice(stream, self.skipped + HEAD_ROWS)), self.file.name)

    def batches(self, wanted: Sequence[str]) -> Iterator[pa.Table]:
        """Parse block by block: with Arrow where a block is regular, and line by line where it is not."""
        if self.file.size > MAX_ROWS * self.shortest_line:
            self._check_length()
        notes: list[str] = []
        with open_text(self.file, self.request.encoding) as stream:
            above = "".join(islice(stream, self.skipped))
            warned = self.warned or warn_if_foreign(above, self.file.name)
            before = self.skipped
            while block := next_block(stream, self.file.name):
                warned = warned or warn_if_foreign(block, self.file.name)
                data = (block := western(block)).encode()
                batch = self._parse_regular(data, lines := count(data, "\n"), wanted)
                yield self._parse_irregular(block, before, wanted, notes) if batch is None else batch
                before += lines
        warn_of_notes(notes, self.file.name, self.request)

    def _check_length(self) -> None:
        lines = 0
        with refusing_damage(self.file.name), self.file.open() as stream:
            while block := stream.read(BLOCK):
                check_rows((lines := lines + count(block, "\n")) - self.skipped, self.file.name)

    def _parse_regular(self, data: bytes, lines: int, wanted: Sequence[str]) -> pa.Table | None:
        from pyarrow import csv as arrow

        last_line = data[-BLOCK // 100 :].rstrip().rpartition(b"\n")[2]
        if self.separator == SPACES or _has_comments(data) or last_line.count(b'"') % 2:
            return None
        try:
            batch = arrow.read_csv(
                pa.BufferReader(data),
                arrow.ReadOptions(column_names=self.columns, block_size=BLOCK // 4 + BLOCK // 100),
                arrow.ParseOptions(delimiter=self.separator),
                arrow.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, CODED_TEXT)),
            )
        except pa.ArrowInvalid:
            return None
        # Fewer rows than lines may mean that a stray quote has swallowed some.
        whole = batch.num_rows == lines + (data[-1:] != b"\n") or batch.num_rows == sum(map(bool, data.split(b"\n")))
        return batch.unify_dictionaries() if whole else None

    def _parse_irregular(self, block: str, before: int, wanted: Sequence[str], notes: list[str]) -> pa.Table:
        width, lines, rows, start = len(self.columns), [*block.split("\n"), ""], [], 0
        with refusing_damage(self.file.name, csv.Error):
            for end, cells in split(lines, self.separator, width, self.cut):
                where, line, quoted = (
                    f"Line {before + start + 1:,} of {self.file.name!r}",
                    lines[start],
                    end > start + 1,
                )
                swallowed = quoted and any("\n" in cell and cell.count(self.separator) >= width - 1 for cell in cells)
                if swallowed or (quoted and end == len(lines)):
                    raise ValueError(f"{where} opens a quote that it does not close. Mend it, or download it again.")
                start = end
                if is_filler(cells) or (line.startswith("#") and (len(cells) != width or not _data(cells[1:]))):
                    continue
                if len(cells) >= width and not "".join(cells[width:]).strip():
                    rows.append(cells)
                elif (len(cells) <= 2 or not _data(cells)) and len(notes) < _MOST_NOTES:
                    notes.append(line)
                else:
                    raise ValueError(
                        f"{where} has {counted(len(cells), 'cell')} where the header has {width}: {line[:80]!r}. "
                        "Mend that line, or download the file again if it was cut short."
                    )
        positions = {name: position for position, name in enumerate(self.columns)}
        return pa.table({name: pa.array([row[positions[name]] for row in rows], pa.string()) for name in wanted})


def _has_comments(data: bytes) -> bool:
    if b"#" not in data:
        return False
    characters = np.frombuffer(data, np.uint8)
    return data.startswith(b"#") or ord("\n") in characters[np.flatnonzero(characters == ord("#")) - 1]


def _data(cells: Sequence[str]) -> bool:
    return any(_DATUM.fullmatch(cell) for cell in cells)


def split(
    lines: list[str], separator: str, width: int | None = None, cut: Cut | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Give each row's cells, after the number of lines read so far. ``width`` is that of the header."""
    if separator == SPACES:
        for number, line in enumerate(lines, 1):
            yield number, cut(line) if cut else _words(line) if width is None else _aligned(line, width)
        return
    # A quote in a comment opens no cell.
    tamed = (line.replace('"', "'") if line.startswith("#") and line.count('"') % 2 else line for line in lines)
    reader = csv.reader((line + "\n" for line in tamed), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _aligned(line: str, width: int) -> list[str]:
    """Split a line of a fixed-width table, in which names may hold single spaces.

    >>> _aligned("00433 19480101   48 52.4675 Bad Tölz     Bayern   ", 7)
    ['00433', '19480101', '48', '52.4675', 'Bad Tölz', 'Bayern', '']
    """
    numbers = _leading_numbers(line)
    rest = re.split(r"\s{2,}", line[len(numbers) :].strip())
    cells = [*numbers.split(), *filter(None, rest)]
    if len(cells) == width and '"' not in line:
        return cells
    if numbers.strip() and len(rest) > 1 and not re.search(r"\d", rest[-1]):
        return cells + [""] * (width - len(cells))
    words = _words(line)
    # A name in the last column takes the words that are left over.
    if len(words) > width > 2 and _data(words[width - 2 : width - 1]) and not _data(words[width - 1 : width]):
        return [*words[: width - 1], " ".join(words[width - 1 :])]
    return words
