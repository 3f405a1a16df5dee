"""Conditional simulation, by conditioning by kriging (Journel and Huijbregts 1978).

A realisation is the kriged mean plus a simulated kriging error: an unconditional field, less its own kriging from
the stations. That field is a sum of random waves (`covariance/waves.py`), and so a function of place, fixed by the
seed. Points, polygons and any chunk of a raster therefore all see the same one.

A realisation's times share its waves and differ in their amplitudes, which are series in time (`ar1`), so they cost
one matrix product. Realisations have waves of their own, which makes their covariance exact, and share the targets'
covariances to the stations.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites, WeightedSum
from xr_nscov.covariance.coregionalisation import Coregionalisation
from xr_nscov.covariance.matern import MaternMixture
from xr_nscov.covariance.waves import WAVES, Waves
from xr_nscov.kriging.field import FieldKriging, LatentField, right_hand_sides
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process, Targets
from xr_nscov.solvers.protocol import RightHandSide

# The last part of a random stream's key says what is drawn from it.
_FEATURES, _ROWS, _WIDTH = range(3)

# Among so many realisations, the covariances that they share are a small part of the work.
_LARGEST_GROUP = 16
# A group has at most this many simulated readings, 64 MB, unless one realisation has more.
_READINGS_IN_A_GROUP = 2**23
# An unconditional field is summed at so many stations at a time, which stay in the processor's cache.
_STATIONS_AT_ONCE = 4096
# Features that have to be formed are so many at a time, 16 MB, but at enough sites to be worth drawing them again.
_FEATURES_AT_ONCE, _FEWEST_SITES_AT_ONCE = 2**21, 256
# So many stations' nearest neighbours tell the network's spacing well enough.
_SPACINGS_SAMPLED = 500
# The waves serve the closer stations, as a network is densest where its maps matter most.
_SPACING_QUANTILE = 0.25
# The more stations, the more separate errors a map shows, and the sooner a pattern in them. So a large network gets
# more sets of waves, up to where they cost about as much as its kriging.
_STATIONS_TO_A_SET, _MOST_SETS = 2000, 4


class Realisations:
    """Some numbered draws of the field at a predictor's times, solved once for any number of targets.

    They take a posterior's draws in turn.
    """

    def __init__(self, predictor: Predictor, numbers: range, seed: int) -> None:
        self._predictor, self._each = predictor, [_Realisation(predictor, seed, number) for number in numbers]

    def __len__(self) -> int:
        return len(self._each)

    def __call__(self, targets: Targets) -> Floats:
        """Return the (realisation, time, target) values on the data's scale."""
        process = self._predictor.process
        result = np.full((len(self._each), len(self._predictor.times), len(targets.sites)), np.nan)
        for tile in self._predictor.tiles(targets, exact=True):
            some = targets.take(tile)
            latent = process.covariate_effect(some.varying) + self._sum_of_fields(some)
            result[..., tile] = process.distribution.transform.inverse(latent)
        return result

    def _sum_of_fields(self, targets: Targets) -> Floats:
        sites, local_scale = targets.sites, self._predictor.local_scale(targets)
        total = np.empty((len(self._each), len(self._predictor.times), len(sites)))
        deviations = [np.sqrt(field.scales) for field in self._predictor.draws[0]]
        if local_scale is not None:
            deviations[0] = deviations[0] * local_scale
        for member in {each.member for each in self._each}:
            fields = self._predictor.draws[member]
            sides = right_hand_sides(fields, sites)
            mean = sum(field.at_times(field.mean(side)) for field, side in zip(fields, sides, strict=True))
            for values, each in zip(total, self._each, strict=True):
                if each.member == member:
                    values[:] = mean + each.error(sites, sides, deviations)
        return total


def group_size(process: Process, times: int) -> int:
    """Return how many realisations of so many times are best drawn together."""
    return int(np.clip(_READINGS_IN_A_GROUP // (times * len(process.anomalies.stations)), 1, _LARGEST_GROUP))


def in_groups(predictor: Predictor, seed: int, count: int) -> Iterator[tuple[slice, Realisations]]:
    """Yield the first ``count`` realisations a group at a time, each with its place among them."""
    size = group_size(predictor.process, len(predictor.times))
    for group in (slice(start, start + size) for start in range(0, count, size)):
        yield group, Realisations(predictor, range(count)[group], seed)


def _standard_normals(
    predictor: Predictor, kriging: FieldKriging, key: tuple[int, ...], features: int
) -> tuple[Floats, Floats]:
    """Return one field's normals in one realisation: (row, feature) amplitudes, and (row, 2, station + term) noise.

    This is all that differs from time to time. The anomalies' normals are series, those of the field and those of the
    noise, and the mean's rows are independent. A time is drawn the same whichever others are asked for.
    """
    rng, rows = np.random.default_rng([*key, _ROWS]), len(kriging.scales)
    readings = len(kriging.field.stations) + kriging.field.drift_terms
    if kriging.loadings is not None:
        return rng.standard_normal((rows, features)), rng.standard_normal((rows, 2, readings))
    (field, noise), times = predictor.process.series, predictor.times
    amplitudes, at_stations = field.draw(rng, times, features), np.zeros((rows, 2, readings))
    at_stations[:, 0] = noise.draw(rng, times, readings)
    if kriging.field.gap_smoother is not None:
        at_stations[:, 1] = field.draw(rng, times, readings)
    return amplitudes, at_stations


class _Realisation:
    """One draw of the anomalies and of the mean's fields, with the kriging of what the stations would read of each."""

    def __init__(self, predictor: Predictor, seed: int, number: int) -> None:
        self.member = number % len(predictor.draws)
        self._fields, amplitudes, noises = predictor.draws[self.member], [], []
        parts = _independent_parts([each.field for each in self._fields], (seed, number))
        for position, (kriging, own) in enumerate(zip(self._fields, parts, strict=True)):
            ends = np.cumsum([features.count for _, features in own])
            normals, noise = _standard_normals(predictor, kriging, (seed, number, position), ends[-1])
            of_parts = np.hsplit(normals, ends[:-1])
            amplitudes.append({features: root * each for (root, features), each in zip(own, of_parts, strict=True)})
            noises.append(noise)
        self._unconditional = _Unconditional(amplitudes)
        at_stations = self._unconditional.at_stations(predictor.process.anomalies.stations)
        self._solutions = [
            kriging.solver.solve_simulated(values, noise)
            for kriging, values, noise in zip(self._fields, at_stations, noises, strict=True)
        ]
        widths, probabilities = predictor.process.distribution.widths
        # One width serves all the times. Widths of their own would weaken the correlation between them.
        self._width = np.random.default_rng([seed, number, 0, _WIDTH]).choice(widths, p=probabilities)

    def error(self, sites: Sites, sides: Sequence[RightHandSide], deviations: Sequence[Floats]) -> Floats:
        """Return the (time, site) kriging error, given each field's right-hand side and its rows' scale there."""
        terms = zip(self._fields, self._unconditional(sites), self._solutions, sides, deviations, strict=True)
        return self._width * sum(
            field.at_times(deviation * (values - field.solver.predict(solution, side)))
            for field, values, solution, side, deviation in terms
        )


class _Unconditional:
    """Fields at a scale of one, as if no station had been read, given each one's (row, feature) ``amplitudes``."""

    def __init__(self, amplitudes: Sequence[dict["_Features", Floats]]) -> None:
        self._ends = np.cumsum([len(next(iter(each.values()))) for each in amplitudes])
        rows, stacked = defaultdict(list), defaultdict(list)
        for own, end in zip(amplitudes, self._ends, strict=True):
            for features, values in own.items():
                rows[features].append(np.arange(end - len(values), end))
                stacked[features].append(values)
        self._parts = [(features, np.hstack(rows[features]), np.vstack(stacked[features])) for features in rows]

    def __call__(self, sites: Sites) -> list[Floats]:
        """Return each field's (row, site) values at some points."""
        total = np.zeros((self._ends[-1], len(sites)))
        for features, rows, amplitudes in self._parts:
            total[rows] += features.sums(amplitudes, sites)
        return np.split(total, self._ends[:-1])

    def at_stations(self, stations: Sites) -> list[Floats]:
        """Return each field's (row, station) values, which over an area are means."""
        runs = zip(*map(self, stations.remembered(_runs_of_nodes, _runs_of_nodes)), strict=True)
        return [stations.average(np.hstack(values).T).T for values in runs]


def _runs_of_nodes(stations: Sites) -> list[Sites]:
    nodes = stations.nodes
    return [nodes[start : start + _STATIONS_AT_ONCE] for start in range(0, len(nodes), _STATIONS_AT_ONCE)]


class _Features(Protocol):
    """So many random functions of place, whose sums with standard normal amplitudes have some covariance."""

    count: int

    def sums(self, amplitudes: Floats, sites: Sites) -> Floats:
        """Take (row, feature) amplitudes to (row, site) values."""


def _independent_parts(fields: Sequence[LatentField], key: tuple[int, int]) -> list[list[tuple[float, _Features]]]:
    """Return the root of the weight of each part of each field's covariance, and the part's features.

    The mean's covariance holds the anomalies'. Fields share the features of such a part, with amplitudes of their own.
    """
    drawn: dict[int, _Features] = {}

    def features(part: Covariance) -> _Features:
        if id(part) not in drawn:
            drawn[id(part)] = _features_of(part, fields[0].stations, (*key, len(drawn), _FEATURES))
        return drawn[id(part)]

    def weighted(covariance: Covariance) -> Iterable[tuple[float, Covariance]]:
        if isinstance(covariance, WeightedSum):
            return zip(covariance.weights, covariance.parts, strict=True)
        return [(1.0, covariance)]

    return [[(weight**0.5, features(part)) for weight, part in weighted(each.covariance)] for each in fields]


def _features_of(covariance: Covariance, stations: Sites, key: tuple[int, ...]) -> _Features:
    if isinstance(covariance, Coregionalisation):
        return _CoregionalFeatures(covariance, stations, key)
    if isinstance(covariance, MaternMixture):
        return _MaternWaves(covariance, stations, key)
    return _OwnFeatures(covariance, stations, key)


class _CoregionalFeatures:
    """Each structure's features, with amplitudes for each factor that has it."""

    def __init__(self, covariance: Coregionalisation, stations: Sites, key: tuple[int, ...]) -> None:
        self._factors: list[tuple[_Features, Floats]] = []
        for number, (structure, loadings) in enumerate(zip(covariance.structures, covariance.loadings, strict=True)):
            features = _features_of(structure, stations, (*key, number))
            self._factors += [(features, column) for column in loadings.T if column.any()]
        self._ends = np.cumsum([features.count for features, _ in self._factors])
        self.count = int(self._ends[-1])

    def sums(self, amplitudes: Floats, sites: Sites) -> Floats:
        total = np.zeros((len(amplitudes), len(sites)))
        for (features, column), own in zip(self._factors, np.hsplit(amplitudes, self._ends[:-1]), strict=True):
            if (loadings := column[sites.variables]).any():
                total += loadings * features.sums(own, sites)
        return total


class _MaternWaves:
    """The loadings of a sum of Matérn fields, and waves for each term that suit the stations' spacing."""

    def __init__(self, covariance: MaternMixture, stations: Sites, key: tuple[int, ...]) -> None:
        pairs, rng = stations.remembered(_neighbouring_pairs, _neighbouring_pairs), np.random.default_rng(key)
        loadings, terms = pairs.remembered(covariance, covariance.terms)
        sets = min(1 + len(stations) // _STATIONS_TO_A_SET, _MOST_SETS)
        self._covariance, self.count = covariance, loadings.shape[1] + sets * WAVES * len(terms)
        self._waves = [
            Waves.of_matern(term.coordinates.shape[1], term.smoothness, rng, _spacing(term.coordinates), sets)
            for term in terms
        ]

    def sums(self, amplitudes: Floats, sites: Sites) -> Floats:
        loadings, terms = sites.remembered(self._covariance, self._covariance.terms)
        factors = loadings.shape[1]
        of_waves = np.hsplit(amplitudes[:, factors:], len(terms)) if terms else []
        total = np.dot(amplitudes[:, :factors], loadings.T)
        for term, waves, own in zip(terms, self._waves, of_waves, strict=True):
            total += term.amplitude * waves.sums(own, term.coordinates)
        return total


def _neighbouring_pairs(stations: Sites) -> Sites:
    """Return some of the stations, each followed by its nearest neighbour."""
    points = Sites(stations.xy, stations.covariates)
    sampled = points.xy[:: 1 + len(points) // _SPACINGS_SAMPLED]
    return points[KDTree(points.xy, balanced_tree=False).query(sampled, k=2)[1].ravel()]


def _spacing(pairs: Floats) -> float:
    """Return the distance between close neighbours, given their coordinates in turn. Twins do not count."""
    distances = np.linalg.norm(pairs[::2] - pairs[1::2], axis=1)
    apart = np.sort(distances[distances > 0])
    return float(apart[int(_SPACING_QUANTILE * len(apart))]) if len(apart) else 1.0


class _OwnFeatures:
    """The features that any other covariance gives of itself."""

    def __init__(self, covariance: Covariance, stations: Sites, key: tuple[int, ...]) -> None:
        self._covariance, self._key = covariance, key
        self.count = self._at(stations[:1].nodes).shape[1]

    def _at(self, sites: Sites) -> Floats:
        return self._covariance.features(sites, np.random.default_rng(self._key))

    def sums(self, amplitudes: Floats, sites: Sites) -> Floats:
        size = max(_FEATURES_AT_ONCE // self.count, _FEWEST_SITES_AT_ONCE)
        runs = range(0, len(sites), size)
        return np.hstack([amplitudes @ self._at(sites[start : start + size]).T for start in runs])
