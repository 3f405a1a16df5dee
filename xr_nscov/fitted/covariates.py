"""From covariates as they are given to the columns of a drift, and an offset of the mean.

A quantity is one standardised column, and classes are an indicator each. A covariate that had gaps in the fit has them
filled from the stations. Kriging then sees no news in it there, and falls back on the readings alone.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.covariates import fit_widening, gap_factors, independent_fixed
from xr_nscov.estimation.effects import Term, total_effect
from xr_nscov.fitted.times import year_phases
from xr_nscov.kriging.process import Process
from xr_nscov.stations import Network

# Every indicator has this one spread, that of an even split, so that a rare class is not taken for a far one.
_INDICATOR_SPREAD = 0.5
# A gap is filled from so many stations, enough to surround it.
_NEIGHBOURS = 12
# So many alternations between the times' and the stations' means part them well, even with many gaps.
_ALTERNATIONS = 5


@dataclass(frozen=True)
class Infill:
    """What a column is likely to be at and near each station, from which gaps are filled by inverse distances.

    Attributes
    ----------
    values
        (time, station), with one row if the column is fixed.
    present
        The share of each time's readings that had a value. Where none did, a value elsewhere could only be held
        against a guess, so the guess is used everywhere.
    """

    xy: Floats
    values: Floats
    present: Floats

    @classmethod
    def of(cls, xy: Floats, values: Floats, observed: Booleans) -> Self:
        """Split ([time,] station) values into each time's mean, each station's, and what is left."""
        values = np.atleast_2d(values)
        present, known = np.isfinite(values), np.nan_to_num(values)
        counted = observed | present if len(values) > 1 else np.ones_like(present)
        shares, anywhere = present.sum(axis=1) / counted.sum(axis=1).clip(1), present.any(axis=0)
        if not len(seen := np.flatnonzero(shares)):
            return cls(xy, known, shares)
        usual = np.zeros(len(xy))
        for _ in range(_ALTERNATIONS):
            common = np.sum((known - usual) * present, axis=1) / present.sum(axis=1).clip(1)
            usual = np.sum((known - common[:, None]) * present, axis=0) / present.sum(axis=0).clip(1)
        common = np.interp(np.arange(len(shares)), seen, common[seen])[:, None]
        lasting = _as_seen_from_elsewhere(xy, np.where(anywhere, usual, np.nan)[None])
        usual = np.where(anywhere, usual, lasting)
        passing = _as_seen_from_elsewhere(xy, values - common - usual)
        return cls(xy, common + np.where(present, lasting, usual) + passing, shares)

    def at(self, rows: Integers) -> "Infill":
        """Return it at some of its times, where -1 stands for one that it lacks."""
        values = np.where(rows[:, None] < 0, self.values.mean(axis=0), self.values[rows])
        return replace(self, values=values, present=self.present[rows] * (rows >= 0))

    def gaps(self, values: Floats, rows: Integers) -> Booleans:
        """Tell which ([row,] place) values are to be filled."""
        return np.isnan(values) | (self.present[rows, None] == 0)

    def __call__(self, values: Floats, xy: Floats, rows: Integers) -> Floats:
        """Fill the gaps in (row, place) values."""
        gaps = self.gaps(values, rows)
        places, filled = np.flatnonzero(gaps.any(axis=0) & np.isfinite(xy).all(axis=1)), values.copy()
        guess = self.values[rows] @ _shepard_weights(self.xy, xy[places]).T
        filled[:, places] = np.where(gaps[:, places], guess, values[:, places])
        return filled


def _as_seen_from_elsewhere(xy: Floats, departures: Floats) -> Floats:
    """Fill the gaps in (row, station) departures from the neighbours, and shrink them all as far as those mislead."""
    present, known, weights = np.isfinite(departures), np.nan_to_num(departures), _shepard_weights(xy, xy, skip=1)
    # A gap among gaps gets next to nothing.
    nearby = known @ weights.T / (present @ weights.T + 1 / _NEIGHBOURS)
    slope = np.sum(known * nearby) / (np.sum(present * nearby**2) or 1)
    return np.clip(slope, 0, 1) * np.where(present, known, nearby)


def _shepard_weights(stations: Floats, xy: Floats, skip: int = 0) -> csr_array:
    """Return (place, station) inverse-distance weights that fade to nothing, so that maps have no seams."""
    count = min(_NEIGHBOURS, len(stations) - skip)
    distances, nearest = KDTree(stations).query(xy, np.arange(skip, skip + count + 1) + 1)
    distances = np.maximum(distances, 1e-3)
    weights = (1 / distances[:, :-1] - 1 / distances[:, -1:]) ** 2 + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    starts = count * np.arange(len(xy) + 1)
    return csr_array((weights.ravel(), nearest[:, :-1].ravel(), starts), shape=(len(xy), len(stations)))


@dataclass(frozen=True)
class Column:
    """A standardised quantity, or the indicator of the class that has this ``code``.

    ``slope`` is that of its terms together, as a straight line through them at the stations. In its gaps,
    the anomalies' variance is greater by the share ``widening``.
    """

    name: str
    varies: bool
    code: int | None
    centre: float
    spread: float
    infill: Infill | None = None
    slope: float = 0.0
    widening: float = 0.0


@dataclass(frozen=True)
class Effects:
    """How a model's covariates enter it, unless each is simply one column of the drift or has one slope.

    Attributes
    ----------
    classes
        The labels of each covariate that has classes, in the order of their codes. One that no station had has no
        column, and counts as the stations' mix.
    leading
        The positions of the columns that are in the drift, and that a covariance may use.
    sloping
        Those of the columns that vary in time, if each has a slope of its own in the process.
    terms
        Or else those of one offset, which on average over the readings is ``level``. It is NaN wherever a covariate is.
    times
        Those of the model's record.
    """

    columns: tuple[Column, ...]
    classes: dict[str, tuple[str, ...]]
    times: pd.Index | None
    leading: tuple[int, ...] = ()
    sloping: tuple[int, ...] = ()
    terms: tuple[Term, ...] | None = None
    level: float = 0.0

    @classmethod
    def of(cls, network: Network, xy: Floats) -> Self:
        """Lay out a network's columns, each with a slope of its own as far as they can be told apart."""
        columns = []
        for name, values in network.covariates.items():
            known = values[np.isfinite(values)]
            if name in network.classes:
                pairs = zip(*np.unique(known, return_counts=True), strict=True)
                scales = [(int(code), count / len(known), _INDICATOR_SPREAD) for code, count in pairs]
                columns += [Column(name, values.ndim == 2, *each) for each in scales]
            else:
                columns.append(Column(name, values.ndim == 2, None, float(known.mean()), float(known.std())))
        effects = cls(tuple(columns), dict(network.classes), network.times)._filled_from(network, xy, network.gappy)
        fixed = independent_fixed(effects.standardised(xy, network.covariates, np.arange(len(network.values))))
        return replace(effects, leading=fixed, sloping=tuple(k for k, column in enumerate(columns) if column.varies))

    @property
    def groups(self) -> dict[str, tuple[int, ...]]:
        """The positions of each covariate's columns."""
        names = [column.name for column in self.columns]
        return {name: tuple(position for position, own in enumerate(names) if own == name) for name in names}

    @property
    def gappy(self) -> set[str]:
        """The covariates whose gaps are filled."""
        return {column.name for column in self.columns if column.infill is not None}

    def name_of(self, column: Column) -> str:
        """Return a column's name, which for an indicator ends with its class."""
        return column.name if column.code is None else f"{column.name}_{self.classes[column.name][column.code]}"

    def seen_classes(self, name: str) -> dict[str, int]:
        """Return the label and the code of each of a covariate's classes that the fit's stations had."""
        codes = [each.code for each in self.columns if each.name == name and each.code is not None]
        return {self.classes[name][code]: code for code in codes}

    def times_seen(self, name: str) -> Booleans:
        """Tell at which times any station had a covariate whose gaps are filled."""
        return next(each.infill.present > 0 for each in self.columns if each.name == name and each.infill is not None)

    def given(self, network: Network, xy: Floats) -> Self:
        """Return the effects for another record from the same stations."""
        varying = [name for name in self.gappy if network.covariates[name].ndim == 2]
        return replace(self, times=network.times)._filled_from(network, xy, varying)

    def at(self, times: pd.Index | None) -> Self:
        """Return the effects for other stations' times."""
        if times is None or self.times is None or times.equals(self.times):
            return self
        rows = self.times.get_indexer(times)
        columns = [
            replace(each, infill=each.infill.at(rows)) if each.infill and each.varies else each for each in self.columns
        ]
        return replace(self, columns=tuple(columns), times=times)

    def with_terms(self, terms: Sequence[Term], columns: Sequence[Floats], xy: Floats, observed: Booleans) -> Self:
        """Take the terms, and sum them up at the stations, whose ``columns`` these are."""
        described, phases = list(self.columns), year_phases(self.times)
        for group in self.groups.values():
            own = [term for term in terms if term.columns == group]
            if own and described[group[0]].code is not None:
                slopes = own[0].coefficients
            elif own:
                values = np.broadcast_to(columns[group[0]], observed.shape)[observed]
                slopes = np.polyfit(values, total_effect(own, columns, xy, phases)[observed], 1)[:1]
            for position, slope in zip(group, slopes if own else (), strict=False):
                described[position] = replace(described[position], slope=float(slope))
        level = float(total_effect(terms, columns, xy, phases)[observed].mean())
        return replace(self, columns=tuple(described), sloping=(), terms=tuple(terms), level=level)

    def with_widening(self, process: Process, network: Network) -> Self:
        """Find how much greater a fit's errors are in the gaps of each covariate that varies in time and has terms."""
        columns = list(self.columns)
        for first in {term.columns[0] for term in self.terms or ()}:
            if (column := columns[first]).varies and column.infill is not None:
                gaps = np.isnan(network.covariates[column.name])
                columns[first] = replace(column, widening=fit_widening(process, gaps, column.infill.present))
        return replace(self, columns=tuple(columns))

    def standardised(
        self, xy: Floats, covariates: Mapping[str, Floats], rows: Integers, chosen: Sequence[int] | None = None
    ) -> list[Floats]:
        """Return the ``chosen`` columns, or all: (place,) if fixed, or (row, place) at these rows of the record."""
        columns = []
        for column in self.columns if chosen is None else [self.columns[each] for each in chosen]:
            shape = (len(rows) if column.varies else 1, len(xy))
            values = np.broadcast_to(self._standardised(column, covariates[column.name]), shape)
            if column.infill is not None:
                values = column.infill(values, xy, rows if column.varies else np.zeros(1, dtype=int))
            columns.append(values if column.varies else values[0])
        return columns

    def __call__(self, xy: Floats, covariates: Mapping[str, Floats], rows: Integers) -> tuple[Floats, Floats]:
        """Return the (place, column) leaders, and the (column, row, place) values of `Targets.varying`."""
        leaders = np.reshape(self.standardised(xy, covariates, rows, self.leading), (len(self.leading), len(xy))).T
        if self.terms is None:
            varying = self.standardised(xy, covariates, rows, self.sloping)
            return leaders, np.reshape(varying, (len(varying), len(rows), len(xy)))
        columns = self.standardised(xy, covariates, rows)
        offset = total_effect(self.terms, columns, xy, year_phases(self.times)[rows])
        for group in self.groups.values():
            np.copyto(offset, np.nan, where=np.isnan(columns[group[0]]))
        factors = [
            gap_factors(each.widening, each.infill.gaps(covariates[each.name], rows), each.infill.present[rows])
            for each in self.columns
            if each.widening and each.infill is not None
        ]
        if not factors:
            return leaders, offset[None]
        return leaders, np.array([offset, reduce(np.multiply, factors, np.ones_like(offset))])

    def leaders_alone(self) -> Self:
        """Return the effects without any that act on the mean alone."""
        return replace(self, terms=None, sloping=())

    def slopes(self, of_drift: Floats, of_process: Floats) -> tuple[dict[str, float], dict[str, float]]:
        """Return each quantity's slope and each class's effect, given the coefficients of the two parts of a call."""
        slopes, quantities, classes = np.array([column.slope for column in self.columns]), {}, {}
        slopes[list(self.leading)] += of_drift
        slopes[list(self.sloping)] += of_process[: len(self.sloping)]
        slopes /= [column.spread for column in self.columns]
        for column, slope in zip(self.columns, slopes, strict=True):
            if column.code is None:
                quantities[column.name] = slope
            else:
                mix = sum(slopes[each] * self.columns[each].centre for each in self.groups[column.name])
                classes[self.name_of(column)] = slope - mix
        return quantities, classes

    def _standardised(self, column: Column, values: Floats) -> Floats:
        if column.code is None:
            return (values - column.centre) / column.spread
        seen = np.isin(values, list(self.seen_classes(column.name).values()))
        return np.where(np.isnan(values), np.nan, seen * ((values == column.code) - column.centre) / column.spread)

    def _filled_from(self, network: Network, xy: Floats, names: Collection[str]) -> Self:
        observed = np.isfinite(network.values)
        columns = [
            replace(each, infill=Infill.of(xy, self._standardised(each, network.covariates[each.name]), observed))
            if each.name in names
            else each
            for each in self.columns
        ]
        return replace(self, columns=tuple(columns))
