"""Matplotlib axes as pictures inside the page."""

from base64 import b64encode
from contextlib import AbstractContextManager
from io import BytesIO

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from xr_nscov.arrays import Floats
from xr_nscov.report.elements import Panel

_WIDTH = 4.6
_DOTS_PER_INCH = 160
_STYLE = {
    "font.size": 9.5,
    "legend.fontsize": 8.5,
    "legend.columnspacing": 1,
    "axes.edgecolor": "0.35",
    "axes.linewidth": 0.6,
    "text.parse_math": False,
}


def page_style() -> AbstractContextManager[None]:
    """Draw alike for everyone, whatever their own matplotlib settings."""
    return matplotlib.style.context(["default", _STYLE])


def chart_axes(height: float = 3.3) -> Axes:
    """Return the axes of a new panel, of which pyplot knows nothing."""
    figure = _figure(height)
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
    return figure.add_subplot()


def map_axes(box: Floats) -> Axes:
    """Return the axes of a new panel, shaped for a map with these corners and its colour bar."""
    width, height = box[1] - box[0]
    # A layout engine misjudges axes of a fixed shape, so the margins are set in inches.
    left, right, below, above = 0.8, 0.92, 0.5, 0.45
    inside = float(np.clip((_WIDTH - left - right) * height / width, 1.6, 4))
    whole = inside + below + above
    return _figure(whole).add_axes((left / _WIDTH, below / whole, 1 - (left + right) / _WIDTH, inside / whole))


def panel(ax: Axes, alt: str) -> Panel:
    """Render the figure that holds the axes."""
    canvas, image = FigureCanvasAgg(ax.figure.figure), BytesIO()
    canvas.print_png(image, metadata={"Software": None})
    return Panel(f"data:image/png;base64,{b64encode(image.getvalue()).decode()}", *canvas.get_width_height(), alt)


def _figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), dpi=_DOTS_PER_INCH)
