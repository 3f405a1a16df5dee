"""Station coordinates, and the mistakes in them that can be told."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import ArrayLike

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.messages import warn
from xr_nscov.stations.readings import as_numbers
from xr_nscov.stations.records import Source, named


@dataclass(frozen=True)
class Remedies:
    """How the caller mends coordinates, which depends on where they came from."""

    unswap: str = "pass x='lat', y='lon', or rebuild the points with the longitude first"
    set_crs: str = "data.rio.write_crs('EPSG:32616'), or frame.set_crs('EPSG:32616', allow_override=True)"
    settle: str = "Give each station one location, or a new id after each move."


IN_MEMORY = Remedies()
_NEAR_ANTIMERIDIAN = 160


def point_coordinates(geometries: ArrayLike) -> tuple[Floats, Floats]:
    """Give the x and y of points; NaN for missing and empty ones."""
    points = np.array(geometries, dtype=object)
    points[shapely.is_empty(points)] = None
    others = ~np.isin(shapely.get_type_id(points), [shapely.GeometryType.MISSING, shapely.GeometryType.POINT])
    if others.any():
        raise ValueError(
            f"Stations must be points, but the geometry holds a {points[others][0].geom_type}. "
            "Replace each shape with a point, such as its centroid."
        )
    return shapely.get_x(points), shapely.get_y(points)


def could_be_degrees(x: Floats, y: Floats) -> bool:
    """Tell whether most coordinates are small enough to be degrees, in either order."""
    return bool(np.mean((np.abs(x) > 360) | (np.abs(y) > 360)) < 0.5)


def clean_places(source: Source, remedies: Remedies = IN_MEMORY) -> tuple[Floats, Floats]:
    """Give each station's checked x and y."""
    layout, stations = source.layout, source.layout.stations
    x, x_varies = layout.by_station(as_numbers(source.x, "The x coordinate", layout))
    y, y_varies = layout.by_station(as_numbers(source.y, "The y coordinate", layout))
    if (moved := x_varies | y_varies).any():
        raise ValueError(f"The location changes between records at {named(stations[moved])}. {remedies.settle}")
    if (missing := np.isnan(x) | np.isnan(y)).any():
        raise ValueError(
            f"Coordinates are missing at {named(stations[missing])}. Fill them in, or drop those stations."
        )
    _check_origin(x, y, stations)
    if source.crs.is_geographic:
        _check_degrees(x, y, stations, remedies)
    elif source.crs.is_projected:
        _check_projected(x, y, stations, source.crs, remedies)
    return x, y


def _check_origin(x: Floats, y: Floats, stations: pd.Index) -> None:
    zero = (x == 0) & (y == 0)
    if not zero.any() or np.count_nonzero(~zero) < 3:
        return
    margin = np.hypot(np.ptp(x[~zero]), np.ptp(y[~zero])) / 2
    if not (_within(x[zero], x[~zero], margin) & _within(y[zero], y[~zero], margin)).any():
        raise ValueError(
            f"The coordinates of {named(stations[zero])} are (0, 0), far from all others, which usually "
            "stands for an unknown location. Correct them, or drop those stations."
        )


def _check_degrees(x: Floats, y: Floats, stations: pd.Index, remedies: Remedies) -> None:
    if not could_be_degrees(x, y):
        raise ValueError(
            f"The coordinates are taken as degrees but reach {np.abs([x, y]).max():,.0f}, so they look like "
            f"metres or feet. Set the CRS they are in, as in {remedies.set_crs}."
        )
    for name, degrees, limit in (("longitude", x, 360), ("latitude", y, 90)):
        if (outside := np.abs(degrees) > limit).any():
            unswap = f"If longitude and latitude are swapped, exchange them: {remedies.unswap}."
            swappable = (np.abs(x[outside]) <= 90).all() and (np.abs(y[outside]) <= 360).all()
            raise ValueError(
                f"The {name} is outside [-{limit}, {limit}] at {named(stations[outside])}; the first is "
                f"{degrees[outside][0]:g}. {unswap if swappable else 'Correct it, or drop those stations.'}"
            )
    _warn_of_slips(x, y, stations)


def _warn_of_slips(x: Floats, y: Floats, stations: pd.Index) -> None:
    """Name far-off stations that a common slip of the hand would explain."""
    distance = np.hypot(x - np.median(x), y - np.median(y))
    far = distance > 5 * np.quantile(distance, 0.75)

    def fit_as(east: Floats, north: Floats) -> Booleans:
        return far & _within(east, x[~far]) & _within(north, y[~far])

    if (swapped := fit_as(y, x)).any():
        warn(
            f"Longitude and latitude look swapped at {named(stations[swapped])}: far from the other "
            "stations as given, and among them if exchanged. Check those coordinates."
        )
    # Across 180°, both signs of longitude are neighbours.
    if (unsigned := (fit_as(-x, y) & (np.abs(x) < _NEAR_ANTIMERIDIAN)) | fit_as(x, -y)).any():
        warn(
            f"A coordinate may have the wrong sign at {named(stations[unsigned])}: far from the other "
            "stations as given, and among them with the other sign. Check those coordinates."
        )


def _check_projected(x: Floats, y: Floats, stations: pd.Index, crs: pyproj.CRS, remedies: Remedies) -> None:
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    longitudes, _ = to_degrees.transform(x.tolist(), y.tolist())
    if (nowhere := ~np.isfinite(longitudes)).any():
        raise ValueError(
            f"The coordinates of {named(stations[nowhere])} are not on the Earth in {crs.name!r}. "
            f"Correct them, or set the CRS they are in, as in {remedies.set_crs}."
        )
    if np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
        warn(
            f"The coordinates look like degrees, but their CRS, {crs.name!r}, is projected. "
            "If they are longitudes and latitudes, set the CRS to 'EPSG:4326'."
        )


def _within(values: Floats, others: Floats, margin: float = 0) -> Booleans:
    return (values >= others.min() - margin) & (values <= others.max() + margin)
