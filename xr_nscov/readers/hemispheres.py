"""Columns that give the sign of unsigned degrees, as 'EW' and 'NS' do."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats
from xr_nscov.messages import listed, warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import key, words
from xr_nscov.readers.table import Table, in_use, matching

_POSITIVE = {"longitude": "e|east|este?|leste|oo?st|øst|öst", "latitude": "n|north|norte|noo?rd"}
_NEGATIVE = {"longitude": "w|west|oeste|ouest|ovest|v[eä]st", "latitude": "s|south|sur|sul|s[uüy]d|zuid"}
_SIDES = {axis: f"{_POSITIVE[axis]}|{_NEGATIVE[axis]}{more}" for axis, more in (("longitude", "|o"), ("latitude", ""))}
_NAMES = {
    "longitude": "ew|we|eo|oe|ow|wo|eastwest|eorw|(lon|lng|long|longitude?)(dir.*|hem.*|ref|ew)?",
    "latitude": "ns|sn|northsouth|nors|(lat|latitude?)(dir.*|hem.*|ref|ns)?",
}
# Flags, winds and ids use the same letters.
_OTHER_NAMES = f"{aliases.FLAG_HINT_PATTERN}|status|wind|station|site"


@dataclass(frozen=True)
class Hemisphere:
    """A column of sides of the globe. It is ``certain`` if its name or its place ties it to a coordinate."""

    column: str
    axis: str
    certain: bool


def hemisphere_columns(table: Table, x: str, y: str) -> tuple[Hemisphere, ...]:
    """Find the column of sides for longitude and for latitude, by their cells."""
    header, places = list(table.head), list(zip(table.head[x], table.head[y], strict=True))
    fitting = {axis: [name for name in header if _holds_sides(table, name, axis, places)] for axis in _SIDES}
    # As in '52.1, N, 4.3, W', each stands on the same side of its coordinate.
    for step in (1, -1):
        beside = [
            Hemisphere(name, axis, certain=True)
            for axis, degrees in (("longitude", x), ("latitude", y))
            for name in fitting[axis]
            if header.index(name) == header.index(degrees) + step
        ]
        if len(beside) == 2:
            return tuple(beside)
    found = []
    for axis, columns in fitting.items():
        named = [name for name in columns if _is_named_for(name, axis)]
        found += [Hemisphere(name, axis, certain=bool(named)) for name in (named or columns)[:1]]
    return tuple(found)


def _is_named_for(name: str, axis: str) -> bool:
    return any(re.fullmatch(f"{_NAMES[axis]}|h?emis[fp].*|hemi?", word) for word in (key(name), *words(name)))


def _holds_sides(table: Table, name: str, axis: str, places: list[tuple[str, str]]) -> bool:
    cells = table.head[name]
    if not any(cells) or not all(re.fullmatch(f"{_SIDES[axis]}|", cell, re.IGNORECASE) for cell in set(cells)):
        return False
    if _is_named_for(name, axis) and "wind" not in key(name):
        return True
    return not re.search(_OTHER_NAMES, key(name)) and len(set(zip(cells, places, strict=True))) == len(set(places))


def signed(degrees: Floats, cells: pd.DataFrame, hemisphere: Hemisphere, table: Table) -> Floats:
    """Make degrees negative to the west or the south. Where that is in doubt, keep them and warn."""
    sides, axis = cells[hemisphere.column], hemisphere.axis
    negative, positive = matching(sides, _NEGATIVE[axis]), matching(sides, f"{_POSITIVE[axis]}|")
    # O is east in German and Dutch, and west in French and Spanish. The other side's letter tells which.
    if axis == "longitude":
        has_e = matching(sides, "e").any() or key(hemisphere.column) in ("eo", "oe")
        has_w = matching(sides, "w").any() or key(hemisphere.column) in ("ow", "wo")
        negative = negative | (matching(sides, "o") & (has_e and not has_w))
        positive = positive | (matching(sides, "o") & (has_w and not has_e))
    # Longitudes past 180 are counted eastward all the way round.
    unsigned = (degrees > 0) & (degrees <= 180)
    negated = unsigned & negative & hemisphere.certain
    if (doubtful := unsigned & ~positive & ~negated).any() and (hemisphere.certain or not (degrees < 0).any()):
        side, letter, name = ("west", "W", "EW") if axis == "longitude" else ("south", "S", "NS")
        warn(
            f"The column {hemisphere.column!r} of {table.name!r} has {listed(in_use(sides[doubtful]).categories)} "
            f"beside positive {axis}s, which were kept. If that means the {side}ern hemisphere, write {letter!r} in "
            f"a column named {name!r}, or make the {axis}s negative."
        )
    return np.where(negated, -degrees, degrees)
