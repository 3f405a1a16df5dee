"""Tables of points and polygons as the layers of one GeoPackage."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import pandas as pd

from xr_nscov.atomic import atomic_path
from xr_nscov.column_names import free_name
from xr_nscov.export.columns import distinct_names, flat_columns, holds_dates, iso_dates
from xr_nscov.export.failures import explained

# GDAL before 3.7 warns about the version that is now the default.
VERSION = "1.2"
# SQLite would apply an earlier file's journal to the new one.
SIDECARS = ("-wal", "-shm", "-journal", ".aux.xml")


def write_geopackage(layers: Mapping[str, gpd.GeoDataFrame], path: str | os.PathLike[str]) -> Path:
    """Write each table, with its index, as a layer of a file that takes its name only when it is whole."""
    path = Path(path).expanduser()
    _check(layers, path)
    with atomic_path(path, sidecars=SIDECARS) as destination, _plainly_named(destination) as temporary:
        for name, table in layers.items():
            storable = _storable(table)
            with explained("The GeoPackage", RuntimeError):
                _write_layer(storable, name, temporary)
                _check_finished(name, temporary)
    return path


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """Go by way of a temporary folder if the path has a '!', which pyogrio takes to mark an archive."""
    if "!" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "layers.gpkg")
        shutil.copyfile(Path(folder, "layers.gpkg"), path)


def _check(layers: Mapping[str, gpd.GeoDataFrame], path: Path) -> None:
    if path.suffix.lower() != ".gpkg":
        raise ValueError(f"A GeoPackage's name must end in .gpkg, as in {path.stem + '.gpkg'!r}, not {path.name!r}.")
    if not layers or len({name.casefold() for name in layers}) < len(layers):
        raise ValueError(f"A GeoPackage needs layers whose names differ by more than case, not {list(layers)}.")
    for name, table in layers.items():
        if table.active_geometry_name not in table.columns:
            raise ValueError(f"The layer {name!r} has no geometry. Name its column with set_geometry, or use to_csv.")
        if table.crs is None:
            raise ValueError(f"The layer {name!r} has no CRS. Set the one it is in, as in table.set_crs('EPSG:4326').")


def _storable(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    columns = flat_columns(pd.DataFrame(table).drop(columns=table.active_geometry_name))
    names = distinct_names([str(name) for name, _ in columns])
    fields = {name: _field(values) for name, (_, values) in zip(names, columns, strict=True)}
    geometry = free_name("geom", names)
    return gpd.GeoDataFrame(fields | {geometry: table.geometry.array}, geometry=geometry)


def _field(values: pd.Series) -> pd.Series:
    """Convert a column to a type that a GeoPackage has; the last resort is text."""
    if pd.api.types.infer_dtype(values) == "integer" and values.dtype.kind in "Ou":
        return _whole_numbers(values)
    values = values.infer_objects()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_convert("UTC")
    if values.dtype == "float16":
        return values.astype("float32")
    if values.dtype.kind in "biufM":
        return values
    if holds_dates(values):
        return iso_dates(values)
    if values.dtype == object and (numbers := values.convert_dtypes()).dtype.kind in "biuf":
        return numbers
    return _as_text(values)


def _whole_numbers(values: pd.Series) -> pd.Series:
    """Keep every digit, beside gaps too, and as text beyond 64 bits."""
    numbers = [None if pd.isna(cell) else int(cell) for cell in values]
    return pd.Series(numbers, dtype="Int64") if all(abs(each or 0) < 2**63 for each in numbers) else _as_text(values)


def _as_text(values: pd.Series) -> pd.Series:
    return pd.Series([str(cell) for cell in values], dtype=object).where(values.notna(), None)


def _write_layer(table: gpd.GeoDataFrame, name: str, path: Path) -> None:
    kinds = set(table.geom_type.dropna())
    table.to_file(
        path,
        layer=name,
        driver="GPKG",
        engine="pyogrio",
        index=False,
        # QGIS takes a layer of both polygons and multipolygons for one of unknown geometry.
        promote_to_multi=any(f"Multi{kind}" in kinds for kind in kinds),
        dataset_options={"VERSION": VERSION},
        # A column named fid would otherwise become the key, which must be a distinct integer in each row.
        layer_options={"FID": free_name("fid", table.columns), "GEOMETRY_NAME": table.active_geometry_name},
    )


def _check_finished(name: str, path: Path) -> None:
    """Look for the spatial index, which GDAL writes last and whose failure it does not report."""
    import pyogrio  # Slow to import.

    if not pyogrio.read_info(path, layer=name)["capabilities"]["fast_spatial_filter"]:
        raise RuntimeError(f"the index of the layer {name!r} did not reach the disk")
