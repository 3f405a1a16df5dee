"""From text to numbers, whichever marks they are written with."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xr_nscov.arrays import Floats
from xr_nscov.messages import counted, listed
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import Table, fits, in_use, stacked

MISSING_MARKS = (
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", "---", "–", "—", ".",
)  # fmt: skip

_GROUPING = " '’\xa0\u202f\u2009"
_WRITTEN = {
    mark: rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    for mark, other in (".,", ",.")
}
_ROUGHLY = re.compile(r"[<>]?\s*[-+−]?[.,]?\d[\d.,\s'’]*(?:e[-+]?\d+)?\D{0,6}", re.IGNORECASE)


def holds_numbers(cells: Sequence[str]) -> bool:
    """Tell whether a fair share of the cells are numbers, perhaps spoilt ones such as '<5'."""
    filled = [cell for cell in cells if cell.lower() not in MISSING_MARKS]
    return 4 * sum(bool(_ROUGHLY.fullmatch(cell)) for cell in filled) > len(filled)


def parse_numbers(
    columns: pd.DataFrame, table: Table, request: Request, kind: Literal["readings", "degrees", "other"] = "other"
) -> Floats:
    """Read columns, end to end, as numbers with NaN for marks of missing values, and refuse any other text.

    The caller's decimal mark binds the readings. For other numbers it only settles doubt.
    """

    def holder(label: str) -> str:
        name = next(name for name, column in columns.items() if column.eq(label).any())
        return f"The column {name!r} of {table.name!r}"

    cells = in_use(stacked([column for _, column in columns.items()]))
    labels = pa.array(cells.categories, pa.string())
    marks = pa.array([*MISSING_MARKS, *(mark.strip().lower() for mark in request.missing)])
    present = ~pc.is_in(pc.utf8_lower(labels), marks).to_numpy(zero_copy_only=False)
    labels = pc.filter(labels, present)
    fitting = {mark: fits(labels, pattern) for mark, pattern in _WRITTEN.items()}
    if text := pc.filter(labels, ~(fitting["."] | fitting[","])).to_pylist():
        remedy = "Write decimal degrees, negative to the west and south" if kind == "degrees" else "Correct it"
        raise ValueError(
            f"{holder(text[0])} has text that is not a number: {listed([each[:40] for each in text])}, in "
            f"{counted(cells.isin(text).sum(), 'cell')}. {remedy}, or pass missing={text[0][:40]!r} to leave it out."
        )
    possible = [mark for mark in fitting if fitting[mark].all()]
    if not possible or (kind == "readings" and request.decimal not in (None, *possible)):
        odd = [pc.filter(labels, ~fit)[0].as_py() for fit in fitting.values() if not fit.all()]
        remedy = f"Pass decimal={possible[0]!r} instead." if possible else "Write them all with one decimal mark."
        raise ValueError(f"{holder(odd[0])} has numbers with a conflicting decimal mark: {listed(odd)}. {remedy}")
    doubtful = pc.filter(labels, fits(labels, r".*[.,].*")).to_pylist() if len(possible) > 1 else []
    if (mark := _settle(labels, table, request, kind) if doubtful else possible[0]) is None:
        raise ValueError(
            f"{holder(doubtful[0])} has numbers such as {doubtful[0]!r}, whose mark may part decimals or "
            "thousands. Pass decimal=',' or decimal='.' to name the decimal mark."
        )
    numbers = np.full(len(present), np.nan)
    numbers[present] = _convert(labels, mark)
    numbers[np.isin(numbers, missing_numbers(request))] = np.nan
    return numbers[cells.codes]


def missing_numbers(request: Request) -> list[float]:
    """Give those of the caller's marks of missing values that are numbers."""
    marks = [mark.replace(",", ".") for mark in request.missing]
    return [float(mark) for mark in marks if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", mark, re.IGNORECASE)]


def _settle(labels: pa.Array, table: Table, request: Request, kind: str) -> str | None:
    """Choose the decimal mark of numbers such as 1,234, by the caller's word or the table's other columns."""
    written = [mark for mark in ".," if fits(labels, f".*[{mark}].*").any()]
    if kind == "degrees" and len(written) == 1:
        return written[0]
    if kind == "readings" and request.decimal:
        return request.decimal
    others = pa.array([cell for cells in table.head.values() if holds_numbers(cells) for cell in cells], pa.string())
    point, comma = (fits(others, pattern) for pattern in _WRITTEN.values())
    shown = [mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()]
    if len(shown) == 1:
        return shown[0]
    # Beside 725, 4.003 is as likely to be four thousand.
    customary = written == ["."] and not fits(labels, r"\D?\d{3}").any()
    return request.decimal or (table.decimal if customary else None)


def _convert(labels: pa.Array, mark: str) -> Floats:
    grouping = "," if mark == "." else "."
    labels = pc.replace_substring_regex(labels, rf"^\+|[{grouping}{_GROUPING}]", "")
    labels = pc.replace_substring(pc.replace_substring(labels, "−", "-"), ",", ".")
    return labels.cast(pa.float64()).to_numpy()
