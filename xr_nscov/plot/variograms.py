"""Each station's own variogram."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.messages import listed
from xr_nscov.plot import canvas
from xr_nscov.plot.canvas import KILOMETRE

_NEEDED = ("distance", "semivariance", "lower", "upper", "fitted")
_SHOWN = 6


def draw_point_variograms(variograms: xr.Dataset, stations: Any, ax: Any) -> np.ndarray:
    """Draw a panel for each station, all on one scale."""
    if not isinstance(variograms, xr.Dataset) or not all(name in variograms for name in _NEEDED):
        raise TypeError(f"variograms must be a Dataset with {listed(_NEEDED)}, as data.nscov.point_variogram() gives.")
    if "station" not in variograms.dims:
        variograms = variograms.expand_dims("station")
    chosen = variograms.isel(station=_positions(variograms, stations, _SHOWN if ax is None else np.size(ax)))
    chosen = chosen.assign(semivariance=chosen["semivariance"].where(chosen["station"] != chosen["other"]))
    axes = canvas.several_axes(ax, chosen.sizes["station"], (3.7, 3))
    text = canvas.with_units("semivariance", variograms["semivariance"].attrs.get("units"))
    for number, each in enumerate(axes):
        one = chosen.isel(station=number)
        pairs = one.isel(other=np.isfinite(one["semivariance"].to_numpy()))
        distance = pairs["distance"].to_numpy() / KILOMETRE
        each.vlines(distance, pairs["lower"], pairs["upper"], color=canvas.BLUE, alpha=0.3, linewidth=0.8)
        each.plot(distance, pairs["semivariance"], ".", color=canvas.BLUE, markersize=4, label="pairs, with bands")
        each.plot(one["lag"] / KILOMETRE, one["fitted"], color=canvas.ORANGE, label="fitted")
        canvas.label(each, "distance (km)", text, f"Station {one['station'].item()}")
    # A few wide bands must not flatten the rest.
    top = 1.3 * float(chosen["semivariance"].fillna(0).max()) or None
    for each in axes:
        each.set(xlim=(0, 1.03 * float(chosen["distance"].max()) / KILOMETRE), ylim=(0, top))
    axes[0].legend(loc="upper left", framealpha=0.9, edgecolor="none", fontsize="small")
    return axes


def _positions(variograms: xr.Dataset, stations: Any, count: int) -> list[int]:
    """Find the stations asked for, or else spread from the lowest semivariances to the highest."""
    ids = variograms.get_index("station")
    if stations is None:
        typical = pd.DataFrame(variograms["semivariance"].transpose("station", "other").to_numpy()).median(axis=1)
        order = typical.dropna().sort_values().index
        return list(order[np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)])
    wanted = list(stations) if isinstance(stations, list | tuple) else np.ravel(stations).tolist()
    if (unknown := [each for each in wanted if each not in ids]) or not wanted:
        raise KeyError(f"stations must be ids such as {listed(ids, 2)}, not {listed(unknown) or 'an empty list'}.")
    return list(ids.get_indexer(wanted))
