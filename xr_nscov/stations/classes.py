"""Covariates that are classes, such as land use or the type of a site: their labels, and the codes that stand for them.

A label is text, so that a class is the same whether it comes as 21, 21.0 or "21". Its code is its position.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_nscov.arrays import Floats
from xr_nscov.messages import listed, warn
from xr_nscov.stations.network import Network, named
from xr_nscov.stations.records import Layout

# The code of a class that is not among the labels.
UNSEEN = -1
# The most detailed legends of land cover have some fifty classes. Far more are ids, or amounts.
_MOST_CLASSES = 100


def label_of(value: Any) -> str:
    """Return a class's label, which is empty for a missing one.

    >>> [label_of(each) for each in (21.0, " urban", True, None)]
    ['21', 'urban', '1', '']
    """
    if pd.isna(value):
        return ""
    if isinstance(value, Real | np.bool_):
        return f"{float(value):.15g}"
    return (value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)).strip(" \0")


def holds_words(records: NDArray[Any]) -> bool:
    """Tell whether records are mostly words. One word among numbers is a mark for a gap, however often it comes."""
    if records.dtype.kind in "biufmM":
        return False
    counts = pd.Series(records.ravel()).map(label_of).value_counts().drop("", errors="ignore")
    words = counts[[each[0].isalpha() for each in counts.index]]
    return len(words) == len(counts) > 0 or (len(words) > 1 and words.sum() > counts.sum() / 2)


def encoded(records: NDArray[Any], labels: Iterable[str] | None = None) -> tuple[Floats, tuple[str, ...]]:
    """Return the records' codes, NaN where they are missing, and the labels: by default their own, in order."""
    positions, distinct = pd.factorize(records.ravel())
    own = [label_of(each) for each in distinct]
    labels = tuple(sorted(set(own) - {""}, key=_in_order) if labels is None else labels)
    codes = {label: code for code, label in enumerate(labels)} | {"": np.nan}
    return np.array([*(codes.get(each, UNSEEN) for each in own), np.nan])[positions].reshape(records.shape), labels


def _in_order(label: str) -> tuple[int, str]:
    return len(label) * label.isdigit(), label


def decoded(codes: Floats, labels: tuple[str, ...]) -> NDArray[Any]:
    """Return the labels of some codes, with None for a missing one."""
    return np.array([*labels, None], dtype=object)[np.nan_to_num(codes, nan=-1).astype(int)]


def clean_classes(records: NDArray[Any], name: str, layout: Layout) -> tuple[Floats, tuple[str, ...]]:
    """Give the codes as (station,), or as (time, station) if they change in time, and the labels."""
    codes, labels = encoded(records)
    check_class_count(name, labels)
    fixed, varies = layout.by_station(codes)
    if not varies.any():
        return fixed, labels
    table, squares = layout.tabulate(codes)[0], layout.tabulate(codes**2)[0]
    if (mixed := (squares > table**2).any(axis=0)).any():
        raise ValueError(
            f"The covariate {name!r} has several classes at one time, at {named(layout.stations[mixed])}. "
            "Give each reading one class."
        )
    return table if len(table) > 1 else table[0], labels


def check_class_count(name: str, labels: tuple[str, ...]) -> None:
    """Refuse so many classes that they must be something else."""
    if len(labels) > _MOST_CLASSES:
        raise ValueError(
            f"The covariate {name!r} has {len(labels):,} classes ({listed(labels)}); the limit is {_MOST_CLASSES}. "
            "Group them or, if they are amounts, store them as numbers and leave them out of categorical=."
        )


def in_classes(network: Network, classes: Mapping[str, tuple[str, ...]]) -> Network:
    """Give a network's classes the codes that they have among other labels."""
    shared = {name: labels for name, labels in classes.items() if network.classes.get(name, labels) != labels}
    codes = {
        name: encoded(decoded(network.covariates[name], network.classes[name]), labels)[0]
        for name, labels in shared.items()
    }
    return replace(network, covariates=network.covariates | codes, classes=network.classes | shared)


def legend(raster: xr.DataArray) -> dict[float, str]:
    """Return the label of each of a raster's values that CF's ``flag_values`` and ``flag_meanings`` name."""
    values, meanings = raster.attrs.get("flag_values", ()), raster.attrs.get("flag_meanings", ())
    # A GeoTIFF holds its attributes as text.
    values = values.strip("{}[]").replace(",", " ").split() if isinstance(values, str) else np.ravel(values)
    meanings = meanings.split() if isinstance(meanings, str) else meanings
    return dict(zip(map(float, values), meanings, strict=True)) if len(values) == len(meanings) else {}


def numbered(raster: xr.DataArray) -> xr.DataArray:
    """Return a raster of words as one of numbers with a `legend`, and any other as it is."""
    if not isinstance(raster, xr.DataArray) or raster.dtype.kind not in "OSUT":
        return raster
    codes, labels = encoded(raster.to_numpy())
    # A word that is a number keeps it, or it would be taken for the class whose label is its position.
    words = count(max((int(each) + 1 for each in labels if each.isdecimal()), default=0))
    values = np.array([int(each) if each.isdecimal() else next(words) for each in labels], dtype=float)
    numbers = np.append(values, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]
    return raster.copy(data=numbers).assign_attrs(flag_values=values, flag_meanings=labels)


def unseen_message(name: str, unseen: Iterable[str], seen: Iterable[str]) -> str:
    """Say what becomes of classes that no station had."""
    return (
        f"{name!r} has the class {listed(list(unseen), 10)}, which no station had in the fit; they had "
        f"{listed(list(seen), 20)}. Results there are for the stations' mix of classes, and their errors leave out how "
        "that class may differ. Give those places the most similar class, or leave them out."
    )


def warn_of_unseen(name: str, records: NDArray[Any], seen: Iterable[str]) -> None:
    """Name those of the records' classes that are not among the ``seen``."""
    if unseen := [label for label in encoded(records)[1] if label not in seen]:
        warn(unseen_message(name, unseen, seen))
