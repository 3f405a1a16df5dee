"""Results as NetCDF files and Zarr stores, which hold the same contents, under the CF conventions."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from xr_nscov.atomic import atomic_folder, atomic_path, explained
from xr_nscov.export.conventions import GDAL_CRS, conform
from xr_nscov.export.file_names import netcdf_name, portable_name
from xr_nscov.export.geotransform import placed_by_coordinates, with_current_transform
from xr_nscov.export.streaming import block_sizes, progress_bar, stream_blocks
from xr_nscov.messages import listed
from xr_nscov.netcdf_paths import writable_netcdf

LONGEST_CHUNK_SIDE = 1024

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
    """A result as `labels`, which are in memory for xarray to write, and `arrays`, which are streamed."""

    labels: xr.Dataset
    arrays: dict[str, xr.Variable]

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Split a result that follows CF, without computing its arrays."""
        boundaries = {each.attrs.get("bounds") for each in result.variables.values()}
        arrays = {}
        for name, variable in result.variables.items():
            is_data = name in result.data_vars and name not in boundaries
            auxiliary = [str(label) for label in result[name].coords if label not in result.dims]
            if is_data and auxiliary:
                variable.attrs["coordinates"] = " ".join(auxiliary)
            if variable.dtype.kind == "U" and variable.size:
                arrays[str(name)] = _as_characters(variable, f"{name}_characters")
            elif is_data and variable.dtype.kind in "iuf" and variable.ndim and variable.size:
                arrays[str(name)] = variable
            elif name in result.dims or name in boundaries:
                # CF allows these no missing values.
                variable.encoding = {"_FillValue": None}
        return cls(result.drop_vars(list(arrays)).compute(), arrays)


def _as_characters(text: xr.Variable, dimension: str) -> xr.Variable:
    """Give text as an array of bytes, which xarray joins again.

    CF has no place for strings that label their own dimension, and the NetCDF library reads none from Zarr.
    """
    encoded = np.char.encode(text.to_numpy(), "utf-8")
    characters = np.ascontiguousarray(encoded).view("S1").reshape(*text.shape, -1)
    return xr.Variable((*text.dims, dimension), characters, text.attrs | {"_Encoding": "utf-8"})


def chunk_shape(array: xr.Variable) -> tuple[int, ...]:
    """Give stored chunks the shape of the computed ones, so that each is compressed once."""
    return tuple(min(max(sizes), LONGEST_CHUNK_SIDE) for sizes in block_sizes(array))


def write_netcdf(result: xr.Dataset, path: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Stream a result into a compressed NetCDF-4 file, which takes its name only when it is whole."""
    contents = Contents.of(conform(with_current_transform(result), netcdf_name))
    # CF lets time come before points or polygons only as the unlimited dimension (appendix H.2.1).
    series = "time" in contents.labels.dims and not {"y", "x"} <= set(result.dims)
    with atomic_path(path) as hidden, writable_netcdf(hidden) as temporary:
        with explained(_FORMAT, RuntimeError):
            contents.labels.to_netcdf(temporary, engine="netcdf4", unlimited_dims=["time"] if series else None)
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
    stored.set_auto_chartostring(False)
    return stored


def write_zarr(result: xr.Dataset, path: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Stream a result into a compressed Zarr store, which takes its name only when it is whole."""
    try:
        import zarr
    except ImportError as error:
        raise ImportError("Writing Zarr needs the zarr package: pip install zarr.") from error

    contents, path = Contents.of(conform(placed_by_coordinates(result), portable_name)), Path(path).expanduser()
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
