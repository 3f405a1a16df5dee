"""Axes, labels and colours that all the pictures share. Maps are in kilometres on the model's plane."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.features import Features, checked_geometry
from xr_nscov.geo.polygons import drawn_lines
from xr_nscov.geo.projection import Plane

KILOMETRE = 1000.0
# These stay apart for colour-blind readers, as do the viridis and magma ramps.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
_MARGIN = 0.06
_COLUMNS = 3
# Even the smallest marks of more stations than this would hide a map.
_MOST_MARKS = 5_000


def one_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 5.2)) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    return several_axes(ax, 1, size)[0]


def several_axes(ax: Any, count: int, size: tuple[float, float]) -> np.ndarray:
    """Return the caller's axes as a flat array, or so many of this size in a new figure."""
    if ax is None:
        rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    axes = np.ravel(ax)
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(
            f"This picture needs {count} matplotlib axes as ax=, such as plt.subplots(1, {count})[1]. "
            "Leave ax= out for a new figure."
        )
    return axes


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Label axes with plain text, in which a dollar sign is not mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, fontsize="medium")


def with_units(text: str, units: str | None) -> str:
    """Put units, if there are any, after a label."""
    return f"{text} ({units})" if units and units != "1" else text


def time_axis(ax: Axes, times: pd.Index) -> tuple[Any, str]:
    """Return the times in a form that matplotlib draws, and their label."""
    if isinstance(times, xr.CFTimeIndex):
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=4)
        return xr.DataArray(times).dt.decimal_year.to_numpy(), "year"
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy(), with_units("time", times.tz and str(times.tz))
    if isinstance(times, pd.TimedeltaIndex):
        return (times / pd.Timedelta(days=1)).to_numpy(), "time (days)"
    return times.to_numpy(), "time"


def parameter_scale(values: Floats) -> Normalize:
    """Let colours span at least a tenth, or rounding errors would paint a pattern on a stationary model."""
    lowest, middle, highest = map(float, (np.nanmin(values), np.nanmean(values), np.nanmax(values)))
    return Normalize(min(lowest, 0.95 * middle), max(highest, 1.05 * middle))


def colour_bar(ax: Axes, colours: ScalarMappable, text: str) -> Colorbar:
    """Add a colour bar as tall as the axes."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(text, parse_math=False)
    return bar


def network_box(fitted: FittedModel) -> Floats:
    """Return the lower and upper corners, in metres, of a box around the stations that is never a sliver."""
    return box_around(fitted.stations_xy)


def box_around(xy: Floats) -> Floats:
    """Return such a box around any places."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    longest = np.max(high - low)
    half = np.maximum(high - low, longest / 3) / 2 + _MARGIN * longest
    return (low + high) / 2 + np.array([-half, half])


def lattice(box: Floats, count: int) -> Floats:
    """Return the (row, column, 2) nodes of nearly square cells over a box, ``count`` along its longer side."""
    sides, (west, south, east, north) = box[1] - box[0], box.ravel()
    columns, rows = np.round(count * sides / sides.max()).astype(int) + 1
    return np.stack(np.meshgrid(np.linspace(west, east, columns), np.linspace(south, north, rows)), axis=-1)


def outline_paths(fitted: FittedModel, outlines: Features | None) -> list[Floats]:
    """Return the edges of polygons, and any lines, in metres on the plane."""
    return paths_on(fitted.frame.plane, outlines)


def paths_on(plane: Plane, outlines: Features | None) -> list[Floats]:
    """Return them on any plane."""
    if outlines is None:
        return []
    series = checked_geometry(outlines, "outlines")
    return [path * plane.metres_per_unit for path in drawn_lines(series.to_numpy(), series.crs, plane.crs)]


def outline_width(paths: list[Floats]) -> float:
    """Thin the lines where there are so many that they would hide the map."""
    return float(np.clip(7 / np.sqrt(len(paths) + 1), 0.15, 0.7))


def draw_lines(ax: Axes, paths: list[Floats], **style: Any) -> LineCollection:
    """Draw paths that are in metres, leaving the limits as they are."""
    lines = LineCollection([path / KILOMETRE for path in paths], **style)
    ax.add_collection(lines, autolim=False)
    return lines


def draw_points(ax: Axes, xy: Floats, **style: Any) -> PathCollection:
    """Mark places that are in metres, above any lines."""
    return ax.scatter(xy[:, 0] / KILOMETRE, xy[:, 1] / KILOMETRE, zorder=3, **style)


def draw_stations(ax: Axes, xy: Floats) -> None:
    """Mark stations so that they show on any colour, unless they are too many."""
    if not can_mark(len(xy)):
        return
    shrinkage = marker_shrinkage(len(xy))
    draw_points(ax, xy, s=9 * shrinkage**2, color="white", edgecolor="black", linewidth=0.5 * shrinkage)


def mark_set_aside(ax: Axes, fitted: FittedModel, rows: Integers | None = None) -> None:
    """Cross the stations whose readings were all set aside: over the whole record, or at these rows of it."""
    if fitted.screening is None:
        return
    readings, aside, kept = fitted.readings, fitted.screening.reasons > 0, fitted.screening.sound
    crossed = aside.any(axis=0) & ~kept.any(axis=0)
    if rows is not None:
        crossed |= aside[rows].any(axis=0) & ~kept[rows].any(axis=0)
    if crossed.any():
        xy = fitted.frame.plane.project(readings.x[crossed], readings.y[crossed], readings.crs)
        size = 45 * marker_shrinkage(len(xy))
        crosses = draw_points(ax, xy, marker="X", s=size, color=ORANGE, edgecolor="white", linewidth=0.6)
        ax.legend([crosses], ["set aside"], loc="best", fontsize="x-small", handletextpad=0, borderpad=0.3)


def can_mark(count: int) -> bool:
    """Tell whether so many stations can each have an outlined mark."""
    return count <= _MOST_MARKS


def marker_shrinkage(count: int) -> float:
    """Return the factor on a marker's width that keeps so many from hiding the map."""
    return float(np.clip(14 / np.sqrt(count + 1), 0.3 if can_mark(count) else 0.03, 1))


def frame_map(ax: Axes, box: Floats, title: str, prefix: str = "") -> None:
    """Show a box that is in metres, with equal scales."""
    ax.set(xlim=box[:, 0] / KILOMETRE, ylim=box[:, 1] / KILOMETRE, aspect="equal")
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=6)
    label(ax, f"{prefix}easting (km)", f"{prefix}northing (km)", title)
