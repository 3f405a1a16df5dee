"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Iterator

SPACES = " "

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LEADING_NUMBERS = re.compile(r"\s*(?:[-+]?\d[\d.,]*(?:\s+|$))*")


def split(lines: list[str], separator: str, width: int | None = None) -> Iterator[tuple[int, list[str]]]:
    """Give each row's cells, after the number of lines read so far. ``width`` is that of the header."""
    if separator == SPACES:
        for count, line in enumerate(lines, 1):
            yield count, _words(line) if width is None else _aligned(line, width)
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
    numbers = leading[0] if (leading := _LEADING_NUMBERS.match(line)) else ""
    rest = re.split(r"\s{2,}", line[len(numbers) :].strip())
    cells = [*numbers.split(), *filter(None, rest)]
    if len(cells) == width and '"' not in line:
        return cells
    if numbers.strip() and len(rest) > 1 and not re.search(r"\d", rest[-1]):
        return cells + [""] * (width - len(cells))
    return _words(line)
