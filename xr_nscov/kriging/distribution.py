"""The predictive distribution on the data's scale: transforms, censoring at zero, and heavy tails.

The data are ``g⁻¹(Y)`` for a Gaussian ``Y``, as in trans-Gaussian kriging (Cressie 1993, section 3.2.2), and their
moments have closed forms for each transform here. A transform with a ``floor`` reads zero as "``Y`` is at or below the
floor", as Tobit regression does (Tobin 1958). So dry days have a probability of their own, and no prediction is
negative. `limits` censors a transform at other values, `skewed` shifts and reflects it, and `estimation.selection`
chooses among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy.optimize import elementwise
from scipy.special import ndtr, ndtri

from xr_nscov.arrays import Floats
from xr_nscov.performance import compiled

# So many standard deviations above the floor, it changes the moments by under 1e-10.
_CLEAR_OF_FLOOR = 6.5
# So many below it, they are nil, and the formulae would lose every digit.
_FAR_BELOW_FLOOR = 20.0

# Damped steps move one spread at most, and a nearly dry block starts some tens of spreads from its answer.
_NEWTON_STEPS = 60
# A mean that differs from a limit by less than this share of it has too few digits left for those steps.
_AT_LIMIT = 1e-9
# Only a variable that is always at one limit or the other has the largest variance, so `match` stops this far short.
_MOST_OF_LARGEST_ERROR = 0.99


class Transform(Protocol):
    """An increasing map from the data's scale to the Gaussian one."""

    @property
    def name(self) -> str:
        """What to call it in a summary."""

    @property
    def power(self) -> float:
        """Its place on Box and Cox's ladder: 1 for none, 0.5 for the square root and 0 for the logarithm."""

    @property
    def lower(self) -> float:
        """The least that the data can be, or minus infinity."""

    @property
    def upper(self) -> float:
        """The most that the data can be, or infinity."""

    @property
    def floor(self) -> float:
        """The Gaussian value at and below which the data are ``lower``, or minus infinity."""

    @property
    def ceiling(self) -> float:
        """The Gaussian value at and above which the data are ``upper``, or infinity."""

    def forward(self, values: Floats) -> Floats:
        """Return the Gaussian values. Data below the possible range give minus infinity."""

    def inverse(self, latent: Floats) -> Floats:
        """Return the values on the data's scale."""

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale of a Gaussian variable."""

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the first three derivatives of that mean by the Gaussian one, in standard deviations."""


@dataclass(frozen=True)
class Identity:
    """No transform."""

    name = "none"
    power = 1.0
    lower = floor = -np.inf
    upper = ceiling = np.inf

    def forward(self, values: Floats) -> Floats:
        """Return the values."""
        return values

    def inverse(self, latent: Floats) -> Floats:
        """Return the values."""
        return latent

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance."""
        return mean, deviation**2

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the derivatives of a straight line."""
        return [deviation, 0 * deviation, 0 * deviation]


class _CensoredPower:
    """The data are ``max(Y, 0) ** degree``, for degree 1 or 2."""

    degree: ClassVar[int]
    lower = floor = 0.0
    upper = ceiling = np.inf

    def forward(self, values: Floats) -> Floats:
        """Return the root."""
        return np.where(values < 0, -np.inf, np.abs(values) ** (1 / self.degree))

    def inverse(self, latent: Floats) -> Floats:
        """Return the power of the positive part."""
        return np.maximum(latent, 0) ** self.degree

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale."""
        if np.shape(mean) != np.shape(deviation):
            mean, deviation = np.array(np.broadcast_arrays(mean, deviation))
        moments = np.empty((2, *np.shape(mean)))
        _rectified_moments(np.ravel(mean), np.ravel(deviation), self.degree, *moments.reshape(2, -1))
        return moments[0], moments[1]

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the derivatives of the mean on the data's scale."""
        score = standard_score(mean, deviation)
        above, kink = deviation * ndtr(score), deviation * density(score)
        if self.degree == 1:
            return [above, kink, -score * kink]
        return [2 * (mean * above + deviation * kink), 2 * deviation * above, 2 * deviation * kink]


@dataclass(frozen=True)
class CensoredIdentity(_CensoredPower):
    """No transform, but a reading of zero stands for any Gaussian value up to zero, as in Tobit regression."""

    name = "none, floored at zero"
    degree, power = 1, 1.0


@dataclass(frozen=True)
class SquareRoot(_CensoredPower):
    """The square root of the data is Gaussian, and censored at zero."""

    name = "square root"
    degree, power = 2, 0.5


@compiled
def _rectified_moments(means: Floats, deviations: Floats, degree: int, first: Floats, second: Floats) -> None:
    """Fill in the means and variances of ``max(Y, 0) ** degree``, given the means and deviations of ``Y``."""
    for i in range(len(first)):
        mean, deviation, spread = means[i], deviations[i], deviations[i] ** 2
        if mean >= _CLEAR_OF_FLOOR * deviation:
            first[i] = mean if degree == 1 else mean**2 + spread
            second[i] = spread if degree == 1 else spread * (4 * mean**2 + 2 * spread)
        elif mean < -_FAR_BELOW_FLOOR * deviation:
            first[i] = second[i] = 0
        else:
            # E[Yᵏ; Y > 0] for k from 0 to 4.
            score = mean / deviation
            m0 = math.erfc(-score / math.sqrt(2)) / 2
            m1 = mean * m0 + deviation * math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
            m2 = mean * m1 + spread * m0
            m4 = mean * (mean * m2 + 2 * spread * m1) + 3 * spread * m2
            first[i], second[i] = (m1, m2 - m1**2) if degree == 1 else (m2, m4 - m2**2)


@dataclass(frozen=True)
class Log:
    """The data are ``max(exp(Y) − offset, 0)``. The offset is zero unless some of the data are."""

    offset: float

    power = lower = 0.0
    upper = ceiling = np.inf

    @property
    def name(self) -> str:
        """What to call it in a summary."""
        return f"log(value + {self.offset:.3g})" if self.offset else "log"

    @property
    def floor(self) -> float:
        """The logarithm of the offset."""
        return float(np.log(self.offset)) if self.offset else -np.inf

    def forward(self, values: Floats) -> Floats:
        """Return the logarithm."""
        with np.errstate(divide="ignore"):
            return np.log(np.where(values < 0, 0, values + self.offset))

    def inverse(self, latent: Floats) -> Floats:
        """Return the exponential."""
        return np.maximum(np.exp(latent) - self.offset, 0)

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale."""
        spread = deviation**2
        lognormal = np.exp(mean + spread / 2)
        if not self.offset:
            return lognormal, lognormal**2 * np.expm1(spread)
        score = standard_score(mean - self.floor, deviation)
        above, partial = ndtr(score), lognormal * ndtr(score + deviation)
        first = np.maximum(partial - self.offset * above, 0)
        square = lognormal**2 * np.exp(spread) * ndtr(score + 2 * deviation)
        second = square - 2 * self.offset * partial + self.offset**2 * above
        return first, np.maximum(second - first**2, 0)

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the derivatives of the mean on the data's scale."""
        score = standard_score(mean - self.floor, deviation)
        first = deviation * np.exp(mean + deviation**2 / 2) * ndtr(score + deviation)
        kink = self.offset * deviation * density(score)
        second = deviation * first + kink
        return [first, second, deviation * second - score * kink]


def latent_step(transform: Transform, values: Floats, step: Floats) -> Floats:
    """Return the Gaussian size of a step from some values, toward the longer tail and not past a limit."""
    below, here, above = (transform.forward(values + sign * step) for sign in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        return np.fmin(above - here, here - below)


def density(score: Floats) -> Floats:
    """Return the standard Gaussian density."""
    return np.exp(-np.minimum(score**2, 1000) / 2) / np.sqrt(2 * np.pi)


def standard_score(excess: Floats, deviation: Floats) -> Floats:
    """Return ``excess / deviation``, large but finite where the deviation is zero."""
    with np.errstate(over="ignore"):
        return np.clip(excess / np.maximum(deviation, 1e-300), -1e3, 1e3)


@dataclass(frozen=True)
class PredictiveDistribution:
    """The data are ``transform.inverse(mean + deviation · X)``, where ``X`` has unit variance.

    Real errors are more often tiny, and more often huge, than Gaussian ones. So ``X`` is a scale mixture:
    Gaussian with one of three widths, whose logarithms have the standard deviation ``tails``. Unlike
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
        # The three-point Gauss-Hermite rule for a lognormal width.
        probabilities = np.array([1, 4, 1]) / 6
        widths = np.exp(self.tails * np.sqrt(3) * np.array([-1, 0, 1]))
        return widths / np.sqrt(probabilities @ widths**2), probabilities

    def magnifies(self, mean: Floats, deviation: Floats) -> bool:
        """Tell whether the back-transform would magnify a small relative error in a Gaussian variance anywhere.

        It does where a value is all but surely at a limit, and where a logarithm is very uncertain.
        """
        if self.is_linear:
            return False
        widest = self.widths[0][-1] * np.fmax.reduce(deviation, axis=None, initial=0)
        floor, ceiling = self.transform.floor, self.transform.ceiling
        at_limit = np.any(mean - floor < -2 * deviation) or (
            ceiling < np.inf and np.any(mean - ceiling > 2 * deviation)
        )
        return bool(at_limit or (self.transform.power == 0 and widest > 1.5))

    def rounded_into_limits(self, means: Floats) -> Floats:
        """Return averages of values within the limits, less any rounding error that took them outside."""
        return np.clip(means, self.transform.lower, self.transform.upper)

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
        transform, centre = self.transform, self.transform.forward(mean)
        spread = latent_step(transform, mean, error)
        # A value that is all but surely at a limit, or all but exactly known, keeps this first guess.
        above, below = mean - transform.lower, transform.upper - mean
        room, nearest = np.minimum(above, below), np.where(above < below, transform.lower, transform.upper)
        if not self._has_limit:
            room, nearest = np.abs(mean) + error, np.full(mean.shape, np.nan)
        hopeless = (error > 1e6 * room) | (room <= _AT_LIMIT * np.abs(nearest))
        centre[hopeless], spread[hopeless] = np.where(above < below, transform.floor, transform.ceiling)[hopeless], 0
        active = (error > 1e-6 * room) & ~hopeless
        if np.isfinite(transform.upper - transform.lower):
            error = np.minimum(error, _MOST_OF_LARGEST_ERROR * np.sqrt(np.abs(above * below)))
        for _ in range(_NEWTON_STEPS):
            wanted = self._unbounded(mean[active], error[active])
            shift, growth = self._newton_step(centre[active], spread[active], wanted)
            centre[active] += shift * spread[active]
            spread[active] *= np.exp(growth)
            active[active] = np.hypot(shift, growth) > 1e-5
            if not active.any():
                break
        return centre, spread

    @property
    def _has_limit(self) -> bool:
        return self.transform.lower > -np.inf or self.transform.upper < np.inf

    def _unbounded(self, mean: Floats, error: Floats) -> Floats:
        """Put moments on scales without ends: the mean's logit between the limits, and the error's logarithm."""
        gaps = [mean - self.transform.lower, self.transform.upper - mean, error]
        above, below, log_error = np.nan_to_num(np.log(np.maximum(gaps, 1e-300)), posinf=0)
        return np.array([above - below if self._has_limit else mean, log_error])

    def _newton_step(self, centre: Floats, spread: Floats, wanted: Floats) -> Floats:
        """Return a damped step in the centre, measured in spreads, and in the log of the spread."""
        nudge = 1e-3
        trials = [(centre, spread), (centre + nudge * spread, spread), (centre, spread * np.exp(nudge))]
        here, *nudged = (self._unbounded(*self.moments(*trial)) for trial in trials)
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
        latent = np.where(thresholds < self.transform.upper, self.transform.forward(thresholds), np.inf)
        excess = -np.subtract.outer(latent, mean)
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
    """Mix each distribution with a share of another, in place, by the law of total variance."""
    for i in range(len(mean)):
        gap = other_mean[i] - mean[i]
        mean[i] += share * gap
        variance[i] = (1 - share) * (variance[i] + share * gap**2) + share * other_variance[i]
