"""The distribution of a prediction's error, and its summaries on the data's scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import elementwise
from scipy.special import ndtr, ndtri

from xr_nscov.arrays import Floats
from xr_nscov.compiled import compiled
from xr_nscov.kriging.distribution import Identity, Log, Transform, standard_score

_NEWTON_STEPS = 60


@dataclass(frozen=True)
class Predictive:
    """The data are ``transform.inverse(mean + deviation · X)``, where ``X`` has unit variance.

    Real errors are more often tiny, and more often huge, than Gaussian ones. So ``X`` is Gaussian
    with one of three widths, whose logarithms have the standard deviation ``tails``. Unlike
    Student's t, that leaves a log-transformed prediction a finite mean.
    """

    transform: Transform
    tails: float = 0.0

    @property
    def is_linear(self) -> bool:
        """Whether the data's scale is the Gaussian one."""
        return isinstance(self.transform, Identity)

    @cached_property
    def widths(self) -> tuple[Floats, Floats]:
        """The widths and their probabilities."""
        if self.tails == 0:
            return np.ones(1), np.ones(1)
        probabilities = np.array([1, 4, 1]) / 6
        widths = np.exp(self.tails * np.sqrt(3) * np.array([-1, 0, 1]))
        return widths / np.sqrt(probabilities @ widths**2), probabilities

    def magnifies(self, mean: Floats, deviation: Floats) -> bool:
        """Tell whether any standard deviation on the data's scale is far touchier than the Gaussian one.

        It is where a value is all but surely zero, and where a logarithm is very uncertain.
        """
        if self.is_linear:
            return False
        widest = self.widths[0][-1] * np.fmax.reduce(deviation, axis=None, initial=0)
        return bool(
            np.any(mean - self.transform.floor < -2 * deviation) or (isinstance(self.transform, Log) and widest > 1.5)
        )

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation on the data's scale."""
        if self.is_linear:
            return mean, deviation
        widths = self.widths[0]
        means, variances = zip(*(self.transform.moments(mean, deviation * width) for width in widths), strict=True)
        return self.combine(means, variances)

    def combine(self, means: Sequence[Floats] | Floats, variances: Sequence[Floats] | Floats) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation, given a mean and variance for each width."""
        mean, variance = np.array(means[0], order="C"), np.array(variances[0], order="C")
        shares = self.widths[1] / self.widths[1].cumsum()
        for share, other_mean, other_variance in zip(shares[1:], means[1:], variances[1:], strict=True):
            _blend(mean.reshape(-1), variance.reshape(-1), np.ravel(other_mean), np.ravel(other_variance), share)
        return mean, np.sqrt(variance, out=variance)

    def match(self, mean: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Invert `moments`, by Newton's method. This gives an area's mean a distribution of the same family."""
        if self.is_linear:
            return mean, error
        centre = self.transform.forward(mean)
        spread = self.transform.forward(mean + error) - centre
        # A value that is all but surely zero, or all but exactly known, keeps this first guess.
        hopeless = (error > 1e6 * mean) | (mean == 0)
        centre[hopeless], spread[hopeless] = self.transform.floor, 0
        active = (error > 1e-6 * mean) & ~hopeless
        for _ in range(_NEWTON_STEPS):
            shift, growth = self._newton_step(centre[active], spread[active], np.log([mean[active], error[active]]))
            centre[active] += shift * spread[active]
            spread[active] *= np.exp(growth)
            active[active] = np.hypot(shift, growth) > 1e-5
            if not active.any():
                break
        return centre, spread

    def _newton_step(self, centre: Floats, spread: Floats, wanted: Floats) -> Floats:
        """Return a damped step in the centre, measured in spreads, and in the log of the spread."""
        nudge = 1e-3
        trials = [(centre, spread), (centre + nudge * spread, spread), (centre, spread * np.exp(nudge))]
        here, *nudged = (np.log(np.maximum(self.moments(*trial), 1e-300)) for trial in trials)
        (a, c), (b, d) = (np.array(nudged) - here) / nudge
        first, second = wanted - here
        step = np.array([d * first - b * second, a * second - c * first])
        step = np.divide(step, a * d - b * c, out=np.zeros_like(step), where=a * d != b * c)
        return step / np.maximum(np.hypot(step[0], 2 * step[1]), 1)

    def quantiles(self, mean: Floats, deviation: Floats, levels: Floats) -> Floats:
        """Return quantiles on the data's scale, with the levels as a leading axis."""
        return self.transform.inverse(mean + np.multiply.outer(self.standard_quantiles(levels), deviation))

    def exceedance(self, mean: Floats, deviation: Floats, thresholds: Floats) -> Floats:
        """Return the probability of a value above each threshold, as a leading axis."""
        excess = -np.subtract.outer(self.transform.forward(thresholds), mean)
        # Asking a hair above the threshold makes a value known to equal it count as not above.
        return self.standard_cdf(standard_score(excess - 1e-296, deviation))

    def standard_cdf(self, score: Floats) -> Floats:
        """Return the distribution function of ``X``."""
        widths, probabilities = self.widths
        return np.clip(ndtr(score[..., None] / widths) @ probabilities, 0, 1)

    def standard_quantiles(self, levels: Floats) -> Floats:
        """Return quantiles of ``X``."""
        if self.tails == 0:
            return ndtri(levels)
        return elementwise.find_root(lambda x, level: self.standard_cdf(x) - level, (-200, 200), args=(levels,)).x


@compiled
def _blend(mean: Floats, variance: Floats, other_mean: Floats, other_variance: Floats, share: float) -> None:
    """Give a share of each distribution over to another, in place."""
    for i in range(len(mean)):
        gap = other_mean[i] - mean[i]
        mean[i] += share * gap
        variance[i] = (1 - share) * (variance[i] + share * gap**2) + share * other_variance[i]
