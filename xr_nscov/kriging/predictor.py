"""Kriging at points, on the Gaussian scale, with one covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Relation, Sites, noise_at
from xr_nscov.kriging.field import Kriger
from xr_nscov.kriging.process import Process, Targets


@dataclass(frozen=True)
class Split:
    """(time, target) predictions, with their error variance split by how long the error lasts.

    Attributes
    ----------
    passing
        The (time, target) variance from the anomalies.
    lasting
        The (coefficient, target) variance from each coefficient of the mean.
    design
        The (time, coefficient) weights of those.
    """

    mean: Floats
    passing: Floats
    lasting: Floats
    design: Floats

    @cached_property
    def deviation(self) -> Floats:
        """The whole standard error."""
        variance = np.dot(self.design**2, self.lasting)
        variance += self.passing
        variance[np.isnan(self.mean)] = np.nan
        return np.sqrt(variance, out=variance)


class Part(NamedTuple):
    """A layer's contribution to some times.

    ``mixing`` is (time, row), and says how much of each row a time gets. The anomalies have none:
    their rows are the times.
    """

    kriger: Kriger
    mixing: Floats | None

    def to_times(self, rows: Floats, power: int = 1) -> Floats:
        """Take (row, target) values to (time, target); variances take ``power=2``."""
        return rows if self.mixing is None else np.dot(self.mixing**power, rows)


class Related(NamedTuple):
    """Some targets in one part: their variances or covariances, those to the stations, and their drift."""

    part: Part
    prior: Floats
    cross: Floats
    drift: Floats


class Predictor:
    """A process at some of its times, factorised once for any number of targets."""

    def __init__(self, process: Process, times: Integers) -> None:
        self.process, self.times = process, times
        self.parts = [Part(Kriger(process.anomalies, times), None)]
        coefficients = sum(len(layer.values) for layer in process.mean_fields)
        self._design = design = process.seasons(process.phases[times])[:, :coefficients]
        for layer in process.mean_fields:
            mixing, design = np.hsplit(design, [len(layer.values)])
            self.parts.append(Part(Kriger(layer), mixing))

    def predict(self, targets: Targets, measurement: bool, exact: bool = True) -> Split:
        """Predict the field, or a new instrument's ``measurement``; ``exact`` is `Kriger.variance`'s."""
        sites, related = targets.sites, self.relate(targets.sites)
        if measurement:
            noises = [noise_at(part.kriger.layer.covariance, sites) for part in self.parts]
            noises[0] = noises[0] + self.process.measurement_variance
            related = [each._replace(prior=each.prior + noise) for each, noise in zip(related, noises, strict=True)]
        return self.combine(self.offset(targets), related, exact)

    def relate(self, sites: Sites) -> list[Related]:
        """Relate some sites to the stations in each part."""
        relation = Relation(sites, self.process.anomalies.stations)
        return [Related(part, *part.kriger.relate(sites, relation)) for part in self.parts]

    def offset(self, targets: Targets) -> Floats:
        """Return the (time, target) share of the mean that covariates varying in time explain."""
        return np.tensordot(self.process.slopes, targets.varying, 1)

    def combine(self, offset: Floats, related: list[Related], exact: bool = True) -> Split:
        """Add up the parts' predictions for any targets, be they points or weighted sums of them."""
        mean = sum((part.to_times(part.kriger.mean(cross, drift)) for part, _, cross, drift in related), offset)
        passing, *lasting = (part.kriger.variance(prior, cross, drift, exact) for part, prior, cross, drift in related)
        return Split(mean, passing, np.vstack([passing[:0], *lasting]), self._design)


def error_covariance(related: list[Related], time: int) -> Floats:
    """Return the covariance between targets' errors at one time, given the prior covariances between them."""
    total = np.zeros_like(related[0].prior)
    for part, *relations in related:
        if part.mixing is None:
            total += part.kriger.error_covariance(time, *relations)
        else:
            # The rows of a mean field have no gaps, so they differ only in scale.
            scale = part.mixing[time] ** 2 @ part.kriger.scales / part.kriger.scales[0]
            total += scale * part.kriger.error_covariance(0, *relations)
    return total


def as_correlation(covariance: Floats) -> Floats:
    """Scale a covariance matrix to a unit diagonal."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = np.clip(covariance / deviation / deviation[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
