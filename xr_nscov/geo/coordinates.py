"""Moving coordinates between reference systems, and refusing impossible ones."""

from functools import lru_cache

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats

WGS84 = pyproj.CRS("EPSG:4326")


def transform(x: ArrayLike, y: ArrayLike, source: pyproj.CRS, target: pyproj.CRS) -> tuple[Floats, Floats]:
    """Convert coordinates, x or longitude first, giving NaN where that fails."""
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    transformer = _transformer(_definition(source), _definition(target))
    if transformer is not None:
        # pyproj mistakes an array of one element for a scalar, which NumPy deprecates.
        moved = transformer.transform(*((x.item(), y.item()) if x.size == 1 else (x.ravel(), y.ravel())))
        x, y = np.reshape(moved[0], x.shape), np.reshape(moved[1], y.shape)
    finite = np.isfinite(x) & np.isfinite(y)
    return np.where(finite, x, np.nan), np.where(finite, y, np.nan)


def _definition(crs: pyproj.CRS) -> str:
    return pyproj.CRS.from_user_input(crs).srs


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer | None:
    """Build a transformer that threads may share, or none between equivalent systems."""
    if pyproj.CRS(source).equals(target, ignore_axis_order=True):
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"Coordinates in {pyproj.CRS(source).name!r} cannot be converted to {pyproj.CRS(target).name!r}. "
            "Give the data a geographic or projected CRS of the Earth, such as 'EPSG:4326'."
        ) from error


def in_degrees(crs: pyproj.CRS) -> bool:
    """Tell whether a CRS has longitude and latitude in degrees."""
    return crs.is_geographic and bool(np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180))


def wrapped(longitude: Floats, centre: Floats | float) -> Floats:
    """Add whole turns to bring longitudes within 180° of a centre.

    >>> wrapped(np.array([-170.0, 170.0]), 180)
    array([190., 170.])
    """
    return longitude - 360 * np.round((longitude - centre) / 360)


def check_coordinates(x: Floats, y: Floats, crs: pyproj.CRS, subject: str) -> None:
    """Refuse coordinates that cannot be what their CRS says they are."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError(f"Some coordinates of the {subject} are NaN or infinite. Mend or drop those rows.")
    if not in_degrees(crs):
        return
    huge = np.maximum(np.abs(x), np.abs(y)) > 540
    beyond_pole = np.abs(y) > 90 + 1e-6  # Global data sets often overshoot by a rounding error.
    if huge.any():
        raise ValueError(
            f"The CRS of the {subject} is in degrees, but ({x[huge][0]:.7g}, {y[huge][0]:.7g}) looks like "
            "metres or feet. Declare the projected CRS instead; on a GeoDataFrame, "
            ".set_crs('EPSG:...', allow_override=True)."
        )
    if beyond_pole.any():
        raise ValueError(
            f"A latitude of the {subject} is outside [-90, 90] (first: {y[beyond_pole][0]:g}). "
            "If longitude and latitude are swapped, give longitude as x and latitude as y."
        )
