"""A separate table of the stations' places."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_nscov.arrays import Integers
from xr_nscov.messages import listed, warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called, lookup
from xr_nscov.readers.records import Records, described
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import Description, describe, id_candidates, id_in_parts, station_ids
from xr_nscov.readers.table import Table, folded, in_use
from xr_nscov.stations import names
from xr_nscov.stations.network import named

# Ever looser spellings of an id: as it is; without case and padding; run together; without a prefix.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda label: re.sub(r"(?<![^-])0+(?=\d)|(?<=\d)\.0$", "", folded(label)),
    lambda label: label.replace("-", "").lstrip("0"),
    lambda label: re.sub(r"^[A-Z]+[/:]", "", label),
)


class Sites:
    """A table with a row for each station, and the ways in which its ids may be read."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self._request = table, request
        self.about = describe(table, request)
        candidates = _id_columns(table, self.about, request)
        self._since = called(table.head, aliases.IN_USE_SINCE)
        self._cells = table.load([*(name for each in candidates for name in each), *self.about.columns, *self._since])
        self._ids = [station_ids(self._cells, each).tolist() for each in candidates]

    def rows_of(self, stations: Sequence[str]) -> list[list[int]]:
        """Give each station's rows, by the column of ids that finds most of them."""
        return max((_match(stations, ids) for ids in self._ids), key=lambda rows: sum(map(bool, rows)))

    def exactly_listed(self, labels: Iterable[str]) -> list[str]:
        """Keep the labels that are ids, letter for letter."""
        ids = set().union(*self._ids)
        return [label for label in labels if label in ids]

    def listed_among(self, stations: Sequence[str], source: str) -> list[bool]:
        """Mark the stations that the table lists, warning of the others."""
        found = [bool(rows) for rows in self.rows_of(stations)]
        if not any(found):
            raise ValueError(
                f"None of {listed(stations)} in {source!r} is among the stations of {self.table.name!r} "
                f"({listed(dict.fromkeys(self._ids[0]), 3)}). Name the column of ids with station=, "
                "or pass other sites=."
            )
        if not all(found):
            absent = pd.Index(stations)[~np.array(found)]
            warn(f"Left out {named(absent)} of {source!r} that {self.table.name!r} does not list.")
        return found

    def attach(self, records: Records) -> Records:
        """Give each record its station's place, name and covariates."""
        stations = in_use(records.rows["station"])
        kept = np.array(self.listed_among(stations.categories.tolist(), records.source))[stations.codes]
        self._request.account.drop(records.rows["value"][~kept].notna().sum(), "of stations that the sites do not list")
        rows = records.rows if kept.all() else records.rows[kept].reset_index(drop=True)
        stations = in_use(rows["station"])
        chosen = self._one_row_each(stations.categories)
        known = described(self._cells.iloc[chosen], self.about, self.table, self._request)
        added = [name for name in known if name in ("x", "y") or name not in rows]
        rows = rows.assign(**{name: known[name].array.take(stations.codes) for name in added})
        if self.about.x is None:
            return replace(records, rows=rows)
        return replace(records, rows=rows, crs=self.about.crs, axes=(self.about.x, self.about.y))

    def _one_row_each(self, stations: pd.Index) -> Integers:
        matches = self.rows_of(stations.tolist())
        needed = [name for name in (self.about.x, self.about.y, *self.about.covariates.values()) if name]
        owners = np.repeat(np.arange(len(matches)), list(map(len, matches)))
        rows = self._cells.iloc[np.concatenate(matches)]
        numbers = described(rows, replace(self.about, name=None, elevation=None), self.table, self._request)
        if needed and (differing := (numbers.groupby(owners).nunique() > 1).any(axis=1).to_numpy()).any():
            cause = f"In {self.table.name!r}, the rows of {named(stations[differing])} differ in {listed(needed)}."
            if not self._since:
                raise ValueError(f"{cause} Keep one row for each.")
            warn(f"{cause} The latest row was used.")
        # Of rows that agree, the fullest; of a history, the latest.
        merit = rows[self._since[0]].tolist() if self._since else numbers.notna().sum(axis=1).tolist()
        order = pd.DataFrame({"owner": owners, "merit": merit, "row": rows.index}).sort_values(["owner", "merit"])
        return order.drop_duplicates("owner", keep="last")["row"].to_numpy()


def _id_columns(table: Table, about: Description, request: Request) -> list[tuple[str, ...]]:
    given = tuple(filter(None, (lookup(table, name) for name in request.station)))
    if given and len(given) == len(request.station):
        return [given]
    usual = [
        name
        for usual_names in (*aliases.FILE_STATION, names.LABEL, *aliases.STATION_NAME)
        for name in called(table.head, usual_names)
    ]
    if not table.head:
        raise ValueError(f"{table.name!r} has no columns. Pass sites= with the stations' ids and coordinates.")
    candidates = [id_in_parts(table), *((name,) for name in dict.fromkeys(usual))]
    first = next(iter(table.head))
    if not called(table.head, *aliases.FILE_STATION) and not re.match("unnamed|fid|objectid", first, re.IGNORECASE):
        candidates.append((first,))
    candidates += [(name,) for name in id_candidates(table, about, []) if (name,) not in candidates]
    return [each for each in candidates if each] or [(first,)]


def _match(stations: Sequence[str], ids: Sequence[str]) -> list[list[int]]:
    """Match ids exactly, and the rest loosely wherever that leaves no doubt."""
    unclaimed: dict[str, list[int]] = defaultdict(list)
    for row, label in enumerate(ids):
        unclaimed[label].append(row)
    found: dict[str, list[int]] = {}
    for spell in _SPELLINGS:
        ours, theirs = defaultdict(list), defaultdict(list)
        for station in set(stations) - found.keys():
            ours[spell(station)].append(station)
        for label in unclaimed if ours else ():
            theirs[spell(label)].append(label)
        for spelling in ours.keys() & theirs.keys():
            if len(set(map(folded, ours[spelling]))) == len(theirs[spelling]) == 1:
                found[ours[spelling][0]] = unclaimed.pop(theirs[spelling][0])
    # An id in another case or Unicode form shares the row, though another spelling has claimed it.
    by_form = {folded(station): rows for station, rows in found.items()}
    return [found.get(station) or by_form.get(folded(station), []) for station in stations]
