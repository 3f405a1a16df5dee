"""From a CF ``timeSeries`` file to records."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.cf import at_interval_starts, bounds
from xr_nscov.geo.grid import with_crs
from xr_nscov.netcdf_paths import readable_netcdf
from xr_nscov.readers import aliases
from xr_nscov.readers.archives import refusing_damage
from xr_nscov.readers.numbers import missing_numbers
from xr_nscov.readers.records import COVARIATE, Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import no_crs
from xr_nscov.readers.table import check_rows, repeated
from xr_nscov.stations import names
from xr_nscov.stations.classes import decoded, encoded, holds_words
from xr_nscov.stations.from_xarray import GridError, MissingCRSError, dataset_source, flag_variables, latitudes
from xr_nscov.stations.names import DETECTION_LIMIT, Roles, among
from xr_nscov.stations.ragged import as_long
from xr_nscov.stations.records import Source, as_numbers, encode_stations


def netcdf_records(path: Path, name: str, request: Request) -> Records:
    """Read orthogonal, incomplete or ragged arrays, or a single station's series."""
    if len(request.station) > 1 or len(request.time) > 1 or request.where:
        raise ValueError(f"For the NetCDF file {name!r}, station= and time= each take one variable, and where= none.")
    with _opened(path, name) as stored, refusing_damage(name, RuntimeError):
        data, roles = _decoded(stored, name, request)
        try:
            source = dataset_source(data, roles, "Pass flagged='keep' to use them.")
        except MissingCRSError:
            raise no_crs(f"The coordinates in {name!r}") from None
        except GridError:
            raise _gridded(name) from None
        if source.value in request.covariates:
            raise ValueError(f"{source.value!r} cannot be its own covariate. Remove it from covariates=.")
        rows = _rows(data, source, roles, request)
    _note(data, source, request)
    axes = str(source.found["x"]), str(source.found["y"])
    return Records(name, rows, str(source.value), source.crs, axes, long_name=source.attrs.get("long_name"))


@contextmanager
def _opened(path: Path, name: str) -> Iterator[xr.Dataset]:
    """Open a file without decoding it, once its sizes are known to fit: xarray loads the coordinates at once."""
    from netCDF4 import Dataset

    damage = ValueError, IndexError, TypeError, KeyError, RuntimeError, AttributeError
    with readable_netcdf(path) as readable:
        with refusing_damage(name, *damage), Dataset(readable) as file:
            sizes = [math.prod(each.shape[: -1 if each.dtype == "S1" else None]) for each in file.variables.values()]
        check_rows(max(sizes, default=0), name)
        with refusing_damage(name, *damage):
            _check_whole(path)
            stored = xr.open_dataset(readable, engine="netcdf4", decode_cf=False)
        with stored:
            yield stored


def _note(data: xr.Dataset, source: Source, request: Request) -> None:
    account, station = request.account, source.found["station"]
    account.note("layout", "CF time series")
    account.note(
        "station", "numbered" if station is None else "the file's ids" if station == "_station" else repr(station)
    )
    account.note("value", repr(source.value))
    if source.found["time"] is not None:
        account.note("time", repr(source.found["time"]))
        account.note("zone", "UTC, by the units of the times")
    if flags := flag_variables(data, source.value):
        account.note("flags", " and ".join(map(repr, flags)))


def _check_whole(path: Path) -> None:
    """Let SciPy map a classic file, since the NetCDF library reads zeros where one is cut short."""
    from scipy.io import netcdf_file

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        if stream.read(4) in (b"CDF\x01", b"CDF\x02"):
            stream.seek(0)
            netcdf_file(stream, mmap=True).close()


def _decoded(stored: xr.Dataset, name: str, request: Request) -> tuple[xr.Dataset, Roles]:
    for variable in stored.variables.values():
        _declare_padding(variable)
    # Times wait until the padding is gone, as cftime has no missing date.
    with warnings.catch_warnings(action="ignore"):
        data = xr.decode_cf(stored, decode_times=False, decode_timedelta=False, decode_coords="all")
    data = at_interval_starts(data) if request.stamps is None else data.drop_vars(set(bounds(data).values()))
    covariates = tuple(each for each in request.covariates if each in data.variables)
    limits = (DETECTION_LIMIT,) if DETECTION_LIMIT in data.variables else ()
    time, station = (next(iter(given), None) for given in (request.time, request.station))
    roles = Roles(request.value, time, station, request.x, request.y, covariates + limits)
    _check_not_gridded(data, name)
    data, roles = as_long(_with_station_dimension(data, name), roles)
    if request.flagged == "keep":
        data = data.drop_vars({flags for each in data for flags in flag_variables(data, each)} - {request.value})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            data = xr.decode_cf(data, mask_and_scale=False, concat_characters=False, decode_timedelta=False)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"Cannot read the times in {name!r}. Give them units such as 'days since 2000-01-01'."
        ) from error
    return data if request.crs is None else with_crs(data, request.crs), roles


def _check_not_gridded(data: xr.Dataset, name: str) -> None:
    axes = among(data.dims, names.LONGITUDE | names.EASTING) + among(data.dims, names.LATITUDE | names.NORTHING)
    if len(axes) > 1 and not among(data.dims, names.STATION):
        raise _gridded(name)


def _gridded(name: str) -> ValueError:
    return ValueError(
        f"{name!r} is a grid, not a list of stations. Give a file of stations; "
        "grids are fitted in Python, as areal data."
    )


def _declare_padding(variable: xr.Variable) -> None:
    """Where no fill value is declared, use what NetCDF leaves in unwritten cells."""
    from netCDF4 import default_fillvals

    kind = variable.dtype.str[1:]
    # Lists of integers are ids and counts, which must not become floats.
    if "_FillValue" not in variable.attrs and (kind[0] == "f" or (kind in ("i2", "i4", "i8") and variable.ndim > 1)):
        variable.attrs["_FillValue"] = variable.dtype.type(default_fillvals[kind])


def _with_station_dimension(data: xr.Dataset, name: str) -> xr.Dataset:
    """Give a file of one station the shape of a file of many."""
    if not (found := latitudes(data)) or data[found[0]].ndim:
        return data
    scalars = [each for each in data.variables if not data[each].ndim and "grid_mapping_name" not in data[each].attrs]
    ids = [each for each in scalars if data[each].attrs.get("cf_role") == "timeseries_id"] or among(
        scalars, names.STATION
    )
    listings = {each: data[each].variable.set_dims("_station") for each in scalars}
    listings["_station"] = listings.pop(ids[0]) if ids else xr.Variable("_station", [Path(name).stem])
    return data.drop_vars(scalars).expand_dims("_station").assign_coords(listings)


def _rows(data: xr.Dataset, source: Source, roles: Roles, request: Request) -> pd.DataFrame:
    layout = source.layout
    shape = np.broadcast_shapes(layout.rows.shape, layout.columns.shape)

    def flat(records: np.ndarray) -> np.ndarray:
        return np.broadcast_to(records, shape).ravel()

    def numbers(records: np.ndarray, what: str) -> np.ndarray:
        marked = np.isin(
            records, np.array(missing_numbers(request), records.dtype if records.dtype.kind == "f" else float)
        )
        return flat(np.where(marked, np.nan, as_numbers(records, what, layout)))

    columns = {
        "station": pd.Categorical([str(each).strip().removesuffix(".0") for each in layout.stations]).take(
            flat(layout.columns)
        ),
        "x": numbers(source.x, "The x coordinate"),
        "y": numbers(source.y, "The y coordinate"),
        "value": numbers(source.read(source.value), repr(source.value)),
        "units": repeated(str(source.attrs.get("units", "")), int(np.prod(shape))),
    }
    for extra in roles.extras:
        if extra != DETECTION_LIMIT and holds_words(records := source.read(extra)):
            numbered, words = encoded(records)
            columns[COVARIATE + extra] = pd.Categorical(decoded(flat(numbered), words))
        else:
            columns[extra if extra == DETECTION_LIMIT else COVARIATE + extra] = numbers(source.read(extra), repr(extra))
    if layout.times is not None:
        columns["time"] = pd.Categorical.from_codes(flat(layout.rows), pd.Index(layout.times.to_numpy()))
    listings = [
        each for each in data.variables if data[each].ndim == 1 and data[each].dims[0] in data[source.value].dims
    ]
    for each in among(listings, aliases.ELEVATION)[:1]:
        if data[each].dtype.kind in "iuf":
            columns["elevation"] = flat(source.read(each).astype(float))
    for each in among(listings, set().union(*aliases.STATION_NAME))[:1]:
        codes, labels = encode_stations(pd.Index(source.read(each).ravel()).fillna(""))
        columns["station_name"] = pd.Categorical(labels.astype(str)).take(flat(codes[None]))
    return pd.DataFrame(columns, copy=False)
