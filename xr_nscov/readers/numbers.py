"""From text to numbers, however they are written: with any marks, as censored readings, or in degrees and minutes."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import Table, fits, in_use, stacked
from xr_nscov.stations.names import DETECTION_LIMIT

MISSING_MARKS = (
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", "---", "–", "—", ".",
)  # fmt: skip
BELOW = r"(?:<=?|=<|[≤＜⩽]|&lt;|lt|less than)"

_GROUPING = " '’\xa0\u202f\u2009"
_WRITTEN = {
    mark: rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    for mark, other in (".,", ",.")
}
_ROUGHLY = re.compile(rf"(?:{BELOW}|>)?\s*[-+−]?[.,]?\d[\d.,\s'’]*(?:e[-+]?\d+)?\D{{0,6}}", re.IGNORECASE)
# Precipitation too slight to measure. 'Ip' is the Spanish 'inapreciable'.
_TRACE = r"t|tr\.?|trace|traces|traza|tracce|traço|spur|spuren|ip"
# Below a limit that the cell does not state.
_NON_DETECT = rf"{BELOW}\s*[a-z.]*|n\.?d\.?|n\.n\.?|bdl|bld|lod|loq|mdl|non.?detect|not detected|below .*"
_UNMEASURED = re.compile(f"{_TRACE}|{_NON_DETECT}", re.IGNORECASE)
_ANGLE = re.compile(
    r"(?P<before>[a-z]?)\s*(?P<sign>[-+−]?)(?P<degrees>\d+(?:[.,]\d+)?)"
    r"(?:[°º˚d:\s-]+(?P<minutes>\d\d?(?:[.,]\d+)?)(?:['’′´m:\s-]+(?P<seconds>\d\d?(?:[.,]\d+)?))?)?"
    r"[°º˚'’′´\"”″\s]*(?P<after>[a-z]?)",
    re.IGNORECASE,
)
# O is left out: it is east in German and Dutch, and west in French and Spanish.
# A column's name that ends in the west or the south alone, as 'Longitude (°W)' does and 'Longitude (E/W)' does not.
_NEGATIVE_SIDES = {
    axis: re.compile(rf"^[^\W_]+[\s_(\[°º]+(?i:deg(rees)?[\s_.]*)?({letter}|(?i:{names}))[)\]]?$")
    for axis, letter, names in (("longitude", "W", "west|oeste|ouest|ovest"), ("latitude", "S", "south|sur|sul|s[uü]d"))
}
_HEMISPHERES = {"longitude": {"": 1, "e": 1, "w": -1}, "latitude": {"": 1, "n": 1, "s": -1}}


def holds_numbers(cells: Sequence[str]) -> bool:
    """Tell whether a fair share of the cells are numbers, perhaps censored or spoilt ones."""
    filled = [cell for cell in cells if cell.lower() not in MISSING_MARKS]
    numbers = sum(bool(_ROUGHLY.fullmatch(cell)) for cell in filled)
    return 4 * numbers > len(filled) or (
        numbers > 0 and all(_ROUGHLY.fullmatch(cell) or _UNMEASURED.fullmatch(cell) for cell in filled)
    )


def missing_numbers(request: Request) -> list[float]:
    """Give those of the caller's marks of missing values that are numbers."""
    marks = [mark.replace(",", ".") for mark in request.missing]
    return [float(mark) for mark in marks if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", mark, re.IGNORECASE)]


def parse_numbers(columns: pd.DataFrame, table: Table, request: Request) -> Floats:
    """Read columns, end to end, as numbers with NaN for marks of missing values, and refuse any other text."""
    cells = _Cells(columns, table, request)
    return cells.in_rows(cells.numbers(cells.labels, "other"))


def parse_readings(
    columns: pd.DataFrame, table: Table, request: Request, limits: Floats | None = None
) -> dict[str, Floats]:
    """Give the ``value`` of each cell and, if any is censored, its ``detection_limit``.

    ``<0.5`` is 0.5 with a limit of 0.5, and a trace is 0 with a limit of 0. ``ND`` takes its row's of ``limits``.
    """
    cells = _Cells(columns, table, request)
    labels = _without_flags(cells)
    below, trace, unstated = (fits(labels, form) for form in (rf"{BELOW}\s*[-+−.,]*\d.*", _TRACE, _NON_DETECT))
    if not (censored := below | trace | unstated).any():
        return {"value": cells.in_rows(cells.numbers(labels, "readings"))}
    labels = pc.if_else(trace | unstated, "0", pc.replace_substring_regex(labels, rf"(?i)^{BELOW}\s*", ""))
    numbers = cells.numbers(labels, "readings")
    # Missing codes aside, precipitation is never negative, so a T among temperatures is something else.
    if trace.any() and np.count_nonzero((numbers < 0) & (numbers > -90)) > len(numbers) / 10:
        raise cells.not_numbers(trace)
    values, is_unstated = cells.in_rows(numbers), cells.in_rows(unstated) == 1
    if is_unstated.any():
        if limits is None or np.isnan(limits[is_unstated]).any():
            raise _no_limit(cells, unstated)
        values = np.where(is_unstated, limits, values)
    return {"value": values, DETECTION_LIMIT: np.where(cells.in_rows(censored) == 1, values, np.nan)}


def parse_degrees(column: pd.DataFrame, table: Table, request: Request, axis: str) -> Floats:
    """Read a ``"longitude"`` or a ``"latitude"``, decimal or in degrees, minutes and seconds."""
    cells = _Cells(column, table, request)
    if (damaged := fits(cells.labels, r"[-+−]?\d+(?:[.,]\d+){2,}")).any():
        raise ValueError(
            f"{cells.holder(damaged)} has {cells.quoted(damaged, 2)}, whose decimal mark is damaged: a spreadsheet "
            "has taken it for a thousands mark. Download the file again, or write decimal degrees with one mark."
        )
    decimal = fits(cells.labels, r"[-+−]?[.,]?\d[\d.,]*(?:e[-+]?\d+)?")
    degrees = cells.numbers(pc.if_else(decimal, cells.labels, "0"), "degrees")
    degrees[~decimal] = [_angle(label, axis) for label in pc.filter(cells.labels, ~decimal).to_pylist()]
    if (unread := np.isnan(degrees) & ~decimal).any():
        raise ValueError(
            f"{cells.holder(unread)} has text that is not a {axis}: {cells.quoted(unread)}. Write decimal degrees, "
            "negative to the west and south, or degrees and minutes with N, S, E or W."
        )
    unsigned = not (degrees < 0).any() and not pc.any(pc.match_substring_regex(cells.labels, "[NEne]")).as_py()
    if unsigned and _NEGATIVE_SIDES[axis].search(name := str(column.columns[0])):
        warn(f"The name of {name!r} in {table.name!r} gives the hemisphere, so its {axis}s were made negative.")
        degrees = -degrees
    return cells.in_rows(degrees)


class _Cells:
    """Columns, end to end, as their distinct ``labels`` other than marks of missing values."""

    def __init__(self, columns: pd.DataFrame, table: Table, request: Request) -> None:
        self.columns, self.table, self.request = columns, table, request
        self._cells = in_use(stacked([column for _, column in columns.items()]))
        labels = pa.array(self._cells.categories, pa.string())
        marks = pa.array([*MISSING_MARKS, *(mark.strip().lower() for mark in request.missing)])
        self._present = ~pc.is_in(pc.utf8_lower(labels), marks).to_numpy(zero_copy_only=False)
        self.labels = pc.filter(labels, self._present)

    def in_rows(self, of_labels: Floats | Booleans) -> Floats:
        """Give each cell its label's number, or NaN if it is missing."""
        numbers = np.full(len(self._present), np.nan)
        numbers[self._present] = of_labels
        return numbers[self._cells.codes]

    def holder(self, marked: Booleans) -> str:
        """Name the column of the first marked label."""
        label = self.labels[int(marked.argmax())].as_py()
        name = next(name for name, column in self.columns.items() if column.eq(label).any())
        return f"The column {name!r} of {self.table.name!r}"

    def quoted(self, marked: Booleans, most: int = 5) -> str:
        """List the marked labels."""
        return listed([label[:40] for label in pc.filter(self.labels, marked).to_pylist()], most)

    def numbers(self, written: pa.Array, kind: Literal["readings", "degrees", "other"]) -> Floats:
        """Convert the number that is ``written`` in each label.

        The caller's decimal mark binds the readings. For other numbers it only settles doubt.
        """
        fitting = {mark: fits(written, pattern) for mark, pattern in _WRITTEN.items()}
        if (text := ~(fitting["."] | fitting[","])).any():
            raise self.not_numbers(text)
        possible = [mark for mark in fitting if fitting[mark].all()]
        if not possible or (kind == "readings" and self.request.decimal not in (None, *possible)):
            odd = np.isin(np.arange(len(written)), [fit.argmin() for fit in fitting.values() if not fit.all()])
            remedy = f"Pass decimal={possible[0]!r} instead." if possible else "Write them all with one decimal mark."
            raise ValueError(
                f"{self.holder(odd)} has numbers with a conflicting decimal mark: {self.quoted(odd)}. {remedy}"
            )
        doubtful = fits(written, r".*[.,].*") & (len(possible) > 1)
        if (mark := self._settle(written, kind) if doubtful.any() else possible[0]) is None:
            raise ValueError(
                f"{self.holder(doubtful)} has numbers such as {self.quoted(doubtful, 1)}, whose mark may part "
                "decimals or thousands. Pass decimal=',' or decimal='.' to name the decimal mark."
            )
        numbers = _convert(written, mark)
        return np.where(np.isin(numbers, missing_numbers(self.request)), np.nan, numbers)

    def not_numbers(self, text: Booleans) -> ValueError:
        """Refuse text, and offer to leave it out only where that is harmless."""
        cells, first = self.in_rows(text), pc.filter(self.labels, text)[0].as_py()
        count = int((cells == 1).sum())
        if first.startswith((">", "≥")):
            remedy = "Leaving out readings above a limit would bias the map; write the limit, or a better estimate."
        elif count > np.count_nonzero(cells == 0) and re.search(r"\d", first):
            remedy = "Keep only the number in each cell."
        else:
            remedy = f"Correct it or, if it stands for a missing value, pass missing={first[:40]!r}."
        return ValueError(
            f"{self.holder(text)} has text that is not a number: {self.quoted(text)}, in {counted(count, 'cell')}. "
            + remedy
        )

    def marks_shown(self, *, elsewhere: bool = False) -> list[str]:
        """Give the decimal marks that the table's first rows leave in no doubt."""
        columns = [cells for name, cells in self.table.head.items() if not (elsewhere and name in self.columns)]
        numbers = pa.array([cell for cells in columns if holds_numbers(cells) for cell in cells], pa.string())
        point, comma = (fits(numbers, pattern) for pattern in _WRITTEN.values())
        return [mark for mark, alone in ((".", point & ~comma), (",", comma & ~point)) if alone.any()]

    def _settle(self, written: pa.Array, kind: str) -> str | None:
        """Choose the decimal mark of numbers such as 1,234, by the caller's word or the table's other columns."""
        marks = [mark for mark in ".," if fits(written, f".*[{mark}].*").any()]
        if kind == "degrees" and len(marks) == 1:
            return marks[0]
        if kind == "readings" and self.request.decimal:
            return self.request.decimal
        if len(shown := self.marks_shown()) == 1:
            return shown[0]
        # Beside 725, 4.003 is as likely to be four thousand.
        customary = marks == ["."] and not fits(written, r"\D?\d{3}").any()
        return self.request.decimal or (self.table.decimal if customary else None)


def _convert(labels: pa.Array, mark: str) -> Floats:
    grouping = "," if mark == "." else "."
    labels = pc.replace_substring_regex(labels, rf"^\+|[{grouping}{_GROUPING}]", "")
    labels = pc.replace_substring(pc.replace_substring(labels, "−", "-"), ",", ".")
    return labels.cast(pa.float64()).to_numpy()


def _without_flags(cells: _Cells) -> pa.Array:
    """Give the labels, without the flag in cells such as '+0092,1'. Only the caller can say that it is one."""
    labels, decimal = cells.labels, cells.request.decimal
    if decimal == "," or not len(labels) or not (every := fits(labels, r"[-+]?\d{4,},\w")).all():
        return labels
    values, flags = zip(*(label.split(",") for label in labels.to_pylist()), strict=True)
    if decimal == ".":
        warn(
            f"{cells.holder(every)} was read as a value and a flag ({listed(sorted(set(flags)))}). No flag was "
            "applied. Check what the flags mean, and the unit, which in such files is often a tenth."
        )
        return pa.array(values)
    padded = any(value.lstrip("+-")[0] == "0" for value in values)
    # Ten different numbers hardly ever share their last digit.
    one_flag = pd.Series(flags).value_counts().iloc[0] >= max(10, 0.8 * len(flags))
    if (padded or one_flag) and cells.marks_shown(elsewhere=True) != [","]:
        raise ValueError(
            f"{cells.holder(every)} has cells such as '{values[0]},{flags[0]}', which look like a value, a comma "
            f"and a quality flag. If so, pass decimal='.' to read {int(values[0])}, in the file's own unit. "
            f"Only if the cell means {int(values[0])}.{flags[0]}, pass decimal=','."
        )
    return labels


def _no_limit(cells: _Cells, unstated: Booleans) -> ValueError:
    first = pc.filter(cells.labels, unstated)[0].as_py()[:40]
    return ValueError(
        f"{cells.holder(unstated)} has {cells.quoted(unstated)}, but no detection limit. If these are readings below "
        "one, write it in the cells, as in '<0.5', or in a column 'detection_limit'; leaving them out would bias the "
        f"map upwards. Only if nothing was measured, pass missing={first!r}."
    )


def _angle(label: str, axis: str) -> float:
    """Read degrees, minutes and seconds, or give NaN.

    >>> _angle("75°30'W", "longitude"), _angle("-0:15:00", "latitude"), _angle("4530N", "latitude")
    (-75.5, -0.25, 45.5)
    """
    if not (found := _ANGLE.fullmatch(label)):
        return np.nan
    side = _HEMISPHERES[axis].get((found["before"] + found["after"]).lower(), np.nan)
    parts = [part.replace(",", ".") for part in found.group("degrees", "minutes", "seconds") if part]
    if len(parts) == 1 and (packed := re.fullmatch(r"(\d{2,3})(\d\d)(\d\d)?", parts[0])):
        parts = list(filter(None, packed.groups()))
    if "." in "".join(parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        return np.nan
    size = sum(float(part) / 60**place for place, part in enumerate(parts))
    return size * (-abs(side) if found["sign"] in ("-", "−") else side)
