"""The hierarchical model's posterior: its mode, and coordinates in which it is close to a Gaussian."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Parameters
from xr_nscov.estimation.reml import Prior
from xr_nscov.estimation.whitening import climb
from xr_nscov.methods.bayesian_convolution.likelihood import NegativeLogLikelihood
from xr_nscov.methods.bayesian_convolution.priors import (
    USUAL_SPREAD,
    ShortRangePenalty,
    likeliest_spreads,
    spread_penalty,
)
from xr_nscov.methods.convolution.node_parameters import ConvolutionFamily

# Variances that the data often cannot tell from zero.
_MAY_VANISH = ("nugget", "broad_sill", "common")
# The mode only starts the chains and shapes their coordinates, so its spreads need few updates.
_SPREAD_UPDATES = 3


@dataclass(frozen=True)
class Mode:
    """The posterior's mode given the likeliest spreads, which are those of the ``prior``.

    Attributes
    ----------
    varying
        The groups of parameters that have a spread.
    departure
        The packed parameters, less the prior's centre.
    undetermined
        Each one's posterior variance over its prior variance, by Laplace's approximation.
    """

    prior: Prior
    penalty: ShortRangePenalty
    varying: list[str]
    departure: Floats
    undetermined: Floats


def find_mode(family: ConvolutionFamily, likelihood: NegativeLogLikelihood) -> Mode:
    """Alternate between the parameters and their spreads."""
    prior = family.prior(dict.fromkeys(family.varying, USUAL_SPREAD))
    penalty, members = ShortRangePenalty.of(family, prior), _members(prior, family.varying)

    def given(prior: Prior, start: Floats) -> Mode:
        top = climb(partial(_given_spreads, likelihood, penalty, prior), start / prior.spreads)
        undetermined = np.minimum(np.sum(top.root**2, axis=1), 1)
        return Mode(prior, penalty, family.varying, top.centre * prior.spreads, undetermined)

    mode = given(prior, np.zeros(len(prior.spreads)))
    for _ in range(_SPREAD_UPDATES):
        spreads = likeliest_spreads(members @ mode.departure**2, members @ (1 - mode.undetermined))
        mode = given(family.prior(dict(zip(family.varying, spreads, strict=True))), mode.departure)
    return mode


def _given_spreads(
    likelihood: NegativeLogLikelihood, penalty: ShortRangePenalty, prior: Prior, scores: Floats
) -> tuple[float, Floats]:
    """Return the log posterior of departures that are measured in prior spreads, and its gradient."""
    value, gradient = _misfit(likelihood, penalty, prior.pack(prior.centre) + scores * prior.spreads)
    return float(-value - scores @ scores / 2), -gradient * prior.spreads - scores


def _misfit(likelihood: NegativeLogLikelihood, penalty: ShortRangePenalty, packed: Floats) -> tuple[float, Floats]:
    (value, gradient), (extra, extra_gradient) = likelihood(packed), penalty(packed)
    return value + extra, gradient + extra_gradient


def _members(prior: Prior, names: list[str] | tuple[str, ...]) -> Floats:
    """Return (name, packed parameter) ones where a parameter goes by the name."""
    rows = [{key: np.full(value.shape, key == name) for key, value in prior.centre.items()} for name in names]
    return np.array([prior.pack(row) for row in rows], dtype=float).reshape(-1, len(prior.spreads))


class HierarchicalPosterior:
    """The posterior of the parameters and of each field's spread, on a vector that is easy to sample.

    The vector holds the packed parameters, then the logarithm of each spread over its value at the ``mode``.
    It is partially non-centred (Papaspiliopoulos, Roberts and Sköld 2007). A coefficient that the data leave
    open is measured in its present spread, and one that they determine in a fixed unit; either choice alone
    would make a funnel. In between, the unit is a power of the spread.
    """

    def __init__(self, likelihood: NegativeLogLikelihood, mode: Mode) -> None:
        self._likelihood, self._mode, self._prior = likelihood, mode, mode.prior
        self._centre, self._size = mode.prior.pack(mode.prior.centre), len(mode.departure)
        self._members = _members(mode.prior, mode.varying)
        self._spreads_at_mode = np.array([mode.prior.spread[name] for name in mode.varying])
        self._softplus = _SoftplusVariances(mode)
        self.start = np.append(self._softplus.start / mode.prior.spreads, np.zeros(len(mode.varying)))

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """Return the log posterior density, up to a constant, and its gradient."""
        units, noncentring = self._units(vector), self._mode.undetermined
        scaled, each_log_ratio = vector[: self._size] * units, vector[self._size :] @ self._members
        departure, slope, by_log_slope = self._softplus(scaled)
        precisions = np.exp(-2 * each_log_ratio) / self._prior.spreads**2
        value, by_departure = _misfit(self._likelihood, self._mode.penalty, self._centre + departure)
        of_spreads, by_spreads = spread_penalty(self.spreads(vector))
        value += of_spreads + precisions @ departure**2 / 2 + each_log_ratio.sum() - np.log(units * slope).sum()

        by_scaled = (by_departure + precisions * departure) * slope - by_log_slope
        by_ratio = self._members @ (noncentring * (scaled * by_scaled - 1) + 1 - precisions * departure**2)
        return -value, -np.concatenate([by_scaled * units, by_ratio + by_spreads])

    def parameters(self, vector: Floats) -> Parameters:
        """Return the family's parameters."""
        return self._prior.unpack(self._centre + self._softplus(vector[: self._size] * self._units(vector))[0])

    def central(self, vectors: Floats) -> Parameters:
        """Return the mean of some (draw, element) vectors, with all its variances multiplied by the likeliest factor.

        The draws may lie along a curved ridge, and their mean off it. The errors' scale is fitted under these
        parameters and serves every draw, so it would take up that misfit.
        """
        mean = self._prior.pack(self.parameters(vectors.mean(axis=0)))
        variances = _members(self._prior, ("sill", *_MAY_VANISH)).sum(axis=0)
        best = minimize_scalar(lambda shift: self._likelihood(mean + shift * variances)[0], bounds=(-1, 1))
        return self._prior.unpack(mean + best.x * variances)

    def spreads(self, vectors: Floats) -> Floats:
        """Return the spread of each varying field, along the last axis."""
        return self._spreads_at_mode * np.exp(vectors[..., self._size :])

    def _units(self, vector: Floats) -> Floats:
        return self._prior.spreads * np.exp(self._mode.undetermined * (vector[self._size :] @ self._members))


class _SoftplusVariances:
    """Softplus coordinates for variances that may be nil: logarithmic below their standard errors, linear above.

    On the log scale such a posterior ends in a cliff, on which trajectories diverge.
    """

    def __init__(self, mode: Mode) -> None:
        self._which = np.flatnonzero(_members(mode.prior, _MAY_VANISH).any(axis=0))
        from_data = ((1 / mode.undetermined - 1) / mode.prior.spreads**2)[self._which]
        signal = np.sqrt(np.maximum(from_data, 1e-6))
        self._log_errors, self.start = mode.departure[self._which] - np.log(signal), mode.departure.copy()
        self.start[self._which] = signal + np.log(-np.expm1(-signal))

    def __call__(self, scaled: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the parameters' departures, their derivatives, and the derivatives of the logarithms of those."""
        departure, slope, by_log_slope = scaled.copy(), np.ones(len(scaled)), np.zeros(len(scaled))
        softplus, derivative = np.logaddexp(0, scaled[self._which]), expit(scaled[self._which])
        departure[self._which] = self._log_errors + np.log(softplus)
        slope[self._which] = derivative / softplus
        by_log_slope[self._which] = 1 - derivative - derivative / softplus
        return departure, slope, by_log_slope
