"""Columns that may be flags, though neither their names nor their first rows settle it. All their rows are examined."""

import re
from collections.abc import Sequence

import pandas as pd

from xr_nscov.cf import says_good
from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import REPEAT, key
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.numbers import BELOW, MISSING_MARKS, holds_numbers
from xr_nscov.readers.roles import are_verdicts, hints_at_flags, holds_codes, is_flag_of, is_of_another
from xr_nscov.readers.table import Table, in_use, matching

# Under an unknown name, one label must fill this share of the rows. Weekdays fill five sevenths.
_USUAL_SHARE = 0.75
# And there may be this many labels.
_MOST_LABELS = 6
# Each column costs time and memory in a large file, so only this many of unknown name are read.
_MOST_UNNAMED = 4


def possible_flags(table: Table, value: str, taken: Sequence[str]) -> list[str]:
    """Give the unused columns of few labels that are not known to be something else, or another quantity's."""
    head = table.head
    free = [name for name in head if name not in taken]
    quantities = [name for name in free if holds_numbers(head[name]) and not _has_stem(name)]
    columns = [
        name
        for name in free
        if name not in quantities and holds_codes(head[name]) and not _is_ordinary(name)
        if REPEAT not in name and name + REPEAT not in head
        if not is_of_another(name, quantities) and not any(is_flag_of(name, other) for other in quantities)
    ]
    unnamed = [name for name in columns if not _has_stem(name) and len(set(head[name])) <= _MOST_LABELS]
    unnamed.sort(key=lambda name: abs(list(head).index(name) - list(head).index(value)))
    return [*filter(_has_stem, columns), *unnamed[:_MOST_UNNAMED]]


def with_verdicts(cells: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Keep the columns, such as 'Remarks', that prove to hold verdicts once all their rows are seen."""
    hinted = [name for name in columns if hints_at_flags(name, columns)]
    return [name for name in hinted if are_verdicts(name, in_use(cells[name]).categories.tolist())]


def warn_of_labels(labels: pd.Series, rows: pd.DataFrame, source: str) -> None:
    """Point out a column that sets some readings apart from the rest, as a flag does."""
    # A sign of censoring is no verdict.
    name, read = str(labels.name), rows["value"].notna() & ~matching(labels, f"{BELOW}|=")
    counts = labels[read].value_counts()
    counts = counts[counts > 0]
    if len(counts) < 2 or any(map(is_date, counts.index[:_MOST_LABELS])):
        return
    usual = counts.index[0]
    odd = [label for label in counts.index[1:] if not says_good(label)]
    if usual.lower() in MISSING_MARKS or not _has_stem(name):
        odd = [label for label in odd if label.lower() not in MISSING_MARKS]
    if re.search(aliases.NOTES_PATTERN, key(name)):
        # Sentences are notes, not verdicts.
        odd = [label for label in odd if " " not in label]
    if odd and (_has_stem(name) or _marks_a_few(counts, labels[read], rows["station"][read])):
        warn(
            f"In {source!r}, the unused column {name!r} marks {counted(counts[odd].sum(), 'reading')} with "
            f"{listed(odd)}, where the commonest label is {usual!r}. They were kept. If it is a quality flag, keep "
            f"only the good labels, as in where={f'{name}={usual}'!r}."
        )


def _marks_a_few(counts: pd.Series, labels: pd.Series, stations: pd.Series) -> bool:
    if len(counts) > _MOST_LABELS or counts.iloc[0] < _USUAL_SHARE * counts.sum():
        return False
    is_usual = labels == counts.index[0]
    return bool(stations[is_usual].isin(stations[~is_usual].unique()).any())


def _has_stem(name: str) -> bool:
    return bool(re.search(f"{aliases.FLAG_HINT_PATTERN}|{aliases.NOTES_PATTERN}|status|[ck]ontrol", key(name)))


def _is_ordinary(name: str) -> bool:
    if re.search(aliases.NOT_FLAG_PATTERN, key(name)):
        return True
    known = f"{aliases.INSTRUMENT_PATTERN}|{aliases.QUANTITY_PATTERN}|{aliases.DESCRIPTION_PATTERN}"
    return not _has_stem(name) and bool(re.search(known, key(name)))
