"""From text to numbers, whichever marks they are written with."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xr_nscov.arrays import Floats
from xr_nscov.messages import counted, listed
from xr_nscov.reading.cells import fits, in_use
from xr_nscov.reading.request import Request
from xr_nscov.reading.table import Table

MISSING_MARKS = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "---",
    "–",
    "—",
    ".",
)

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
    cells: pd.Series | pd.Categorical, what: str, table: Table, request: Request, *, readings: bool = False
) -> Floats:
    """Read a column as numbers, with NaN for marks of missing values, and refuse any other text.

    The caller's decimal mark binds the ``readings``. For other columns it only settles doubt.
    """
    cells = in_use(cells)
    labels = pa.array(cells.categories, pa.string())
    marks = pa.array([*MISSING_MARKS, *(mark.strip().lower() for mark in request.missing)])
    present = ~pc.is_in(pc.utf8_lower(labels), marks).to_numpy(zero_copy_only=False)
    labels, where = labels.filter(present), f"{what} of {table.name!r}"
    fitting = {mark: fits(labels, pattern) for mark, pattern in _WRITTEN.items()}
    if len(text := labels.filter(~(fitting["."] | fitting[","])).to_pylist()):
        raise ValueError(
            f"{where} has text that is not a number in {counted(cells.isin(text).sum(), 'cell')}: "
            f"{listed([each[:40] for each in text])}. Correct it, or pass missing={text[0][:40]!r} to leave it out."
        )
    possible = [mark for mark in fitting if fitting[mark].all()]
    if not possible or (readings and request.decimal not in (None, *possible)):
        odd = [labels.filter(~fit)[0].as_py() for fit in fitting.values() if not fit.all()]
        remedy = f"Pass decimal={possible[0]!r}." if possible else "Write them all with one decimal mark."
        raise ValueError(f"{where} has numbers with a conflicting decimal mark: {listed(odd)}. {remedy}")
    mark = possible[0] if len(possible) == 1 else request.decimal or _settle(labels, where, table)
    numbers = np.full(len(present), np.nan)
    numbers[present] = _convert(labels, mark)
    numbers[np.isin(numbers, missing_numbers(request))] = np.nan
    return numbers[cells.codes]


def missing_numbers(request: Request) -> list[float]:
    """Give those of the caller's marks of missing values that are numbers."""
    marks = [mark.replace(",", ".") for mark in request.missing]
    return [float(mark) for mark in marks if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", mark, re.IGNORECASE)]


def _settle(labels: pa.Array, where: str, table: Table) -> str:
    """Choose the decimal mark of numbers such as 1,234 by the table's other columns."""
    doubtful = labels.filter(fits(labels, r".*[.,].*"))
    if not len(doubtful):
        return "."
    others = pa.array([cell for cells in table.head.values() for cell in cells], pa.string())
    point, comma = (fits(others, pattern) for pattern in _WRITTEN.values())
    shown = [mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()]
    if len(shown) == 1:
        return shown[0]
    if table.decimal == "." and not fits(doubtful, r".*,.*").any():
        return "."
    raise ValueError(
        f"{where} has numbers such as {doubtful[0].as_py()!r}, whose mark may part decimals or thousands. "
        "Pass decimal=',' or decimal='.'."
    )


def _convert(labels: pa.Array, mark: str) -> Floats:
    grouping = "," if mark == "." else "."
    labels = pc.replace_substring_regex(labels, rf"^\+|[{grouping}{_GROUPING}]", "")
    labels = pc.replace_substring(pc.replace_substring(labels, "−", "-"), ",", ".")
    return labels.cast(pa.float64()).to_numpy()
