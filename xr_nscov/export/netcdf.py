"""Results as one CF NetCDF file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_nscov.atomic import atomic_path
from xr_nscov.export.cf import Contents, chunk_shape
from xr_nscov.export.failures import explained
from xr_nscov.export.streaming import progress_bar, stream_blocks

_FORMAT = "The NetCDF file"


def write_netcdf(result: xr.Dataset, path: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Stream a result into a compressed NetCDF-4 file, which takes its name only when it is whole."""
    contents = Contents.of(result)
    with atomic_path(path, sidecars=[".aux.xml"]) as temporary:
        with explained(_FORMAT, RuntimeError):
            contents.labels.to_netcdf(temporary, engine="netcdf4")
        with _appending(temporary) as file, progress_bar(contents.arrays.values(), progress) as bar:
            stored = {name: _create(file, name, array) for name, array in contents.arrays.items()}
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


def _create(file: Any, name: str, array: xr.Variable) -> Any:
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
