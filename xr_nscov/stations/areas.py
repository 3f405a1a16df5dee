"""Readings that are averages over polygons or raster cells, alone or beside stations."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.geo.grid import raster_grid, spatial_dimensions
from xr_nscov.geo.projection import transform
from xr_nscov.messages import counted, listed
from xr_nscov.stations.convert import as_network
from xr_nscov.stations.network import Network
from xr_nscov.stations.records import MAX_STATIONS


def as_readings(obj: Any, *, support: str = "point", areas: Any = None, **layout: Any) -> Network:
    """Do as `as_network`, taking polygons and, with ``support="cell"``, a raster's cells as averages.

    ``areas`` holds more readings, of polygons or cells, whose parts have the same names as ``obj``'s.
    """
    if support not in ("point", "cell"):
        raise ValueError(f"support must be 'point' or 'cell', not {support!r}.")
    if support == "cell":
        network = _from_cells(obj, layout)
    else:
        network = _from_polygons(obj, layout) if _has_polygons(obj) else as_network(obj, **layout)
    if areas is None:
        return network
    if isinstance(areas, gpd.GeoDataFrame) and not _has_polygons(areas):
        raise ValueError("areas= takes polygons or a raster, and this table has no polygons. Pass points as the data.")
    common: dict[str, Any] = {
        name: layout[name] for name in ("value", "time", "covariates", "duplicates") if name in layout
    }
    return _joined(network, _from_polygons(areas, common) if _has_polygons(areas) else _from_cells(areas, common))


def _has_polygons(obj: Any) -> bool:
    if not isinstance(obj, gpd.GeoDataFrame) or obj.active_geometry_name not in obj.columns:
        return False
    return bool(obj.geom_type.isin(["Polygon", "MultiPolygon"]).any())


def _from_polygons(table: gpd.GeoDataFrame, layout: dict[str, Any]) -> Network:
    """Stand a point in for each polygon, and find the polygons again by those points."""
    shapes = table.geometry.to_numpy()
    outlines = np.where(shapely.get_dimensions(shapes) == 2, shapely.to_wkb(shapes, hex=True), "")
    x, y = shapely.bounds(shapely.centroid(shapes))[:, :2].T
    # Different shapes with one centroid are told apart by the last digits of x.
    rank = pd.Series(pd.factorize(outlines, sort=True)[0]).groupby([x, y]).rank(method="dense").to_numpy()
    x = x + (rank - 1) * np.spacing(x)
    network = as_network(table.set_geometry(gpd.points_from_xy(x, y, crs=table.crs)), **layout)
    by_place = dict(zip(zip(x, y, strict=True), outlines, strict=True))
    return replace(network, outlines=tuple(by_place[place] for place in zip(network.x, network.y, strict=True)))


def _from_cells(raster: xr.DataArray | xr.Dataset, layout: dict[str, Any]) -> Network:
    if not isinstance(raster, xr.DataArray | xr.Dataset):
        raise TypeError(f"Cells come from a DataArray or Dataset with a CRS, not from a {type(raster).__name__}.")
    grid, (x, y) = raster_grid(raster, "raster of cell averages"), spatial_dimensions(raster, "raster of cell averages")
    if (count := grid.shape[0] * grid.shape[1]) > MAX_STATIONS:
        raise ValueError(
            f"The raster has {counted(count, 'cell')}; the limit is {MAX_STATIONS:,}. Crop it, or average it "
            f"with .coarsen({x}=2, {y}=2, boundary='trim').mean()."
        )
    centres = [each.ravel() for each in np.meshgrid(grid.x, grid.y)]
    names = [f"cell {easting:.9g} {northing:.9g}" for easting, northing in zip(*centres, strict=True)]
    cells = raster.drop_vars([x, y]).stack(station=(y, x), create_index=False)
    cells = cells.assign_coords(station=names, x=("station", centres[0]), y=("station", centres[1]))
    layout = layout | {"station": "station", "x": "x", "y": "y"}
    network = as_network(cells.rio.write_crs(grid.crs), **layout)
    # A raster's empty cells are sea or desert, not stations that deserve a warning.
    network = network.take(np.flatnonzero(np.isfinite(network.values).any(axis=0)))
    width, height = abs(grid.transform.a) / 2, abs(grid.transform.e) / 2
    boxes = shapely.box(network.x - width, network.y - height, network.x + width, network.y + height)
    return replace(network, outlines=tuple(shapely.to_wkb(boxes, hex=True)))


def _joined(stations: Network, areas: Network) -> Network:
    """Put two networks side by side, at all of their times and in the areas' CRS."""
    ids = pd.Index([*stations.stations.astype(str), *areas.stations.astype(str)])
    if ids.has_duplicates:
        raise ValueError(f"The stations and areas= share the ids {listed(ids[ids.duplicated()])}. Rename one set.")
    if stations.outlines is not None:
        raise ValueError(
            "The data already hold areas. Put all the polygons in one table, or pass stations as the data."
        )
    if len({each.attrs["units"] for each in (stations, areas) if "units" in each.attrs}) > 1:
        raise ValueError(
            f"The stations are in {stations.attrs['units']!r}, the areas in {areas.attrs['units']!r}. Convert one."
        )
    times = _all_times(stations.times, areas.times)

    def beside(one: Floats, other: Floats) -> Floats:
        if one.ndim == other.ndim == 1 or times is None:
            return np.concatenate([one, other], axis=-1)
        pairs = (one, stations), (other, areas)
        return np.hstack(
            [pd.DataFrame(np.broadcast_to(each, of.values.shape), of.times).reindex(times) for each, of in pairs]
        )

    x, y = transform(stations.x, stations.y, stations.crs, areas.crs)
    error = stations.measurement_error
    return Network(
        beside(stations.values, areas.values),
        times,
        ids,
        np.r_[x, areas.x],
        np.r_[y, areas.y],
        areas.crs,
        {name: beside(values, areas.covariates[name]) for name, values in stations.covariates.items()},
        None if error is None else np.r_[error, np.zeros(len(areas.x))],
        stations.name,
        areas.attrs | stations.attrs,
        ("",) * len(x) + (areas.outlines or ()),
    )


def _all_times(one: pd.Index | None, other: pd.Index | None) -> pd.Index | None:
    if one is None and other is None:
        return None
    if one is None or other is None or not one.isin(other).any():
        raise ValueError("The stations and areas= have no time in common. Label them alike, in one time zone or none.")
    return one.union(other)
