"""The few times, or means over time, that the maps and the polygon table show."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.messages import counted
from xr_nscov.report.formatting import time_labels

_MOST_TIMES = 3


@dataclass(frozen=True)
class View:
    """One result, with a short title and a phrase that follows the quantity's name."""

    selection: TimeSelection
    title: str
    phrase: str = ""


def choose_views(fitted: FittedModel, time: Any) -> tuple[list[View], str]:
    """Return each of a few selected times, or else their mean and the highest of them; and how they were chosen."""
    times = fitted.network.times
    chosen = TimeSelection.of(times, time)
    if times is None:
        return [View(chosen, "Prediction")], ""
    rows, labels = np.unique(chosen.rows), time_labels(times)

    def at(row: int, remark: str = "") -> View:
        return View(TimeSelection(np.array([row]), times[[row]], single=True), labels[row], f", {labels[row]}{remark}")

    if len(rows) <= _MOST_TIMES:
        return [at(row) for row in rows], ""
    peak = at(rows[_highest(fitted.network.values[rows])], ", the time with the highest network mean")
    if fitted.process.autoregression is None:
        return [peak], "The model was fitted to one time and cannot tell how errors last, so no mean is shown."
    phrase = f", mean of {counted(len(rows), 'time')} from {labels[rows[0]]} to {labels[rows[-1]]}"
    return [View(chosen.in_periods("all"), f"Mean of {counted(len(rows), 'time')}", phrase), peak], ""


def _highest(values: Floats) -> int:
    """Find the row with the highest mean, of those with half the usual readings: a few stations are no network."""
    counts = np.isfinite(values).sum(axis=1)
    means = np.nansum(values, axis=1) / counts.clip(min=1)
    return int(np.argmax(np.where(counts >= max(np.median(counts) / 2, 1), means, -np.inf)))
