"""What a screening set aside, as tables: a row for each reading, or for each station and reason."""

import numpy as np
import pandas as pd

from xr_nscov.fitted.screening import REASONS, reason_names, screening_of
from xr_nscov.fitted.state import FittedModel, Screening

# What each reason is likely to mean, by its name.
MEANINGS = dict(REASONS.values())


def readings_set_aside(screening: Screening) -> pd.DataFrame:
    """List each reading that was set aside, with its station's place, by station and then by time."""
    readings = screening.readings
    columns, rows = np.nonzero(screening.reasons.T)
    x, y = ("lon", "lat") if readings.crs.is_geographic else ("x", "y")
    table = {
        "station": readings.stations[columns],
        x: readings.x[columns],
        y: readings.y[columns],
        **({} if readings.times is None else {"time": readings.times[rows]}),
        "reading": readings.values[rows, columns],
        "weight": np.zeros(len(rows)),
        "reason": reason_names(screening.reasons[rows, columns]),
    }
    return pd.DataFrame(table).sort_values("station", key=lambda ids: ids.astype(str), kind="stable", ignore_index=True)


def all_set_aside(fitted: FittedModel) -> pd.DataFrame:
    """List what a model set aside. With secondary sources in use, a first column names the ``source`` of theirs."""
    table = readings_set_aside(screening_of(fitted))
    if fitted.secondary is None or not fitted.secondary.used:
        return table
    others = {name: readings_set_aside(screening_of(each.fitted)) for name, each in fitted.secondary.used.items()}
    return pd.concat({"": table} | others, names=["source"]).reset_index("source").reset_index(drop=True)


def counts_set_aside(screening: Screening) -> pd.DataFrame:
    """Count what was ``set_aside`` of each ``station``'s ``readings`` for each ``reason``, the most first.

    ``first`` and ``last`` are rows of the record, and ``lowest`` and ``highest`` the extremes of those readings.
    """
    readings, (rows, columns) = screening.readings, np.nonzero(screening.reasons)
    each = pd.DataFrame({"row": rows, "reading": readings.values[rows, columns]})
    groups = each.groupby([columns, screening.reasons[rows, columns]])
    counts = groups.agg(
        set_aside=("row", "size"),
        first=("row", "min"),
        last=("row", "max"),
        lowest=("reading", "min"),
        highest=("reading", "max"),
    )
    column, reason = (counts.index.get_level_values(level).to_numpy() for level in (0, 1))
    counts = counts.assign(
        station=readings.stations[column],
        reason=reason_names(reason),
        readings=np.isfinite(readings.values).sum(axis=0)[column],
    )
    return counts.sort_values("set_aside", ascending=False, kind="stable", ignore_index=True)
