"""One tiled GeoTIFF, written block by block."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.windows import Window

from xr_nscov.arrays import Floats
from xr_nscov.io.blocks import chunk_edges
from xr_nscov.io.grid import Grid
from xr_nscov.io.layers import Layer
from xr_nscov.io.statistics import BandStatistics

TILE = 256
OVERVIEWS_ABOVE = 1024


@contextmanager
def _explained() -> Iterator[None]:
    """Give GDAL's failures, which have no public base class, one type and their likely cause."""
    try:
        yield
    except Exception as error:
        raise OSError(f"A GeoTIFF could not be written ({error}). Check the disk's free space.") from error


class TiffWriter:
    """Takes a layer's blocks in any order; `finish` then completes the file."""

    def __init__(self, path: Path, layer: Layer, grid: Grid) -> None:
        self.path, self.layer, self.grid = path, layer, grid
        self.statistics = [BandStatistics() for _ in range(len(layer.values))]
        # GDAL appends a compressed tile afresh each time it is added to, which leaves dead space
        # wherever chunks cut through tiles. Such a file is a draft, to be copied tile by tile.
        self._draft = any(edge % TILE for edges in chunk_edges(layer)[1:] for edge in edges[1:-1])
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

    @_explained()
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

    @_explained()
    def finish(self) -> None:
        """Add labels, statistics and overviews, and check that everything reached the disk."""
        self._describe()
        self.close()
        if self._draft:
            _check_tiles(Path(self._file.name))
            rasterio.shutil.copy(self._file.name, self.path, **_options(self.grid))
            rasterio.shutil.delete(self._file.name)
        factors = _overview_factors(self.grid)
        if factors:
            with rasterio.open(self.path, "r+") as file:
                file.build_overviews(factors, Resampling.average)
        for level in (None, *range(len(factors))):
            _check_tiles(self.path, level)

    def _describe(self) -> None:
        self._file.descriptions = self.layer.descriptions()
        self._file.units = [self.layer.units] * self._file.count
        if self.layer.long_name:
            self._file.update_tags(long_name=self.layer.long_name)
        for band, statistics in enumerate(self.statistics, start=1):
            self._file.update_tags(band, **statistics.tags())


def _options(grid: Grid) -> dict[str, Any]:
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


def _overview_factors(grid: Grid) -> list[int]:
    longest = max(grid.height, grid.width)
    if longest <= OVERVIEWS_ABOVE:
        return []
    return [2**power for power in range(1, math.ceil(math.log2(longest / TILE)) + 1)]


def _check_tiles(path: Path, overview: int | None = None) -> None:
    """Refuse a truncated file: rasterio only logs what goes wrong while a file is being closed."""
    size = path.stat().st_size
    with rasterio.open(path, **({} if overview is None else {"overview_level": overview})) as file:
        tiles = [tile for tile, _ in file.block_windows(1)]
        for band, (row, column) in itertools.product(file.indexes, tiles):
            offset, length = (
                int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0) for item in ("OFFSET", "SIZE")
            )
            if not length or offset + length > size:
                raise OSError(f"part of {path.name} did not reach the disk")
