"""Pictures of a network and its gaps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.station_table import station_table
from xr_nscov.plot import canvas
from xr_nscov.stations import Network

_MOST_ROWS, _MOST_COLUMNS = 300, 400


def draw_network(
    fitted: FittedModel, values: Floats, texts: tuple[str, str], paths: list[Floats], ax: Axes, **style: Any
) -> None:
    """Map a value for each station, and the edges of any areas. The texts are the title and the colour bar's."""
    (title, quantity), box, areal = texts, canvas.network_box(fitted), fitted.network.areal
    canvas.draw_lines(ax, paths, color=canvas.GREY, linewidth=canvas.outline_width(paths))
    if areal.any():
        edges = canvas.outline_paths(fitted, station_table(fitted).geometry[areal])
        canvas.draw_lines(ax, edges, color=canvas.BLUE, linewidth=canvas.outline_width(edges), alpha=0.5)
        corners = np.vstack([box, *edges])
        box = np.array([corners.min(axis=0), corners.max(axis=0)])
    shrinkage = canvas.marker_shrinkage(len(values))
    marker = {"s": 26 * shrinkage, "edgecolor": "0.15", "linewidth": 0.4 * shrinkage * canvas.can_mark(len(values))}
    canvas.colour_bar(ax, canvas.draw_points(ax, fitted.stations_xy, c=values, **marker, **style), quantity)
    canvas.mark_set_aside(ax, fitted)
    canvas.frame_map(ax, box, title)


def draw_gaps(network: Network, ax: Axes) -> None:
    """Draw a row for each station, dark where it has no reading. Large records are averaged in bins."""
    missing = np.isnan(network.values)
    missing = missing[:, np.argsort(missing.sum(axis=0), kind="stable")]
    columns, rows = (
        np.linspace(0, size, min(size, most) + 1).astype(int)
        for size, most in zip(missing.shape, (_MOST_COLUMNS, _MOST_ROWS), strict=True)
    )
    counts = np.add.reduceat(np.add.reduceat(missing, columns[:-1], dtype=int), rows[:-1], axis=1)
    shares = counts / np.outer(np.diff(columns), np.diff(rows))

    x, along = canvas.time_axis(ax, network.times)
    edges = np.append(x, x[-1] + (x[-1] - x[-2]))[columns]
    ramp = LinearSegmentedColormap.from_list("gaps", ["#E3EEF5", "#14202B"])
    ax.pcolormesh(edges, rows, shares.T, cmap=ramp, vmin=0, vmax=1)
    ax.invert_yaxis()
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.label(ax, along, "stations, the most complete first", "Gaps (dark)" if missing.any() else "No gaps")


def draw_series(network: Network, ax: Axes) -> None:
    """Draw the mean and the extremes of the readings at each time."""
    values = np.ma.masked_invalid(network.values)
    x, along = canvas.time_axis(ax, network.times)
    extremes = values.min(axis=1), values.max(axis=1)
    ax.fill_between(x, *extremes, color=canvas.BLUE, alpha=0.2, linewidth=0, label="lowest to highest")
    width = 1.2 if len(x) < _MOST_COLUMNS else 0.4
    ax.plot(x, values.mean(axis=1), ".-", color=canvas.BLUE, linewidth=width, markersize=2 * width, label="mean")
    ax.margins(x=0, y=0.14)
    ax.legend(loc="upper right", frameon=False, ncols=2)
    canvas.label(ax, along, canvas.with_units("reading", network.attrs.get("units")), "Readings at each time")
