"""Telling which variable or column plays which part."""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

from xr_nscov.messages import listed

# Usual names, written as `among` compares them: lower case, letters and digits only.
LONGITUDE = {"lon", "long", "lng", "lons", "longitude", "sitelongitude", "stationlongitude"}
LATITUDE = {"lat", "lats", "latitude", "sitelatitude", "stationlatitude"}
EASTING = {"x", "easting"}
NORTHING = {"y", "northing"}
TIME = {"time", "times", "date", "dates", "datetime", "timestamp", "datelocal", "validtime"}
PERIOD = {"t", "year", "month", "week", "day", "hour", "step", "timestep"}
STATION = {"station", "stations", "stationid", "stationsid", "site", "sites", "siteid", "stid"}
LABEL = {"id", "code", "name", "stationname", "sitename", "sensor", "monitor", "gauge", "location"}
TERRAIN = {"elevation", "elevationm", "elev", "altitude", "alt", "altitud", "height", "dem", "dtm", "orography"}


DETECTION_LIMIT = "detection_limit"
# Starts the names of the attributes that say how a file was read.
ACCOUNT = "read_"

MOST_CHOICES = 20


@dataclass(frozen=True)
class Roles:
    """The names that the caller gave. `extras` are those of covariates, measurement errors and limits."""

    value: str | None
    time: str | None
    station: str | None
    x: str | None
    y: str | None
    extras: tuple[str, ...]

    def require_among(self, choices: Collection[Hashable]) -> None:
        """Refuse a name that the data do not have."""
        for name in (self.value, self.time, self.station, self.x, self.y, *self.extras):
            if name is not None and name not in choices:
                raise ValueError(f"The data have no {name!r}. Choose from {listed(choices, MOST_CHOICES)}.")


def among(names: Iterable[Hashable], usual: Collection[str]) -> list[Hashable]:
    """Keep the usual names, whatever their case and punctuation.

    >>> among(["Site ID", "ozone"], STATION)
    ['Site ID']
    """
    return [name for name in names if plain(name) in usual]


def plain(name: Hashable) -> str:
    """Write a name in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name).lower())


class AmbiguityError(ValueError):
    """Several names could play one part. The arguments are the doubt and its remedy."""

    def __str__(self) -> str:
        return " ".join(self.args)


def only(option: str, *candidates: Sequence[Hashable]) -> Hashable | None:
    """Give the single name in the first list that has any, or None if none has."""
    names = next((names for names in candidates if names), [None])
    if len(names) > 1:
        doubt = f"Cannot tell which of {listed(names, MOST_CHOICES)} is the {option}."
        raise AmbiguityError(doubt, f"Name it, as in {option}={names[0]!r}.")
    return names[0]


def only_value(numeric: Sequence[Hashable], taken: Collection[Hashable]) -> Hashable:
    """Give the one numeric variable that has no other part to play."""
    coordinates = among(numeric, LONGITUDE | LATITUDE | EASTING | NORTHING)
    free = [name for name in numeric if name not in taken]
    value = only("value", [name for name in free if name not in coordinates])
    if value is None:
        raise ValueError("Found no numeric readings in the data. Name them with value=.")
    return value
