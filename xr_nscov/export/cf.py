"""Results as NetCDF files and Zarr stores, which hold the same contents, under the CF conventions."""

import os
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.atomic import atomic_folder, atomic_path, explained
from xr_nscov.export.geotransform import with_current_transform
from xr_nscov.export.streaming import block_sizes, progress_bar, stream_blocks
from xr_nscov.export.tables import holds_dates
from xr_nscov.messages import listed
from xr_nscov.netcdf_paths import writable_netcdf

# The first version to allow 64-bit integers, in which xarray stores times.
CONVENTIONS = "CF-1.9"
LONGEST_CHUNK_SIDE = 1024
# Where GDAL looks for a Zarr array's CRS.
GDAL_CRS = "_CRS"

_FORMAT = "The NetCDF file"

# Version 3 has no standard for consolidated metadata, and GDAL reads it only from 3.8.
ZARR_FORMAT = 2
MARKERS = (".zgroup", ".zarray", "zarr.json")
# Besides the markers: a store's other metadata, and what GDAL and file managers leave behind.
INCIDENTAL = (".zattrs", ".zmetadata", "pam.aux.xml", ".DS_Store", "Thumbs.db")
_CHUNK = re.compile(r"c|(c\.)?\d+(\.\d+)*")
MOST_CHUNK_VALUES = 2**24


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


def write_netcdf(result: xr.Dataset, path: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Stream a result into a compressed NetCDF-4 file, which takes its name only when it is whole."""
    contents = Contents.of(result)
    with atomic_path(path) as hidden, writable_netcdf(hidden) as temporary:
        with explained(_FORMAT, RuntimeError):
            contents.labels.to_netcdf(temporary, engine="netcdf4")
        with _appending(temporary) as file, progress_bar(contents.arrays.values(), progress) as bar:
            stored = {name: _create_in_netcdf(file, name, array) for name, array in contents.arrays.items()}
            for block, values in stream_blocks(contents.arrays, bar):
                with explained(_FORMAT, RuntimeError):
                    stored[block.name][block.slices] = values
    return Path(path).expanduser()


@contextmanager
def _appending(path: Path) -> Iterator[Any]:
    import netCDF4  # Slow to import.

    file = netCDF4.Dataset(path, "a")
    try:
        yield file
    except BaseException:
        # A file that could not be written cannot be closed either, and the first error says more.
        with suppress(RuntimeError):
            file.close()
        raise
    with explained(_FORMAT, RuntimeError):
        file.close()


def _create_in_netcdf(file: Any, name: str, array: xr.Variable) -> Any:
    for dimension, size in array.sizes.items():
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    attributes = dict(array.attrs)
    stored = file.createVariable(
        name,
        array.dtype,
        array.dims,
        compression="zlib",
        complevel=1,
        # One time a chunk, since a GIS reads one band at a time.
        chunksizes=(*[1] * (array.ndim - 2), *chunk_shape(array)[-2:]),
        fill_value=attributes.pop("_FillValue", np.nan if array.dtype.kind == "f" else None),
    )
    stored.setncatts(attributes)
    stored.set_auto_maskandscale(False)
    return stored


def write_zarr(result: xr.Dataset, path: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Stream a result into a compressed Zarr store, which takes its name only when it is whole."""
    try:
        import zarr
    except ImportError as error:
        raise ImportError("Writing Zarr needs the zarr package: pip install zarr.") from error

    contents, path = Contents.of(result), Path(path).expanduser()
    _check_replaceable(path)
    with atomic_folder(path) as temporary, progress_bar(contents.arrays.values(), progress) as bar:
        contents.labels.to_zarr(temporary, zarr_format=ZARR_FORMAT, consolidated=False)
        group = zarr.open_group(temporary, mode="r+")
        stored = {name: _create_in_zarr(group, name, array, contents.labels) for name, array in contents.arrays.items()}
        for block, values in stream_blocks(contents.arrays, bar):
            stored[block.name][block.slices] = values
        zarr.consolidate_metadata(temporary)
    return path


def _check_replaceable(path: Path) -> None:
    """Refuse a folder that holds anything but a store, since replacing it deletes all that is in it."""
    if entries := _foreign(path) if path.is_dir() else []:
        raise FileExistsError(
            f"Cannot replace {str(path)!r}: it holds {listed(entry.name for entry in entries)}, which a Zarr "
            "dataset would not. Give a new name, such as 'maps.zarr'."
        )


def _foreign(folder: Path) -> list[Path]:
    """Return what is no part of a store in a folder, or in the groups within it."""
    entries = sorted(folder.iterdir())
    if not _is_zarr(folder):
        return entries
    entries = [
        entry for entry in entries if entry.name not in (*MARKERS, *INCIDENTAL) and not _CHUNK.fullmatch(entry.name)
    ]
    return [each for entry in entries for each in (_foreign(entry) if _is_zarr(entry) else [entry])]


def _is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in MARKERS)


def _create_in_zarr(group: Any, name: str, array: xr.Variable, labels: xr.Dataset) -> Any:
    attributes = {key: np.asarray(value).tolist() for key, value in array.attrs.items()}
    attributes["_ARRAY_DIMENSIONS"] = list(array.dims)
    mapping = labels.variables.get(attributes.get("grid_mapping"))
    if mapping is not None and "crs_wkt" in mapping.attrs:
        attributes[GDAL_CRS] = {"wkt": mapping.attrs["crs_wkt"]}
    chunks = list(chunk_shape(array))
    while np.prod(chunks) > MOST_CHUNK_VALUES:
        longest = int(np.argmax(chunks[:-2]))
        chunks[longest] = (chunks[longest] + 1) // 2
    return group.create_array(
        name,
        shape=array.shape,
        dtype=array.dtype,
        chunks=tuple(chunks),
        compressors={"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
        fill_value=attributes.pop("_FillValue", np.nan if array.dtype.kind == "f" else None),
        attributes=attributes,
    )
