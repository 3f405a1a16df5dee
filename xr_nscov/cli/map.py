"""``nscov map``."""

from pathlib import Path
from typing import Any

import click
import geopandas as gpd
import shapely
import xarray as xr

from xr_nscov.atomic import atomic_files
from xr_nscov.cli import options
from xr_nscov.cli.events import announce, say
from xr_nscov.cli.extent_checks import check_covariates, probes, warn_if_far
from xr_nscov.cli.layers import optional_polygons, read_raster
from xr_nscov.cli.outputs import prepare_folder
from xr_nscov.cli.source import Source
from xr_nscov.export import write_geopackage, write_geotiffs, write_netcdf, write_zarr
from xr_nscov.export.geotiff import check_band_count
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.kriging.statistics import Statistic
from xr_nscov.messages import counted
from xr_nscov.predict.rasters import MapLayout
from xr_nscov.predict.results import Request

_STATIONS = "stations.gpkg"
_FILE_SUFFIXES = (".tif", ".tiff", ".gpkg", ".shp", ".png", ".jpg", ".pdf", ".csv", ".html")
_WHOLE_FILES = {".nc": write_netcdf, ".zarr": write_zarr}


@click.command("map", cls=options.Command, epilog="Example: nscov map pm25.csv --mask states.shp --period MS")
@options.output("-maps", "A folder for GeoTIFFs, or a name that ends in .nc or .zarr.")
@click.option("--resolution", type=float, metavar="METRES", help="A cell's side; by default about 500 cells a side.")
@click.option("--mask", type=options.EXISTING, help="Polygons to cover; cells outside them are left empty.")
@options.layer
@click.option("--bounds", type=float, nargs=4, metavar="W S E N", help="The extent to cover, in degrees.")
@click.option("--like", type=options.EXISTING, help="A raster whose CRS and cells to copy.")
@options.results
@options.target
@click.option("--cog", is_flag=True, help="Write Cloud Optimized GeoTIFFs.")
@options.source
def map_(
    output: Path | None,
    resolution: float | None,
    mask: Path | None,
    layer: str | None,
    bounds: tuple[float, float, float, float] | None,
    like: Path | None,
    time: str | None,
    period: str | None,
    statistic: Statistic,
    quantiles: tuple[float, ...],
    exceed: tuple[float, ...],
    target: str,
    cog: bool,
    **shared: Any,
) -> None:
    """Krige maps, with standard errors, ready for QGIS.

    SOURCE is station files or a saved model. The folder gets prediction.tif and std_error.tif, with a band for each
    time and a style beside each, and stations.gpkg.
    """
    source = Source(**shared)
    output = source.output(output, "-maps", mask, like)
    write_whole = _check_output(output, cog)
    for name in ("prediction.tif", "std_error.tif", _STATIONS):
        source.output(output / name, "", mask, like)
    polygons = optional_polygons(mask, layer)
    area = MapLayout(resolution, None if like is None else read_raster(like), _box(bounds), polygons, None)
    wanted: dict[str, Any] = {"target": target, "quantiles": quantiles or None, "exceed": exceed or None}
    wanted["statistic"] = statistic
    chosen, rasters = source.time(time, period, Request.of(**wanted)), source.rasters(required=True)
    if not write_whole:
        check_band_count(len(TimeSelection.of(source.network.times, chosen).in_periods(period)))
    grid = area.grid_on(source.plane, source.stations_xy)
    warn_if_far("map lies", source.plane.project(*probes(grid), grid.crs), source.stations_xy)
    check_covariates(rasters or {}, grid)

    maps = source.model.krige(**vars(area), covariates=rasters, time=chosen, period=period, **wanted)
    if source.progress:
        say(_size(maps))
    with source.writing():
        if write_whole:
            announce(write_whole(maps, output, progress=source.progress))
            return
        layers = {"stations": source.model.stations} | ({} if polygons is None else {"mask": polygons})
        with atomic_files(output) as staging:
            stations = write_geopackage(layers, staging / _STATIONS)
            written = write_geotiffs(maps, staging, cog=cog, progress=source.progress)
        announce(*(output / path.name for path in [*written, stations]))


def _check_output(output: Path, cog: bool) -> Any:
    """Return the writer of a single file or store, or None for a folder of GeoTIFFs."""
    write = _WHOLE_FILES.get(output.suffix.lower())
    if write is None and (output.is_file() or output.suffix.lower() in _FILE_SUFFIXES):
        raise click.UsageError(
            "Each quantity gets a GeoTIFF of its own, so --output must name a folder, a .nc or a .zarr."
        )
    if write is not None and cog:
        raise click.UsageError(f"--cog writes GeoTIFFs, so --output must name a folder, not a {output.suffix} file.")
    prepare_folder(output if write is None and output.is_dir() else output.parent)
    return write


def _box(bounds: tuple[float, float, float, float] | None) -> gpd.GeoSeries | None:
    if bounds is None:
        return None
    west, south, east, north = bounds
    if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360 and west != east):
        raise click.UsageError("--bounds takes degrees, in the order west, south, east, north.")
    box = shapely.box(west, south, east + 360 * (east < west), north)
    return gpd.GeoSeries([box.segmentize(0.25)], crs="EPSG:4326")


def _size(maps: xr.Dataset) -> str:
    rows, columns = maps.rio.shape
    return f"Mapping {counted(maps.sizes.get('time', 1), 'time')} on {rows:,} × {columns:,} cells"
