"""The polygons and rasters that flags name."""

from pathlib import Path

import geopandas as gpd
import rioxarray
import xarray as xr
from pyogrio.errors import DataSourceError

from xr_nscov.messages import listed

_MEND_CRS = "Restore its .prj file, or assign its projection in QGIS and save it."


def read_polygons(path: Path, layer: str | None) -> gpd.GeoDataFrame:
    """Read a layer of polygons that has a CRS."""
    polygons = gpd.read_parquet(path) if path.suffix.lower().endswith("parquet") else _read_layer(path, layer)
    if not polygons.geom_type.astype(str).str.contains("Polygon|Collection").any():
        raise ValueError(f"{path.name!r} has no polygons. Give a file of areas, such as counties or catchments.")
    if polygons.crs is None:
        raise ValueError(f"{path.name!r} has no CRS. {_MEND_CRS}")
    return polygons


def _read_layer(path: Path, layer: str | None) -> gpd.GeoDataFrame:
    try:
        kinds = gpd.list_layers(path).set_index("name")["geometry_type"].dropna()
    except DataSourceError as error:
        raise ValueError(f"{path.name!r} cannot be read as a GeoPackage, Shapefile or GeoJSON: {error}") from error
    names = list(kinds.index[~kinds.astype(str).str.contains("Point|Line")])
    if not names:
        raise ValueError(f"{path.name!r} has no polygons. Give a file of areas, such as counties or catchments.")
    if layer not in names and (layer is not None or len(names) > 1):
        raise ValueError(f"{path.name!r} has polygons in {listed(names, 20)}. Choose one with --layer.")
    return gpd.read_file(path, layer=layer or names[0])


def read_raster(path: Path, name: str | None = None) -> xr.DataArray:
    """Open a raster lazily. With a ``name`` it must hold just that quantity; without, only its grid matters."""
    path = path.expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no raster {str(path)!r}.")
    raster = _variable(path, name) if path.suffix.lower() in (".nc", ".nc4") else _band(path, name)
    if raster.rio.crs is None and {"lon", "longitude"}.isdisjoint(raster.dims):
        raise ValueError(f"{path.name!r} has no CRS. {_MEND_CRS}")
    return raster


def _variable(path: Path, name: str | None) -> xr.DataArray:
    dataset = xr.open_dataset(path, engine="netcdf4", decode_coords="all", chunks={})
    names = [each for each, variable in dataset.data_vars.items() if variable.ndim >= 2]
    if name in names:
        return dataset[name]
    if not names or (name is not None and len(names) > 1):
        raise ValueError(f"{path.name!r} has the grids {listed(names) or 'of nothing'}. It needs one, named {name!r}.")
    return dataset[names[0]]


def _band(path: Path, name: str | None) -> xr.DataArray:
    raster = rioxarray.open_rasterio(path, mask_and_scale=True, chunks={"band": 1, "y": 2048, "x": 2048})
    if not isinstance(raster, xr.DataArray) or (name is not None and raster.sizes["band"] > 1):
        raise ValueError(f"{path.name!r} has several bands. Give a raster of one, or NetCDF for a series of times.")
    return raster.isel(band=0, drop=True)
