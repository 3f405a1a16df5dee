"""Tables whose cells have types: Parquet, GIS layers and frames in memory."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyproj
import shapely

from xr_nscov.readers.archives import refusing_damage
from xr_nscov.readers.header import name_columns
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import HEAD_ROWS, POINT, Table, as_text, check_rows
from xr_nscov.stations.records import point_coordinates

_BATCH_ROWS = 250_000


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """Take a DataFrame, with its index if that holds anything, and its points."""
    crs, points = None, {}
    if isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame.columns:
        crs, points = frame.crs, dict(zip(POINT, point_coordinates(frame.geometry.to_numpy()), strict=True))
    frame = pd.DataFrame(frame.loc[:, frame.dtypes != "geometry"])
    if frame.index.names != [None] or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True, names=[level or "id" for level in frame.index.names])
    columns = name_columns([str(column) for column in frame.columns], frame.shape[1])
    cells = {column: _array(frame.iloc[:, position]) for position, column in enumerate(columns)}
    table = pa.table(cells | {column: pa.array(axis) for column, axis in points.items()})
    return Table(name, _head(table), lambda wanted: iter([table.select(wanted)]), crs)


def parquet_table(path: Path, name: str) -> Table:
    """Open a Parquet or GeoParquet file."""
    from pyarrow import parquet

    damage = (pa.ArrowException, ValueError, KeyError, OverflowError, pyproj.exceptions.CRSError)
    with refusing_damage(name, *damage), parquet.ParquetFile(path) as file:
        rows, schema = file.metadata.num_rows, file.schema_arrow
        geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
        geometry = geo.get("primary_column")
        declared = geo["columns"][geometry].get("crs", "EPSG:4326") if geometry else None
        crs = pyproj.CRS.from_user_input(declared) if declared else None
    check_rows(rows, name)
    stored = dict(zip(name_columns(schema.names, len(schema.names)), schema.names, strict=True))
    stored = {new: old for new, old in stored.items() if old != geometry} | dict.fromkeys(
        POINT if geo else (), geometry
    )

    def read(wanted: Sequence[str], size: int) -> Iterator[pa.RecordBatch]:
        with refusing_damage(name, *damage), parquet.ParquetFile(path) as file:
            yield from file.iter_batches(size, columns=list({stored[column] for column in wanted}))

    def batches(wanted: Sequence[str], size: int = _BATCH_ROWS) -> Iterator[pa.Table]:
        for batch in read(wanted, size):
            points = _points(batch[geometry], name) if POINT[0] in wanted else {}
            yield pa.table({column: points.get(column, batch[stored[column]]) for column in wanted})

    first = next(batches(list(stored), HEAD_ROWS), None)
    with refusing_damage(name, *damage):
        return Table(name, {column: [] for column in stored} if first is None else _head(first), batches, crs)


def layer_tables(path: Path, name: str, request: Request) -> dict[str, Table]:
    """Read the layers of a GeoPackage, a Shapefile or a GeoJSON file, but those of lines and polygons."""
    import pyogrio

    damage = (RuntimeError, UnicodeError, shapely.errors.ShapelyError)
    with refusing_damage(name, *damage):
        kinds = {layer: kind or "" for layer, kind in pyogrio.list_layers(path) if layer != "layer_styles"}
    layers = [layer for layer, kind in kinds.items() if "Polygon" not in kind and "Line" not in kind] or list(kinds)
    tables = {}
    for layer in layers:
        with refusing_damage(name, *damage):
            check_rows(pyogrio.read_info(path, layer)["features"], name)
            frame = pyogrio.read_dataframe(path, layer, encoding=request.encoding if path.suffix == ".shp" else None)
        tables[layer] = frame_table(frame, f"{name}[{layer}]" if len(layers) > 1 else name)
    return tables


def _points(cells: pa.Array, name: str) -> dict[str, pa.Array]:
    if pa.types.is_struct(cells.type):
        return dict(zip(POINT, cells.flatten(), strict=False))
    with refusing_damage(name, pa.ArrowException, shapely.errors.ShapelyError, TypeError):
        distinct = cells.dictionary_encode()
        shapes = shapely.from_wkb(distinct.dictionary.to_numpy(zero_copy_only=False))
    axes = zip(POINT, point_coordinates(shapes), strict=True)
    return {column: pa.array(axis).take(distinct.indices) for column, axis in axes}


def _array(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(["" if cell is None else str(cell) for cell in column], pa.string())


def _head(table: pa.Table) -> dict[str, list[str]]:
    return {name: as_text(table[name][:HEAD_ROWS].combine_chunks()).to_pylist() for name in table.column_names}
