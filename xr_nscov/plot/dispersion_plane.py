"""Pictures of a model of dispersions alone, after Sampson and Guttorp (1992)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.deformation import GaussianMixture
from xr_nscov.plot import canvas
from xr_nscov.plot.canvas import KILOMETRE
from xr_nscov.plot.deformation import DeformedMap

_CONTOUR_CELLS = 120
_CURVE_POINTS = 200


def draw_contours(shown: DeformedMap, mixture: GaussianMixture, xy: Floats, station: Hashable, ax: Axes | None) -> Axes:
    """Draw contours of the dispersion with the station at one place."""
    box = canvas.box_around(shown.stations)
    nodes = canvas.lattice(box, _CONTOUR_CELLS)
    distance = cdist(shown.deform(nodes.reshape(-1, 2)), shown.deform(xy[None])).reshape(nodes.shape[:2])
    ax = canvas.one_axes(ax)
    values = mixture.dispersion(distance)
    filled = ax.contourf(*np.moveaxis(nodes, -1, 0) / KILOMETRE, values, levels=10, cmap="viridis_r")
    canvas.colour_bar(ax, filled, "dispersion")
    canvas.draw_lines(ax, shown.paths, color="0.85", linewidth=0.7)
    canvas.draw_stations(ax, shown.stations)
    canvas.draw_points(ax, xy[None], marker="*", s=160, color=canvas.ORANGE, edgecolor="black", linewidth=0.6)
    canvas.frame_map(ax, box, f"Dispersion with station {station}")
    return ax


def draw_variograms(result: xr.Dataset, mixture: GaussianMixture, marked: int | None, ax: Any) -> np.ndarray:
    """Draw the dispersions against both distances, with the fitted curve and crosses for one station's pairs."""
    first, second = np.triu_indices(result.sizes["station"], 1)
    values, crossed = result["dispersion"].to_numpy()[first, second], (first == marked) | (second == marked)
    axes, crowding = canvas.several_axes(ax, 2, (5, 4.2)), float(np.clip(30 / np.sqrt(len(values)), 0.2, 1))
    for each, name in zip(axes, ("map", "deformed"), strict=True):
        distance = result[f"{name}_distance"].to_numpy()[first, second]
        dots: dict[str, Any] = {"s": 14 * crowding, "alpha": crowding, "linewidth": 0, "rasterized": True}
        each.scatter(distance[~crossed] / KILOMETRE, values[~crossed], color=canvas.BLUE, **dots)
        if marked is not None:
            label = f"with station {result['station'][marked].item()}"
            each.plot(distance[crossed] / KILOMETRE, values[crossed], "x", color="black", markersize=5, label=label)
        each.set(xlim=(0, None), ylim=(0, 1.05 * np.nanmax(values)))
        canvas.label(each, f"{name} distance (km)", "dispersion")
    lags = np.linspace(0, distance.max(), _CURVE_POINTS)
    axes[1].plot(lags / KILOMETRE, mixture.dispersion(lags), color=canvas.ORANGE, label="fitted")
    axes[1].legend(loc="lower right", frameon=False)
    return axes
