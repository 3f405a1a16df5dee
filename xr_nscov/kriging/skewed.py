"""Transforms for skewed data of either sign: a root or a logarithm from a shifted origin, and its mirror image.

The shift is that of Box and Cox's (1964) two-parameter family. Their origin is a bound that no value can pass, and
readings can only guess at such a bound: the next well may be deeper than all before it. So below a ``knee`` the curve
goes on along its tangent, and every value keeps a probability. With ``h`` the root's or the logarithm's inverse::

    Z = origin + h(Y)                   for Y ≥ b, where Z = knee
    Z = knee + h′(b) · (Y − b)          for Y < b

Then ``Z − knee`` is the sum of two censored variables, of which one is always zero, and `Limited` gives their moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.kriging.distribution import Identity, Log, SquareRoot
from xr_nscov.kriging.limits import Limited


@dataclass(frozen=True)
class Shifted:
    """The root (``power`` ½) or the logarithm (0) of the distance above ``origin``, and linear below ``knee``.

    The data are censored at ``lower`` and ``upper``, which may be infinite. They come in the order origin, knee,
    upper; and lower, knee.
    """

    power: float
    origin: float
    knee: float
    lower: float
    upper: float

    @property
    def name(self) -> str:
        """What to call it in a summary."""
        shift = f" {'−' if self.origin > 0 else '+'} {abs(self.origin):g}" * (self.origin != 0)
        return f"{'sqrt' if self.power else 'log'}(value{shift})" + f", linear below {self.knee:g}" * self.has_tangent

    @property
    def has_tangent(self) -> bool:
        """Whether any values lie below the knee."""
        return self.lower < self.knee

    @cached_property
    def floor(self) -> float:
        """The Gaussian value of the lower limit."""
        return float(self.forward(np.array([self.lower]))[0])

    @property
    def ceiling(self) -> float:
        """The Gaussian value of the upper limit."""
        return self._curve.ceiling

    def forward(self, values: Floats) -> Floats:
        """Return the Gaussian values."""
        latent = self._curve.forward(np.maximum(values - self.knee, 0))
        if self.has_tangent:
            latent = latent + np.minimum(values - self.knee, 0) / self._gradient
        return np.where(values < self.lower, -np.inf, latent)

    def inverse(self, latent: Floats) -> Floats:
        """Return the values on the data's scale."""
        below = self._gradient * np.minimum(latent - self._curve.floor, 0) if self.has_tangent else 0
        values = np.clip(self.knee + self._curve.inverse(latent) + below, self.lower, self.upper)
        # The round trip of a limit may fall a rounding error short of it.
        return np.select([latent <= self.floor, latent >= self.ceiling], [self.lower, self.upper], values)

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale."""
        excess, variance = self._curve.moments(mean, deviation)
        if self.has_tangent:
            below, of_below = self._tangent.moments(*self._along_tangent(mean, deviation))
            # The product of the two parts is zero, so their covariance is minus the product of their means.
            excess, variance = excess + below, variance + of_below - 2 * excess * below
        return np.clip(self.knee + excess, self.lower, self.upper), variance

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the derivatives of the mean on the data's scale."""
        slopes = self._curve.slopes(mean, deviation)
        if self.has_tangent:
            below = self._tangent.slopes(*self._along_tangent(mean, deviation))
            slopes = [one + other for one, other in zip(slopes, below, strict=True)]
        return slopes

    @cached_property
    def _curve(self) -> "_AboveKnee":
        """The distance above the knee, or zero."""
        return _AboveKnee(
            SquareRoot() if self.power else Log(0.0), 0.0, self.upper - self.knee, self.knee - self.origin
        )

    @cached_property
    def _tangent(self) -> Limited:
        """Minus the distance below the knee, or zero."""
        return Limited(Identity(), self.lower - self.knee, 0.0)

    @property
    def _gradient(self) -> float:
        """That of the back-transform at the knee."""
        return 2 * self._curve.floor if self.power else self.knee - self.origin

    def _along_tangent(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        return self._gradient * (mean - self._curve.floor), self._gradient * deviation


@dataclass(frozen=True)
class _AboveKnee(Limited):
    """A root or a logarithm whose origin lies an ``offset`` below its lower limit of zero."""

    offset: float

    @cached_property
    def floor(self) -> float:
        return float(self.forward(np.zeros(1))[0])

    @property
    def _origin(self) -> float:
        return -self.offset


@dataclass(frozen=True)
class Reflected:
    """For a long lower tail, as of depths stored as negative numbers: minus the data follow the ``base`` transform.

    The Gaussian values change sign too, so the transform still increases.
    """

    base: Shifted

    @property
    def name(self) -> str:
        """What to call it in a summary."""
        base = self.base
        curve = f"−{'sqrt' if base.power else 'log'}({f'{-base.origin:g} − ' if base.origin else '−'}value)"
        return curve + f", linear above {0 - base.knee:g}" * base.has_tangent

    @property
    def power(self) -> float:
        """That of the base."""
        return self.base.power

    @property
    def lower(self) -> float:
        """The least that the data can be."""
        return 0 - self.base.upper

    @property
    def upper(self) -> float:
        """The most that the data can be."""
        return 0 - self.base.lower

    @property
    def floor(self) -> float:
        """The Gaussian value of the lower limit."""
        return -self.base.ceiling

    @property
    def ceiling(self) -> float:
        """The Gaussian value of the upper limit."""
        return -self.base.floor

    def forward(self, values: Floats) -> Floats:
        """Return the Gaussian values."""
        return np.where(values < self.lower, -np.inf, -self.base.forward(-values))

    def inverse(self, latent: Floats) -> Floats:
        """Return the values on the data's scale. Subtracting from zero spares a map the negative zero."""
        return 0 - self.base.inverse(-latent)

    def moments(self, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance on the data's scale."""
        centre, variance = self.base.moments(-mean, deviation)
        return 0 - centre, variance

    def slopes(self, mean: Floats, deviation: Floats) -> list[Floats]:
        """Return the derivatives of the mean on the data's scale."""
        first, second, third = self.base.slopes(-mean, deviation)
        return [first, -second, third]
