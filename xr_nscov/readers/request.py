"""What the caller said about the files."""

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyproj

from xr_nscov.readers.account import Account
from xr_nscov.stations.records import check_duplicates_option


@dataclass(frozen=True)
class Request:
    """The options of `read_stations`, checked, and the account that is kept while they are followed."""

    value: str | None = None
    station: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    x: str | None = None
    y: str | None = None
    crs: pyproj.CRS | None = None
    covariates: tuple[str, ...] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    duplicates: str | None = None
    where: tuple[str, ...] = ()
    stamps: str | None = None
    flagged: str = "drop"
    account: Account = field(default_factory=Account)

    def __post_init__(self) -> None:
        check_duplicates_option("mean" if self.duplicates is None else self.duplicates)
        if self.stamps not in (None, "start", "end"):
            raise ValueError(f"stamps must be 'start' or 'end', not {self.stamps!r}.")
        if self.flagged not in ("drop", "keep"):
            raise ValueError(f"flagged must be 'drop' or 'keep', not {self.flagged!r}.")
        if not all("=" in condition for condition in self.where):
            raise ValueError("Give a column and the label of the rows to keep, as in where='Depth=10'.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {self.date_order!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if (self.x is None) != (self.y is None) or (self.x is not None and self.x == self.y):
            raise ValueError("Name both coordinates, each with its own column: pass x= and y=.")
        if reserved := {"time", "station"}.intersection(self.covariates):
            raise ValueError(f"{reserved.pop()!r} cannot be a covariate. Remove it from covariates=.")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{self.encoding!r} is not an encoding. Pass one such as encoding='cp1250'.") from None

    @property
    def columns(self) -> list[str]:
        """The names of columns that were given."""
        return [name for name in (self.value, self.x, self.y, *self.station, *self.time, *self.covariates) if name]


def as_texts(given: Any) -> tuple[str, ...]:
    """Give none, one or several things as a tuple of text.

    >>> as_texts(None), as_texts(-99), as_texts(["a", "b"])
    ((), ('-99',), ('a', 'b'))
    """
    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple(f"{name}={label}" for name, labels in given.items() for label in as_texts(labels))
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)


def as_crs(given: Any) -> pyproj.CRS | None:
    """Understand the caller's CRS."""
    try:
        return None if given is None else pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{given!r} is not a known CRS. Pass one such as crs='EPSG:32616'.") from None
