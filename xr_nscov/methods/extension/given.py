"""What a user may give the extension: the stations' matrix, and the centres.

Both arrive as labelled objects, and are kept as plain numbers and text that a model file can hold.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.messages import counted, listed

LonLats: TypeAlias = tuple[tuple[float, float], ...]

# A matrix may be asymmetric, or have a negative eigenvalue, by this share of its size: single precision.
_ROUNDING = 1e-6
_LABELLING = "Pass pandas.DataFrame(values, index=ids, columns=ids), with the ids that the data have."


@dataclass(frozen=True, eq=False, repr=False)
class LabelledMatrix:
    """A symmetric, positive semidefinite matrix, and the id of the station in each row and column."""

    stations: tuple[str, ...]
    values: Floats

    def __repr__(self) -> str:
        # The checksum tells two matrices apart in a table of methods.
        return f"<{counted(len(self.stations), 'station')}, checksum {zlib.crc32(self.values.tobytes()):08x}>"

    @classmethod
    def of(cls, labelled: Any) -> Self:
        """Check a DataFrame or a DataArray."""
        table = labelled.to_pandas() if hasattr(labelled, "to_pandas") and labelled.ndim == 2 else labelled
        if not hasattr(table, "columns"):
            raise ValueError(f"matrix must be labelled by station along two axes, and is not. {_LABELLING}")
        # A CSV file's header is read as text even where its first column is read as numbers.
        rows, columns = ([str(label) for label in axis] for axis in (table.index, table.columns))
        if repeated := [label for axis in (rows, columns) for label, count in Counter(axis).items() if count > 1]:
            raise ValueError(f"matrix repeats {listed(sorted(set(repeated)))}. Give each station one row and column.")
        if not rows or set(rows) != set(columns):
            raise ValueError(
                "matrix must be labelled by the same stations along both axes, but only one has "
                f"{listed(sorted(set(rows) ^ set(columns))) or 'any'}. {_LABELLING}"
            )
        try:
            values = np.array(table, dtype=float)[:, _positions(rows, columns)]
        except (TypeError, ValueError) as error:
            raise ValueError("matrix must hold only numbers. Put the stations' ids in its index.") from error
        _check_covariances(values, rows)
        return cls(tuple(rows), (values + values.T) / 2)

    def between(self, stations: Sequence[str]) -> Floats:
        """Return the rows and columns of some stations, in their order."""
        if absent := sorted(set(stations) - set(self.stations)):
            raise ValueError(
                f"matrix is labelled {listed(self.stations, 2)}, and has no row for the data's "
                f"{'stations' if absent[1:] else 'station'} {listed(absent)}. Label it by the data's ids, or leave "
                "those stations out."
            )
        order = _positions(stations, self.stations)
        return self.values[np.ix_(order, order)]


def _positions(wanted: Sequence[str], among: Sequence[str]) -> list[int]:
    position = {label: number for number, label in enumerate(among)}
    return [position[label] for label in wanted]


def _check_covariances(values: Floats, ids: list[str]) -> None:
    estimate_it = "or leave matrix= out to have one estimated"
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"matrix has no value for {ids[row]!r} and {ids[column]!r}. Fill it in, {estimate_it}.")
    if (lopsided := np.abs(values - values.T) > _ROUNDING * np.abs(values).max()).any():
        row, column = np.argwhere(lopsided)[0]
        raise ValueError(
            f"matrix must be symmetric, but has both {values[row, column]:g} and {values[column, row]:g} for "
            f"{ids[row]!r} and {ids[column]!r}. Fill both triangles alike."
        )
    if (flat := np.flatnonzero(values.diagonal() <= 0)).size:
        raise ValueError(
            f"matrix must have variances above zero on its diagonal, and has none for {listed(ids[k] for k in flat)}. "
            "It holds covariances; for dispersions, use ns.deform."
        )
    least, greatest = np.linalg.eigvalsh(values)[[0, -1]]
    if least < -_ROUNDING * greatest:
        raise ValueError(
            f"matrix must be positive semidefinite, but its eigenvalues run from {least:.3g} to {greatest:.3g}. "
            "Covariances over each pair's own times, as DataFrame.cov gives with gaps, often are not. Use the same "
            f"times for all pairs, {estimate_it}."
        )


def as_lon_lats(centres: Any) -> LonLats:
    """Check points with a CRS, or pairs of longitude and latitude."""
    wanted = "a whole number from 1 up, points with a CRS, or (longitude, latitude) pairs"
    if hasattr(centres, "geometry"):
        if centres.crs is None or not centres.geom_type.eq("Point").all() or centres.is_empty.any():
            raise ValueError(f"centres must be {wanted}. Use .set_crs(...), or .centroid for other shapes.")
        centres = centres.to_crs("EPSG:4326").get_coordinates()
    try:
        pairs = np.array(centres, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or not np.all(np.abs(pairs) <= [360, 90]):
        raise ValueError(f"centres must be {wanted}, not {centres!r}.")
    if len(np.unique(pairs, axis=0)) < len(pairs):
        raise ValueError("centres must be in different places. Drop the repeats.")
    return tuple((lon, lat) for lon, lat in pairs.tolist())
