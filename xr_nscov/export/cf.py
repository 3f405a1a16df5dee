"""Results in the form that NetCDF and Zarr hold, under the CF conventions."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.export.columns import holds_dates
from xr_nscov.export.geotransform import with_current_transform
from xr_nscov.export.streaming import block_sizes
from xr_nscov.messages import listed

# The first version to allow 64-bit integers, in which xarray stores times.
CONVENTIONS = "CF-1.9"
LONGEST_CHUNK_SIDE = 1024
# Where GDAL looks for a Zarr array's CRS.
GDAL_CRS = "_CRS"


@dataclass(frozen=True)
class Contents:
    """A result as `labels`, which are in memory for xarray to write, and numeric `arrays`, which are streamed."""

    labels: xr.Dataset
    arrays: dict[str, xr.Variable]

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Split a result, without changing it or computing its arrays."""
        _check_names(result)
        stacked = [name for name in result.dims if isinstance(result.indexes.get(name), pd.MultiIndex)]
        result = _with_grid_last(with_current_transform(result.reset_index(stacked)))
        coords = {name: _storable(result[name], is_label=True) for name in result.coords}
        variables = {str(name): _storable(result[name], is_label=False) for name in result.data_vars}
        arrays = {
            name: each for name, each in variables.items() if each.dtype.kind in "iuf" and each.ndim and each.size
        }
        rest = {name: each for name, each in variables.items() if name not in arrays}
        for name, array in arrays.items():
            if auxiliary := [str(label) for label in result[name].coords if label not in result.dims]:
                array.attrs["coordinates"] = " ".join(auxiliary)
        attributes = _storable_attributes(result.attrs) | {"Conventions": CONVENTIONS}
        return cls(xr.Dataset(rest, coords, attributes).compute(), arrays)


def chunk_shape(array: xr.Variable) -> tuple[int, ...]:
    """Give stored chunks the shape of the computed ones, so that each is compressed once."""
    return tuple(min(max(sizes), LONGEST_CHUNK_SIDE) for sizes in block_sizes(array))


def _check_names(result: xr.Dataset) -> None:
    names = dict.fromkeys([*result.variables, *result.dims])
    if unfit := [name for name in names if not isinstance(name, str) or "/" in name or name[:1] in ("", ".")]:
        raise ValueError(
            f"Cannot store {listed(unfit)}: a name must be text, with no slash and no leading dot. "
            f"Rename it, as in result.rename({{{unfit[0]!r}: 'value'}})."
        )


def _with_grid_last(result: xr.Dataset) -> xr.Dataset:
    """Put y and x last, since GDAL takes the last two dimensions for rows and columns."""
    return result.transpose(..., "y", "x") if {"y", "x"} <= set(result.dims) else result


def _storable(array: xr.DataArray, *, is_label: bool) -> xr.Variable:
    """Copy a variable without the encoding of any earlier file, in a type that both formats have."""
    variable = array.variable.to_base_variable()
    attributes = _storable_attributes(variable.attrs)
    if mapping := variable.encoding.get("grid_mapping"):
        attributes["grid_mapping"] = mapping
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind == "O":
        items = pd.Series(array.to_index() if array.ndim == 1 else array.values.ravel(), dtype=object).infer_objects()
        if isinstance(items.dtype, pd.DatetimeTZDtype):
            attributes["time_zone"] = str(items.dt.tz)
            items = items.dt.tz_convert(None)
        variable = xr.Variable(variable.dims, _plain(items).reshape(variable.shape))
    variable = variable.astype("float32") if variable.dtype == "float16" else variable.copy(deep=False)
    # CF allows no missing values in a coordinate.
    variable.attrs, variable.encoding = attributes, {"_FillValue": None} if is_label else {}
    return variable


def _plain(items: pd.Series) -> np.ndarray:
    """Leave numbers and dates of any calendar as they are, and make all else text."""
    if items.dtype.kind in "biufmM" or holds_dates(items):
        return items.to_numpy()
    return np.where(items.isna(), "", np.array([str(item) for item in items], dtype=object))


def _storable_attributes(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    def storable(value: Any) -> Any:
        items = (
            np.ravel(value) if isinstance(value, np.ndarray) else value if isinstance(value, list | tuple) else [value]
        )
        numeric = all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items)
        return value if numeric else str(value)

    return {str(name): storable(value) for name, value in attributes.items() if name != GDAL_CRS}
