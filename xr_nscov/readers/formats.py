"""Opening files by their format, and telling readings from what is packed beside them."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers.archives import File, unpack
from xr_nscov.readers.columns import called, choices, lookup
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import coordinate_columns
from xr_nscov.readers.table import Table
from xr_nscov.readers.text import text_table
from xr_nscov.readers.time_columns import named_time
from xr_nscov.readers.typed_tables import layer_tables, parquet_table
from xr_nscov.readers.workbooks import sheet_tables
from xr_nscov.stations import names

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_LAYERS = (b"SQLite format 3", b"\x00\x00\x27\x0a", b"fgb\x03")
_DOCUMENTS = (".html", ".htm", ".pdf", ".md", ".xml", ".doc", ".docx", ".rtf", ".png", ".jpg", ".qml")
# Nobody expects readings in these, so they are skipped without a word.
_PAPERWORK = re.compile(r"metadat|read_?me|licen[cs]e", re.IGNORECASE)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@dataclass
class Sources:
    """Tables of readings, NetCDF files by name, tables of sites that came with them, and the rest's names."""

    tables: list[Table] = field(default_factory=list)
    netcdf: dict[str, Path] = field(default_factory=dict)
    sites: list[Table] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def open_readings(paths: Sequence[Path], request: Request, cleanup: ExitStack) -> Sources:
    """Open the files. Beside tables with times, one without is taken to list the sites, or else to be notes."""
    sources, bundled = Sources(), set()
    for path in paths:
        files = unpack(path, cleanup)
        for file in files:
            if file.start().startswith(_NETCDF):
                sources.netcdf[file.name] = file.on_disk(cleanup)
            elif len(files) > 1 and _is_document(file, request):
                sources.skipped.append(file.name)
            else:
                tables = _chosen(_tables(file, request, cleanup), file.name, request)
                sources.tables += tables
                bundled |= {table.name for table in tables if len(files) > 1}
    if not sources.tables and not sources.netcdf:
        raise ValueError(f"Found no table in {listed(paths)}, only {listed(sources.skipped)}. Check the download.")
    if filled := [table for table in sources.tables if any(table.head.values())]:
        sources.skipped += [table.name for table in sources.tables if not any(table.head.values())]
        sources.tables = filled
    if len(sources.tables) + len(sources.netcdf) > 1:
        _set_aside_untimed(sources, bundled, request)
    sources.sites += [table.sites for table in sources.tables if table.sites]
    if skipped := [Path(name).name for name in sources.skipped if not _PAPERWORK.match(Path(name).name)]:
        warn(f"Skipped {counted(len(skipped), 'file')} with no dated readings: {listed(skipped, 3)}.")
    return sources


def _set_aside_untimed(sources: Sources, bundled: set[str], request: Request) -> None:
    timed = [table for table in sources.tables if _is_timed(table, request)]
    if not timed and not sources.netcdf:
        return
    names_of_timed = {table.name for table in timed}
    untimed, sources.tables = [table for table in sources.tables if table.name not in names_of_timed], timed
    needs_sites = not any(_lists_sites(table, request) for table in timed) and not sources.netcdf
    for table in untimed:
        if _lists_sites(table, request) and needs_sites:
            sources.sites.append(table)
        elif table.name in bundled or _lists_sites(table, request):
            sources.skipped.append(table.name)
        else:
            raise ValueError(f"{table.name!r} has no times, unlike the other files. Leave it out, or pass time=.")


def open_sites(paths: Sequence[Path], request: Request, cleanup: ExitStack) -> list[Table]:
    """Open the files of sites, keeping of several tables those with coordinates."""
    files = [file for path in paths for file in unpack(path, cleanup)]
    files = [file for file in files if len(files) == 1 or not _is_document(file, request)]
    tables = [table.sites or table for file in files for table in _tables(file, request, cleanup).values()]
    if not tables:
        raise ValueError(f"Found no table in {listed(paths)}. Pass other sites=.")
    return [table for table in tables if _lists_sites(table, request)] or tables[:1]


def _tables(file: File, request: Request, cleanup: ExitStack) -> dict[str, Table]:
    """Open a file as what its first bytes say that it is, and give its tables by their sheets or layers."""
    start = file.start()
    if start.startswith(b"PAR1"):
        return {"": parquet_table(file.on_disk(cleanup), file.name)}
    if start.startswith(b"PK") and file.suffix != ".ods" and start[2:4] == b"\x03\x04":
        return sheet_tables(file.on_disk(cleanup), file.name, request)
    if start.startswith(_LAYERS) or start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return layer_tables(file.for_gdal(cleanup), file.name, request)
    if start.startswith((_OLD_WORKBOOK, *_NETCDF)) or file.suffix == ".ods":
        raise ValueError(f"{file.name!r} is not in a format that is read as a table. Save it as xlsx or CSV.")
    if start[257:262] == b"ustar":
        raise ValueError(f"{file.name!r} is a tar archive. Unpack it, and name the files in it.")
    return {"": text_table(file, request)}


def _chosen(tables: dict[str, Table], name: str, request: Request) -> list[Table]:
    """Keep one sheet or layer of readings, and any that list its sites."""
    if not tables:
        raise ValueError(f"{name!r} is empty. Download or export it again.")
    if "" in tables or (request.sheet is None and len(tables) == 1):
        return list(tables.values())
    timed = [title for title, table in tables.items() if _is_timed(table, request)]
    if request.sheet is None:
        titles = timed or [title for title, table in tables.items() if coordinate_columns(table, request)[0]]
    else:
        titles = [title for title in tables if title.casefold() == request.sheet.casefold()]
    if len(titles) != 1:
        cause = (
            "several sheets or layers" if request.sheet is None else f"nothing in a sheet or layer {request.sheet!r}"
        )
        example = next(iter(titles or tables))
        raise ValueError(f"{name!r} has {cause}. Choose from {choices(titles or tables)}, as in sheet={example!r}.")
    sites = [table for title, table in tables.items() if title not in timed and _lists_sites(table, request)]
    return [tables[titles[0]], *(sites if titles[0] in timed else [])]


def _is_document(file: File, request: Request) -> bool:
    if file.suffix not in (".txt", ""):
        return file.suffix in _DOCUMENTS
    try:
        return not any(text_table(file, request).head.values())
    except ValueError:
        # Damage to the archive itself must not pass for prose.
        file.check()
        return True


def _is_timed(table: Table, request: Request) -> bool:
    if request.time:
        return all(lookup(table, name) for name in request.time)
    if called(table.head, names.TIME) or sum(map(is_date, table.head)) > 1:
        return True
    first = next(iter(table.head.values()), [])
    return named_time(table, list(table.head)) is not None or bool(first and is_date(first[0]))


def _lists_sites(table: Table, request: Request) -> bool:
    return coordinate_columns(table, request)[0] is not None
