"""A Bayesian model's predictive distribution: the equal mixture of those under its draws (Fuentes and Smith's (12)).

::

    F(z) = 1/m · Σᵢ Fᵢ(z)

Where the draws disagree on the kriging variance, the mixture has longer tails than any one distribution with its
moments. Its quantiles lie between the draws' own, and Newton's method finds them within that bracket.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numba.extending import register_jitable

from xr_nscov.arrays import Floats
from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.performance import compiled

# The standardised errors' distribution function is tabulated out to this many of their widest width, where it is one.
_TABLE_REACH = 8.5
# Straight lines between so many knots give a quantile to 1e-5 of a standard error.
_TABLE_KNOTS = 2**14
# A quantile is found to this share of the bracket, which is seldom as wide as a standard error.
_TOLERANCE = 1e-6
# Newton's method takes three or four steps. Bisection, which takes over where that fails, needs twenty.
_MOST_STEPS = 50


@dataclass(frozen=True)
class Mixture:
    """Distributions of one family, with (draw, ...) means and standard deviations on the Gaussian scale."""

    distribution: PredictiveDistribution
    means: Floats
    deviations: Floats

    @classmethod
    def of(cls, distribution: PredictiveDistribution, draws: Sequence[Floats]) -> Self:
        """Gather each draw's (2, ...) mean and deviation."""
        return cls(distribution, *np.stack(draws, axis=1))

    @property
    def gaussian_moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation on the Gaussian scale, by the law of total variance."""
        return self.means.mean(axis=0), np.sqrt(np.mean(self.deviations**2, axis=0) + self.means.var(axis=0))

    def quantiles(self, levels: Floats) -> Floats:
        """Return quantiles on the data's scale, with the levels as a leading axis."""
        if len(self.means) == 1:
            return self.distribution.quantiles(self.means[0], self.deviations[0], levels)
        reach = _TABLE_REACH * self.distribution.widths[0].max()
        table = self.distribution.standard_cdf(np.linspace(-reach, reach, _TABLE_KNOTS))
        means, deviations = (each.reshape(len(each), -1) for each in (self.means, self.deviations))
        latent, scores = np.empty((len(levels), means.shape[1])), self.distribution.standard_quantiles(levels)
        _invert(latent, means, deviations, levels, scores, table, reach)
        return self.distribution.transform.inverse(latent).reshape(len(levels), *self.means.shape[1:])

    def exceedance(self, thresholds: Floats) -> Floats:
        """Return the probability of a value above each threshold, as a leading axis."""
        total = np.zeros((len(thresholds), *self.means.shape[1:]))
        for mean, deviation in zip(self.means, self.deviations, strict=True):
            total += self.distribution.exceedance(mean, deviation, thresholds)
        return total / len(self.means)


@compiled
def _invert(
    quantiles: Floats, means: Floats, deviations: Floats, levels: Floats, scores: Floats, table: Floats, reach: float
) -> None:
    """Fill in (level, target) quantiles on the Gaussian scale, given each level's score under a single draw."""
    mean, scale = np.empty(len(means)), np.empty(len(means))
    for target in range(means.shape[1]):
        for draw in range(len(means)):
            mean[draw] = means[draw, target]
            scale[draw] = (len(table) - 1) / (2 * reach * max(deviations[draw, target], 1e-150))
        for k in range(len(levels)):
            low, high, value = np.inf, -np.inf, 0.0
            for draw in range(len(means)):
                own = mean[draw] + scores[k] * deviations[draw, target]
                low, high, value = min(low, own), max(high, own), value + own / len(means)
            quantiles[k, target] = _root(levels[k], value, low, high, mean, scale, table)


@register_jitable
def _root(level: float, value: float, low: float, high: float, mean: Floats, scale: Floats, table: Floats) -> float:
    """Take Newton's steps from a ``value``, and halve the bracket instead wherever a step would leave it."""
    enough = _TOLERANCE * (high - low)
    for _ in range(_MOST_STEPS if np.isfinite(value) and high > low else 0):
        probability, density = _mixed_table(value, mean, scale, table)
        low, high = (value, high) if probability < level else (low, value)
        better = value - (probability - level) / density
        if not low <= better <= high:
            better = (low + high) / 2
        value, step = better, abs(better - value)
        if step <= enough:
            break
    return value


@register_jitable
def _mixed_table(value: float, mean: Floats, scale: Floats, table: Floats) -> tuple[float, float]:
    """Return the mixture's distribution function and density. ``scale`` is each draw's knots to a unit."""
    probability = density = 0.0
    for draw in range(len(mean)):
        position = (value - mean[draw]) * scale[draw] + (len(table) - 1) / 2
        if position >= len(table) - 1:
            probability += 1
        elif position > 0:
            knot = np.uintp(position)
            rise = table[knot + np.uintp(1)] - table[knot]
            probability += table[knot] + (position - knot) * rise
            density += scale[draw] * rise
    return probability / len(mean), density / len(mean)
