"""The fit on one grid, with penalties chosen by an approximate marginal likelihood."""

from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import (
    Optimum,
    Prior,
    Scatter,
    block_system,
    independent_columns,
    maximise,
    simulated_gradients,
)
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolvedFamily
from xr_nscov.solvers.likelihood import ExactLikelihood

# Where the data say nothing about a spread it stays at this, which counts as much as one parameter.
USUAL_SPREAD = 0.3
_WIDEST_SPREAD = 2.0
_ROUNDS = 3
_SETTLED_RATIO = 1.4
_INFORMATION_DRAWS = 150
# Gains in log likelihood below this cannot sway a criterion.
_NEGLIGIBLE_GAIN = 0.5


@dataclass(frozen=True)
class PenalisedFit:
    """An optimum, the prior it was found under, and the Fisher information of the packed parameters."""

    family: ConvolvedFamily
    prior: Prior
    optimum: Optimum
    information: Floats

    @property
    def uncertainty(self) -> Floats:
        """Laplace's approximation to the packed parameters' posterior covariance."""
        return np.linalg.inv(self.information + np.diag(self.prior.spreads**-2))

    @property
    def freedom(self) -> float:
        """The effective number of parameters."""
        return float(np.vdot(self.uncertainty, self.information))

    def members(self, name: str) -> Booleans:
        """Return which packed parameters go by a name."""
        return self.prior.pack({key: np.full(value.shape, key == name) for key, value in self.prior.centre.items()}) > 0


class ObservedBlock:
    """The exact restricted likelihood of some stations' readings, which EM climbs without ever computing."""

    def __init__(self, family: ConvolvedFamily, stations: Integers) -> None:
        self._family, self._stations, sample = family, stations, family.sample
        self.likelihood = ExactLikelihood.of(sample.values[:, stations], independent_columns(sample.drift[stations]))

    def negative_log_likelihood(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return minus the log likelihood, up to a constant, and its gradient."""
        matrix, pullback = block_system(self._family, parameters, self._stations)
        value, gradient = self.likelihood.negative_log(matrix)
        return value, pullback(gradient)


def fit_penalised(
    family: ConvolvedFamily, flexibility: float | None, earlier: PenalisedFit | None = None
) -> PenalisedFit:
    """Alternate between the parameters and their spreads, starting from a fit on any grid."""
    spreads = dict.fromkeys(VARIATIONS, flexibility or USUAL_SPREAD)
    if earlier is not None:
        spreads |= {name: flexibility or earlier.prior.spread[name] for name in earlier.family.varying}
    start = family.prior(spreads).centre if earlier is None else _carried_over(earlier, family)
    tolerance = max(1e-4, _NEGLIGIBLE_GAIN / np.isfinite(family.sample.values).sum())
    information = None
    for _ in range(_ROUNDS):
        prior = family.prior(spreads)
        # Tightening the prior has the same optimum as discounting the likelihood.
        tightened = {name: spread * np.sqrt(family.weight) for name, spread in prior.spread.items()}
        optimum = maximise(family, Prior(prior.centre, tightened), start, tolerance)
        # The information costs as much as the optimum, and hardly changes with the penalty.
        information = _information(family, prior, optimum) if information is None else information
        fit = PenalisedFit(family, prior, optimum, information)
        better = {} if flexibility else _likeliest_spreads(fit)
        if all(abs(np.log(spread / spreads[name])) < np.log(_SETTLED_RATIO) for name, spread in better.items()):
            break
        start, spreads = optimum.parameters, spreads | better
    return fit


def discounted(scatter: Scatter, sample: Replicates) -> Scatter:
    """Count a scatter as the number of complete replicates that its readings would make up."""
    readings = np.isfinite(sample.values[:, scatter.stations]).sum()
    return scatter._replace(replicates=min(max(round(readings / len(scatter.stations)), 1), scatter.replicates))


def _carried_over(earlier: PenalisedFit, family: ConvolvedFamily) -> Parameters:
    parameters = earlier.optimum.parameters
    fields = earlier.family.fields(parameters) @ earlier.family.grid.weights(family.grid.xy) ** 2
    return family.with_fields(parameters, fields)


def _information(family: ConvolvedFamily, prior: Prior, optimum: Optimum) -> Floats:
    """Estimate the Fisher information as the covariance of simulated gradients."""
    rng, size = np.random.default_rng(0), len(prior.spreads)
    draws = max(_INFORMATION_DRAWS, 3 * size) // min(len(optimum.scatters), 4)
    total = np.zeros((size, size))
    for scatter in optimum.scatters:
        gradients = simulated_gradients(family, prior, optimum.parameters, scatter.stations, draws, rng)
        total += discounted(scatter, family.sample).replicates * gradients.T @ gradients
    return family.weight * total / draws


def _likeliest_spreads(fit: PenalisedFit) -> dict[str, float]:
    """Iterate MacKay's update on a quadratic approximation to the log likelihood."""
    prior, spreads = fit.prior, fit.prior.spreads.copy()
    departure = prior.pack(fit.optimum.parameters) - prior.pack(prior.centre)
    pull = fit.information @ departure + departure / spreads**2
    groups = {name: fit.members(name) for name in fit.family.varying}
    for _ in range(15):
        uncertainty = np.linalg.inv(fit.information + np.diag(spreads**-2))
        squares, determined = (uncertainty @ pull) ** 2, 1 - uncertainty.diagonal() / spreads**2
        for members in groups.values():
            variance = (squares[members].sum() + USUAL_SPREAD**2) / (determined[members].sum() + 1)
            spreads[members] = min(np.sqrt(variance), _WIDEST_SPREAD)
    return {name: float(spreads[members][0]) for name, members in groups.items()}
