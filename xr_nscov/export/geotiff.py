"""Maps as a folder of GeoTIFFs that QGIS opens ready styled."""

import itertools
import math
import os
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.enums import Resampling
from rasterio.windows import Window
from tqdm.auto import tqdm

from xr_nscov.arrays import Floats
from xr_nscov.atomic import atomic_files, check_replaceable, explained
from xr_nscov.column_names import free_name
from xr_nscov.export.file_names import portable_name
from xr_nscov.export.geotransform import Placement, north_up
from xr_nscov.export.qml import slider_spans, write_qml
from xr_nscov.export.streaming import block_edges, progress_bar, stream_blocks
from xr_nscov.fitted.periods import BOUNDS, TimeBounds, bounds_of

# Some systems allow a process only 256.
MOST_OPEN_FILES = 200
# By default GDAL holds written tiles back until they fill a twentieth of the machine's memory.
GDAL_SETTINGS = {"GDAL_CACHEMAX": 64 * 2**20, "GDAL_NUM_THREADS": "ALL_CPUS", "ZLEVEL_OVERVIEW": 1}


MOST_BANDS = 65_535
LONGEST_STEM = 60
LABELLED_BY = {"quantiles": "level", "exceedance": "threshold", "simulation": "realisation"}

TILE = 256
OVERVIEWS_ABOVE = 1024
# Validators of the cloud-optimised layout expect overviews sooner.
COG_OVERVIEWS_ABOVE = 512


@dataclass(frozen=True, eq=False)
class Layer:
    """The content of one file. `values` is (time, y, x), with a time or a period for each band."""

    stem: str
    variable: str
    values: xr.Variable
    times: pd.Index | None
    bounds: TimeBounds | None
    units: str
    long_name: str
    cell_methods: str

    def descriptions(self) -> list[str]:
        """Label each band with its time, in ISO 8601 if that is a date."""
        if self.times is None:
            return [self.stem]
        if not isinstance(self.times, pd.DatetimeIndex | xr.CFTimeIndex):
            return [_text(time) for time in self.times]
        stamps = [time.isoformat() for time in self.times]
        daily = all(stamp.endswith("T00:00:00") for stamp in stamps)
        return [stamp.partition("T")[0] for stamp in stamps] if daily else stamps


def write_geotiffs(
    maps: xr.Dataset, folder: str | os.PathLike[str], *, cog: bool = False, progress: bool = False
) -> list[Path]:
    """Write one GeoTIFF a quantity, with one band a time and a QGIS style beside it.

    Lazy maps are computed once, a few chunks at a time. The files take their names together once all are
    complete; if one cannot, none does.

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
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{str(folder)!r} is a file. Give a folder to write the GeoTIFFs into.")
    check_replaceable([*paths, *(path.with_suffix(".qml") for path in paths)])
    with (
        atomic_files(folder) as staging,
        rasterio.Env(**GDAL_SETTINGS),
        progress_bar((layer.values for layer in layers), progress) as bar,
    ):
        for start in range(0, len(layers), MOST_OPEN_FILES):
            _write_layers(layers[start : start + MOST_OPEN_FILES], grid, staging, cog, bar)
    return paths


def check_band_count(times: int) -> None:
    """Refuse more times than a GeoTIFF has bands."""
    if times > MOST_BANDS:
        raise ValueError(
            f"The maps have {times:,} times, and a GeoTIFF holds at most {MOST_BANDS:,} bands. "
            "Choose fewer with time=, average them with period='D', or write a NetCDF file (.nc)."
        )


def _write_layers(layers: Sequence[Layer], grid: Placement, folder: Path, cog: bool, bar: tqdm) -> None:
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
            spans = slider_spans(layer.times, layer.bounds)
            write_qml(writer.path.with_suffix(".qml"), layer.variable, layer.units, spans, lowest, highest)


def split_layers(maps: xr.Dataset) -> list[Layer]:
    """Give a layer for each variable on the grid and each label along its further dimensions."""
    layers: list[Layer] = []
    taken: set[str] = set()
    for name, variable in maps.data_vars.items():
        if not {"y", "x"} <= set(variable.dims):
            continue
        _check_variable(variable)
        times, bounds = _times(variable), bounds_of(variable)
        described = [str(variable.attrs.get(key, "")) for key in ("units", "long_name", "cell_methods")]
        for words, values in _slices(name, variable):
            bands = xr.Variable(("time", "y", "x"), values)
            layers.append(Layer(_free_stem(words, taken), str(name), bands, times, bounds, *described))
    if not layers:
        raise ValueError("No variable has both dimensions y and x, so there is no raster to write.")
    return layers


def _check_variable(variable: xr.DataArray) -> None:
    if variable.dtype.kind not in "biuf":
        raise ValueError(
            f"{variable.name!r} holds {variable.dtype}, not numbers. "
            f"Leave it out, as in maps.drop_vars({variable.name!r})."
        )
    check_band_count(variable.sizes.get("time", 1))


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
    stem = free_name(portable_name(wanted), taken)
    taken.add(stem)
    return stem


def _text(label: object) -> str:
    if isinstance(label, float | np.floating):
        # Twelve digits hide the rounding in levels such as 0.1 + 0.2.
        return f"{float(str(label)):.12g}"
    return str(label)


class TiffWriter:
    """Takes a layer's blocks in any order; `finish` then completes the file."""

    def __init__(self, path: Path, layer: Layer, grid: Placement, cog: bool) -> None:
        self.path, self.layer, self.grid, self.cog = path, layer, grid, cog
        self.statistics = [BandStatistics() for _ in range(len(layer.values))]
        # GDAL appends a compressed tile afresh each time it is added to, which leaves dead space
        # wherever chunks cut through tiles. Such a file is a draft, to be copied tile by tile.
        self._draft = cog or any(edge % TILE for edges in block_edges(layer.values)[1:] for edge in edges[1:-1])
        self._file = rasterio.open(
            path.with_suffix(".draft") if self._draft else path,
            "w",
            height=grid.height,
            width=grid.width,
            count=len(layer.values),
            dtype="float32",
            nodata=np.nan,
            crs=grid.crs,
            transform=grid.transform,
            **_options(grid) | ({"bigtiff": "yes"} if self._draft else {}),
        )

    @explained("A GeoTIFF")
    def write(self, slices: tuple[slice, ...], values: Floats) -> None:
        """Write values at these bands, rows and columns."""
        bands, rows, columns = slices
        values = values.astype(np.float32, copy=False)
        self._file.write(values, range(bands.start + 1, bands.stop + 1), Window.from_slices(rows, columns))
        for statistics, band in zip(self.statistics[bands], values, strict=True):
            statistics.add(band)

    def close(self) -> None:
        """Release the file, complete or not."""
        self._file.close()

    @explained("A GeoTIFF")
    def finish(self) -> None:
        """Add labels, statistics and overviews, and check that everything reached the disk."""
        self._describe()
        self.close()
        written = Path(self._file.name)
        factors = _overview_factors(self.grid, COG_OVERVIEWS_ABOVE if self.cog else OVERVIEWS_ABOVE)
        if factors:
            with rasterio.open(written, "r+") as file:
                file.build_overviews(factors, Resampling.average)
        _check_file(written, len(factors))
        if self._draft:
            # Copying the overviews gives the cloud-optimised layout. GDAL's COG driver would also interleave
            # the bands, so that memory grew with the dates and showing one of them fetched them all.
            rasterio.shutil.copy(written, self.path, copy_src_overviews=True, **_options(self.grid))
            rasterio.shutil.delete(written)
            _check_file(self.path, len(factors))

    def _describe(self) -> None:
        self._file.descriptions = self.layer.descriptions()
        self._file.units = [self.layer.units] * self._file.count
        tags = {"long_name": self.layer.long_name, "cell_methods": self.layer.cell_methods}
        self._file.update_tags(**{name: text for name, text in tags.items() if text})
        for band, statistics in enumerate(self.statistics, start=1):
            self._file.update_tags(band, **statistics.tags())
        for band, period in enumerate(zip(*self.layer.bounds or (), strict=True), start=1):
            self._file.update_tags(band, **{name: time.isoformat() for name, time in zip(BOUNDS, period, strict=True)})


def _options(grid: Placement) -> dict[str, Any]:
    return {
        "driver": "GTiff",
        "tiled": True,
        # A small raster with many bands would otherwise be mostly padding. Tiles come in steps of 16.
        "blockysize": min(TILE, 16 * math.ceil(grid.height / 16)),
        "blockxsize": min(TILE, 16 * math.ceil(grid.width / 16)),
        "interleave": "band",
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "bigtiff": "if_safer",
    }


def _overview_factors(grid: Placement, above: int) -> list[int]:
    longest = max(grid.height, grid.width)
    if longest <= above:
        return []
    return [2**power for power in range(1, math.ceil(math.log2(longest / TILE)) + 1)]


def _check_file(path: Path, overviews: int) -> None:
    """Refuse a truncated file: rasterio only logs what goes wrong while a file is being closed."""
    for overview in (None, *range(overviews)):
        _check_tiles(path, overview)


def _check_tiles(path: Path, overview: int | None) -> None:
    size = path.stat().st_size
    with rasterio.open(path, **({} if overview is None else {"overview_level": overview})) as file:
        tiles = [tile for tile, _ in file.block_windows(1)]
        for band, (row, column) in itertools.product(file.indexes, tiles):
            offset, length = (
                int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0) for item in ("OFFSET", "SIZE")
            )
            if not length or offset + length > size:
                raise OSError(f"part of {path.name} did not reach the disk")


@dataclass
class BandStatistics:
    """Running statistics of the finite values. `scatter` is the sum of squares about the mean."""

    cells: int = 0
    count: int = 0
    mean: float = 0.0
    scatter: float = 0.0
    minimum: float = math.inf
    maximum: float = -math.inf

    def add(self, block: Floats) -> None:
        """Take in a block. Merging centred sums keeps a small spread about a large mean accurate."""
        self.cells += block.size
        values = block[np.isfinite(block)].astype(np.float64)
        if not values.size:
            return
        self.minimum = min(self.minimum, float(values.min()))
        self.maximum = max(self.maximum, float(values.max()))
        mean, count = float(values.mean()), self.count + values.size
        values -= mean
        shift = mean - self.mean
        self.scatter += float(np.square(values, out=values).sum()) + shift**2 * self.count * values.size / count
        self.mean += shift * values.size / count
        self.count = count

    def tags(self) -> dict[str, float]:
        """Give the statistics under GDAL's names."""
        valid = {"STATISTICS_VALID_PERCENT": 100 * self.count / self.cells}
        if not self.count:
            return valid
        return valid | {
            "STATISTICS_MINIMUM": self.minimum,
            "STATISTICS_MAXIMUM": self.maximum,
            "STATISTICS_MEAN": self.mean,
            "STATISTICS_STDDEV": math.sqrt(self.scatter / self.count),
        }
