"""Map projections, and the choice of the plane or sphere on which a network's distances are measured in metres.

The default is an equal-area projection fitted to the stations: an Albers conic with its standard parallels a sixth of
the way in from each edge, or else an azimuthal or a cylindrical one (Snyder 1987). Each is judged by Tissot's
indicatrix, the ellipse that it makes of a small circle on the ground. With semi-axes ``a ≥ b`` for a unit circle::

    areal scale = a b        greatest error of a short distance = max(a, 1 / b) − 1

A network that all of them distort too much is put on the sphere, where distances are chords.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self, SupportsFloat, TypeAlias

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import geocentric
from xr_nscov.messages import counted, warn

WGS84 = pyproj.CRS("EPSG:4326")

# Stations over this many degrees of longitude leave no gap in which to cut a cone or a cylinder open.
ENCIRCLING_SPAN = 240.0

# Closer to the equator than this, in degrees, the Albers cone degenerates into a cylinder.
LOWEST_CONE_LATITUDE = 1.0

# A preferred projection is kept while it puts short distances off by no more than this, which no map would show.
SMALL_DISTORTION = 0.05
# More than this calls for the sphere: it is about the precision with which a range can be estimated.
LARGE_DISTORTION = 0.10
# A polar map that doubles some distances reaches 30° past the equator. Wider networks get a map of the world.
WIDEST_POLAR_MAP = 1.0
# Distortion changes slowly, so in a large network it is measured at about this many stations, and the outermost.
MOST_INDICATRICES = 5000
# A place that comes back from longitude and latitude more than this many metres away lies outside a map's outline.
ROUND_TRIP_TOLERANCE = 10_000.0
# The indicatrix is measured over this many metres: far above rounding, and too few for the scale to change.
INDICATRIX_STEP = 10.0

# No longitude passes a turn and a half, even on a map that runs on across 180°. Larger numbers are lengths.
MOST_DEGREES = 540

EQUAL_AREA_METHODS = frozenset(
    {"Albers Equal Area", "Equal Earth", "Lambert Azimuthal Equal Area", "Lambert Cylindrical Equal Area"}
)

_TOO_WIDE_REMEDY = "Use method='adaptive' or method='stationary', which work on the sphere, or fit region by region."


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
    huge = np.maximum(np.abs(x), np.abs(y)) > MOST_DEGREES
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


@dataclass(frozen=True)
class Plane:
    """A projected CRS whose coordinates are given in metres, whatever its own unit."""

    crs: pyproj.CRS

    @property
    def name(self) -> str:
        """A short description.

        >>> Plane(pyproj.CRS("EPSG:5070")).name
        'EPSG:5070 (NAD83 / Conus Albers)'
        """
        if identifier := self.crs.to_json_dict().get("id"):
            return f"{identifier['authority']}:{identifier['code']} ({self.crs.name})"
        if self.crs.name == "unknown":
            return self.crs.srs if self.crs.srs.startswith("+") else self.method
        return re.sub(r"(?<=\d) deg\b", "°", self.crs.name)

    @cached_property
    def metres_per_unit(self) -> float:
        """The length of the unit of the CRS."""
        return self.crs.axis_info[0].unit_conversion_factor

    @property
    def plane(self) -> "Plane":
        """The plane of its maps, which is itself."""
        return self

    @cached_property
    def method(self) -> str:
        """The name of the kind of projection."""
        operation = self.crs.coordinate_operation
        return operation.method_name if operation else self.crs.type_name

    def project(self, x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> Floats:
        """Turn coordinates in `crs` into plane coordinates (n, 2), NaN where that fails."""
        easting, northing = transform(x, y, crs, self.crs)
        return np.column_stack([easting.ravel(), northing.ravel()]) * self.metres_per_unit

    def unproject(self, xy: Floats, crs: pyproj.CRS) -> tuple[Floats, Floats]:
        """Turn plane coordinates (n, 2) into x and y in `crs`."""
        easting, northing = np.transpose(xy) / self.metres_per_unit
        return transform(easting, northing, self.crs, crs)

    def from_map(self, xy: Floats) -> Floats:
        """Give the positions of places on its maps, which are the same."""
        return xy

    def to_map(self, xy: Floats) -> Floats:
        """Give the places on its maps of positions, which are the same."""
        return xy

    def areal_scale(self, xy: Floats) -> Floats:
        """Give the area on the plane over the area on the ellipsoid, at each point."""
        if self.method in EQUAL_AREA_METHODS:
            return np.ones(len(xy))
        jacobian = self._inverse_jacobian(xy)
        return 1 / np.abs(jacobian[:, 0, 0] * jacobian[:, 1, 1] - jacobian[:, 0, 1] * jacobian[:, 1, 0])

    def distortion(self, xy: Floats) -> float:
        """Give the largest relative error of a short distance, in any direction from these points."""
        outermost = np.argmax(xy @ [[1, 1, 0, -1, -1, -1, 0, 1], [0, 1, 1, 1, 0, -1, -1, -1]], axis=0)
        jacobian = self._inverse_jacobian(np.vstack([xy[:: 1 + len(xy) // MOST_INDICATRICES], xy[outermost]]))
        if not np.isfinite(jacobian).all():
            return np.inf
        scales = np.linalg.svd(jacobian, compute_uv=False).clip(1e-12)
        return float(max(scales.max(), 1 / scales.min()) - 1)

    def _inverse_jacobian(self, xy: Floats) -> Floats:
        """Give the metres east and north on the ground for a metre along each axis, as (n, 2, 2).

        Its singular values are the reciprocals of the semi-axes of Tissot's indicatrix.
        PROJ's own scale factors treat Web Mercator as a map of a sphere, and are up to 0.7% off.
        """
        geographic, ellipsoid, step = self.crs.geodetic_crs, self.crs.get_geod(), INDICATRIX_STEP
        assert geographic is not None
        assert ellipsoid is not None
        radians_per_unit = geographic.axis_info[0].unit_conversion_factor
        starts = np.repeat(xy, 2, axis=0)
        ends = starts + np.tile(step * np.eye(2), (len(xy), 1))
        start, end = (np.array(self.unproject(side, geographic)) * radians_per_unit for side in (starts, ends))
        azimuth, _, length = ellipsoid.inv(start[0], start[1], end[0], end[1], radians=True)
        return np.column_stack([length * np.sin(azimuth), length * np.cos(azimuth)]).reshape(-1, 2, 2) / step


# Equal Earth, centred on Greenwich.
WORLD_MAP = Plane(pyproj.CRS("EPSG:8857"))


@dataclass(frozen=True)
class Sphere:
    """A round Earth, on which positions are (n, 3) metres from the centre. Its ``plane`` only lays out maps."""

    plane: Plane
    crs = WGS84
    name = "the sphere"

    def project(self, x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> Floats:
        """Turn coordinates in `crs` into positions, NaN where they are off the globe."""
        x, y = (each.ravel() for each in np.broadcast_arrays(x, y))
        longitude, latitude = transform(x, y, crs, WGS84)
        # PROJ fills the corners of a rounded world map with the far side of the globe. Only a cylinder may run on.
        if crs.is_projected and not re.search("Mercator|Cylindrical", Plane(crs).method):
            gap = np.hypot(*np.subtract(transform(longitude, latitude, WGS84, crs), [x, y]))
            latitude[~(gap * Plane(crs).metres_per_unit < ROUND_TRIP_TOLERANCE)] = np.nan
        return geocentric(np.radians(longitude), np.radians(latitude))

    def unproject(self, positions: Floats, crs: pyproj.CRS) -> tuple[Floats, Floats]:
        """Turn positions into x and y in `crs`."""
        x, y, z = positions.T
        return transform(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), WGS84, crs)

    def from_map(self, xy: Floats) -> Floats:
        """Give the positions of (n, 2) places on its maps."""
        x, y = xy.T / self.plane.metres_per_unit
        return self.project(x, y, self.plane.crs)

    def to_map(self, positions: Floats) -> Floats:
        """Give the (n, 2) places on its maps of positions."""
        return self.plane.project(*self.unproject(positions, WGS84), WGS84)

    def areal_scale(self, positions: Floats) -> Floats:
        """Give ones: the sphere's scale changes too slowly to matter to the weights within a cell."""
        return np.ones(len(positions))


Surface: TypeAlias = Plane | Sphere


def choose_surface(x: ArrayLike, y: ArrayLike, source: pyproj.CRS, crs: Any = None) -> Surface:
    """Choose as `choose_plane` does, but take the sphere if no flat map suits the stations.

    ``crs`` then only lays out the maps.

    >>> choose_surface([-120, 0, 120, 170], [40, -35, 10, -60], WGS84).name
    'the sphere'
    """
    choice = _Choice.of(x, y, source, crs)
    if not choice.too_wide:
        return choice.with_warning()
    is_polar = "Azimuthal" in choice.plane.method and choice.distortion <= WIDEST_POLAR_MAP
    return Sphere(WORLD_MAP if crs is None and choice.encircling and not is_polar else choice.plane)


def choose_plane(x: ArrayLike, y: ArrayLike, source: pyproj.CRS, crs: Any = None) -> Plane:
    """Choose the plane for a network of stations, for a method that cannot work on the sphere.

    Parameters
    ----------
    x, y
        Coordinates of the stations.
    source
        The CRS of `x` and `y`.
    crs
        A projected CRS in any form that pyproj reads. By default, an Albers equal-area projection
        fitted to the stations, or another equal-area projection where Albers is unsuitable.

    Examples
    --------
    >>> choose_plane([-93.6, -82.8], [36.8, 44.5], pyproj.CRS("EPSG:4326")).name
    'Albers equal-area, parallels 38.1° and 43.2°, meridian -88.2°'
    """
    choice = _Choice.of(x, y, source, crs)
    if choice.too_wide and choice.encircling and crs is None:
        raise ValueError(f"The stations ring the globe, and this method needs a flat map of them. {_TOO_WIDE_REMEDY}")
    return choice.with_warning()


class _Choice(NamedTuple):
    """A plane, its distortion at the stations, whether no fitted plane suits them, and whether they ring the globe."""

    plane: Plane
    distortion: float
    too_wide: bool
    encircling: bool

    @classmethod
    def of(cls, x: ArrayLike, y: ArrayLike, source: pyproj.CRS, crs: Any) -> Self:
        x, y = np.asarray(x, dtype=float).ravel(), np.asarray(y, dtype=float).ravel()
        source = pyproj.CRS.from_user_input(source)
        check_coordinates(x, y, source, "stations")
        if crs is not None:
            plane = Plane(_projected_crs(crs))
            xy = plane.project(x, y, source)
            _check_converted(xy[:, 0], x, y, plane.name, "Pass a crs= that covers them, or leave crs= out.")
            if (distortion := plane.distortion(xy)) <= LARGE_DISTORTION:
                return cls(plane, distortion, too_wide=False, encircling=False)
        longitude, latitude = transform(x, y, source, WGS84)
        _check_converted(longitude, x, y, "longitude and latitude", f"Check that they are in {source.name!r}.")
        fitted, least = _fitted_plane(longitude, latitude)
        if crs is None:
            plane, distortion = fitted, least
        return cls(plane, distortion, least > LARGE_DISTORTION, bool(_longitude_range(longitude)[1] >= ENCIRCLING_SPAN))

    def with_warning(self) -> Plane:
        """Return the plane, and warn if it distorts distances much."""
        if self.distortion > LARGE_DISTORTION:
            amount = f"up to {self.distortion:.0%}" if self.distortion < 10 else "a factor of more than ten"
            remedy = (
                f"The network is too wide for the flat map that this method needs. {_TOO_WIDE_REMEDY}"
                if self.too_wide
                else "Leave crs= out to get a projection fitted to the stations; like= gives maps in any CRS."
            )
            warn(f"Distances near the stations are off by {amount} in {self.plane.name}. {remedy}")
        return self.plane


def _projected_crs(crs: Any) -> pyproj.CRS:
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"crs={crs!r} is not a CRS that pyproj knows. Pass a projected one such as 'EPSG:5070', "
            "or leave crs= out to get one fitted to the stations."
        ) from error
    if not parsed.is_projected:
        raise ValueError(
            f"crs= must be a projected CRS, because distances are measured in it, and {parsed.name!r} is "
            "not. Leave crs= out; for a map in longitude and latitude, pass a template raster as like=."
        )
    return parsed.to_2d() if len(parsed.axis_info) > 2 else parsed


def _fitted_plane(longitude: Floats, latitude: Floats) -> tuple[Plane, float]:
    """Return the first candidate with little distortion, or else the one with least, and that distortion."""
    distortions = {}
    for plane in map(Plane, equal_area_candidates(longitude, latitude)):
        distortions[plane] = plane.distortion(plane.project(longitude, latitude, WGS84))
        if distortions[plane] <= SMALL_DISTORTION:
            break
    return min(distortions.items(), key=lambda pair: pair[1])


def _check_converted(converted: Floats, x: Floats, y: Floats, target: str, remedy: str) -> None:
    failed = np.isnan(converted)
    if failed.any():
        raise ValueError(
            f"{counted(int(failed.sum()), 'station')} cannot be projected to {target} "
            f"(first: x={x[failed][0]:g}, y={y[failed][0]:g}). {remedy}"
        )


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
