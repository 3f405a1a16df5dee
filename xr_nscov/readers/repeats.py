"""What tells apart the readings of one station and time.

Repeats by instrument are averaged. But a column that played no part may hold the hour, or the name of a quantity
or a depth, and then an average would be wrong. So a sample of the repeats is read again, with every column.
"""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats, Integers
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
# Under a sensor's name, readings are of two quantities if they usually differ by this share of their mean: twofold.
_PLAINLY_APART = 2 / 3
# Or if they disagree and are correlated less than this,
_UNRELATED = 0.3
# over at least this many pairs.
_FEWEST_PAIRS = 20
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
    if not request.time and (calendar := _calendar_ending_in_year(sample, request)):
        return calendar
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


def _calendar_ending_in_year(sample: _Sample, request: Request) -> tuple[str, ...]:
    """Find a day and a month, in either order, before a year. Give them as a year, a month and a day."""
    origin, header = sample.origin, list(sample.origin.table.head)
    if origin.time is None or len(origin.time) > 1:
        return ()
    for first, second, year in zip(header, header[1:], header[2:], strict=False):
        if not set(origin.time) <= {first, second, year} <= set(sample.cells):
            continue
        orders = [parts for parts in ((year, second, first), (year, first, second)) if _fit_calendar(parts, sample)]
        if not orders or not any(_is_step(name, sample) for name in (first, second, year)):
            continue
        month, day = aliases.CALENDAR["month"], aliases.CALENDAR["day"]
        orders = [parts for parts in orders if key(parts[1]) in month or key(parts[2]) in day] or orders
        if len(orders) == 1:
            return orders[0]
        if request.duplicates is None:
            raise ValueError(
                f"Cannot tell which of {first!r} and {second!r} is the month in {origin.table.name!r}. If it is "
                f"{second!r}, pass time={list(orders[0])!r}; if {first!r}, pass time={list(orders[1])!r}. "
                "Only if they are no part of the time, pass duplicates='mean' to average over them."
            )
    return ()


def _fit_calendar(columns: tuple[str, ...], sample: _Sample) -> bool:
    """Tell whether columns could be a year, a month and a day, as far as they go."""
    pairs = zip(columns, _CALENDAR_PARTS, strict=False)
    return all(sample.cells[name].str.fullmatch(pattern).all() for name, pattern in pairs)


def _is_step(name: str, sample: _Sample) -> bool:
    """Tell numbers that differ among repeats, other than the 1 and 2 of a pair of instruments."""
    return not set(_split(sample.cells[name], sample.groups)) <= {"1", "2"} or key(name) in aliases.CALENDAR["day"]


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
    if re.search(aliases.SENSOR_PATTERN, key(name)) and _plainly_differ(name, sample):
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


def _plainly_differ(name: str, sample: _Sample) -> bool:
    """Tell whether the readings under a column's labels differ as quantities do, and as instruments do not."""
    labels = _split(sample.cells[name], sample.occasions)
    means = sample.values[labels.index].groupby([sample.occasions[labels.index], labels]).mean()
    # Labels may differ between stations, so they are compared by their order at each.
    ranks, occasions = means.groupby(level=0).cumcount(), means.index.get_level_values(0)
    table = pd.DataFrame({"occasion": occasions, "rank": ranks.to_numpy(), "value": means.to_numpy()})
    table = table.pivot_table("value", "occasion", "rank")
    return any(_are_two_quantities(*table[[0, rank]].dropna().to_numpy().T) for rank in table.columns[1:])


def _are_two_quantities(one: Floats, other: Floats) -> bool:
    difference, level = np.median(abs(one - other)), np.median(abs(one) + abs(other)) / 2
    spread = min(one.std(), other.std())
    if len(one) < _FEWEST_GROUPS or difference <= max(_AGREE_WITHIN_SPREAD * spread, _AGREE_WITHIN_LEVEL * level):
        return False
    unrelated = len(one) >= _FEWEST_PAIRS and spread > 0 and np.corrcoef(one, other)[0, 1] < _UNRELATED
    return bool(unrelated or difference > _PLAINLY_APART * level)


def _extended_time(name: str, sample: _Sample, request: Request) -> tuple[str, ...] | None:
    """Give the columns of time with this one, if they then make times."""
    origin, cells = sample.origin, sample.cells
    if origin.time is None:
        return None
    if all(map(is_date, cells[name].unique())):
        return (name,)
    # A month or a day is no time without the year that stands beside it.
    years = [each for each in origin.unused if each != name and _fit_calendar((each,), sample)]
    header = list(origin.table.head)
    known = origin.time or tuple(each for each in years if abs(header.index(each) - header.index(name)) <= 2)[:1]
    columns = (*known, name)
    try:
        time = find_time(origin.table, replace(request, time=columns))
    except ValueError:
        return None
    assert time is not None
    labels = {time.join(*row) for row in cells[list(time.columns)].drop_duplicates().to_numpy()[:_SAMPLED_GROUPS]}
    is_time = is_date if known else str.isdigit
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
