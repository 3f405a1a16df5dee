"""The sections on the network and its gaps, and on each station."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import on_sphere
from xr_nscov.fitted.screening import screening_of
from xr_nscov.fitted.times import elapsed, usual_step
from xr_nscov.messages import counted
from xr_nscov.plot.canvas import KILOMETRE, network_box
from xr_nscov.plot.network import draw_gaps, draw_network, draw_series
from xr_nscov.report.cross_validation import LEVEL, CrossValidation
from xr_nscov.report.elements import Element, Facts, Figure, Omission, Section, Table
from xr_nscov.report.formatting import column, number, percent, span, time_labels
from xr_nscov.report.panels import chart_axes, map_axes, panel
from xr_nscov.report.subject import Subject

MOST_STATIONS = 300
_COMPLETE = 0.75
# Months differ in length by less than this.
_LONG_STEP = 1.5


def network_section(subject: Subject) -> Section:
    """Describe where and when there are readings."""
    elements: list[Element] = [Facts(_facts(subject)), _places(subject)]
    if len(subject.set_aside):
        elements.insert(0, "These are the readings that the model uses. Those that it sets aside count here as gaps.")
    if len(subject.fitted.network.values) > 1:
        elements.append(_record(subject))
    else:
        elements.append("The data are of one time, so there are no gaps in time to show.")
    return Section("network", "The network and its gaps", elements)


def _facts(subject: Subject) -> dict[str, str]:
    network, noun = subject.fitted.network, subject.noun
    places = np.unique(subject.fitted.positions, axis=0) / KILOMETRE
    nearest = KDTree(places).query(places, k=2)[0][:, 1]
    observed = np.isfinite(network.values)
    facts = {
        "Network": f"{subject.size}, {_extent(places)}",
        "Spacing": f"{number(np.median(nearest))} km to the nearest other {noun} at the median, and "
        f"{number(nearest.max())} km at most",
        "Readings": f"{observed.sum():,}, from {span(network.values)}{subject.units}, with a mean of "
        f"{number(np.nanmean(network.values))}{subject.units}",
    }
    if network.times is None:
        return facts
    labels, steps = time_labels(network.times), np.diff(elapsed(network.times))
    facts["Record"] = f"{counted(len(labels), 'time')}, from {labels[0]} to {labels[-1]}"
    sparse = int((observed.mean(axis=0) < _COMPLETE).sum())
    facts["Gaps"] = (
        f"{percent(1 - observed.mean())} of the possible readings are missing. "
        f"{counted(sparse, noun) if sparse else f'No {noun}'} reported at under {_COMPLETE:.0%} of the times."
    )
    if empty := int((~observed.any(axis=1)).sum()):
        facts["Gaps"] += f" At {counted(empty, 'time')} there is no reading at all."
    if breaks := int((steps > _LONG_STEP * usual_step(network.times)).sum()):
        longest = int(steps.argmax())
        facts["Breaks"] = (
            f"The record has {counted(breaks, 'break')}, {'the longest ' * (breaks > 1)}between {labels[longest]} and "
            f"{labels[longest + 1]}. Skipped times are not counted as gaps, and means over time leave them out."
        )
    return facts


def _extent(places: Floats) -> str:
    if on_sphere(places):
        return "over too much of the globe for a flat map, so distances are measured on the sphere"
    width, height = np.ptp(places, axis=0)
    return f"over {number(width)} km from west to east and {number(height)} km from south to north"


def _places(subject: Subject) -> Figure:
    fitted, noun, box = subject.fitted, subject.noun, network_box(subject.fitted)
    means, shares = subject.stations["mean"].to_numpy(), 100 * np.isfinite(fitted.network.values).mean(axis=0)
    title = "Mean reading" if len(fitted.network.values) > 1 else "Reading"
    draw_network(fitted, means, (title, subject.heading(title.lower())), subject.paths, ax := map_axes(box))
    panels = [panel(ax, f"Map of {subject.size}. {title}s run from {span(means)}{subject.units}.")]
    if len(fitted.network.values) > 1:
        texts, style = ("Completeness", "times with a reading (%)"), {"cmap": "cividis", "vmin": 0, "vmax": 100}
        draw_network(fitted, shares, texts, subject.paths, ax := map_axes(box), **style)
        panels.append(panel(ax, f"Map of the share of times at which each {noun} reported: {span(shares)}%."))
    return Figure(f"The {noun}s. Every map in this report is in {fitted.frame.plane.name}.", panels)


def _record(subject: Subject) -> Figure:
    network, series, gaps = subject.fitted.network, chart_axes(), chart_axes()
    draw_series(network, series)
    draw_gaps(network, gaps)
    missing = percent(np.isnan(network.values).mean())
    panels = [
        panel(series, f"The mean and the extremes of the readings over time, {span(network.values)}{subject.units}."),
        panel(gaps, f"A row for each {subject.noun} along time, dark for the {missing} of readings that are missing."),
    ]
    return Figure(f"The record. Where one {subject.noun} has a gap, the maps rest on the others.", panels)


def stations_section(subject: Subject, validation: CrossValidation | Omission) -> Section:
    """List the stations: all of them or, of a large network, those that most need a look."""
    readings, caption = subject.fitted.readings, f"Every {subject.noun}."
    result = validation.result if isinstance(validation, CrossValidation) else None
    rows = np.arange(len(readings.stations))
    if len(rows) > MOST_STATIONS:
        if result is not None:
            worst, which = -held_out_by_station(subject, result)["rmse"].to_numpy(), "largest held-out errors"
        else:
            worst, which = np.isfinite(readings.values).sum(axis=0), "fewest readings"
        caption = f"The {MOST_STATIONS} of {counted(len(rows), subject.noun)} with the {which}."
        rows = np.argsort(worst, kind="stable")[:MOST_STATIONS]
    rows = rows[np.argsort(readings.stations[rows].astype(str), kind="stable")]
    if result is not None:
        caption += " Bias (prediction less reading), RMSE and coverage are of its readings when held out."
    if len(subject.set_aside):
        caption += " Here every reading counts, also those that were set aside."
    listing = Table(caption, station_columns(subject, validation, rows))
    return Section("stations", f"List of {subject.noun}s", [listing])


def station_columns(subject: Subject, validation: CrossValidation | Omission, rows: Integers) -> dict[str, list[str]]:
    """Return the place, the readings and the held-out scores of the stations at these positions among those given."""
    screening = screening_of(subject.fitted)
    network = screening.readings.take(rows)
    unit, values = network.crs.axis_info[0].unit_name, pd.DataFrame(network.values)
    axes = ("Longitude (°)", "Latitude (°)") if network.crs.is_geographic else (f"x ({unit})", f"y ({unit})")
    columns = {subject.noun.capitalize(): [str(each) for each in network.stations]}
    for name, places in zip(axes, (network.x, network.y), strict=True):
        columns[name] = [format(each, ".4f" if network.crs.is_geographic else ",.0f") for each in places]
    columns["Readings"] = [f"{each:,}" for each in values.count()]
    if screening.reasons.any():
        columns["Set aside"] = [f"{each:,}" for each in np.count_nonzero(screening.reasons[:, rows], axis=0)]
    columns[subject.heading("Mean")] = column(values.mean(), np.nanstd(subject.fitted.network.values) / 2)
    if isinstance(validation, CrossValidation):
        scores = held_out_by_station(subject, validation.result).iloc[rows]
        columns[subject.heading("Bias")] = column(scores["bias"], validation.score("crps"))
        columns[subject.heading("RMSE")] = column(scores["rmse"], validation.score("crps"))
        columns[f"In {LEVEL:.0%} interval"] = [percent(each) for each in scores["coverage"]]
    return columns


def held_out_by_station(subject: Subject, result: xr.Dataset) -> pd.DataFrame:
    """Score each station that was given on all its readings. These judge the station, so its faults must show."""
    error = result["prediction"] - result["observed"]
    terms = {"bias": error, "rmse": error**2, "coverage": result["inside"], "ratio": result["standardised_error"] ** 2}
    means = xr.Dataset(terms).mean(set(error.dims) - {"station"}).to_dataframe()
    return means.assign(rmse=means["rmse"] ** 0.5, ratio=means["ratio"] ** 0.5).reindex(
        subject.fitted.readings.stations
    )
