"""Pictures of held-out predictions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xr_nscov.diagnostics.monitors import scored_readings
from xr_nscov.plot import canvas

_NEEDED = ("observed", "prediction", "std_error", "rmse", "coverage")
_MOST_POINTS = 20_000
_RUNS = 12
_GROUPS = 10


def draw_cross_validation(result: xr.Dataset, ax: Any) -> np.ndarray:
    """Draw predictions against readings, and their errors beside those that the model expected."""
    result = _checked(result)
    axes, units = canvas.several_axes(ax, 2, (5.2, 4.4)), result["observed"].attrs.get("units")
    points = np.column_stack([result[name].to_numpy().ravel() for name in ("observed", "prediction")])
    points = np.random.default_rng(0).permutation(points[np.isfinite(points).all(axis=1)])[:_MOST_POINTS]
    crowding = float(np.clip(25 / np.sqrt(len(points)), 0.2, 1))
    axes[0].scatter(*points.T, s=16 * crowding, alpha=crowding, color=canvas.BLUE, linewidth=0, rasterized=True)
    ends = [points.min(), points.max()]
    axes[0].plot(ends, ends, color=canvas.ORANGE, linewidth=1)
    title = f"RMSE {float(result['rmse']):.3g} {units or ''}".strip()
    canvas.label(axes[0], canvas.with_units("reading", units), canvas.with_units("held-out prediction", units), title)

    error = result["prediction"] - result["observed"]
    expected = result["std_error"].where(error.notnull())
    if "time" in result.dims:
        x, along = canvas.time_axis(axes[1], result.get_index("time"))
        actual, expected = ((each**2).mean("station") ** 0.5 for each in (error, expected))
        text = "root mean squared error"
    else:
        actual, expected = abs(error).sortby(expected), expected.sortby(expected)
        x, along, text = np.arange(1, error.size + 1), "station, in order of standard error", "size of error"
    axes[1].plot(x, actual, ".", color=canvas.BLUE, markersize=5, label="actual")
    axes[1].plot(x, expected, color=canvas.ORANGE, linewidth=1, label="expected by the model")
    axes[1].set_ylim(0, 1.2 * float(np.fmax(actual, expected).max()) or None)
    axes[1].legend(loc="upper left", frameon=False, ncols=2)
    canvas.label(axes[1], along, canvas.with_units(text, units))
    return axes


def draw_coverage(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the share of readings inside their intervals at each time, and over a running window."""
    result = _checked(result)
    if "time" not in result.dims:
        raise ValueError(
            f"A snapshot has no times to draw coverage over; its one figure is {float(result['coverage']):.0%}. "
            "See model.plot.cross_validation(result)."
        )
    counts = (result["prediction"] - result["observed"]).count("station").to_numpy()
    shares, window = 100 * result["coverage_by_time"].to_numpy(), 2 * max(len(counts) // _RUNS // 2, 1) + 1
    sums = pd.DataFrame({"inside": shares * counts, "all": counts}).rolling(window, center=True, min_periods=1).sum()

    ax = canvas.one_axes(ax, (8, 3.8))
    x, along = canvas.time_axis(ax, result.get_index("time"))
    nominal = 100 * result.attrs["level"]
    ax.plot(x, shares, ".", color=canvas.BLUE, alpha=0.5, markersize=5, label="each time")
    ax.plot(x, sums["inside"] / sums["all"], color=canvas.BLUE, label=f"over {window} times")
    ax.axhline(nominal, color=canvas.ORANGE, linestyle="--", label="nominal")
    lowest = min(np.nanmin(shares), nominal - 5)
    ax.set_ylim(max(lowest - 0.2 * (100 - lowest), -2), 101)
    ax.legend(loc="lower left", ncols=3, frameon=False)
    title = f"{nominal:g}% intervals cover {float(result['coverage']):.1%} of held-out readings"
    canvas.label(ax, along, "coverage (%)", title)
    return ax


def draw_calibration(result: xr.Dataset, ax: Axes) -> None:
    """Draw the errors made against the errors expected, in equal groups of readings by standard error."""
    result = scored_readings(result)
    error, expected = (result["prediction"] - result["observed"]).to_numpy(), result["std_error"].to_numpy()
    pairs = np.column_stack([expected[np.isfinite(error)], error[np.isfinite(error)]])
    groups = np.array_split(pairs[np.argsort(pairs[:, 0])], np.clip(len(pairs) // 10, 1, _GROUPS))
    sizes = np.sqrt([np.mean(group**2, axis=0) for group in groups])
    top, units = 1.1 * sizes.max() or 1, result["observed"].attrs.get("units")
    ax.plot([0, top], [0, top], color=canvas.ORANGE, linewidth=1, label="ideal")
    ax.plot(*sizes.T, "o", color=canvas.BLUE, label="groups of readings")
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.legend(loc="upper left", frameon=False)
    x, y = (canvas.with_units(text, units) for text in ("stated standard error", "root mean squared error"))
    canvas.label(ax, x, y, "Errors made against errors stated")


def _checked(result: xr.Dataset) -> xr.Dataset:
    """Return the readings that the result's scores count, so that a picture and its title agree."""
    if not isinstance(result, xr.Dataset) or not all(name in result for name in _NEEDED):
        raise TypeError("result must be the whole Dataset that data.nscov.cross_validate() gives.")
    return scored_readings(result)
