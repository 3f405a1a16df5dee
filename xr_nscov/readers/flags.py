"""Readings that a table itself marks as bad: by a flag, a validity, or too few hours in a mean."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from xr_nscov.arrays import Booleans
from xr_nscov.cf import says_bad, says_good
from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers.columns import key
from xr_nscov.readers.numbers import BELOW
from xr_nscov.readers.records import Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import in_use, matching
from xr_nscov.stations.names import DETECTION_LIMIT

# The share of its hours, in percent, that air-quality rules usually ask of a daily mean.
_COMPLETE = 75
# GHCN's quality flag is empty or the letter of a failed check. Its attributes are 'measurement,quality,source,time'.
_FAILED_CHECK = "[DGIKLMNORSTWXZ]"
_FAILED_IN_ATTRIBUTES = rf".?,{_FAILED_CHECK},.?(?:,(?:\d{{4}})?)?"
_NO = r"-.+|0([.,]\d*)?|false|f|no?|invalid"
# No flag, a trace, a censored reading, or attributes with no failed check.
_HARMLESS = f"|T|{BELOW}|.*,.*"


def without_flagged(records: Records, request: Request) -> Records:
    """Blank the readings that are marked as bad, unless they are to be kept, and warn of flags that are not known."""
    finders: dict[str, Callable[[Records, str], tuple[Booleans, str]]] = {
        "validity": _invalid,
        **{part: partial(_bad, part=part) for part in records.rows if part.startswith("flag")},
        "completeness": _incomplete,
    }
    for part, find in finders.items():
        if part in records.rows:
            name = repr(records.roles[part]) if part in records.roles else "the column beside each"
            request.account.note("flags", name + (", not applied" if request.flagged == "keep" else ""))
            if request.flagged == "drop":
                records = _blanked(records, *find(records, name), request)
    return _with_traces(records) if "flag" in records.rows else records


def _blanked(records: Records, marked: Booleans, reason: str, request: Request) -> Records:
    values = records.rows["value"]
    if not (count := int((marked & values.notna()).sum())):
        return records
    warn(
        f"Took as missing {counted(count, 'reading')} {reason} in {records.source!r}. Pass flagged='keep' to use them."
    )
    request.account.drop(count, reason)
    return replace(records, rows=records.rows.assign(value=values.mask(marked)))


def _invalid(records: Records, name: str) -> tuple[Booleans, str]:
    return matching(records.rows["validity"], _NO), "with a validity below 1"


def _bad(records: Records, name: str, part: str) -> tuple[Booleans, str]:
    flags, column = records.rows[part], records.roles.get(part, "")
    counts = flags[records.rows["value"].notna()].value_counts()
    counts = counts[counts > 0]
    usual, patterns = next(iter(counts.index), ""), [_FAILED_IN_ATTRIBUTES]
    if key(column) == "qflag" and not usual:
        patterns.append(_FAILED_CHECK)
    # Where 0 or N is the rule, it means 'nothing wrong' or 'not yet checked'.
    if (re.search("valid|gultig", key(column)) or usual == "V") and not re.fullmatch(_NO, usual, re.IGNORECASE):
        patterns.append(_NO)
    bad = [code for code in counts.index if says_bad(code) or re.fullmatch("|".join(patterns), code, re.IGNORECASE)]
    odd = [code for code in counts.index[1:] if not (code in bad or says_good(code) or re.fullmatch(_HARMLESS, code))]
    if odd:
        remedy = f"pass where={f'{column}={usual}'!r}" if column else "empty the others' cells"
        warn(
            f"In {records.source!r}, {name} marks {counted(counts[odd].sum(), 'reading')} with {listed(odd)}, where "
            f"most have {usual!r}. They were kept. If only {usual!r} is good, {remedy}."
        )
    return flags.isin(bad).to_numpy(), f"flagged as bad by {name}"


def _incomplete(records: Records, name: str) -> tuple[Booleans, str]:
    cells = in_use(records.rows["completeness"])
    shares = pd.to_numeric(cells.categories.str.rstrip("% ").str.replace(",", "."), errors="coerce").to_numpy(float)
    percent = shares * (1 if (shares > 1).any() else 100)
    short = (percent < _COMPLETE)[cells.codes]
    # Where most fall short, the column measures against something else, such as a sampler's whole year.
    if short.mean() > 0.5:
        warn(f"In {records.source!r}, {name} is under {_COMPLETE}% for {counted(short.sum(), 'row')}. They were kept.")
        short[:] = False
    return short, f"less than {_COMPLETE}% complete by {name}"


def _with_traces(records: Records) -> Records:
    """Censor the zeros that a flag T marks as traces of precipitation."""
    rows = records.rows
    flagged = matching(rows["flag"], "T|T,.*")
    # Where T is the rule, it stands for 'true'.
    if flagged.mean() > 0.5 or not (traces := flagged & rows["value"].eq(0).to_numpy()).any():
        return records
    limits = np.where(traces, 0, rows.get(DETECTION_LIMIT, np.nan))
    return replace(records, rows=rows.assign(**{DETECTION_LIMIT: limits}))
