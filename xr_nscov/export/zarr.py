"""Results as a Zarr store."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_nscov.atomic import atomic_folder
from xr_nscov.export.cf import GDAL_CRS, Contents, chunk_shape
from xr_nscov.export.streaming import progress_bar, stream_blocks
from xr_nscov.messages import listed

# Version 3 has no standard for consolidated metadata, and GDAL reads it only from 3.8.
ZARR_FORMAT = 2
MARKERS = (".zgroup", ".zarray", "zarr.json")
# Besides the markers: a store's other metadata, and what GDAL and file managers leave behind.
INCIDENTAL = (".zattrs", ".zmetadata", "pam.aux.xml", ".DS_Store", "Thumbs.db")
_CHUNK = re.compile(r"c|(c\.)?\d+(\.\d+)*")
MOST_CHUNK_VALUES = 2**24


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
        stored = {name: _create(group, name, array, contents.labels) for name, array in contents.arrays.items()}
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


def _create(group: Any, name: str, array: xr.Variable, labels: xr.Dataset) -> Any:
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
