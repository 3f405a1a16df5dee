"""Tables of points and polygons as CSV files, which a spreadsheet opens as they were written, and GeoPackages."""

import datetime
import numbers
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cftime
import geopandas as gpd
import pandas as pd

from xr_nscov.atomic import atomic_path, explained
from xr_nscov.column_names import free_name
from xr_nscov.messages import warn

# A spreadsheet takes a cell that begins so for a formula, even in quotes.
FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
# Where the decimal mark is a comma, it splits a row at semicolons. Quotes are then out of place and protect
# nothing, so a cell may also begin within the text, after a semicolon, a tab or a line break.
INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=(?:[^\S\t\r\n]|")*[=+\-@])')

# GDAL before 3.7 warns about the version that is now the default.
VERSION = "1.2"
# The attributes of a table of results that become its layer's metadata.
METADATA = ("weights", "weight_units")

Columns = list[tuple[Any, pd.Series]]


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table with its index, ISO dates, and points as coordinates. Other shapes are left out.

    Text that a spreadsheet would run as a formula gets an apostrophe before the formula.
    """
    columns = [(name, values) for name, values in flat_columns(frame) if values.dtype.name != "geometry"]
    columns += new_columns(_coordinates(frame), columns)
    header = distinct_names([str(_inert(name)) for name, _ in columns])
    table = pd.DataFrame({name: _cells(values) for name, (_, values) in zip(header, columns, strict=True)})
    # Without the byte-order mark, Excel reads the system's old code page and garbles µ and é.
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    return Path(path).expanduser()


def _coordinates(frame: pd.DataFrame) -> Columns:
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name not in frame.columns:
        return []
    points = frame.geometry.reset_index(drop=True)
    if set(points.geom_type.dropna()) != {"Point"}:
        return []
    names = ("lon", "lat") if points.crs and points.crs.is_geographic else ("x", "y")
    return list(zip(names, (points.x, points.y), strict=True))


def _cells(values: pd.Series) -> pd.Series:
    if holds_dates(values):
        return iso_dates(values)
    if values.dtype.kind in "biuf":
        return values
    return pd.Series([_inert(cell) for cell in values], dtype=object).where(values.notna())


def _inert(cell: Any) -> Any:
    if isinstance(cell, numbers.Number):
        return cell
    text = str(cell)
    return ("'" if FORMULA.match(text) else "") + INNER_FORMULA.sub("'", text)


def write_geopackage(layers: Mapping[str, gpd.GeoDataFrame], path: str | os.PathLike[str]) -> Path:
    """Write each table, with its index, as a layer of a file that takes its name only when it is whole."""
    path = Path(path).expanduser()
    _check(layers, path)
    with atomic_path(path) as destination, _plainly_named(destination) as temporary:
        for name, table in layers.items():
            storable = _storable(table)
            described = {key: str(table.attrs[key]) for key in METADATA if key in table.attrs}
            with explained("The GeoPackage", RuntimeError):
                _write_layer(storable, name, temporary, described)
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
    if values.dtype.kind == "M":
        # The standard's only form of date and time ends in Z. Times without a zone keep their clock time.
        return pd.to_datetime(values, utc=True)
    if values.dtype == "float16":
        return values.astype("float32")
    if values.dtype.kind in "biuf":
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


def _write_layer(table: gpd.GeoDataFrame, name: str, path: Path, metadata: dict[str, str]) -> None:
    kinds = set(table.geom_type.dropna())
    table.to_file(
        path,
        layer=name,
        driver="GPKG",
        engine="pyogrio",
        index=False,
        # QGIS takes a layer of both polygons and multipolygons for one of unknown geometry.
        promote_to_multi=any(f"Multi{kind}" in kinds for kind in kinds),
        layer_metadata=metadata or None,
        dataset_options={"VERSION": VERSION},
        # A column named fid would otherwise become the key, which must be a distinct integer in each row.
        layer_options={"FID": free_name("fid", table.columns), "GEOMETRY_NAME": table.active_geometry_name},
    )


def _check_finished(name: str, path: Path) -> None:
    """Look for the spatial index, which GDAL writes last and whose failure it does not report."""
    import pyogrio  # Slow to import.

    if not pyogrio.read_info(path, layer=name)["capabilities"]["fast_spatial_filter"]:
        raise RuntimeError(f"the index of the layer {name!r} did not reach the disk")


def flat_columns(frame: pd.DataFrame) -> Columns:
    """List the index's levels and then the columns, leaving out an index that says nothing new."""
    columns = [(_flat_name(name), _plain(values)) for name, values in frame.items()]
    if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        return columns
    levels = [
        ("index" if name is None else _flat_name(name), _plain(frame.index.get_level_values(position).to_series()))
        for position, name in enumerate(frame.index.names)
    ]
    return new_columns(levels, columns) + columns


def new_columns(candidates: Columns, present: Columns) -> Columns:
    """Keep the candidates that are not there already with the same name and values."""
    return [
        (name, values)
        for name, values in candidates
        if not any(name == other and values.equals(known) for other, known in present)
    ]


def distinct_names(names: list[str]) -> list[str]:
    """Add a number to each name that repeats an earlier one in any case, with a warning."""
    distinct: list[str] = []
    for name in names:
        repeated = name.casefold() in map(str.casefold, distinct)
        distinct.append(free_name(name, [*names, *distinct]) if repeated else name)
    if changes := [f"{old!r} as {new!r}" for old, new in zip(names, distinct, strict=True) if old != new]:
        warn(f"Columns' names must differ by more than case, so the file has {', '.join(changes)}.")
    return distinct


def holds_dates(values: pd.Series) -> bool:
    """Tell whether a column has dates, in any calendar, and nothing else."""
    if values.dtype != object:
        return values.dtype.kind == "M"
    return values.notna().any() and all(
        isinstance(each, datetime.datetime | cftime.datetime) for each in values.dropna()
    )


def iso_dates(values: pd.Series) -> pd.Series:
    """Spell dates in ISO form: alone if all are at midnight, else with a space, as spreadsheets need, and the time."""
    codes, dates = pd.factorize(values)
    stamps = [date.isoformat().replace("T", " ") for date in dates]
    if all(stamp.endswith(" 00:00:00") for stamp in stamps):
        stamps = [stamp.partition(" ")[0] for stamp in stamps]
    # A missing date has the code -1, which takes the last.
    return pd.Series([*stamps, None], dtype=object).take(codes).reset_index(drop=True)


def _flat_name(name: Any) -> Any:
    return "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name


def _plain(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    # With a gap among them, whole numbers would become floats.
    return values.astype("Int64") if values.cat.categories.dtype.kind == "i" else values.astype(object).infer_objects()
