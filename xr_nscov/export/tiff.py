"""One tiled GeoTIFF, written block by block."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.windows import Window

from xr_nscov.arrays import Floats
from xr_nscov.export.failures import explained
from xr_nscov.export.geotransform import Grid
from xr_nscov.export.layers import Layer
from xr_nscov.export.statistics import BandStatistics
from xr_nscov.export.streaming import block_edges

TILE = 256
OVERVIEWS_ABOVE = 1024
# Validators of the cloud-optimised layout expect overviews sooner.
COG_OVERVIEWS_ABOVE = 512


class TiffWriter:
    """Takes a layer's blocks in any order; `finish` then completes the file."""

    def __init__(self, path: Path, layer: Layer, grid: Grid, cog: bool) -> None:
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


def _overview_factors(grid: Grid, above: int) -> list[int]:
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
