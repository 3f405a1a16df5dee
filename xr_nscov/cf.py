"""What the CF conventions say of a variable: valid values (2.5), flags (3.5), units (4) and time bounds (7.1)."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.messages import counted, listed, warn

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
_METRES |= {"cm": 0.01, "dm": 0.1, "dam": 10.0, "hm": 100.0, "yd": 0.9144, "mi": 1609.344, "mile": 1609.344}
# UDUNITS lets a number scale a unit, as in '100 km'.
_SCALED_UNIT = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[\s*]*(.*?)s?", re.DOTALL)

# Words in flags' meanings, and flags that are words, in several languages.
_BAD = re.compile(
    r"\b(bad|fail\w*|invalid\w*|erro\w*|reject\w*|fault\w*|wrong|missing|malfunction\w*|nonfunctional|unusable"
    r"|out(side)? (of )?(\w+ )?range|(not|non?) valid[eoa]?|do not use|ungultig|fehler\w*|mauvais\w*|ongeldig)\b"
)
_NOT_BAD = re.compile(r"\b(no|not|without) (bad|fail|erro|fault|missing)")
_GOOD = re.compile(
    r"\b(good|ok|pass\w*|valid\w*|true|yes|verified|unverified|approved|ratified|provisional|preliminary|raw|gultig"
    r"|not (evaluated|checked)|no qc\w*|unknown|unchecked|nominal|normal)\b"
)


def valid_values(records: NDArray[Any], variable: xr.DataArray) -> Floats:
    """Blank fill values and values outside the valid range, and unpack data that were opened without decoding."""
    attributes, numbers = variable.attrs, records.astype(np.float64)
    for name in ("_FillValue", "missing_value"):
        if (declared := np.ravel(attributes.get(name, []))).dtype.kind in "iuf":
            numbers[np.isin(records, declared.astype(records.dtype if records.dtype.kind == "f" else float))] = np.nan
    numbers = numbers * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    _blank(numbers, unwritten(numbers, variable), f"of {variable.name!r} equal to NetCDF's default fill")
    outside = outside_range(numbers, variable)
    # Arithmetic keeps attributes, so a range in kelvin can be left on data in degrees Celsius.
    if outside.sum() > np.isfinite(numbers).sum() / 2:
        warn(f"Most values of {variable.name!r} are outside its valid range, so the range was ignored.")
    else:
        _blank(numbers, outside, f"of {variable.name!r} outside its valid range")
    return numbers


def _blank(numbers: Floats, marked: Booleans, reason: str) -> None:
    if marked.any():
        warn(f"Took as missing {counted(int(marked.sum()), 'value')} {reason}.")
        numbers[marked] = np.nan


def _packing(variable: xr.DataArray) -> tuple[np.dtype[Any], float, float]:
    """Give the type in which a variable is stored, and its scale and offset."""
    stated = variable.encoding | variable.attrs
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return stored, float(stated.get("scale_factor", 1)), float(stated.get("add_offset", 0))


def unwritten(numbers: Floats, variable: xr.DataArray) -> Booleans:
    """Mark what NetCDF leaves in unwritten cells, in a variable from a file that declares no fill value."""
    stored, scale, offset = _packing(variable)
    declared = (variable.encoding | variable.attrs).get("_FillValue") is not None
    # Bytes have too few values to spare one, so netCDF4 assumes no fill for them either.
    if "source" not in variable.encoding or declared or stored.itemsize == 1:
        return np.zeros(numbers.shape, bool)
    from netCDF4 import default_fillvals

    fill = float(default_fillvals.get(stored.str[1:], np.nan)) * scale + offset
    return np.abs(numbers - fill) <= (abs(scale) / 2 if stored.kind in "iu" else 1e-6 * abs(fill))


def outside_range(numbers: Floats, variable: xr.DataArray) -> Booleans:
    """Mark the unpacked numbers that lie outside a variable's ``valid_range``, ``valid_min`` or ``valid_max``."""
    attributes, (stored, scale, offset) = variable.attrs, _packing(variable)
    stated = np.ravel(attributes.get("valid_range", []))
    ends = stated if len(stated) == 2 else (attributes.get("valid_min"), attributes.get("valid_max"))
    outside = np.zeros(numbers.shape, bool)
    for side, end in zip((-1, 1), map(np.asarray, ends), strict=True):
        if end.dtype.kind not in "iuf" or end.size != 1:
            continue
        if end.dtype.kind == "i" and str((variable.encoding | attributes).get("_Unsigned")).lower() == "true":
            end = end.astype(f"u{stored.itemsize}")
        # The range is of the stored numbers. One in floats, beside packed integers, can only be of unpacked ones.
        is_unpacked = stored.kind in "iu" and end.dtype.kind == "f"
        rounding = 0.5 if stored.kind in "iu" and not is_unpacked else 1e-6 * abs(end.item())
        outside |= side * ((numbers if is_unpacked else (numbers - offset) / scale) - end.item()) > rounding
    return outside


def says_bad(meaning: str) -> bool:
    """Tell a flag that condemns its reading.

    >>> says_bad("probably_bad_data"), says_bad("no_error"), says_bad("suspect")
    (True, False, False)
    """
    return bool(_BAD.search(_as_words(meaning))) and not _NOT_BAD.search(_as_words(meaning))


def says_good(meaning: str) -> bool:
    """Tell a flag that has nothing against its reading."""
    return bool(_GOOD.search(_as_words(meaning)) or _NOT_BAD.search(_as_words(meaning))) and not says_bad(meaning)


def _as_words(meaning: str) -> str:
    return re.sub(r"[_-]", " ", unicodedata.normalize("NFKD", meaning).encode("ascii", "ignore").decode().lower())


def flagged(flags: NDArray[Any], variable: xr.DataArray, present: Booleans, remedy: str) -> Booleans:
    """Mark the readings that an ancillary variable of flags condemns, and warn of those and of doubtful ones."""
    bad, condemning, doubts = np.zeros(present.shape, bool), [], {}
    for meaning, marked in _meanings(flags, variable).items():
        if (count := int((marked & present).sum())) and says_bad(meaning):
            bad |= marked & present
            condemning.append(meaning)
        elif count and not says_good(meaning) and (count <= present.sum() / 2 or "suspect" in meaning):
            doubts[meaning] = count
    if condemning:
        readings = counted(int(bad.sum()), "reading")
        warn(f"Took as missing {readings} that {variable.name!r} flags as {listed(condemning)}. {remedy}")
    if doubts:
        told = ", ".join(f"{count:,} as {meaning!r}" for meaning, count in doubts.items())
        warn(f"Of the readings, {variable.name!r} flags {told}. They were kept; set them to NaN if they are bad.")
    return bad


def _meanings(flags: NDArray[Any], variable: xr.DataArray) -> dict[str, Booleans]:
    """Mark the records that have each meaning, by ``flag_values``, ``flag_masks`` or both."""
    meanings = str(variable.attrs["flag_meanings"]).split()
    listings = [_items(variable.attrs.get(name, [])) for name in ("flag_values", "flag_masks")]
    if flags.dtype.kind not in "biuf":
        return {meaning: flags.astype(str) == value for meaning, value in zip(meanings, listings[0], strict=False)}
    known, codes = ~np.isnan(flags), np.nan_to_num(flags).astype(np.int64)
    values, masks = ([int(each) for each in listing if re.fullmatch(r"-?\d+", each)] for listing in listings)
    if not values:
        return {meaning: (codes & mask) != 0 for meaning, mask in zip(meanings, masks, strict=False)}
    triples = zip(meanings, masks or [-1] * len(values), values, strict=False)
    return {meaning: known & ((codes & mask) == value) for meaning, mask, value in triples}


def _items(attribute: Any) -> list[str]:
    """Give an attribute's items as text. Some files write them as one string, as in '0b, 1b'."""
    items = re.split(r"[,\s]+", attribute.strip()) if isinstance(attribute, str) else map(str, np.ravel(attribute))
    return [re.sub(r"(?<=\d)(\.0|[bBsS])$", "", item) for item in items]


def in_crs_units(units: object, crs: pyproj.CRS) -> float:
    """Give the factor that takes coordinates in these units to those of a projected CRS, or 1 if there is none.

    >>> in_crs_units("km", pyproj.CRS(5070)), in_crs_units("unknown", pyproj.CRS(5070))
    (1000.0, 1.0)
    """
    found = _SCALED_UNIT.fullmatch(str(units).strip().lower())
    if found is None or found[2] not in _METRES or not crs.is_projected:
        return 1.0
    factor = float(found[1] or 1) * _METRES[found[2]] / crs.axis_info[0].unit_conversion_factor
    # Files do not tell the survey foot from the international one.
    return 1.0 if abs(factor - 1) < 1e-5 else factor


def projected(coordinate: xr.DataArray, crs: pyproj.CRS, data: xr.Dataset, false_origin: str) -> xr.DataArray:
    """Convert a coordinate to its CRS's unit. ``false_origin`` names the grid mapping's attribute for this axis."""
    if (factor := in_crs_units(coordinate.attrs.get("units"), crs)) == 1:
        return coordinate
    # A grid mapping's own false easting is in the coordinate's unit (appendix F), but is read as metres.
    mappings = [each.attrs for each in data.variables.values() if "grid_mapping_name" in each.attrs]
    bare = [each for each in mappings if not each.keys() & {"crs_wkt", "spatial_ref"}]
    origin = float(bare[0].get(false_origin, 0)) if bare else 0
    # One that is far beyond the coordinates was written in metres all the same.
    origin = origin if abs(origin) < 100 * float(abs(coordinate).max()) else 0
    scaled = (coordinate.values.astype(np.float64) - origin) * factor + origin
    return xr.DataArray(scaled, dims=coordinate.dims, name=coordinate.name)


def at_interval_starts(data: xr.Dataset) -> xr.Dataset:
    """Label by its lower bound each time that is stamped at its upper one, and drop all bounds."""
    for name, edges in (found := bounds(data)).items():
        if _is_time(data[name]) and data[edges].ndim == data[name].ndim + 1:
            data = _moved_to_starts(data, name, data.variables[edges])
    return data.drop_vars(set(found.values()))


def bounds(data: xr.Dataset) -> dict[Hashable, str]:
    """Name the variable of bounds of each coordinate that has one."""
    stated = {name: (each.encoding | each.attrs).get("bounds") for name, each in data.variables.items()}
    return {name: each for name, each in stated.items() if isinstance(each, str) and each in data.variables}


def _is_time(variable: xr.DataArray) -> bool:
    dated = variable.dtype.kind == "M" or hasattr(next(iter(variable.values.flat), None), "calendar")
    return dated or " since " in str(variable.attrs.get("units"))


def _moved_to_starts(data: xr.Dataset, name: Hashable, edges: xr.Variable) -> xr.Dataset:
    stamps = data.variables[name].to_base_variable()
    pairs = edges.transpose(*stamps.dims, ...).values
    if (pairs.dtype.kind in "iuf") != (stamps.dtype.kind in "iuf"):
        return data
    lower, upper = pairs.min(axis=-1), pairs.max(axis=-1)
    if not (at_end := (stamps.values == upper) & (lower < upper)).any():
        return data
    warn(f"The times in {name!r} mark the ends of their bounds, so each reading was labelled by its interval's start.")
    moved = stamps.copy(data=np.where(at_end, lower, stamps.values))
    return data.assign_coords({name: moved}) if name in data.coords else data.assign({name: moved})
