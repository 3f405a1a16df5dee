"""Maps as a folder of GeoTIFFs that QGIS opens ready styled."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import rasterio
import xarray as xr
from tqdm.auto import tqdm

from xr_nscov.export.geotransform import Grid, north_up
from xr_nscov.export.layers import Layer, split_layers
from xr_nscov.export.qml import write_qml
from xr_nscov.export.streaming import progress_bar, stream_blocks
from xr_nscov.export.tiff import TiffWriter

# Some systems allow a process only 256.
MOST_OPEN_FILES = 200
# By default GDAL holds written tiles back until they fill a twentieth of the machine's memory.
GDAL_SETTINGS = {"GDAL_CACHEMAX": 64 * 2**20, "GDAL_NUM_THREADS": "ALL_CPUS", "ZLEVEL_OVERVIEW": 1}
# GDAL trusts these over the file that they lie beside.
SIDECARS = (".tif.aux.xml", ".tif.ovr", ".tif.msk")


def write_geotiffs(
    maps: xr.Dataset, folder: str | os.PathLike[str], *, cog: bool = False, progress: bool = False
) -> list[Path]:
    """Write one GeoTIFF a quantity, with one band a time and a QGIS style beside it.

    Lazy maps are computed once, a few chunks at a time. No file takes its name until all are complete.

    Parameters
    ----------
    maps
        Variables over ([time,] y, x), with a CRS. A further dimension gives a file for each of its
        labels, such as ``quantiles_0.05.tif``.
    folder
        Created if need be. Files of the same names are replaced; others are left alone.
    cog
        Whether to lay the files out as Cloud Optimized GeoTIFFs.
    progress
        Whether to show a progress bar.

    Returns
    -------
    list of Path
        The GeoTIFFs.
    """
    maps, grid = north_up(maps)
    layers, folder = split_layers(maps), Path(folder).expanduser()
    paths = [folder / f"{layer.stem}.tif" for layer in layers]
    _check_destination(folder, paths)
    with _staging(folder) as staging, rasterio.Env(**GDAL_SETTINGS):
        with progress_bar((layer.values for layer in layers), progress) as bar:
            for start in range(0, len(layers), MOST_OPEN_FILES):
                _write_layers(layers[start : start + MOST_OPEN_FILES], grid, staging, cog, bar)
        _publish(staging, paths)
    return paths


def _check_destination(folder: Path, paths: Sequence[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{str(folder)!r} is a file. Give a folder to write the GeoTIFFs into.")
    for path in (*paths, *(path.with_suffix(".qml") for path in paths)):
        if path.is_dir():
            raise IsADirectoryError(f"Cannot write {str(path)!r}: it is a folder. Move it, or write elsewhere.")


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """Give a hidden folder on the same file system, which also catches GDAL's own sidecars."""
    staging = folder / f".writing-{secrets.token_hex(6)}"
    staging.mkdir(parents=True)
    try:
        yield staging
    finally:
        shutil.rmtree(staging)


def _write_layers(layers: Sequence[Layer], grid: Grid, folder: Path, cog: bool, bar: tqdm) -> None:
    with ExitStack() as files:
        writers = {
            layer: files.enter_context(closing(TiffWriter(folder / f"{layer.stem}.tif", layer, grid, cog)))
            for layer in layers
        }
        for block, values in stream_blocks({layer: layer.values for layer in layers}, bar):
            writers[block.name].write(block.slices, values)
        for layer, writer in writers.items():
            writer.finish()
            lowest = min(band.minimum for band in writer.statistics)
            highest = max(band.maximum for band in writer.statistics)
            write_qml(writer.path.with_suffix(".qml"), layer, lowest, highest)


def _publish(staging: Path, paths: Sequence[Path]) -> None:
    for path in paths:
        for suffix in SIDECARS:
            path.with_suffix(suffix).unlink(missing_ok=True)
    for file in sorted(staging.iterdir()):
        file.replace(staging.parent / file.name)
