"""From station files to an array."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import PurePath

import pandas as pd
import xarray as xr

from xr_nscov.messages import counted, listed, warn
from xr_nscov.netcdf_paths import readable_netcdf
from xr_nscov.readers import aliases
from xr_nscov.readers.account import Account
from xr_nscov.readers.archives import find_paths
from xr_nscov.readers.assembly import as_array
from xr_nscov.readers.columns import called, lookup
from xr_nscov.readers.formats import Sources, open_readings, open_sites
from xr_nscov.readers.layouts import table_records
from xr_nscov.readers.netcdf import netcdf_records
from xr_nscov.readers.records import Records, joined
from xr_nscov.readers.repeats import fuller_time
from xr_nscov.readers.request import Request, as_crs, as_texts
from xr_nscov.readers.selection import AbsentRowsError
from xr_nscov.readers.sites import Sites
from xr_nscov.readers.station_ids import with_one_spelling
from xr_nscov.readers.table import POINT, Table, check_rows, together
from xr_nscov.readers.typed_tables import frame_table
from xr_nscov.readers.validity import valid_records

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
    duplicates: str | None = None,
    where: str | Sequence[str] | Mapping[str, object] = (),
    stamps: str | None = None,
    flagged: str = "drop",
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
    x, y
        The columns of the coordinates.
    sites
        A file or a table with each station's id and coordinates.
    crs
        The CRS of the coordinates, unless they are degrees.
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
        ``"mean"`` averages repeats of a station and time, with a warning; ``"raise"`` refuses them. By
        default they are averaged, unless another column shows that they may be of different times or quantities.
    where
        The rows to keep, as ``"column=label"``, a list of such, or ``{column: label}``. Several labels for one
        column keep the rows with any of them.
    stamps
        ``"end"`` if each time marks the end of its interval, to label it by the start instead; ``"start"`` to keep
        the times as written. By default, times that run to 24:00 are taken as ends, with a warning.
    flagged
        ``"drop"`` takes readings that the file marks as bad to be missing, with a warning; ``"keep"`` uses them.

    Returns
    -------
    xarray.DataArray
        The readings over ``(time, station)``, with NaN for gaps. Its coordinates are ``lon`` and ``lat``, or
        ``x`` and ``y`` with a CRS; the covariates; and ``station_name`` and ``elevation`` where the files have them.
        If some readings are censored, ``detection_limit`` has their limits, and NaN elsewhere: ``<0.5`` is read
        as 0.5 with that limit, and a trace (``T``) as 0 with a limit of 0. The attributes whose names start
        with ``read_`` say which columns played which part, and how many records were dropped and why.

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
    >>> pm10.attrs["read_place"]
    "'Longitude' and 'Latitude'"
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
        where=as_texts(where),
        stamps=stamps,
        flagged=flagged,
    )
    with ExitStack() as cleanup:
        records, places = _read(path, sites, request, cleanup)
        if fuller := fuller_time(records, request):
            request = replace(request, time=fuller, account=Account())
            records, places = _read(path, sites, request, cleanup)
            fuller_time(records, request)
    records = valid_records(records, request)
    records = with_one_spelling(records if places is None else places.attach(records))
    return as_array(records, request)


def _read(
    path: Paths, sites: Paths | pd.DataFrame | None, request: Request, cleanup: ExitStack
) -> tuple[Records, Sites | None]:
    """Give the records of all the files, and the table of their sites if there is one."""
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
        _note(each, places, request.account)
    return joined(files), places


def _note(records: Records, sites: Sites | None, account: Account) -> None:
    account.note("files", PurePath(records.source).name)
    if sites is not None and sites.about.x is not None:
        account.note("place", f"{sites.about.x!r} and {sites.about.y!r} in {PurePath(sites.table.name).name}")
    elif all(records.axes):
        account.note("place", "the points" if records.axes == POINT else " and ".join(map(repr, records.axes)))
    if records.time_name is not None:
        account.note("time", records.time_name)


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
        except AbsentRowsError as error:
            absences.append(str(error))
    if absences and len(absences) == len(sources.tables):
        raise ValueError(absences[0])
    for name, path in sources.netcdf.items():
        with readable_netcdf(path) as readable:
            yield netcdf_records(readable, name, request)
