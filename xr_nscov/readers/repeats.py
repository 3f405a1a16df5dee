"""What tells apart the readings of one station and time.

Repeats by instrument are averaged. But a column that played no part may hold the hour, or the name of a quantity
or a depth, and then an average would be wrong. So a sample of the repeats is read again, with every column.
"""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xr_nscov.arrays import Integers
from xr_nscov.messages import listed, warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called, key, words
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.records import Origin, Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.time_columns import find_time, is_time_of_day

_SAMPLED_GROUPS = 300
# A column that differs within fewer groups of repeats than this may do so by chance.
_FEWEST_GROUPS = 3
# Instruments at one place differ by less than this share of the spread between times and places.
_AGREE_WITHIN_SPREAD = 0.5
# Or, if they are labelled 1 and 2 or A and B, by less than this share of the readings.
_AGREE_WITHIN_LEVEL = 0.25
# More than this many labels 1, 2, 3 and so on are steps of time rather than instruments.
_MOST_INSTRUMENTS = 4
# A year, a month, a day, and an hour or a clock's reading.
_CALENDAR_PARTS = (r"(1[89]|20)\d\d", r"0?[1-9]|1[0-2]", r"0?[1-9]|[12]\d|3[01]", r"([01]?\d|2[0-4])(:\d\d.*)?")


@dataclass(frozen=True)
class _Sample:
    """Some repeats: their cells and readings, and two numberings.

    ``occasions`` numbers the stations and times. ``groups`` splits those by any columns that name instruments.
    """

    origin: Origin
    cells: pd.DataFrame
    values: pd.Series
    occasions: pd.Series
    groups: pd.Series


def fuller_time(records: Records, request: Request) -> tuple[str, ...] | None:
    """Give the columns to read as the time, if an unused one is plainly part of it. Refuse other doubtful repeats."""
    if (sample := _sample(records, request)) is None:
        return None
    if sample.origin.time == () and (calendar := _calendar(sample)):
        return calendar
    if not request.time and (dates := _whole_dates(sample, request)):
        return dates
    cells = sample.cells
    differing = [name for name in sample.origin.unused if len(_split(cells[name], sample.occasions))]
    for name in sorted(differing, key=lambda name: not _is_clock(name, sample)):
        is_clock, time = _is_clock(name, sample), _extended_time(name, sample, request)
        if is_clock and time and not request.time:
            return time
        if request.duplicates is None and (is_clock or _tells_other_readings(name, sample, time)):
            raise _doubtful(name, cells[name], time, records.source)
    if request.duplicates is None and (unknown := [name for name in differing if _is_factor(name, sample)]):
        warn(f"Repeats that differ in {listed(unknown)} agree closely, so they were taken as different instruments.")
    return None


def _sample(records: Records, request: Request) -> _Sample | None:
    rows, ends = records.rows, np.cumsum([len(origin.positions) for origin in records.origins])
    if not any(origin.unused for origin in records.origins) or ends[-1] != len(rows):
        return None
    occasions = _occasions(rows)
    if not len(chosen := _chosen(occasions)):
        return None
    pieces, origins = [], []
    for origin, end in zip(records.origins, ends, strict=True):
        start = end - len(origin.positions)
        if len(own := chosen[(chosen >= start) & (chosen < end)]):
            positions, columns = origin.positions[own - start].to_numpy(), [*origin.unused, *(origin.time or ())]
            with warnings.catch_warnings(action="ignore"), request.account.paused():
                pieces.append(origin.table.rows_at(np.unique(positions), columns).loc[positions])
            origins.append(origin)
    cells, numbers = pd.concat(pieces, ignore_index=True).fillna(""), pd.Series(occasions[chosen])
    instruments = [cells[name] for name in cells if re.search(aliases.INSTRUMENT_PATTERN, key(name))]
    groups = numbers.groupby([numbers, *instruments]).ngroup()
    return _Sample(origins[0], cells, pd.Series(rows["value"].to_numpy()[chosen]), numbers, groups)


def _occasions(rows: pd.DataFrame) -> Integers:
    """Give a number to each station and time, and a negative one of its own to each record with no reading."""
    numbers = np.zeros(len(rows), np.int64)
    for part in ("station", "time", "zone", "quantity", "averaging"):
        if part in rows:
            numbers = numbers * len(rows[part].cat.categories) + rows[part].cat.codes.to_numpy()
    empty = np.flatnonzero(rows["value"].isna())
    numbers[empty] = -1 - empty
    return numbers


def _chosen(occasions: Integers) -> Integers:
    """Give the positions of the records on some of the occasions that have several."""
    ordered = np.sort(occasions)
    if (ordered[1:] != ordered[:-1]).all():
        return np.zeros(0, np.int64)
    repeated = pd.unique(occasions[pd.Index(occasions).duplicated()])
    return np.flatnonzero(np.isin(occasions, repeated[:: len(repeated) // _SAMPLED_GROUPS + 1]))


def _split(labels: pd.Series, groups: pd.Series) -> pd.Series:
    """Keep the labels of the groups in which they differ."""
    filled = labels[labels != ""]
    return filled[filled.groupby(groups).transform("nunique") > 1]


def _is_factor(name: str, sample: _Sample) -> bool:
    """Tell labels that split most groups in much the same way, as hours or quantities do and measurements do not."""
    split = _split(sample.cells[name], sample.groups)
    groups = sample.groups[split.index]
    if (count := groups.nunique()) < max(_FEWEST_GROUPS, (sample.groups.value_counts() > 1).sum() / 2):
        return False
    return bool(groups.groupby(split).nunique().median() >= max(2, count / 3))


def _calendar(sample: _Sample) -> tuple[str, ...]:
    """Find a year and a month side by side, and after them as many finer parts as tell repeats apart."""
    cells, columns = sample.cells, list(sample.origin.unused)
    for start in range(len(columns)):
        parts: list[str] = []
        for name, pattern in zip(columns[start:], _CALENDAR_PARTS, strict=False):
            groups = sample.groups.groupby([sample.groups, *(cells[part] for part in parts)]).ngroup()
            if not cells[name].str.fullmatch(pattern).all() or groups.is_unique:
                break
            parts.append(name)
        if len(parts) > 1 and len(cells[parts].drop_duplicates()) > 1:
            return tuple(parts)
    return ()


def _whole_dates(sample: _Sample, request: Request) -> tuple[str, ...]:
    """Find a column of dates that tells repeats apart, where the time was made of its year and other parts."""
    origin, cells = sample.origin, sample.cells
    if not origin.time or not (years := cells[origin.time[0]]).str.fullmatch(_CALENDAR_PARTS[0]).all():
        return ()
    for name in origin.unused:
        agrees = all(year in label and is_date(label) for year, label in zip(years, cells[name], strict=True))
        if agrees and len(_split(cells[name], sample.groups)):
            clocks = called(origin.table.head, aliases.CLOCK)
            time = find_time(origin.table, request, [each for each in origin.table.head if each not in (name, *clocks)])
            return time.columns if time else ()
    return ()


def _is_clock(name: str, sample: _Sample) -> bool:
    """Tell a clock's readings, or hours that go evenly round the day, but not the time of a maximum."""
    labels = _split(sample.cells[name], sample.groups).unique()
    if not len(labels) or not all(map(is_time_of_day, labels)) or {"max", "min"} & set(words(name)):
        return False
    if any(":" in label or label[-1].isalpha() for label in labels):
        return True
    if not all(map(str.isdigit, labels)):
        return False
    hours = np.unique([int(label) for label in labels])
    hours = np.unique(hours // 100) if hours[-1] > 24 else hours
    return bool(len(hours) >= 4 and (np.diff(hours) * len(hours) == 24).all()) and _is_factor(name, sample)


def _tells_other_readings(name: str, sample: _Sample, time: tuple[str, ...] | None) -> bool:
    """Tell whether repeats that differ in a column may be of different times or quantities."""
    if len(set(map(aliases.spelt, _split(sample.cells[name], sample.occasions))) & aliases.QUANTITY_LABELS) > 1:
        return True
    if not len(split := _split(sample.cells[name], sample.groups)):
        return False
    levels = split.unique()
    if re.search(aliases.QUANTITY_PATTERN, key(name)):
        return True
    if all(map(is_date, levels)):
        # Equal readings under two dates come from downloads that overlap.
        return bool((sample.values[split.index].groupby(sample.groups).nunique() > 1).any())
    if not _is_factor(name, sample):
        return False
    if time and set(levels) != {"0", "1"} and not set(levels) <= set(map(str, range(1, _MOST_INSTRUMENTS + 1))):
        return True
    values = sample.values[split.index]
    means = values.groupby(sample.groups).transform("mean")
    difference = 2 * np.sqrt(np.mean((values - means) ** 2))
    is_serial = len({re.sub(r"\d+|\b[A-D]$", "", level) for level in levels}) == 1
    tolerance = max(_AGREE_WITHIN_SPREAD * means.std(), is_serial * _AGREE_WITHIN_LEVEL * means.abs().mean())
    return bool(difference > tolerance)


def _extended_time(name: str, sample: _Sample, request: Request) -> tuple[str, ...] | None:
    """Give the columns of time with this one, if they then make times."""
    origin, cells = sample.origin, sample.cells
    if origin.time is None:
        return None
    if all(map(is_date, cells[name].unique())):
        return (name,)
    columns = (*origin.time, name)
    try:
        time = find_time(origin.table, replace(request, time=columns))
    except ValueError:
        return None
    assert time is not None
    labels = {time.join(*row) for row in cells[list(time.columns)].drop_duplicates().to_numpy()[:_SAMPLED_GROUPS]}
    is_time = is_date if origin.time else str.isdigit
    return columns if time.columns == columns and all(map(is_time, labels)) else None


def _doubtful(name: str, labels: pd.Series, time: tuple[str, ...] | None, source: str) -> ValueError:
    levels = list(filter(None, labels.unique()))
    as_time = (
        f"If it tells the time, pass time={list(time)!r}."
        if time
        else "If it tells the time, write times in one column."
    )
    return ValueError(
        f"Readings of one station and time in {source!r} differ in the column {name!r} ({listed(levels, 8)}). "
        f"{as_time} If it tells quantities or depths apart, keep one, as in where={f'{name}={levels[0]}'!r}. "
        "Only if these are repeated measurements of one thing, pass duplicates='mean' to average them."
    )
