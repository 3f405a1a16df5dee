"""A network of stations, and the checks of its size, places and readings that a fit needs."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.messages import counted, listed, warn

MIN_STATIONS = 4
LONG_RECORD = 10
# A gauge that reads zero is believed until the others have had this many wet readings each.
LONGEST_DRY_SPELL = 30
# Loose enough to catch one quantity in two units, stored in single precision.
COLLINEAR_WITHIN = 1e-4
# The most that have been fitted and kriged in a benchmark.
MAX_STATIONS = 1_000_000
# Whatever holds a matrix between all the stations stops here, at 200 MB for each such matrix.
MAX_DENSE_STATIONS = 5_000
MAX_STATION_TIMES = 200_000_000
# A station is far off beyond this many times the radius that holds three quarters of the network.
_FAR_IN_RADII = 5
# An outermost station can lie this many times as far out as the next, and still belong.
_NEAR_IN_RADII = 3

# The least and the most that a direction is, in degrees or in radians, from north or either way from it.
_CIRCLES = ((0, 360), (-180, 180), (0, 2 * np.pi), (-np.pi, np.pi))
# Directions reach within this share of a turn of both ends of their range, as even eight compass points do.
_NEAR_END = 0.15
# Neighbours must be at opposite ends of the range in this share of all pairs, which stray codes seldom are.
_LEAST_WRAPPING = 0.01
# A name or a unit that speaks of a direction. Degrees alone may be a temperature's.
_DIRECTION_WORDS = re.compile(
    r"direction|direcci|richtung|bearing|azimuth|(?<![a-z])(w(ind)?_?dir|wd|drct|dd|dir)(?![a-z])"
)
# So many times, spread over the record, are enough to tell.
_TIMES_FOR_DIRECTIONS = 2000


@dataclass(frozen=True, eq=False)
class Network:
    """Readings at fixed stations. Holds its own copy of every array.

    Attributes
    ----------
    values
        Readings, (time, station), with NaN for gaps. A snapshot has one row.
    times
        Sorted, unique dates or numbers; None for a snapshot.
    stations
        The caller's ids, in the caller's order.
    x, y, crs
        Where the stations are. In a geographic CRS, `x` is the longitude.
    covariates
        Each is (station,) if fixed, or (time, station) if it varies in time, with NaN for gaps.
    measurement_error
        The standard deviation of each station's instrument, where known.
    name, attrs
        The quantity's name, its ``units`` and ``long_name``, and the account of the files that it was read from.
    outlines
        Where some readings are averages: each one's polygon in `crs` as hexadecimal WKB, or "" for a station.
    detection_limit
        (time, station), with NaN where there is none. A reading at or below its limit is censored there.
    secondary
        Further networks to cokrige with, by name, at the same times.
    classes
        The labels of each covariate that has classes. Its values are their positions.
    gappy
        The covariates that are missing beside some reading, here or in the network that this is a part of.
    rasters
        Those that came with the covariates, for the maps. They are neither copied nor saved.
    """

    values: Floats
    times: pd.Index | None
    stations: pd.Index
    x: Floats
    y: Floats
    crs: pyproj.CRS
    covariates: dict[str, Floats] = field(default_factory=dict)
    measurement_error: Floats | None = None
    name: str | None = None
    attrs: dict[str, str] = field(default_factory=dict)
    outlines: tuple[str, ...] | None = None
    detection_limit: Floats | None = None
    secondary: dict[str, "Network"] = field(default_factory=dict)
    classes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    gappy: tuple[str, ...] = ()
    rasters: dict[str, xr.DataArray] = field(default_factory=dict, metadata={"saved": False})

    def __post_init__(self) -> None:
        copies = {
            "values": _copy(self.values),
            "x": _copy(self.x),
            "y": _copy(self.y),
            "covariates": {name: _copy(values) for name, values in self.covariates.items()},
            "measurement_error": None if self.measurement_error is None else _copy(self.measurement_error),
            "detection_limit": None if self.detection_limit is None else _copy(self.detection_limit),
            "attrs": dict(self.attrs),
        }
        for name, copy in copies.items():
            object.__setattr__(self, name, copy)

    @property
    def areal(self) -> Booleans:
        """Which readings are averages over areas."""
        if not self.outlines:
            return np.zeros(len(self.x), dtype=bool)
        return np.fromiter(map(bool, self.outlines), dtype=bool)

    @property
    def non_detects(self) -> Booleans:
        """Which readings are at or below their detection limit."""
        return self.values <= (np.nan if self.detection_limit is None else self.detection_limit)

    def with_non_detects_at_limits(self) -> "Network":
        """Put each non-detect at its limit, since whatever lower number was written for it means nothing."""
        if self.detection_limit is None:
            return self
        return replace(self, values=np.where(self.non_detects, self.detection_limit, self.values))

    def describe_reading(self, time: int, station: int) -> str:
        """Give the value, the station and the time of the reading at a position."""
        when = "" if self.times is None else f" on {self.times[[time]].astype(str)[0]}"
        return f"{self.values[time, station]:g} at {str(self.stations[station])!r}{when}"

    def take(self, stations: Integers) -> "Network":
        """Keep the stations at these positions, in this order."""
        return replace(
            self,
            values=self.values[:, stations],
            stations=self.stations[stations],
            x=self.x[stations],
            y=self.y[stations],
            covariates={name: values[..., stations] for name, values in self.covariates.items()},
            measurement_error=None if self.measurement_error is None else self.measurement_error[stations],
            outlines=self.outlines and tuple(self.outlines[station] for station in stations),
            detection_limit=None if self.detection_limit is None else self.detection_limit[:, stations],
        )


def _copy(values: Floats) -> Floats:
    return np.array(values, dtype=np.float64, order="C")


def usable_stations(network: Network) -> Network:
    """Leave out empty and stuck stations with a warning, and refuse data that cannot be fitted."""
    counts = np.count_nonzero(~np.isnan(network.values), axis=0)
    if (empty := counts == 0).any():
        warn(f"Left out {named(network.stations[empty])} with no data.")
    usable = working_stations(network)
    check_fittable(usable)
    if _are_directions(usable):
        warn(
            "The readings look like directions, which wrap round at north. Kriging takes them as plain numbers, and so "
            "puts south between 359° and 1°. Map the components u = -speed * sin(direction) and v = -speed * "
            "cos(direction) instead, with a speed of 1 if there is none; the direction is then atan2(-u, -v)."
        )
    if (brief := ~empty & (counts <= 2)).any() and np.median(counts[~empty]) >= LONG_RECORD:
        warn(
            f"Kept {named(network.stations[brief])} with only one or two readings; "
            "estimates there rest mostly on the other stations."
        )
    return usable


def working_stations(network: Network) -> Network:
    """Leave out empty stations, and with a warning stuck ones."""
    counts = np.count_nonzero(~np.isnan(network.values), axis=0)
    # A clean site may never reach its detection limit, and leaving it out would bias the map upward.
    if (stuck := _stuck(network.values, counts) & ~network.non_detects.any(axis=0)).any():
        warn(f"Left out {named(network.stations[stuck])} whose readings never change while the others do.")
    return network.take(np.flatnonzero((counts > 0) & ~stuck))


def check_fittable(network: Network) -> None:
    """Refuse too few places, readings that are all alike, and covariates that are."""
    _check_spread(network)
    for name in network.covariates:
        _check_varies(network, name)


def _stuck(values: Floats, counts: Integers) -> Booleans:
    """Mark constant stations from which the others differ nearly always, or very many times."""
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    varying = lowest < highest
    suspects = (lowest == highest) & (counts >= LONG_RECORD)
    stuck = np.zeros_like(suspects)
    if not suspects.any() or not varying.any():
        return stuck
    others = values[:, varying]
    reporting = ~np.isnan(others)
    for level in np.unique(lowest[suspects]):
        share_differing = (reporting & (others != level)).sum(axis=1) / reporting.sum(axis=1).clip(min=1)
        group = suspects & (lowest == level)
        differences = share_differing @ ~np.isnan(values[:, group])
        # Dry gauges vouch for each other: the same reading at many stations is no fault.
        differences *= varying.sum() / (varying.sum() + group.sum() - 1)
        stuck[group] = differences >= np.minimum(LONGEST_DRY_SPELL, 0.75 * counts[group])
    return stuck


def _are_directions(network: Network) -> bool:
    """Tell whether the readings fill a circle's range, and wrap round from one end of it to the other.

    Between neighbours, larger differences of a plain quantity are ever rarer. Those of a direction are nearly a whole
    turn more often than half of one.
    """
    least, most = np.nanmin(network.values), np.nanmax(network.values)
    for start, end in _CIRCLES:
        turn = end - start
        # The slack is for radians that were rounded.
        if all(-1e-3 <= gap / turn <= _NEAR_END for gap in (least - start, end - most)):
            break
    else:
        return False
    values, places = network.values[:: 1 + len(network.values) // _TIMES_FOR_DIRECTIONS], np.c_[network.x, network.y]
    neighbours = KDTree(places).query(places, MIN_STATIONS)[1][:, 1:]
    jumps = np.abs(values[:, :, None] - values[:, neighbours]) / turn
    whole, half = jumps > 0.75, np.abs(jumps - 0.5) < 0.125
    labels = [network.name or "", *(network.attrs.get(key, "") for key in ("long_name", "units"))]
    if _DIRECTION_WORDS.search(" ".join(labels).lower()):
        return bool(whole.any())
    # One failed sensor is far from all its neighbours too, so several stations must have been at each end.
    at_ends = [side.any(axis=0).sum() for side in (values < start + turn / 4, values > end - turn / 4)]
    chance = 2 * np.sqrt(whole.sum() + half.sum())
    often = whole.sum() > max(half.sum() + chance, _LEAST_WRAPPING * np.isfinite(jumps).sum())
    return bool(often and min(at_ends) >= max(3, len(places) / 10))


def _check_spread(network: Network) -> None:
    places = len(pd.unique(network.x + 1j * network.y))
    if places < MIN_STATIONS:
        raise ValueError(
            f"There are usable readings at only {counted(places, 'distinct place')}; a fit needs at least "
            f"{MIN_STATIONS}. Add stations, or widen the selection."
        )
    if (lowest := np.nanmin(network.values)) == np.nanmax(network.values):
        raise ValueError(
            f"Every reading equals {lowest:g}, so there is no variation to model. "
            "Check that these are the right values, or select a longer period."
        )


def _check_varies(network: Network, name: str) -> None:
    values = network.covariates[name]
    values = values[np.isfinite(values if values.ndim == 1 else values + network.values)]
    if not len(values):
        raise ValueError(
            f"The covariate {name!r} has no value where there is a reading. Check its times and places, or remove it "
            "from covariates=."
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        shown = repr(network.classes[name][int(values[0])]) if name in network.classes else f"{values[0]:g}"
        raise ValueError(
            f"The covariate {name!r} is {shown} at every station, so its effect cannot be told from the mean. "
            "Remove it from covariates=."
        )


def check_not_collinear(network: Network) -> None:
    """Refuse fixed quantities that an unshrunk drift could not tell apart."""
    earlier: dict[str, Floats] = {}
    for name, values in network.covariates.items():
        if values.ndim == 2 or name in network.classes or name in network.gappy:
            continue
        standard = (values - values.mean()) / values.std()
        if earlier:
            design = np.column_stack(list(earlier.values()))
            if np.std(standard - design @ np.linalg.lstsq(design, standard)[0]) < COLLINEAR_WITHIN:
                raise ValueError(
                    f"The covariate {name!r} is collinear with {listed(earlier)}, so their effects cannot "
                    "be told apart. Remove it from covariates=, or leave out covariance=, and the fit will weigh them."
                )
        earlier[name] = standard


def named(stations: pd.Index) -> str:
    """Count and name stations.

    >>> named(pd.Index(["a", "b"]))
    "2 stations ('a', 'b')"
    """
    return f"{counted(len(stations), 'station')} ({listed(stations)})"


def check_size(times: int, stations: int) -> None:
    """Refuse more stations, or station-times, than can be fitted."""
    if stations > MAX_STATIONS:
        raise ValueError(
            f"The data have {stations:,} stations; the limit is {MAX_STATIONS:,}. Select a region or a "
            "sample of them. If these are repeated readings at fewer stations, pass time= and station=."
        )
    if times * stations > MAX_STATION_TIMES:
        raise ValueError(
            f"{counted(stations, 'station')} at {times:,} times exceed the limit of {MAX_STATION_TIMES:,} "
            "station-times. Select a shorter period, or average to a coarser time step."
        )


def check_dense_size(stations: int, subject: str, remedy: str) -> None:
    """Refuse more stations than a matrix between all of them can be held for."""
    if stations > MAX_DENSE_STATIONS:
        raise ValueError(
            f"{subject} holds a matrix between all the stations, so its limit is {MAX_DENSE_STATIONS:,} of them, and "
            f"there are {stations:,}. {remedy}"
        )


@dataclass(frozen=True)
class Remedies:
    """How the caller mends coordinates, which depends on where they came from."""

    unswap: str = "pass x='lat', y='lon', or rebuild the points with the longitude first"
    set_crs: str = "data.rio.write_crs('EPSG:32616'), or frame.set_crs('EPSG:32616', allow_override=True)"
    settle: str = "Give each station one location, or a new id after each move."


def could_be_degrees(x: Floats, y: Floats) -> bool:
    """Tell whether most coordinates are small enough to be degrees, in either order."""
    return bool(np.mean((np.abs(x) > 360) | (np.abs(y) > 360)) < 0.5)


IN_MEMORY = Remedies()


def check_places(x: Floats, y: Floats, crs: pyproj.CRS, stations: pd.Index, remedies: Remedies) -> None:
    """Refuse coordinates that cannot be right, and warn of those that look like a slip."""
    if (missing := np.isnan(x) | np.isnan(y)).any():
        raise ValueError(
            f"Coordinates are missing at {named(stations[missing])}. Fill them in, or drop those stations."
        )
    _check_origin(x, y, stations)
    if crs.is_geographic:
        _check_degrees(x, y, stations, remedies)
    elif crs.is_projected:
        _check_projected(x, y, stations, crs, remedies)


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
            f"metres or feet. Set the CRS they are in, as in {remedies.set_crs}. If they are degrees that have "
            "lost their decimal marks, restore those instead."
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
    # Across 180°, or in degrees east up to 360, a longitude has neighbours a whole turn away.
    middle = np.quantile(x, 0.5, method="lower"), np.median(y)

    def distance(east: Floats, north: Floats) -> Floats:
        return np.hypot((east - middle[0] + 180) % 360 - 180, north - middle[1])

    given = distance(x, y)
    far = given > _FAR_IN_RADII * np.quantile(given, 0.75, method="lower")

    def fit_as(east: Floats, north: Floats) -> Booleans:
        """Mark those that would be near the network, where an outermost station lies beyond all the others."""
        mended = distance(east, north)
        return far & (mended <= _NEAR_IN_RADII * given[~far].max()) & (mended < given / 2)

    if (swapped := fit_as(y, x)).any():
        warn(
            f"Longitude and latitude look swapped at {named(stations[swapped])}: far from the other "
            "stations as given, and among them if exchanged. Check those coordinates."
        )
    if (unsigned := fit_as(-x, y) | fit_as(x, -y) | fit_as(-x, -y)).any():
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
