"""The files that ``--secondary`` names: further station files, or rasters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xr_nscov.cli.layers import is_raster_file, read_raster
from xr_nscov.cli.messages import SECONDARY_FLAGS, in_one_line
from xr_nscov.readers import read_stations
from xr_nscov.readers.assembly import AbsentColumnsError
from xr_nscov.stations import Network
from xr_nscov.stations.secondary import about_source, with_secondary


def named_files(given: Sequence[str]) -> dict[str, str]:
    """Split each ``[NAME=]FILE``. Without a name, a source is called after its file.

    >>> named_files(["data/sensors.csv.gz", "aod=modis.nc"])
    {'sensors': 'data/sensors.csv.gz', 'aod': 'modis.nc'}
    """
    files: dict[str, str] = {}
    for text in given:
        name, _, file = text.partition("=")
        if not file or Path(text).expanduser().exists():
            name, file = Path(text).name.partition(".")[0], text
        if name in files:
            raise click.UsageError(
                f"Two secondary sources are called {name!r}. Name them, as in --secondary NAME=FILE."
            )
        files[name] = file
    return files


def with_secondary_files(first: Network, files: Mapping[str, str], reading: Mapping[str, Any]) -> Network:
    """Read the files, and attach them to the first network."""
    sources = read_secondary_files(files, [name for name, each in first.covariates.items() if each.ndim == 1], reading)
    with in_one_line(SECONDARY_FLAGS):
        return with_secondary(first, sources, {}) if sources else first


def read_secondary_files(
    files: Mapping[str, str], covariates: list[str], reading: Mapping[str, Any]
) -> dict[str, xr.DataArray]:
    """Read the files with the ``--secondary-...`` flags, and with those of the covariates that they have."""
    if reading and not files:
        flag = SECONDARY_FLAGS[next(iter(reading))]
        raise click.UsageError(f"{flag} describes the files of --secondary, and none was given.")
    sources = {}
    with in_one_line(SECONDARY_FLAGS):
        for name, file in files.items():
            with about_source(name):
                sources[name] = _read(name, file, covariates, reading)
    return sources


def _read(name: str, file: str, covariates: list[str], reading: Mapping[str, Any]) -> xr.DataArray:
    if is_raster_file(path := Path(file).expanduser()):
        return read_raster(path, reading.get("value", name))
    try:
        return read_stations(file, covariates=covariates, **reading)
    except AbsentColumnsError as error:
        # Their rasters may serve instead.
        return error.readings
