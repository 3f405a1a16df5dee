"""Splitting a dataset into one quantity a file."""

import itertools
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.column_names import free_name

MOST_BANDS = 65_535
LONGEST_STEM = 60
LABELLED_BY = {"quantiles": "level", "exceedance": "threshold", "simulation": "realisation"}


@dataclass(frozen=True, eq=False)
class Layer:
    """The content of one file. `values` is (time, y, x), with a time for each band."""

    stem: str
    variable: str
    values: xr.Variable
    times: pd.Index | None
    units: str
    long_name: str

    def descriptions(self) -> list[str]:
        """Label each band with its time, in ISO 8601 if that is a date."""
        if self.times is None:
            return [self.stem]
        if not isinstance(self.times, pd.DatetimeIndex | xr.CFTimeIndex):
            return [_text(time) for time in self.times]
        stamps = [time.isoformat() for time in self.times]
        daily = all(stamp.endswith("T00:00:00") for stamp in stamps)
        return [stamp.partition("T")[0] for stamp in stamps] if daily else stamps


def split_layers(maps: xr.Dataset) -> list[Layer]:
    """Give a layer for each variable on the grid and each label along its further dimensions."""
    layers: list[Layer] = []
    taken: set[str] = set()
    for name, variable in maps.data_vars.items():
        if not {"y", "x"} <= set(variable.dims):
            continue
        _check_variable(variable)
        times = _times(variable)
        units, long_name = (str(variable.attrs.get(key, "")) for key in ("units", "long_name"))
        for words, values in _slices(name, variable):
            bands = xr.Variable(("time", "y", "x"), values)
            layers.append(Layer(_free_stem(words, taken), str(name), bands, times, units, long_name))
    if not layers:
        raise ValueError("No variable has both dimensions y and x, so there is no raster to write.")
    return layers


def _check_variable(variable: xr.DataArray) -> None:
    if variable.dtype.kind not in "biuf":
        raise ValueError(
            f"{variable.name!r} holds {variable.dtype}, not numbers. "
            f"Leave it out, as in maps.drop_vars({variable.name!r})."
        )
    if (bands := variable.sizes.get("time", 1)) > MOST_BANDS:
        raise ValueError(
            f"The maps have {bands:,} times, and a GeoTIFF holds at most {MOST_BANDS:,} bands. "
            "Write shorter periods to separate folders."
        )


def _times(variable: xr.DataArray) -> pd.Index | None:
    if "time" in variable.dims:
        return variable.get_index("time")
    if "time" not in variable.coords or variable["time"].ndim:
        return None
    return variable["time"].expand_dims("time").get_index("time")


def _slices(name: Hashable, variable: xr.DataArray) -> Iterator[tuple[list[object], Any]]:
    """Yield the words of each file's name, and its (band, y, x) values."""
    further = [dimension for dimension in variable.dims if dimension not in ("time", "y", "x")]
    selected = LABELLED_BY.get(str(name))
    words: list[object] = [name]
    if selected in variable.coords and variable[selected].ndim == 0:
        words.append(variable[selected].values[()])
    values = variable.transpose(*further, ..., "y", "x").data
    for position in itertools.product(*(range(variable.sizes[dimension]) for dimension in further)):
        labels = [variable[dimension].values[index] for dimension, index in zip(further, position, strict=True)]
        yield [*words, *labels], values[position] if "time" in variable.dims else values[position][None]


def _free_stem(words: list[object], taken: set[str]) -> str:
    """Make a safe file name, and record it in `taken`. Some file systems ignore case."""
    wanted = re.sub(r"[^\w.+-]|^\.|^$", "_", "_".join(map(_text, words)))[:LONGEST_STEM]
    stem = free_name(wanted, taken)
    taken.add(stem)
    return stem


def _text(label: object) -> str:
    if isinstance(label, float | np.floating):
        # Twelve digits hide the rounding in levels such as 0.1 + 0.2.
        return f"{float(str(label)):.12g}"
    return str(label)
