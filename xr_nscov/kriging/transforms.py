"""Scales on which data are closer to Gaussian, and the way back from them.

A transform with a ``floor`` reads zero as "the Gaussian field is at or below the floor". So dry days
and non-detects have a probability of their own, and no prediction is negative.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from xr_nscov.arrays import Floats

# This many standard deviations above the floor, the mass below it is lost in rounding.
CLEAR_OF_FLOOR = 8.0


class Transform(Protocol):
    """An increasing map from the data's scale to the Gaussian one."""

    @property
    def name(self) -> str:
        """What to call it in a summary."""

    @property
    def floor(self) -> float:
        """The Gaussian value at and below which the data are zero, or minus infinity."""

    def forward(self, values: Floats) -> Floats:
        """Return the Gaussian values. Data below the possible range give minus infinity."""

    def inverse(self, latent: Floats) -> Floats:
        """Return the values on the data's scale."""

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale of a Gaussian variable."""


@dataclass(frozen=True)
class Identity:
    """No transform."""

    name = "none"
    floor = -np.inf

    def forward(self, values: Floats) -> Floats:
        """Return the values."""
        return values

    def inverse(self, latent: Floats) -> Floats:
        """Return the values."""
        return latent

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance."""
        return mean, deviation**2


@dataclass(frozen=True)
class Root:
    """The data are ``max(Y, 0) ** degree``, for degree 1 or 2."""

    degree: int
    floor = 0.0

    @property
    def name(self) -> str:
        """What to call it in a summary."""
        return "square root" if self.degree == 2 else "none, floored at zero"

    def forward(self, values: Floats) -> Floats:
        """Return the root."""
        return np.where(values < 0, -np.inf, np.abs(values) ** (1 / self.degree))

    def inverse(self, latent: Floats) -> Floats:
        """Return the power of the positive part."""
        return np.maximum(latent, 0) ** self.degree

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale."""
        spread = deviation**2
        if self.degree == 1:
            first, variance = mean.copy(), spread
        else:
            first, variance = mean**2 + spread, spread * (4 * mean**2 + 2 * spread)
        near = mean < CLEAR_OF_FLOOR * deviation
        partial = _partial_moments(mean[near], deviation[near], 2 * self.degree)
        first[near] = partial[self.degree]
        variance[near] = np.maximum(partial[-1] - partial[self.degree] ** 2, 0)
        return first, variance


def _partial_moments(mean: Floats, deviation: Floats, highest: int) -> list[Floats]:
    """Return ``E[Yᵏ; Y > 0]`` for k from zero up."""
    score = standard_score(mean, deviation)
    moments = [ndtr(score)]
    moments.append(mean * moments[0] + deviation * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
    for k in range(1, highest):
        moments.append(mean * moments[k] + k * deviation**2 * moments[k - 1])
    return [np.maximum(moment, 0) for moment in moments]


@dataclass(frozen=True)
class Log:
    """The data are ``max(exp(Y) − offset, 0)``. The offset is zero unless some of the data are."""

    offset: float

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


def standard_score(excess: Floats, deviation: Floats) -> Floats:
    """Return ``excess / deviation``, large but finite where the deviation is zero."""
    with np.errstate(over="ignore"):
        return np.clip(excess / np.maximum(deviation, 1e-300), -1e3, 1e3)
