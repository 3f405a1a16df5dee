"""Working on columns of text through their few distinct labels."""

import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xr_nscov.arrays import Booleans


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
