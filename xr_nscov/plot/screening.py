"""Pictures of the readings that were set aside."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.patches import Patch
from matplotlib.transforms import offset_copy

from xr_nscov.arrays import Booleans, Integers
from xr_nscov.estimation.screening import Reason
from xr_nscov.fitted.screening import REASONS, screening_of
from xr_nscov.fitted.state import FittedModel, Screening
from xr_nscov.messages import counted
from xr_nscov.plot import canvas

# Okabe and Ito's colours, which stay apart for colour-blind readers, and two greys.
_COLOURS = {
    Reason.KEPT: "#DDE3E8",
    Reason.MISSING_CODE: "#000000",
    Reason.BEYOND_LIMITS: "#F0E442",
    Reason.SPIKE: canvas.ORANGE,
    Reason.STUCK: "#56B4E9",
    Reason.RUN: "#E69F00",
    Reason.WRONG_SCALE: "#009E73",
    Reason.WRONG_LEVEL: canvas.BLUE,
    Reason.UNRELATED: "#CC79A7",
    Reason.LEFT_OUT_OF_FIT: canvas.GREY,
}
# So many stations' names can be read down an axis.
_MOST_ROWS = 20
# More names than this would hide a map.
_MOST_NAMES = 8
# A longer name would squeeze the picture.
_LONGEST_NAME = 22
# A long record is drawn in this many bins, each about a line wide.
_MOST_COLUMNS = 400


def draw_screening(fitted: FittedModel, ax: Axes | None) -> Axes:
    """Draw what was set aside along time or, for one time, on a map."""
    screening = screening_of(fitted)
    if len(screening.reasons) == 1:
        _draw_map(fitted, screening, ax := canvas.one_axes(ax))
    else:
        _draw_rows(screening, ax := canvas.one_axes(ax, (8, 1.9 + 0.2 * rows_drawn(fitted))))
    ax.set_title(_title(fitted, screening), fontsize="medium")
    present = [Reason.KEPT, *map(Reason, np.unique(screening.reasons[screening.reasons > 0]))]
    keys = [Patch(color=_COLOURS[each], label=REASONS[each][0] if each else "kept") for each in present]
    # The legend hangs a fixed distance below the axis and its labels, however tall the axes are.
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-34, units="points")
    style = {"ncols": 3, "frameon": False, "handlelength": 1, "columnspacing": 1.2}
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **style)
    return ax


def rows_drawn(fitted: FittedModel) -> int:
    """Count the rows of the chart along time, for the figure's height."""
    return len(_rows(screening_of(fitted)))


def _title(fitted: FittedModel, screening: Screening) -> str:
    if not fitted.options.screens:
        return "The readings were not screened"
    total, aside = int(np.isfinite(screening.readings.values).sum()), np.count_nonzero(screening.reasons)
    return f"{f'{aside:,}' if aside else 'None'} of {counted(total, 'reading')} set aside"


def _worst_first(screening: Screening) -> Integers:
    """Return the positions of the stations that lost readings."""
    counts = np.count_nonzero(screening.reasons, axis=0)
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def _name(screening: Screening, station: int) -> str:
    name = str(screening.readings.stations[station])
    # Long ids often differ only at their ends.
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"


def _rows(screening: Screening) -> list[tuple[str, Integers]]:
    """Return each row's label and stations: the worst singly, then the others that lost readings, then the rest."""
    worst, sound = _worst_first(screening), np.flatnonzero(~screening.reasons.any(axis=0))
    rows = [(_name(screening, station), np.array([station])) for station in worst[:_MOST_ROWS]]
    if len(others := worst[_MOST_ROWS:]):
        rows.append((f"any of {len(others):,} more", others))
    if len(sound):
        rows.append((f"{len(sound):,} with none" if rows else counted(len(sound), "station"), sound))
    return rows


def _draw_rows(screening: Screening, ax: Axes) -> None:
    readings, rows = screening.readings, _rows(screening)
    x, along = canvas.time_axis(ax, readings.times)
    x = date2num(x) if x.dtype.kind == "M" else x
    step = np.median(np.diff(x))
    starts = np.unique(np.linspace(0, len(x), _MOST_COLUMNS, endpoint=False).astype(int))
    left, right = x[starts] - step / 2, x[np.append(starts[1:], len(x)) - 1] + step / 2

    def bars(row: int, marked: Booleans, reason: Reason) -> None:
        shown = np.logical_or.reduceat(marked.any(axis=1), starts)
        # The edge keeps one reading in a long record from vanishing.
        spans = list(zip(left[shown], (right - left)[shown], strict=True))
        ax.broken_barh(spans, (row - 0.36, 0.72), color=_COLOURS[reason], linewidth=1)

    sound = screening.sound
    for row, (_, stations) in enumerate(rows):
        reasons = screening.reasons[:, stations]
        bars(row, sound[:, stations], Reason.KEPT)
        found, counts = np.unique(reasons[reasons > 0], return_counts=True)
        # The rarest is drawn last, where it shows.
        for reason in found[np.argsort(-counts)]:
            bars(row, reasons == reason, Reason(reason))
    ax.set_yticks(range(len(rows)), [name for name, _ in rows], parse_math=False, fontsize="small")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.margins(x=0.01)
    canvas.label(ax, along, "station")


def _draw_map(fitted: FittedModel, screening: Screening, ax: Axes) -> None:
    readings, (reasons,), worst = screening.readings, screening.reasons, _worst_first(screening)
    xy = fitted.frame.plane.project(readings.x, readings.y, readings.crs)
    size, edge = 22 * canvas.marker_shrinkage(len(xy)), 0.4 * canvas.can_mark(len(xy))
    canvas.draw_points(ax, xy[screening.sound[0]], s=size, color=_COLOURS[Reason.KEPT], edgecolor="0.6", linewidth=edge)
    colours = [_COLOURS[Reason(reason)] for reason in reasons[worst]]
    canvas.draw_points(ax, xy[worst], marker="X", s=70, color=colours, edgecolor="black", linewidth=0.4)
    corners = np.vstack([canvas.network_box(fitted), xy[worst]])
    box = np.array([np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)])
    for station in worst if len(worst) <= _MOST_NAMES else []:
        # A name runs towards the middle, so as to stay inside the map.
        east = xy[station, 0] > box[:, 0].mean()
        ax.annotate(
            f"{_name(screening, station)}: {readings.values[0, station]:g}",
            xy[station] / canvas.KILOMETRE,
            (-7 if east else 7, 0),
            textcoords="offset points",
            ha="right" if east else "left",
            va="center",
            fontsize="small",
            parse_math=False,
        )
    canvas.frame_map(ax, box + 0.03 * np.ptp(box, axis=0) * [[-1], [1]], "")
