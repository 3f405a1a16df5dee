"""Equal-area projections fitted to a set of longitudes and latitudes."""

from collections.abc import Iterator
from typing import SupportsFloat

import numpy as np
import pyproj

from xr_nscov.arrays import Floats
from xr_nscov.geo.coordinates import wrapped

# Stations over this many degrees of longitude leave no gap in which to cut a cone or a cylinder open.
ENCIRCLING_SPAN = 240.0

# Closer to the equator than this, in degrees, the Albers cone degenerates into a cylinder.
LOWEST_CONE_LATITUDE = 1.0


def equal_area_candidates(longitude: Floats, latitude: Floats) -> Iterator[pyproj.CRS]:
    """Yield the projections that could suit these places, the preferred one first."""
    west, span = _longitude_range(longitude)
    south, north = latitude.min(), latitude.max()
    digits = int(np.clip(np.ceil(-np.log10(max(float(north - south) / 6, 1e-9))), 1, 4))

    def rounded(degrees: SupportsFloat) -> float:
        return round(float(degrees), digits) + 0.0  # Adding zero turns -0.0 into 0.0.

    meridian, middle = rounded(wrapped(west + span / 2, 0)), rounded((south + north) / 2)
    if span >= ENCIRCLING_SPAN:
        yield _azimuthal(90.0 if middle >= 0 else -90.0, 0.0)
        yield _named(f"Equal Earth, meridian {meridian} deg", proj="eqearth", lon_0=meridian)
        return
    lower, upper = rounded(south + (north - south) / 6), rounded(north - (north - south) / 6)
    if lower < upper and abs(middle) >= LOWEST_CONE_LATITUDE:
        name = f"Albers equal-area, parallels {lower} deg and {upper} deg, meridian {meridian} deg"
        yield _named(name, proj="aea", lat_1=lower, lat_2=upper, lat_0=middle, lon_0=meridian)
    yield _azimuthal(middle, meridian)
    parallel = rounded(_balanced_parallel(latitude))
    if parallel < 90:
        name = f"Cylindrical equal-area, parallel {parallel} deg, meridian {meridian} deg"
        yield _named(name, proj="cea", lat_ts=parallel, lon_0=meridian)


def _longitude_range(longitude: Floats) -> tuple[Floats, Floats]:
    """Find the west end and the length of the shortest arc that holds every longitude."""
    ordered = np.sort(longitude % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    widest = gaps.round(9).argmax()
    return ordered[widest], 360 - gaps[widest]


def _balanced_parallel(latitude: Floats) -> float:
    """Find the parallel of true scale at which a cylinder stretches as much as it shrinks."""
    cosine = np.cos(np.radians(latitude))
    return np.degrees(np.arccos(np.sqrt(cosine.min() * cosine.max())))


def _azimuthal(latitude: float, meridian: float) -> pyproj.CRS:
    name = f"Lambert azimuthal equal-area, latitude {latitude} deg, meridian {meridian} deg"
    return _named(name, proj="laea", lat_0=latitude, lon_0=meridian)


def _named(name: str, **parameters: str | float) -> pyproj.CRS:
    """Build a CRS on WGS 84. GeoTIFF allows only ASCII in its name."""
    description = pyproj.CRS(datum="WGS84", units="m", **parameters).to_json_dict()
    description["base_crs"] = pyproj.CRS("EPSG:4326").to_json_dict()
    description["name"] = description["conversion"]["name"] = name
    return pyproj.CRS(pyproj.CRS.from_json_dict(description).to_wkt())
