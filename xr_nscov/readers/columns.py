"""Finding columns by their names, whatever the case and punctuation."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from xr_nscov.messages import listed
from xr_nscov.readers.aliases import spelt
from xr_nscov.readers.table import Table
from xr_nscov.stations import names

REPEAT = " (again)"
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


@lru_cache(maxsize=20_000)
def key(name: str) -> str:
    """Write a column's name as the aliases are, without what it has in brackets.

    >>> key("Latitude (°N)")
    'latitude'
    """
    return spelt(_BRACKETS.sub("", name))


@lru_cache(maxsize=20_000)
def words(name: str) -> tuple[str, ...]:
    """Split a column's name into words, written as the aliases are.

    >>> words("CódigoEstación_WMO")
    ('codigo', 'estacion', 'wmo')
    """
    return tuple(spelt(word) for word in re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", _BRACKETS.sub("", name)) if word)


def units_in(name: str) -> str:
    """Give what a column's name has in brackets.

    >>> units_in("PM10 [µg/m³]")
    'µg/m³'
    """
    return found[1].strip() if (found := _BRACKETS.search(name.replace(REPEAT, ""))) else ""


def called(columns: Iterable[str], *usual_names: Collection[str]) -> list[str]:
    """Give the columns named in the first set of aliases that names any."""
    columns = list(columns)
    return next((found for usual in usual_names if (found := [name for name in columns if key(name) in usual])), [])


def lookup(table: Table, given: str) -> str | None:
    """Give the column that the caller means, whatever its case and punctuation."""
    if given in table.head:
        return given
    wanted = names.plain(given)
    alike = [name for name in table.head if names.plain(name) == wanted] or called(table.head, {spelt(given)})
    return alike[0] if len(alike) == 1 else None


def require(table: Table, given: str, option: str) -> str:
    """Do as `lookup`, refusing a name that the table lacks."""
    if (name := lookup(table, given)) is None:
        raise ValueError(f"{table.name!r} has no column {given!r}. For {option}=, choose from {choices(table.head)}.")
    return name


def choices(columns: Iterable[str]) -> str:
    """List columns for a message."""
    return listed([name[:60] for name in columns], 2 * names.MOST_CHOICES)


def one_of(option: str, columns: Sequence[str], table: Table) -> str | None:
    """Give the only column, if there is any."""
    if len(columns) > 1:
        raise ValueError(
            f"Cannot tell which of {choices(columns)} is the {option} in {table.name!r}. "
            f"Pass {option}={columns[0]!r}, or another of them."
        )
    return columns[0] if columns else None
