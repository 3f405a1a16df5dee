"""From station files to an array."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import compress
from os import PathLike

import pandas as pd
import xarray as xr

from xr_nscov.messages import counted, listed, warn
from xr_nscov.netcdf_paths import readable_netcdf
from xr_nscov.readers import aliases
from xr_nscov.readers.archives import find_paths
from xr_nscov.readers.assembly import as_array
from xr_nscov.readers.columns import called, lookup
from xr_nscov.readers.formats import Sources, open_readings, open_sites
from xr_nscov.readers.layouts import AbsentQuantityError, table_records
from xr_nscov.readers.netcdf import netcdf_records
from xr_nscov.readers.records import Records, joined
from xr_nscov.readers.request import Request, as_crs, as_texts
from xr_nscov.readers.sites import Sites
from xr_nscov.readers.table import Table, check_rows, together
from xr_nscov.readers.typed_tables import frame_table
from xr_nscov.readers.validity import screened

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


def read_stations(
    path: Paths,
    *,
    value: str | None = None,
    station: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    sites: Paths | pd.DataFrame | None = None,
    crs: object = None,
    covariates: str | Sequence[str] = (),
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    sheet: str | None = None,
    duplicates: str = "mean",
) -> xr.DataArray:
    r"""Read station files as a (time, station) array that is ready for ``.nscov.fit()``.

    Options are needed only where a file is ambiguous, and then the error names them. A file with no
    times gives an array over ``station`` alone.

    Parameters
    ----------
    path
        One file, several, or a pattern such as ``"data/*.zip"``: delimited or fixed-width text, xlsx,
        Parquet, GeoPackage, Shapefile, GeoJSON or CF NetCDF, perhaps in a zip or gz.
    value
        The column of readings, or the pollutant to keep where the rows mix several.
    station, time
        The column of each, or the columns that make it up.
    x, y, crs
        The columns of the coordinates, and the CRS that they are in unless they are degrees.
    sites
        A file or a table with each station's id and coordinates.
    covariates
        Columns of either table to carry as coordinates, for ``fit(covariates=...)``.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``.
    decimal
        ``"."`` or ``","``.
    encoding
        That of text which is neither Unicode nor Windows-1252.
    missing
        More marks or numbers that stand for a missing value.
    sheet
        The name of a workbook's sheet, or of a GeoPackage's layer.
    duplicates
        ``"mean"`` averages repeats of a station and time, with a warning; ``"raise"`` refuses them.

    Returns
    -------
    xarray.DataArray
        The readings over ``(time, station)``, with NaN for gaps. Its coordinates are ``lon`` and ``lat``, or
        ``x`` and ``y`` with a CRS; the covariates; and ``station_name`` and ``elevation`` where the files have them.
        If some readings are censored, ``detection_limit`` has their limits, and NaN elsewhere: ``<0.5`` is read
        as 0.5 with that limit, and a trace (``T``) as 0 with a limit of 0.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "pm10.csv")
    >>> _ = path.write_text(
    ...     "Station;Date;Longitude;Latitude;PM10 (ug/m3)\n"
    ...     "007;30.01.2020;8,68;50,11;21,5\n"
    ...     "007;31.01.2020;8,68;50,11;18,0\n"
    ...     "012;31.01.2020;9,18;48,78;30,2\n"
    ... )
    >>> pm10 = read_stations(path)
    >>> pm10.to_pandas()  # doctest: +NORMALIZE_WHITESPACE
    station      007   012
    time
    2020-01-30  21.5   NaN
    2020-01-31  18.0  30.2
    >>> pm10.attrs["units"]
    'ug/m3'
    >>> folder.cleanup()
    """
    request = Request(
        value=None if value is None else str(value),
        station=as_texts(station),
        time=as_texts(time),
        x=x,
        y=y,
        crs=as_crs(crs),
        covariates=as_texts(covariates),
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        missing=as_texts(missing),
        sheet=None if sheet is None else str(sheet),
        duplicates=duplicates,
    )
    with ExitStack() as cleanup:
        records = _read(path, sites, request, cleanup)
    return as_array(records, request)


def _read(path: Paths, sites: Paths | pd.DataFrame | None, request: Request, cleanup: ExitStack) -> Records:
    site_paths = [] if sites is None or isinstance(sites, pd.DataFrame) else find_paths(sites)
    paths, apart = find_paths(path), {each.resolve() for each in site_paths}
    sources = open_readings([each for each in paths if each.resolve() not in apart] or paths, request, cleanup)
    if isinstance(sites, pd.DataFrame):
        tables = [frame_table(sites, "sites")]
    else:
        tables = open_sites(site_paths, request, cleanup) if site_paths else sources.sites
    places = Sites(together(tables), request) if tables else None
    files, rows = [], 0
    for each in _each_file(sources, places, request):
        check_rows(rows := rows + len(each.rows), each.source)
        files.append(each)
    records = screened(joined(files), request)
    return records if places is None else places.attach(records)


def _with_value(tables: list[Table], request: Request) -> list[Table]:
    """Pass over the tables that lack a column which others have, as the file of a station with no such sensor does."""
    if request.value is None or any(called(table.head, *aliases.QUANTITY) for table in tables):
        return tables
    has = [lookup(table, request.value) is not None for table in tables]
    if all(has) or not any(has):
        return tables
    lacking = [table.name for table, found in zip(tables, has, strict=True) if not found]
    warn(f"Skipped {counted(len(lacking), 'file')} with no column {request.value!r}: {listed(lacking, 3)}.")
    return list(compress(tables, has))


def _each_file(sources: Sources, sites: Sites | None, request: Request) -> Iterator[Records]:
    absences = []
    for table in _with_value(sources.tables, request):
        try:
            yield table_records(table, sites, request)
        except AbsentQuantityError as error:
            absences.append(str(error))
    if absences and len(absences) == len(sources.tables):
        raise ValueError(absences[0])
    for name, path in sources.netcdf.items():
        with readable_netcdf(path) as readable:
            yield netcdf_records(readable, name, request)
