"""Screening: finding the readings that the rest of the network contradicts, before anything is fitted.

This is a buddy check (Båserud and others 2020) on pairwise differences, as in the homogenisation of climate records
(Menne and Williams 2009). On a variance-stabilised scale ``u``, each neighbour ``j`` says how far a reading is out::

    zᵢⱼ(t) = (uᵢ(t) − uⱼ(t) − bᵢⱼ) / sᵢⱼ

where ``b`` and ``s`` are the median and the spread of that pair's difference. A reading's score is the median over
its nearest neighbours. So a bad station cannot make its neighbours look bad, nor can two vouch for each other.

The scores are judged singly, as runs at one station, and as whole stations. Every threshold comes from the network's
own distribution of the same statistic, so a heavy-tailed quantity is allowed more. Only medians and ranks are used,
and no covariance matrix: the cost is linear in the readings, and the same for every method and solver.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.ndimage import label
from scipy.spatial import KDTree
from scipy.special import bdtrc, ndtri, stdtr, stdtrit

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.inputs import evenly_spread
from xr_nscov.estimation.selection import long_tail, short_end
from xr_nscov.performance import compiled

# A median of seven outvotes three bad neighbours, and still speaks of the station's own surroundings.
_VOTERS = 7
# A median of fewer cannot tell which of the stations is wrong.
_FEWEST_VOTERS = 3
# A plume may pass between a station's nearest neighbours, so this many are asked whether they rose too.
_WITNESSES = 10
# In a gappy record, the voters are sought among at most this many neighbours.
_MOST_NEIGHBOURS = 32
# With fewer times in common, a pair takes the spread of all pairs at its distance, and no offset.
_FEWEST_TIMES = 10
# Pairs' differences are held this many at a time, 16 MB.
_DIFFERENCES_AT_ONCE = 2_000_000
# What is pooled over the whole network is estimated from this many times.
_ROWS = 100
# Where that would take more differences than this, 64 MB, a few times do.
_POOLED_DIFFERENCES, _FEWEST_ROWS = 8_000_000, 3
# Each round removes the worst, which may have hidden others. A third seldom finds more.
_ROUNDS = 3
# So small a share of the readings cannot have moved the medians, and their removal calls for no further round.
_NEGLIGIBLE_SHARE = 0.01

# A file seldom has more missing codes than this on one side of its readings.
_MOST_CODES = 3
# Two equal extremes may be a real one, measured by twin instruments.
_FEWEST_REPEATS = 3

# A value is gross if it lies outside the range of all the others by so many times that range,
_GROSS_RANGES = 6.0
# or by so many, on the other side of zero from all of at least so many values.
_RANGES_ACROSS_ZERO, _FEWEST_FOR_SIGN = 2.0, 16
# A plume fluctuates. The quartiles of a sensor that has failed at the top of its scale are within this ratio.
_STEADY_RATIO = 1.2
# Smoke or a storm can take a whole network several ranges out, and a thousandfold unit takes it hundreds.
_OUTLYING_RANGES = 20.0

# A station's usual offset is learnt from its readings within this many spreads of its neighbours' own values,
_PLAUSIBLE = 4.0
# unless they are under this share of its record. The station is then consistently apart, and is judged as a whole.
_LEAST_PLAUSIBLE_SHARE = 0.2

# Of the scores beyond a threshold, at most this share are expected to be sound (Benjamini and Hochberg 1995).
_FALSE_DISCOVERY_RATE = 0.1
# With fewer readings than this, each matters more, and the rate for single ones falls in proportion.
_AMPLE_READINGS = 2000
# Sound scores follow Student's t, with tails between these. Even the lightest leaves Gaussian data a wide margin.
_DEGREES_OF_FREEDOM = np.geomspace(2.5, 10, 30)
# With fewer scores on a side, no tail can be told.
_FEWEST_SCORES = 8
# The tails are read off these quantiles of each side, the higher of which a few percent of faults barely move.
_TAIL_QUANTILES = np.array([0.6, 0.95])
_T_QUANTILES = stdtrit(_DEGREES_OF_FREEDOM[:, None], (1 + _TAIL_QUANTILES) / 2)
# Readings of one value are dropouts if their median score is this large. A real extreme's is about one.
_LEAST_DROPOUT_SCORE = 3.5
# Runs are sought in windows of this many readings, then three times as many, and so on. Shorter ones pass as spikes.
_SHORTEST_RUN = 7
# Up to this share of the stations may have runs of faults without hiding them.
_FAULTY_SHARE = 0.1
# A run's median score must be this large, or it does a map too little harm to be worth the risk.
_LEAST_RUN_SCORE = 4.0
# A run that is found is followed out to this score, as a drift starts gently.
_RUN_EDGE_SCORE = 2.5
# A brief run needs no support within this score, and within so many spreads of all the readings.
_MILD_SCORE, _MILD_SPREADS = 2 * _LEAST_RUN_SCORE, 1.5
# A neighbour supports an extreme if it is out on the same side by this share as much, and by at least so many spreads.
_SUPPORT_SHARE, _LEAST_SUPPORT = 0.25, 3.0
# Support that chance would give in over this share of the cases is not believed.
_CHANCE_SUPPORT = 0.2
# More stations than this can trace a sharp edge, as of a lake. A square's corner touches three more of its cells.
_DENSE_NETWORK, _CORNER_CELLS = 2000, 3
# A storm or a plume passes. A run that is longer than this share of the record is no longer brief.
_LONGEST_EVENT_SHARE = 0.15

# Real spells persist more than geometric ones, dry spells most. A stuck run is so many times longer than chance gives.
_STUCK_MARGINS = (3, 2)
# A gauge must follow its neighbours through well over this many changes before its dry spells are doubted.
_DRY_PRIOR = 20

# A whole station must be this many of the network's robust standard deviations out, as real sites differ widely.
_STATION_THRESHOLD = 5.0
# Its level must also be large, so that test asks less where more stations show what is usual: (stations, threshold).
_LEVEL_THRESHOLDS = ((40, 120), (_STATION_THRESHOLD, 4.3))
# Roadsides, valleys and rain shadows reach a factor of five. A slipped decimal is a factor of ten.
_LARGEST_REAL_FACTOR = 6.0
# Where other evidence speaks for a station, the factor must be the square of that. A thousand still is.
_LARGEST_DOUBTFUL_FACTOR = _LARGEST_REAL_FACTOR**2
# In spreads of all the readings, a source nearby may raise a station's level by this much. Fahrenheit adds more.
_HIGHEST_REAL_OFFSET = 4.0
# Nothing local lowers a level as far as a source raises it, but for a summit, which a covariate explains.
_LOWEST_REAL_OFFSET = -1.5
# Two gauges are wet about as often if their counts differ by under this share of the times that both are.
_SIMILAR_FREQUENCY = 0.4

# A station follows its neighbours badly if one less their correlation is this many times what is usual there.
_LEAST_EXCESS = 3.0
# Summits and coasts can be that bad. It is a fault if the station fits in elsewhere, or its correlation is below this.
_NO_CORRELATION = 0.25
# A correlation from fewer times, which persistence makes fewer still, could be that low by chance.
_FEWEST_FOR_CORRELATION = 50
# Seeking a station's true place takes a pass over the whole network, so only this many of the worst are sought.
_MOST_SOUGHT = 100

# Readings pile up at a floor or a ceiling if this share of them are exactly there, more than stuck sensors explain.
_PILE_SHARE = 0.1
# Of the amounts that are not at the floor, those up to this quantile are ordinary.
_ORDINARY_AMOUNT = 0.9

# Skewness is judged between this quantile and its mirror image, which a faulty station or two do not reach.
_SKEW_QUANTILE = 0.1
# Fewer readings than this may look skewed by chance.
_AMPLE_FOR_SKEW = 100

_QUARTILE = float(ndtri(0.75))


class Reason(IntEnum):
    """Why a reading was set aside. The numbers are stored in model files. From `WRONG_SCALE` on, a station is."""

    KEPT = 0
    MISSING_CODE = 1
    BEYOND_LIMITS = 2
    SPIKE = 3
    STUCK = 4
    RUN = 5
    WRONG_SCALE = 6
    WRONG_LEVEL = 7
    UNRELATED = 8
    LEFT_OUT_OF_FIT = 9


def screen(
    values: Floats, places: Floats, covariates: Floats, errors: Floats | None = None, varying: Floats | None = None
) -> Integers:
    """Return the `Reason` for each of the (time, station) values.

    Parameters
    ----------
    places
        (station, axis), in any one unit of length.
    covariates, varying
        Standardised (station, covariate) values, and (covariate, time, station) ones that may be NaN.
    errors
        The instruments' standard deviations, where known.
    """
    errors = np.zeros(len(places)) if errors is None else errors
    varying = np.empty((0, *values.shape)) if varying is None else varying
    reasons = np.where(_missing_codes(values), Reason.MISSING_CODE, Reason.KEPT).astype(np.int8)
    sign, origin = _orientation(values[np.isfinite(values) & (reasons == Reason.KEPT)])
    values, zero = sign * values - origin, -origin
    failed = _failed_sensors(np.where(reasons == Reason.KEPT, values, np.nan))
    throughout = (failed | np.isnan(values) | (reasons > 0)).all(axis=0)
    reasons[failed] = Reason.RUN
    reasons[failed & throughout] = Reason.WRONG_LEVEL
    for _ in range(_ROUNDS):
        kept = np.where(reasons == Reason.KEPT, values, np.nan)
        stations = np.flatnonzero(np.isfinite(kept).any(axis=0))
        if len(stations) <= _FEWEST_VOTERS:
            break
        comparison = _Comparison(kept.take(stations, axis=1), places[stations], covariates[stations], zero)
        found = _one_round(comparison, errors[stations], varying[:, :, stations])
        whole = found.max(axis=0) >= Reason.WRONG_SCALE
        earlier = np.where(whole & np.isfinite(values[:, stations]), found.max(axis=0), reasons[:, stations])
        reasons[:, stations] = np.where(found > 0, found, earlier)
        if np.count_nonzero(found) <= _NEGLIGIBLE_SHARE * np.isfinite(kept).sum():
            break
    return reasons


def _orientation(readings: Floats) -> tuple[int, float]:
    """Return the sign that turns a long tail upward, and then the origin that skewed readings are to be measured from.

    The tests take a skewed quantity for an amount, which starts at zero. So they judge negative depths, and departures
    from a datum, as they would the amounts themselves.
    """
    if len(readings) < _AMPLE_FOR_SKEW:
        return 1, 0.0
    mostly_dry = np.ptp(np.quantile(readings, [_SKEW_QUANTILE, 1 - _SKEW_QUANTILE])) == 0
    if not (sign := long_tail(readings) if mostly_dry else long_tail(readings, _SKEW_QUANTILE)):
        return 1, 0.0
    lower, median, upper = np.quantile(sign * readings, [_SKEW_QUANTILE, 0.5, 1 - _SKEW_QUANTILE])
    # Zero will serve if the readings begin near it. Stray ones may move their start, but not their deciles.
    return sign, 0.0 if 0 <= lower <= upper - lower else max(short_end(sign * readings), 2 * lower - median)


def _one_round(comparison: "_Comparison", errors: Floats, varying: Floats) -> Integers:
    """Look for each kind of contradiction. A verdict on more readings overrules one on fewer."""
    found = np.zeros(comparison.values.shape, dtype=np.int8)
    found[_spikes(comparison)] = Reason.SPIKE
    found[_runs(comparison)] = Reason.RUN
    # An instrument's stated noise may explain a reading, or most of its record. It never explains a stuck one.
    departures = np.abs(comparison.values - comparison.consensus)
    found[(departures < _PLAUSIBLE * errors) | _foretold(comparison, varying)] = Reason.KEPT
    found[_stuck(comparison)] = Reason.STUCK
    stations = _whole_stations(comparison, found == Reason.KEPT)
    if errors.any():
        stations[_quantile(np.where(departures > 0, departures, np.nan), 0.5) < errors] = Reason.KEPT
    return np.where(stations > 0, stations, found) * np.isfinite(comparison.values)


def outlying_times(values: Floats) -> Booleans:
    """Find the few times at which most stations read far outside all the other times' readings.

    No neighbour contradicts them, so they may be a real event as well as a change of unit.
    """
    reporting = np.isfinite(values).any(axis=1)
    if reporting.sum() < _FEWEST_TIMES:
        return np.zeros(len(values), dtype=bool)
    low, high = _range_without_extremes(values[reporting].T, max(reporting.sum() // 10, 1))
    medians, margin = _quantile(values, 0.5, axis=1), _OUTLYING_RANGES * (high - low)
    return ((medians > high + margin) | (medians < low - margin)) & (margin > 0)


# Comparing each station with its neighbours.


@dataclass(frozen=True)
class _Comparison:
    """(time, station) values beside those of each station's neighbours. A reading of zero has become ``zero``."""

    values: Floats
    places: Floats
    covariates: Floats
    zero: float = 0.0

    @cached_property
    def _nearest(self) -> tuple[Floats, Integers]:
        """Each station's distances to its neighbours and their positions, nearest first."""
        observed, count = np.isfinite(self.values), len(self.places)
        reporting = np.average(observed.mean(axis=1), weights=observed.sum(axis=1))
        wanted = min(round(_WITNESSES / reporting), _MOST_NEIGHBOURS, count - 1)
        distances, neighbours = KDTree(self.places).query(self.places, wanted + 1)
        # Among collocated stations, a station need not come first in its own list.
        others = np.argsort(neighbours == np.arange(count)[:, None], axis=1, kind="stable")[:, :-1]
        return np.take_along_axis(distances, others, 1), np.take_along_axis(neighbours, others, 1)

    @property
    def neighbours(self) -> Integers:
        """(station, neighbour) positions."""
        return self._nearest[1]

    @cached_property
    def watchers(self) -> Integers:
        """(station, watcher) positions of those that count a station among their voters, and are not its neighbours.

        Beside a cluster, a station's nearest neighbours all lie on one side of it. Rows are padded with its own.
        """
        count, voters = len(self.places), self.neighbours[:, :_VOTERS]
        watcher, watched = np.repeat(np.arange(count), voters.shape[1]), voters.ravel()
        one_way = np.flatnonzero(~(self.neighbours[watched, :_WITNESSES] == watcher[:, None]).any(axis=1))
        one_way = one_way[np.lexsort((self._nearest[0][:, :_VOTERS].ravel()[one_way], watched[one_way]))]
        watcher, watched = watcher[one_way], watched[one_way]
        rank = np.arange(len(watched)) - watched.searchsorted(watched)
        result = np.repeat(np.arange(count)[:, None], _VOTERS, axis=1)
        result[watched[rank < _VOTERS], rank[rank < _VOTERS]] = watcher[rank < _VOTERS]
        return result

    def tiles(self) -> Iterator[slice]:
        """Cut the stations into runs whose (time, station, neighbour) arrays are small."""
        size = max(_DIFFERENCES_AT_ONCE // (len(self.values) * self.neighbours.shape[1]), 1)
        return (slice(start, start + size) for start in range(0, len(self.places), size))

    def around(self, array: Floats, level: float = 0.5, voters: int = _VOTERS) -> Floats:
        """Return a quantile of a (time, station) array over each station's nearest neighbours that have a value."""
        result, ones = np.empty(array.shape), np.ones(self.neighbours.shape)
        _vote(result, array, np.zeros(array.shape), self.neighbours, 0 * ones, -ones, level, voters)
        return result

    def differences(self, array: Floats, tile: slice) -> Floats:
        """Return a (time, station) array less its neighbours' values, as (time, station, neighbour)."""
        return array[:, tile, None] - array[:, self.neighbours[tile]]

    @cached_property
    def floor(self) -> float:
        """The value at which readings pile up, as rain's do at zero, or NaN."""
        distinct, counts = np.unique(self.values[np.isfinite(self.values)], return_counts=True)
        second, first = np.sort(np.append(counts, 0))[-2:]
        # Rounding alone makes no value several times as common as the next.
        return float(distinct[counts.argmax()]) if first >= max(_PILE_SHARE * counts.sum(), 3 * second) else np.nan

    @cached_property
    def consensus(self) -> Floats:
        """The median of the neighbours' readings."""
        return self.around(self.values)

    @cached_property
    def power(self) -> float:
        """The Box-Cox power, 1, ½ or 0, under which departures from the neighbours are most nearly Gaussian."""
        return max((1.0, 0.5, 0.0), key=lambda power: _box_cox_likelihood(self.values, self.consensus, power))

    @cached_property
    def stabilised(self) -> Floats:
        """The readings under that power."""
        return _modulus_transform(self.values, self.power, _knee(self.values))

    @cached_property
    def _explained(self) -> Floats:
        """The (station, neighbour) differences that the covariates account for, by robust regression."""
        design = self.covariates[:, None] - self.covariates[self.neighbours]
        if not design.size:
            return np.zeros(self.neighbours.shape)
        usual = np.vstack([_quantile(self.differences(self.stabilised, tile), 0.5) for tile in self.tiles()])
        known = np.isfinite(usual)
        return design @ _least_absolute_deviations(design[known], usual[known])

    @cached_property
    def _spread_by_distance(self) -> Floats:
        """The (station, neighbour) spread of differences between any two stations so far apart."""
        affordable = max(_POOLED_DIFFERENCES // self.neighbours.size, _FEWEST_ROWS)
        rows = evenly_spread(len(self.values), min(affordable, _ROWS))
        differences = self.differences(self.stabilised[rows], slice(None))
        return self.by_distance(np.where(differences == 0, np.nan, np.abs(differences - self._explained))) / _QUARTILE

    def by_distance(self, sizes: Floats) -> Floats:
        """Return for each pair the median of (..., station, neighbour) sizes at its distance: a robust variogram."""
        distances = self._nearest[0]
        logs = np.log(np.maximum(distances, 1e-3 * np.median(distances[:, -1]) + 1e-300))
        sizes, pairs = sizes.reshape(-1, distances.size), np.argsort(logs, axis=None, kind="stable")
        classes = np.array_split(pairs, int(np.clip(len(self.places) // 15, 1, 8)))
        lags = np.array([np.median(logs.flat[each]) for each in classes])
        medians = np.fmax.accumulate([_quantile(sizes[:, each].ravel(), 0.5) for each in classes])
        if not (known := medians > 0).any():
            return np.full(distances.shape, np.inf)
        # Past the last class, let differences grow as fast as a smooth field's can. That spares an isolated station.
        return np.exp(np.interp(logs, lags[known], np.log(medians[known])) + np.maximum(logs - lags[-1] - 0.5, 0))

    @cached_property
    def _usual_differences(self) -> tuple[Floats, Floats]:
        """Each pair's median difference beyond the covariates' and its spread, NaN without enough times in common."""
        offsets, spreads = np.full((2, *self.neighbours.shape), np.nan)
        if len(self.values) < _FEWEST_TIMES:
            return offsets, spreads
        plausible = ~(np.abs(self._scores_given(self._explained, self._spread_by_distance)) > _PLAUSIBLE)
        observed = np.isfinite(self.values)
        apart = (plausible & observed).sum(axis=0) < _LEAST_PLAUSIBLE_SHARE * observed.sum(axis=0)
        reference = np.where(plausible | apart, self.stabilised, np.nan)
        for tile in self.tiles():
            differences = self.differences(reference, tile)
            offset = np.where(
                np.isfinite(differences).sum(axis=0) >= _FEWEST_TIMES, _quantile(differences, 0.5), np.nan
            )
            # Equal readings, such as two dry gauges', say nothing of how far unequal ones may differ.
            departures = np.where(differences == 0, np.nan, np.abs(differences - offset))
            offsets[tile], spreads[tile] = offset - self._explained[tile], _quantile(departures, 0.5) / _QUARTILE
        return offsets, spreads

    @cached_property
    def offset_scores(self) -> Floats:
        """How far each station's usual level is from its neighbours', in the spread of such offsets."""
        offsets, spreads = self._usual_differences
        # Where offsets are nil, as between gauges that are mostly dry, the daily differences set the scale.
        scale = np.maximum(self.by_distance(np.abs(offsets)) / _QUARTILE, 0.25 * self.by_distance(spreads))
        return _quantile((offsets / scale)[:, :_VOTERS], 0.5, axis=1)

    @cached_property
    def scores(self) -> Floats:
        """Each reading's score, in a sound one's standard deviations; zero where the neighbours read the same."""
        offsets, spreads = self._usual_differences
        known = np.isfinite(offsets)
        # A pair's own spread may be small by chance, so it only ever widens that of its distance.
        if known.any():
            spreads = np.fmax(spreads, self.by_distance(spreads))
        spreads = np.where(known, spreads, self._spread_by_distance)
        scores = self._scores_given(self._explained + np.nan_to_num(offsets), spreads)
        scores[self.values == self.consensus] = 0
        # Where too few neighbours report, a reading is set beside the whole record instead.
        departures = self.stabilised - _quantile(self.stabilised.ravel(), 0.5)
        return np.where(
            np.isnan(scores), departures / _robust_deviation(departures), scores / _robust_deviation(scores)
        )

    def _scores_given(self, offsets: Floats, spreads: Floats) -> Floats:
        scores = np.empty(self.values.shape)
        _vote(scores, self.stabilised, self.stabilised, self.neighbours, offsets, spreads, 0.5, _VOTERS)
        return scores

    @cached_property
    def local_scores(self) -> Floats:
        """The scores, discounted where the whole network or the neighbourhood is rough at that time."""
        sizes = np.abs(self.scores)
        network = _quantile(np.where(sizes > 0, sizes, np.nan), 0.5, axis=1)[:, None] / _QUARTILE
        enough = (sizes > 0).sum(axis=1, keepdims=True) >= _VOTERS
        nearby = self.around(sizes, 0.7, _WITNESSES) / ndtri(0.85)
        return self.scores / np.fmax(np.fmax(np.where(enough, network, 1), nearby), 1)


@compiled
def _vote(
    result: Floats,
    theirs: Floats,
    own: Floats,
    neighbours: Integers,
    offsets: Floats,
    spreads: Floats,
    level: float,
    voters: int,
) -> None:
    """Fill in a quantile of ``(own − theirs − offset) / spread`` over the nearest neighbours with a value, or NaN."""
    votes = np.empty(voters)
    for time in range(len(result)):
        for station in range(len(neighbours)):
            count = 0
            for k in range(neighbours.shape[1]):
                difference = own[time, station] - theirs[time, neighbours[station, k]]
                vote = (difference - offsets[station, k]) / spreads[station, k]
                if count < voters and not np.isnan(vote):
                    # An insertion sort without branches, which the processor would guess wrong half the time.
                    for place in range(count):
                        votes[place], vote = min(votes[place], vote), max(votes[place], vote)
                    votes[count] = vote
                    count += 1
            position = level * (count - 1)
            below, above = votes[int(position)], votes[int(np.ceil(max(position, 0)))]
            result[time, station] = below + position % 1 * (above - below) if count >= _FEWEST_VOTERS else np.nan


# The tests.


def _missing_codes(values: Floats) -> Booleans:
    """Find values that are repeated exactly, alone in a gap wider than the tail of the sound readings."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 4 * _MOST_CODES:
        return np.zeros(values.shape, dtype=bool)
    # These quantiles of the distinct values are moved neither by a few codes nor by any number of repeats.
    low, middle, high = distinct[[_MOST_CODES, len(distinct) // 2, -1 - _MOST_CODES]]
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    # Whether the gap below each value is wide, and at the end that above the last.
    wide = gaps > np.append(np.where(distinct <= middle, middle - low, high - middle), 0)
    alone, repeated = wide[:-1] & wide[1:], counts >= _FEWEST_REPEATS
    # Codes may lie side by side, as 9998 and 9999 do.
    for count in range(2, _MOST_CODES + 1):
        alone[:count] |= wide[count] & repeated[:count].all()
        alone[-count:] |= wide[-count - 1] & repeated[-count:].all()
    # Rain is zero most of the time, or a little way below its amounts once transformed, and that is no code.
    near = np.maximum(low - distinct, distinct - high) < 2 * (high - low)
    dry = (counts >= counts.sum() / 4) & ((distinct == 0) | near)
    return np.isin(values, distinct[alone & repeated & ~dry])


def _failed_sensors(values: Floats) -> Booleans:
    """Find readings that stay far outside the other stations' range, for longer or more steadily than an event.

    This comes before any comparison of pairs, which would take a fault that lasts for the station's usual offset.
    """
    observed = np.isfinite(values)
    reporting = observed.any(axis=0)
    if (few := min(_VOTERS // 2, (reporting.sum() - 1) // 3)) <= 0:
        return np.zeros(values.shape, dtype=bool)
    low, high = _range_without_extremes(values[:, reporting], few)
    excess = np.fmax(values - high, low - values)
    far = (excess > _GROSS_RANGES * (high - low)) & (high > low)
    counts, suspects = far.sum(axis=0), far.any(axis=0)
    lasting = counts > np.maximum(_LONGEST_EVENT_SHARE * observed.sum(axis=0), _FEWEST_TIMES)
    lower, upper = (_quantile(np.where(far, excess, np.nan)[:, suspects], level) for level in (0.25, 0.75))
    lasting[suspects] |= (counts[suspects] >= _SHORTEST_RUN) & (upper < _STEADY_RATIO * lower)
    return far & lasting


def _range_without_extremes(values: Floats, few: int) -> tuple[float, float]:
    """Return the range of some columns' values, without the few columns that reach lowest and highest."""
    return np.sort(np.fmin.reduce(values))[few], np.sort(np.fmax.reduce(values))[-1 - few]


def _foretold(comparison: _Comparison, varying: Floats) -> Booleans:
    """Tell which readings' departures from their neighbours are mostly those of covariates that vary in time."""
    departures = comparison.values - comparison.consensus
    if not len(varying):
        return np.zeros(departures.shape, dtype=bool)
    design = np.stack([each - comparison.around(each) for each in varying], axis=-1)
    usable = np.isfinite(departures + design.sum(axis=-1)) & (departures != 0)
    if usable.sum() < _FEWEST_SCORES:
        return np.zeros(departures.shape, dtype=bool)
    residuals = departures - design @ _least_absolute_deviations(design[usable], departures[usable])
    return np.abs(residuals) < np.abs(departures) / 2


def _spikes(comparison: _Comparison) -> Booleans:
    """Find single readings that are far out, and that no neighbour supports."""
    scores, values = comparison.local_scores, comparison.values
    rate = _FALSE_DISCOVERY_RATE * min(np.isfinite(values).sum() / _AMPLE_READINGS, 1)
    extreme = (scores >= _threshold(scores, scores, rate)) | (-scores >= _threshold(-scores, -scores, rate))
    # An ordinary shower may fall on one gauge alone, or miss it.
    amounts = np.abs(values - comparison.floor)
    extreme &= ~(amounts <= _quantile(amounts[amounts > 0], _ORDINARY_AMOUNT))
    extreme |= _beyond_the_rest(values) & ~(np.abs(scores) < _PLAUSIBLE)
    # A logger that drops out writes zero, or the end of its scale. Such readings give evidence together.
    for value in (comparison.zero, np.nanmin(values), np.nanmax(values)):
        sizes = np.abs(scores[values == value])
        if len(sizes) >= _FEWEST_SCORES and np.median(sizes) >= _LEAST_DROPOUT_SCORE:
            extreme |= (values == value) & (np.abs(scores) >= _RUN_EDGE_SCORE)
    return extreme & ~_supported(comparison, extreme) & ~_at_corners(comparison, extreme)


def _at_corners(comparison: _Comparison, extreme: Booleans) -> Booleans:
    """Tell which extremes of a dense network read as several neighbours do, as at the corner of a lake in an image.

    Those neighbours are not out themselves, since most of their own neighbours lie in the lake.
    """
    result = np.zeros(extreme.shape, dtype=bool)
    if len(comparison.places) > _DENSE_NETWORK:
        times, stations = np.nonzero(extreme)
        own = comparison.values[times, stations]
        theirs = comparison.values[times[:, None], comparison.neighbours[stations, :_WITNESSES]]
        tolerance = _SUPPORT_SHARE * np.abs(own - comparison.consensus[times, stations])
        result[times, stations] = np.sum(np.abs(theirs - own[:, None]) < tolerance[:, None], axis=1) >= _CORNER_CELLS
    return result


def _beyond_the_rest(values: Floats) -> Booleans:
    """Find the few values beyond a gap several times as wide as the range of all the others."""
    distinct, result = np.unique(values[np.isfinite(values)]), np.zeros(values.shape, dtype=bool)
    # The range of few values understates what is possible, so their gap must be wider.
    few, width = max(len(distinct) // 100, 2), _GROSS_RANGES + 200 / max(len(distinct), 1)
    for sign, side in [(1, distinct), (-1, -distinct[::-1])] if len(distinct) >= 3 * few else []:
        nearer, further = side[-few - 1 : -1], side[-few:]
        # No skewness takes a quantity far across zero, where all its other values lie on one side.
        widths = np.where((nearer <= 0) & (further > 0) & (len(side) >= _FEWEST_FOR_SIGN), _RANGES_ACROSS_ZERO, width)
        gaps = np.flatnonzero(further - nearer > widths * (nearer - side[few - 1]))
        if len(gaps):
            result |= sign * values >= side[gaps[0] - few]
    return result


def _supported(comparison: _Comparison, extreme: Booleans, fewest: int = 1) -> Booleans:
    """Tell which extremes have more neighbours out on the same side than chance explains, and at least ``fewest``."""
    if not extreme.any():
        return extreme
    times, stations = np.nonzero(extreme)
    scores, values = comparison.scores, comparison.values
    own, neighbours = scores[times, stations], np.hstack([comparison.watchers, comparison.neighbours])[stations]
    needed, theirs = np.maximum(_SUPPORT_SHARE * np.abs(own), _LEAST_SUPPORT), scores[times[:, None], neighbours]
    asked = np.isfinite(theirs) & (neighbours != stations[:, None])
    asked[:, _VOTERS:] &= asked[:, _VOTERS:].cumsum(axis=1) <= _WITNESSES
    # The very same value at two stations is a code or a copy.
    distinct = values[times[:, None], neighbours] != values[times, stations][:, None]
    support = np.sum(asked & distinct & (np.sign(own)[:, None] * theirs >= needed[:, None]), axis=1)

    # Where gross errors are common, two will sometimes fall side by side.
    ordered = np.sort(scores[np.isfinite(scores)])
    as_far = np.where(own > 0, len(ordered) - ordered.searchsorted(needed), ordered.searchsorted(-needed, "right"))
    chance, result = np.maximum(as_far - 1, 0) / max(len(ordered), 1), np.zeros(extreme.shape, dtype=bool)
    for least in range(fewest, _VOTERS):
        expected = bdtrc(least - 1, np.maximum(asked.sum(axis=1), least - 1), chance).sum()
        if expected <= _CHANCE_SUPPORT * np.sum(support >= least):
            result[times, stations] = support >= least
            break
    return result


def _runs(comparison: _Comparison) -> Booleans:
    """Find spells in which a station's running median score is far out, though no single reading need be."""
    active = np.abs(comparison.scores) > 0
    # Each station's scores move to the top of its column, so that a window holds so many readings whatever the gaps.
    order, counts = np.argsort(~active, axis=0, kind="stable"), active.sum(axis=0)
    scores = np.take_along_axis(np.where(active, comparison.scores, np.nan), order, 0)
    far, window = np.zeros(scores.shape, dtype=bool), _SHORTEST_RUN
    while 2 * window <= np.median(counts):
        medians = np.median(scores[: len(scores) // window * window].reshape(-1, window, len(counts)), axis=1)
        # One faulty station gives many windows, so the worst stations have no say in what is usual.
        worst = np.fmax.reduce(np.abs(medians), initial=0)
        usual = medians[:, worst <= np.quantile(worst, 1 - _FAULTY_SHARE, method="lower")]
        for sign in (1, -1):
            threshold = max(_threshold(sign * medians, sign * usual), _LEAST_RUN_SCORE)
            if threshold < np.fmax.reduce(sign * scores, axis=None):
                # Hysteresis: a spell that passes the threshold is followed out for as long as it still matters.
                spells = _spells(_mostly(sign * scores >= _RUN_EDGE_SCORE, counts, window) & (sign * scores > 0))
                far |= (spells > 0) & np.isin(spells, spells[_mostly(sign * scores >= threshold, counts, window)])
        window *= 3
    result, spells = np.zeros(far.shape, dtype=bool), _spells(far)
    np.put_along_axis(result, order, far, 0)
    lengths = np.bincount(spells.ravel())

    def for_the_most_part(marked: Booleans) -> Booleans:
        return 2 * np.bincount(spells.ravel(), np.take_along_axis(marked, order, 0).ravel()) >= lengths

    # A brief spell is real if it is mild, or a neighbour supports it. A long one needs more than a faulty twin.
    brief = lengths <= max(_LONGEST_EVENT_SHARE * len(scores), _FEWEST_TIMES)
    real = brief & for_the_most_part(_supported(comparison, result) | _mild(comparison))
    real |= for_the_most_part(_supported(comparison, result, fewest=2))
    np.put_along_axis(result, order, far & ~real[spells], 0)
    return result


def _mild(comparison: _Comparison) -> Booleans:
    """Tell which readings are no further out than a station's own weather takes it, as in a valley's inversion."""
    values = comparison.values
    spread = _robust_deviation(values - _quantile(values.ravel(), 0.5))
    return (np.abs(comparison.scores) < _MILD_SCORE) & (np.abs(values - comparison.consensus) < _MILD_SPREADS * spread)


def _mostly(marked: Booleans, counts: Integers, window: int) -> Booleans:
    """Tell where over half of a moving window is marked, among the first ``counts`` rows of each column."""
    rows, totals = np.arange(len(marked))[:, None], np.pad(marked.cumsum(axis=0, dtype=np.int32), [(1, 0), (0, 0)])
    starts = np.clip(rows - window // 2, 0, np.maximum(counts - window, 0))
    inside = np.take_along_axis(totals, starts + window, 0) - np.take_along_axis(totals, starts, 0)
    return (2 * inside > window) & (rows < counts)


def _spells(marked: Booleans) -> Integers:
    """Give each unbroken run of marks down a column a number, from one up."""
    return label(marked, [[0, 1, 0]] * 3)[0]


def _stuck(comparison: _Comparison) -> Booleans:
    """Find runs of one value that last through more of the neighbours' changes than chance allows.

    At each change of its neighbours, a sound station repeats itself with some chance ``p``, as from rounding. So its
    runs are geometric, and the longest of ``n`` is seldom over ``log(n / rate) / −log p``. That chance is the larger
    of two estimates that the run itself has no part in: from the network, and from the station's other runs.
    """
    stations, times = np.nonzero(np.isfinite(comparison.values).T)
    own, theirs = comparison.values[times, stations], comparison.consensus[times, stations]
    follows = np.diff(stations, prepend=-1) == 0
    repeated, moved = follows & (own == np.roll(own, 1)), follows & (np.abs(theirs - np.roll(theirs, 1)) > 0)
    run, station, dry = np.cumsum(~repeated) - 1, stations[~repeated], own[~repeated] == comparison.floor
    lengths, changes = np.bincount(run, repeated & moved), np.bincount(run, moved)

    # The network's estimate leaves out each station's longest run. A station without any run counts as one failure.
    longest = np.zeros(len(comparison.places))
    np.maximum.at(longest, station, lengths)
    others, starts = lengths.sum() - longest.sum(), np.count_nonzero(lengths) - np.count_nonzero(longest)
    network = max(others - starts, 1) / (others + np.sum(longest == 0) + 4)
    # The station's estimate is a beta posterior's mean, from a prior of ¼, or of nearly one for a dry spell.
    repeats, trials = (np.bincount(station, each)[station] - each for each in (lengths, changes))
    own_chance = np.where(dry, (repeats + _DRY_PRIOR) / (trials + _DRY_PRIOR + 1), (repeats + 1) / (trials + 4))

    by_chance = np.log(np.count_nonzero(lengths) / _FALSE_DISCOVERY_RATE + 1) / -np.log(np.maximum(network, own_chance))
    result = np.zeros(comparison.values.shape, dtype=bool)
    result[times, stations] = (lengths > np.maximum(np.where(dry, *_STUCK_MARGINS) * by_chance, _FEWEST_TIMES))[run]
    return result


def _whole_stations(comparison: _Comparison, sound: Booleans) -> Integers:
    """Return a `Reason` for each station, from the course, the level and the scale of its remaining readings."""
    both = sound & np.isfinite(comparison.values + comparison.consensus)
    both &= both.sum(axis=0) >= _FEWEST_TIMES
    reasons = np.zeros(len(comparison.places), dtype=np.int8)
    if not both.any():
        return reasons
    own, theirs = (np.where(both, each, np.nan) for each in (comparison.values, comparison.consensus))
    # Few stations cannot show how widely real sites differ.
    if enough := int(both.any(axis=0).sum()) > _VOTERS:
        reasons[_unrelated(comparison, both)] = Reason.UNRELATED
        reasons[_wrong_level(comparison, own, theirs)] = Reason.WRONG_LEVEL
    reasons[_wrong_scale(comparison, own, theirs, enough)] = Reason.WRONG_SCALE
    return reasons


def _wrong_level(comparison: _Comparison, own: Floats, theirs: Floats) -> Booleans:
    """Find stations whose offset is extreme among the network's, and large beside the spread of all readings."""
    offset = _quantile(own - theirs, 0.5) / _robust_deviation(own - _quantile(own.ravel(), 0.5))
    high = offset > _HIGHEST_REAL_OFFSET
    if comparison.power < 1:
        high &= _quantile(own, 0.5) > _LARGEST_REAL_FACTOR * np.abs(_quantile(theirs, 0.5))
    threshold = np.interp(len(offset), *_LEVEL_THRESHOLDS)
    # How often it rains sets a gauge's level, and places differ in that without limit.
    tested = (np.abs(comparison.offset_scores) > threshold) & np.isnan(comparison.floor)
    return tested & (high | (offset < _LOWEST_REAL_OFFSET))


def _wrong_scale(comparison: _Comparison, own: Floats, theirs: Floats, enough_stations: bool) -> Booleans:
    """Find stations whose swings are a large multiple or a small fraction of their neighbours' at the same times."""
    # A skewed quantity is measured from zero, and any other from its usual level.
    origin = comparison.floor if comparison.power == 1 else np.nan_to_num(comparison.floor)
    own, theirs = (np.abs(each - (_quantile(each, 0.5) if np.isnan(origin) else origin)) for each in (own, theirs))
    both = (own > 0) & (theirs > 0)
    log_gain = _quantile(np.log(np.where(both, own, np.nan) / np.where(both, theirs, np.nan)), 0.5)
    log_gain[both.sum(axis=0) < _FEWEST_TIMES] = np.nan
    # A wrong unit changes the amounts alone. A wet place or a rain shadow also changes how often it rains.
    as_often = np.abs(np.sum(own > 0, axis=0) - np.sum(theirs > 0, axis=0)) <= _SIMILAR_FREQUENCY * both.sum(axis=0)
    # But no gauge is wet all the time, unless it reports running totals.
    never_dry = np.sum(own == 0, axis=0) < _PILE_SHARE * np.sum(theirs == 0, axis=0)
    # Measured from zero, a gain is only a difference of levels, and that may be usual between stations so far apart.
    from_zero = origin == 0 and np.isnan(comparison.floor)
    usual_level = from_zero & (np.abs(comparison.offset_scores) < _STATION_THRESHOLD / 2)
    factor = np.where(usual_level | (not enough_stations), _LARGEST_DOUBTFUL_FACTOR, _LARGEST_REAL_FACTOR)
    far = np.abs(log_gain) > np.maximum(_STATION_THRESHOLD * _robust_deviation(log_gain), np.log(factor))
    return far & (as_often | never_dry)


def _unrelated(comparison: _Comparison, sound: Booleans) -> Booleans:
    """Find stations that do not follow their neighbours, as with a dead sensor's noise or the wrong coordinates."""
    series = np.where(sound, comparison.stabilised, np.nan)[evenly_spread(len(sound), 2 * _ROWS)]
    series -= _quantile(series, 0.5)
    series = series.clip(_quantile(series.ravel(), 0.01), _quantile(series.ravel(), 0.99))
    decorrelation = np.full(comparison.neighbours.shape, np.nan)
    for tile in comparison.tiles():
        decorrelation[tile] = _decorrelation(series[:, tile, None], series[:, comparison.neighbours[tile]])
    # The second best neighbour speaks for a station, as the best may share its fault.
    best, expected = (np.sort(each, axis=1)[:, 1] for each in (decorrelation, comparison.by_distance(decorrelation)))
    # Coasts and mountains are poorly correlated throughout, so a station is also set beside its neighbours.
    expected = np.fmax(expected, _quantile(best[comparison.neighbours], 0.5, axis=1))
    suspect = best > _LEAST_EXCESS * expected
    # A short record, or a dry one's few storms, can lose its correlation by chance, and must fall further.
    excess = _LEAST_EXCESS + 4 * _FEWEST_FOR_CORRELATION / np.maximum(np.sum(np.abs(series) > 0, axis=0), 1)
    result = (best > 1 - _NO_CORRELATION) & (best > excess * expected)
    # Where neighbours all but agree, half is as telling. Noise has that much once its spikes are gone.
    result |= (best > 0.5) & (best > _LEAST_EXCESS**2 * expected)
    doubtful = np.flatnonzero(suspect & ~result)
    for station in doubtful[np.argsort(expected[doubtful] / best[doubtful])[:_MOST_SOUGHT]]:
        elsewhere = _decorrelation(series[:, [station]], series)
        elsewhere[[station, *comparison.neighbours[station]]] = np.nan
        first, second, *rest = np.argsort(elsewhere)[:_VOTERS]
        # Its true place would hold its best matches together. A valley's are other valleys, anywhere.
        together = np.isin([second, *rest], comparison.neighbours[first]).sum() >= _FEWEST_VOTERS - 1
        fits = elsewhere[second] < min(best[station] / _LEAST_EXCESS, 2 * _quantile(best, 0.5))
        result[station] = fits and together
    return result


# Robust statistics.


def _threshold(scores: Floats, usual: Floats, rate: float = _FALSE_DISCOVERY_RATE) -> float:
    """Return the least positive score that is too far out for a Student's t fitted to the ``usual`` ones."""
    if (count := np.count_nonzero(usual > 0)) < _FEWEST_SCORES:
        return np.inf
    lower, upper = np.quantile(usual[usual > 0], _TAIL_QUANTILES)
    misfit = np.abs(_T_QUANTILES[:, 1] / _T_QUANTILES[:, 0] - upper / lower)
    # A spread from few scores is uncertain, which makes the tails heavier too.
    best = misfit[: max(_DEGREES_OF_FREEDOM.searchsorted(count / 4), 1)].argmin()
    scale, candidates = lower / _T_QUANTILES[best, 0], np.sort(scores[scores > 1.5 * upper])[::-1]
    # The step-up rule: the more scores are far out together, the less far each need be. Each side has half the rate.
    tails = rate / 4 * np.arange(1, len(candidates) + 2) / np.count_nonzero(scores > 0)
    passing = np.flatnonzero(stdtr(_DEGREES_OF_FREEDOM[best], -candidates / scale) <= tails[:-1])
    return float(-scale * stdtrit(_DEGREES_OF_FREEDOM[best], tails[passing.max(initial=0)]))


def _quantile(array: Floats, level: float, axis: int = 0) -> Floats:
    """Do as `numpy.nanquantile`, many times quicker along an axis, and without a warning where all is NaN."""
    ordered = np.sort(array if array.shape[axis] else np.full(1, np.nan), axis=axis)
    position = level * np.maximum(np.sum(~np.isnan(ordered), axis=axis, keepdims=True) - 1, 0)
    below, above = (np.take_along_axis(ordered, end(position).astype(int), axis) for end in (np.floor, np.ceil))
    return (below + position % 1 * (above - below)).squeeze(axis)


def _robust_deviation(scores: Floats) -> float:
    """Return the standard deviation about zero that the median size of the scores implies, zeros aside."""
    sizes = np.abs(scores)
    return float(np.median(sizes[sizes > 0]) / _QUARTILE) if (sizes > 0).any() else 1.0


def _knee(values: Floats) -> float:
    """Return the size below which readings stay on a linear scale, so that zeros and negatives can be transformed."""
    return 0.1 * _QUARTILE * _robust_deviation(values)


def _modulus_transform(values: Floats, power: float, knee: float) -> Floats:
    """Apply John and Draper's (1980) Box-Cox transform for either sign, of slope ``(1 + |y| / knee)^(power − 1)``."""
    logs = np.log1p(np.abs(values) / knee)
    return values if power == 1 else np.sign(values) * knee * (np.expm1(power * logs) / power if power else logs)


def _box_cox_likelihood(values: Floats, consensus: Floats, power: float) -> float:
    """Return the mean log likelihood of departures from the consensus, with the extremes winsorised and zeros aside."""
    rows = evenly_spread(len(values), _ROWS)
    values, consensus, knee = values[rows], consensus[rows], _knee(values[rows])
    usable = np.isfinite(values + consensus) & (values != 0)
    if not usable.any():
        return power
    ends = np.quantile(values[usable], [0.03, 0.97], method="nearest")
    values, consensus = np.where(usable, values.clip(*ends), np.nan), consensus.clip(*ends)
    departures = _modulus_transform(values, power, knee) - _modulus_transform(consensus, power, knee)
    if len(rows) >= _FEWEST_TIMES:
        departures -= _quantile(departures, 0.5)
    log_slope = (power - 1) * np.log1p(np.abs(values[usable]) / knee).mean()
    return float(log_slope - np.log(np.abs(departures[usable]).mean() + 1e-300))


def _least_absolute_deviations(design: Floats, target: Floats) -> Floats:
    """Regress by iteratively reweighted least squares."""
    roots = np.ones(len(target))
    for _ in range(10):
        coefficients = np.linalg.lstsq(roots[:, None] * design, roots * target)[0]
        residuals = np.abs(target - design @ coefficients)
        roots = 1 / np.sqrt(np.maximum(residuals, 0.1 * _robust_deviation(residuals)))
    return coefficients


def _decorrelation(one: Floats, other: Floats) -> Floats:
    """Return one less the correlation along the first axis, NaN with few times in common or a constant series."""
    both = np.isfinite(one + other)
    count, moving = both.sum(axis=0), np.minimum(*(np.sum(both & (each != 0), axis=0) for each in (one, other)))
    a, b = (np.where(both, each, 0) for each in (one, other))
    a, b = ((each - each.sum(axis=0) / np.maximum(count, 1)) * both for each in (a, b))
    scale = np.sqrt(np.sum(a * a, axis=0) * np.sum(b * b, axis=0))
    return 1 - np.sum(a * b, axis=0) / np.where((moving >= _FEWEST_FOR_CORRELATION) & (scale > 0), scale, np.nan)
