"""The model that all methods share: ``g(Z(s, t)) = μ(s, t) + √w(t) · (ε(s, t) + noise)``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Relation, Sites
from xr_nscov.kriging.layer import Kriger, Layer
from xr_nscov.kriging.predictive import Predictive
from xr_nscov.kriging.seasons import Seasons

# Covariances from this many targets times stations stay in the processor's cache.
_TILE_ENTRIES = 80_000


class Targets(NamedTuple):
    """Places to predict, with the (covariate, time, site) values of covariates that vary in time."""

    sites: Sites
    varying: Floats

    def take(self, index: slice | Integers) -> "Targets":
        """Return some of the places."""
        return Targets(self.sites[index], self.varying[..., index])

    def tiles(self, width: int) -> Sequence[slice | Integers]:
        """Cut the places into runs that fit the cache at ``width`` numbers each, skipping any with a NaN."""
        known = np.isfinite(self.sites.xy).all(axis=1) & np.isfinite(self.sites.covariates).all(axis=1)
        size = max(_TILE_ENTRIES // width, 256)
        runs = [slice(start, start + size) for start in range(0, known.sum(), size)]
        positions = np.flatnonzero(known)
        return runs if known.all() else [positions[run] for run in runs]


@dataclass(frozen=True)
class ScalePrior:
    """An inverse gamma prior on ``w(t)``, with mean ``level``. Infinite ``freedom`` holds it there.

    ``optimism`` makes up for residuals being smallest at the stations that the covariance was fitted to.
    """

    freedom: float
    level: float
    optimism: float = 1.0

    def update(self, energy: Floats, count: Floats) -> Floats:
        """Return the posterior means, given sums of ``count`` squared standard residuals."""
        return self.optimism * (self.level + (energy - count * self.level) / (self.freedom + count - 2))


@dataclass(frozen=True)
class Process:
    """A fitted model, conditioned on a record.

    Attributes
    ----------
    anomalies
        A row for each time, of departures from the mean ``μ``. Its scales are ``w(t)``.
    mean_fields
        Layers whose rows, in order, multiply the columns of ``seasons(phases)`` to give ``μ``.
        There are none when the mean is estimated afresh at each time, as the anomalies' drift.
    phases
        The fraction of the year gone at each time.
    slopes
        What each covariate that varies in time adds to ``μ``.
    measurement_variance
        The known error of a typical instrument, beyond the nugget.
    """

    predictive: Predictive
    anomalies: Layer
    mean_fields: tuple[Layer, ...]
    seasons: Seasons
    phases: Floats
    slopes: Floats
    scale_prior: ScalePrior
    measurement_variance: float


class Part(NamedTuple):
    """A layer's contribution to some times.

    ``mixing`` is (time, row), and says how much of each row a time gets. The anomalies have none:
    their rows are the times.
    """

    kriger: Kriger
    mixing: Floats | None

    def to_times(self, rows: Floats, power: int = 1) -> Floats:
        """Take (row, target) values to (time, target); variances take ``power=2``."""
        return rows if self.mixing is None else self.mixing**power @ rows


class Predictor:
    """A process at some of its times, factorised once for any number of targets."""

    def __init__(self, process: Process, times: Integers) -> None:
        self.process, self.times = process, times
        self.parts = [Part(Kriger(process.anomalies, times), None)]
        design = process.seasons(process.phases[times])
        for layer in process.mean_fields:
            mixing, design = np.hsplit(design, [len(layer.values)])
            self.parts.append(Part(Kriger(layer), mixing))

    def latent(self, targets: Targets, measurement: bool = False) -> Floats:
        """Return the mean and standard deviation on the Gaussian scale, as (2, time, target)."""
        return self._by_tiles(targets, lambda tile: self._latent(tile, measurement))

    def moments(self, targets: Targets, measurement: bool = False) -> Floats:
        """Return the mean and standard deviation on the data's scale, as (2, time, target)."""
        predictive = self.process.predictive
        return self._by_tiles(targets, lambda tile: predictive.moments(*self._latent(tile, measurement)))

    def _by_tiles(self, targets: Targets, work: Callable[[Targets], tuple[Floats, Floats]]) -> Floats:
        result = np.full((2, len(self.times), len(targets.sites)), np.nan)
        for tile in targets.tiles(len(self.process.anomalies.stations)):
            result[0][:, tile], result[1][:, tile] = work(targets.take(tile))
        return result

    def _latent(self, targets: Targets, measurement: bool) -> tuple[Floats, Floats]:
        mean = self.offset(targets)
        variance = self.noise(targets.sites) if measurement else np.zeros_like(mean)
        for part, prior, cross, drift in self.relate(targets.sites):
            mean += part.to_times(part.kriger.mean(cross, drift))
            variance += part.to_times(part.kriger.variance(prior, cross, drift), power=2)
        return mean, np.where(np.isnan(mean), np.nan, np.sqrt(variance))

    def relate(self, sites: Sites) -> list[tuple[Part, Floats, Floats, Floats]]:
        """Return each part, with the sites' variances, covariances to the stations and drift in it."""
        relation = Relation(sites, self.process.anomalies.stations)
        return [(part, *part.kriger.relate(sites, relation)) for part in self.parts]

    def offset(self, targets: Targets) -> Floats:
        """Return the (time, target) share of the mean that covariates varying in time explain."""
        return np.tensordot(self.process.slopes, targets.varying, 1)

    def noise(self, sites: Sites) -> Floats:
        """Return the (time, site) variance of a new instrument's readings about the field."""
        total = self.parts[0].kriger.scales * np.full(len(sites), self.process.measurement_variance)
        for part in self.parts:
            total += part.to_times(part.kriger.scales * part.kriger.layer.covariance.noise(sites), power=2)
        return total
