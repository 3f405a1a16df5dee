"""One form for every table: named columns of text, loaded once it is known which are needed."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyproj

from xr_nscov.arrays import Booleans, Integers
from xr_nscov.stations.network import MAX_STATIONS

MAX_ROWS = 50_000_000
HEAD_ROWS = 300
# The columns that stand for a geometry.
POINT = ("geometry x", "geometry y")
CODED_TEXT = pa.dictionary(pa.int32(), pa.string())

Head = dict[str, list[str]]


@dataclass(frozen=True)
class Table:
    """A table whose first rows have been seen.

    Attributes
    ----------
    head
        The first cells of each column.
    batches
        Gives all the rows of the columns named, some at a time.
    decimal
        The decimal mark that the format suggests, if it suggests one.
    sites
        The table of sites that stands above this one in its file, if there is one.
    """

    name: str
    head: Head
    batches: Callable[[Sequence[str]], Iterator[pa.Table]]
    crs: pyproj.CRS | None = None
    decimal: str | None = "."
    sites: "Table | None" = None

    def load(self, columns: Sequence[str], *, ids: Sequence[str] = (), readings_a_row: int = 1) -> pd.DataFrame:
        """Read columns as categories of trimmed text, stopping as soon as there is plainly too much."""
        columns, batches, rows = list(dict.fromkeys(columns)), [], 0
        seen: set[tuple[object, ...]] = set()
        for batch in self.batches(columns):
            check_rows((rows := rows + batch.num_rows) * readings_a_row, self.name)
            batches.append([_encoded(batch[name]) for name in columns])
            if ids:
                distinct = batch.select(ids).group_by(list(ids), use_threads=False).aggregate([])
                seen.update(zip(*distinct.to_pydict().values(), strict=True))
            # The exact count comes later, once padding and notes are gone.
            if len(seen) > 2 * MAX_STATIONS:
                raise ValueError(
                    f"{self.name!r} has over {len(seen) - 1:,} stations; the limit is {MAX_STATIONS:,}. Download a "
                    "smaller region. If these are not the stations' ids, pass station=."
                )
        if not rows:
            raise no_rows(self.name)
        cells = {name: _categorical([batch[index] for batch in batches]) for index, name in enumerate(columns)}
        return pd.DataFrame(cells, copy=False)

    def rows_at(self, positions: Integers, columns: Sequence[str]) -> pd.DataFrame:
        """Read a few rows as text, given their positions in order, and nothing beyond the last."""
        pieces, start = [], 0
        for batch in self.batches(columns):
            rows = batch.take(positions[(positions >= start) & (positions < start + len(batch))] - start)
            pieces.append(pd.DataFrame({name: as_text(rows[name].combine_chunks()).to_pylist() for name in columns}))
            if (start := start + len(batch)) > positions[-1]:
                break
        return pd.concat(pieces, ignore_index=True).set_axis(positions)


def from_rows(name: str, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """Make a table of rows of text, which may be short of cells or have too many."""
    cells = {
        column: [row[index].strip() if index < len(row) else "" for row in rows] for index, column in enumerate(columns)
    }
    whole = pa.table({column: pa.array(texts, pa.string()) for column, texts in cells.items()})
    head = {column: texts[:HEAD_ROWS] for column, texts in cells.items()}
    return Table(name, head, lambda wanted: iter([whole.select(wanted)]))


def with_constants(table: Table, constants: dict[str, str]) -> Table:
    """Add columns that have one cell throughout."""

    def batches(wanted: Sequence[str]) -> Iterator[pa.Table]:
        for batch in table.batches([name for name in wanted if name not in constants] or list(table.head)[:1]):
            yield pa.table(
                {name: pa.repeat(constants[name], len(batch)) if name in constants else batch[name] for name in wanted}
            )

    rows = max(map(len, table.head.values()))
    return replace(table, head=table.head | {name: [cell] * rows for name, cell in constants.items()}, batches=batches)


def together(tables: Sequence[Table]) -> Table:
    """Put tables with the same columns end to end."""
    first = tables[0]
    for other in tables[1:]:
        if other.head.keys() != first.head.keys() or other.crs != first.crs:
            raise ValueError(
                f"Both {first.name!r} and {other.name!r} list sites, in different ways. Pass one as sites=."
            )
    name = first.name if len(tables) == 1 else f"{first.name} and the other files"
    return replace(
        first, name=name, batches=lambda wanted: (batch for table in tables for batch in table.batches(wanted))
    )


def no_rows(name: str) -> ValueError:
    """Refuse a table that is all header."""
    return ValueError(f"{name!r} has no rows that fit its header. Check the download or export.")


def check_rows(rows: int, name: str) -> None:
    """Refuse more readings than fit in memory."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"With {name!r} there are at least {rows:,} rows or readings; the limit is {MAX_ROWS:,}. "
            "Download a shorter period, a smaller region or a coarser time step."
        )


def as_text(cells: pa.Array) -> pa.Array:
    """Write cells of any type as trimmed text, with nothing for a null."""
    if pa.types.is_timestamp(cells.type) and cells.type.tz:
        # Arrow needs a database of zones that Windows lacks.
        cells = pa.array([None if pd.isna(time) else time.isoformat() for time in cells.to_pandas()], pa.string())
    try:
        text = cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    text = pc.utf8_trim_whitespace(text.fill_null(""))
    if pc.any(pc.ends_with(text, '"')).as_py():
        text = pc.replace_substring_regex(text, r'^=?"\s*([^"]*?)\s*"$', r"\1")
    return text


def _encoded(cells: pa.ChunkedArray) -> pa.DictionaryArray:
    array = cells.combine_chunks()
    if pa.types.is_nested(array.type) or pa.types.is_null(array.type):
        array = as_text(array)
    array = array.dictionary_encode()
    if array.type == CODED_TEXT and not array.null_count:
        return array
    labels = pa.concat_arrays([as_text(array.dictionary), pa.array([""])])
    return pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()).fill_null(len(labels) - 1), labels)


def _categorical(pieces: list[pa.DictionaryArray]) -> pd.Categorical:
    whole = pa.chunked_array(pieces).unify_dictionaries().combine_chunks()
    labels = as_text(whole.dictionary).dictionary_encode()
    codes = labels.indices.to_numpy()[whole.indices.to_numpy()]
    return pd.Categorical.from_codes(codes, pd.Index(labels.dictionary.to_pandas()))


def in_use(cells: pd.Series | pd.Categorical) -> pd.Categorical:
    """Drop the labels that no row has."""
    cells = pd.Categorical(cells)
    used = np.bincount(cells.codes, minlength=len(cells.categories)) > 0
    if used.all():
        return cells
    return pd.Categorical.from_codes((np.cumsum(used, dtype=np.int32) - 1)[cells.codes], cells.categories[used])


def matching(cells: pd.Series, pattern: str) -> Booleans:
    """Mark the rows whose whole text fits a pattern, in any case."""
    return fits(pa.array(cells.cat.categories), pattern)[cells.cat.codes.to_numpy()]


def fits(labels: pa.Array, pattern: str) -> Booleans:
    """Mark the labels that fit a pattern, in any case."""
    return pc.match_substring_regex(labels, f"^(?:{pattern})$", ignore_case=True).to_numpy(zero_copy_only=False)


def folded(label: str) -> str:
    """Write a label so that case, kinds of space and ways of storing an accent make no difference."""
    return unicodedata.normalize("NFKC", label).casefold()


def combined(columns: Sequence[pd.Series], join: Callable[..., str]) -> pd.Categorical:
    """Make one label of several columns' labels, calling ``join`` once for each distinct combination."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, distinct = pd.factorize(codes * len(column.cat.categories) + column.cat.codes.to_numpy())
    examples = np.empty(len(distinct), dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    labels = [join(*parts) for parts in zip(*(column.iloc[examples].tolist() for column in columns), strict=True)]
    return pd.Categorical(labels).take(codes)


def repeated(label: str, rows: int) -> pd.Categorical:
    """Give a column with one label throughout."""
    return pd.Categorical.from_codes(np.zeros(rows, dtype=np.int8), [label])


def stacked(columns: Sequence[pd.Series]) -> pd.Categorical:
    """Put columns end to end."""
    parts = [column.array for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes, labels = parts[0].categories.append([part.categories for part in parts[1:]]).factorize()
    own = np.split(codes.astype(np.int32), np.cumsum([len(part.categories) for part in parts])[:-1])
    return pd.Categorical.from_codes(
        np.concatenate([new[old.codes] for new, old in zip(own, parts, strict=True)]), labels
    )
