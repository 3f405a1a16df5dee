"""Fuentes and Smith's (2001) hierarchical model: the kernel convolution, with its nodes' parameters drawn by NUTS.

Each field of log parameters has row and column effects and a Gaussian process over the nodes (their equation 11)::

    θ(i, j) = level + rᵢ + cⱼ + ε(i, j)

The spread of those three terms has a log-normal hyperprior. The grid is that which `Convolution` chooses, and
predictions average over the draws (their equation 12).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from xr_nscov.arrays import Floats
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.covariance.matern import matern
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.mcmc import bayes_library, check_convergence, check_sampling, run_chains
from xr_nscov.estimation.reml import negative_log_likelihood
from xr_nscov.kriging.process import KEPT_DRAWS, Draw, Posterior, Trace
from xr_nscov.methods.convolution import Convolution, Criterion, autocorrelation_note
from xr_nscov.methods.convolution.node_parameters import ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import (
    PRIOR_SPREAD,
    BlockLikelihood,
    PenalisedFit,
    discounted,
    fit_penalised,
)
from xr_nscov.solvers.cholesky import SingularCovarianceError

NegativeLogLikelihood: TypeAlias = Callable[[Parameters], tuple[float, Parameters]]

# The shares of a field's variance for the rows, the columns and the process. A few nodes cannot determine them, so
# the effects get half between them, and the process the other half.
_VARIANCE_SHARES = (0.25, 0.25, 0.5)
# The process's range, as a share of the grid's longer side: near nodes are alike, and opposite sides hardly so.
_PROCESS_RANGE = 0.2
# Once differentiable, so that the parameters change smoothly over the map.
_PROCESS_SMOOTHNESS = 1.5
# The hyperprior's standard deviation of a log spread. Two of them take it from 0.07, nearly stationary, to 1.3.
_LOG_SPREAD_DEVIATION = 0.75
# Variances that the data often cannot tell from zero.
_MAY_VANISH = ("nugget", "broad_sill", "common")

# Sampling grows dearer with every node, so the search for a grid stops sooner than the penalised fit's.
_SIDES = (2, 3, 4)
# The broad field trades off against the long ranges along a curved ridge, which needs short steps.
_ACCEPTANCE = 0.93
# Gaps are integrated out exactly at every step if that takes under so many multiplications, which is quick anyway...
_GAP_WORK = 5e6
# ...or under so many times the stations cubed, which is the order of what the rest of the step costs.
_GAP_FACTORISATIONS = 2


@dataclass(frozen=True, kw_only=True)
class BayesianConvolution:
    """Fuentes and Smith's hierarchical model: `Convolution`, with the nodes' parameters drawn from their posterior.

    Fitting needs the optional extra ``xr-nscov[bayes]``. The chains are then in ``model.posterior``.

    Parameters
    ----------
    nodes
        (rows, columns) of the grid, or the number of nodes along the network's longer side, at most 20.
        By default it is chosen by ``criterion``, with at most four nodes along a side.
    criterion
        ``"aic"``, or ``"bic"``, which favours coarser grids.
    smoothness
        Holds every node's ``ν`` at one value, from 0.2 to 4. By default each is sampled.
    chains
        How many chains to run, from 2 up.
    draws
        How many iterations of each chain to keep, from 10 up. Raise it if the fit warns that they have not converged.
    warmup
        How many iterations of each chain tune the sampler before those, from 10 up.
    progress
        Whether to show a progress bar.

    Examples
    --------
    Options to pass to ``.nscov.fit``, for longer chains than the default:

    >>> import xr_nscov as ns
    >>> options = ns.BayesianConvolution(nodes=(2, 3), draws=1000)
    >>> options.chains * options.draws
    4000
    """

    name: ClassVar[str] = "bayesian-convolution"
    nodes: int | tuple[int, int] | None = None
    criterion: Criterion = "aic"
    smoothness: float | None = None
    chains: int = 4
    draws: int = 400
    warmup: int = 150
    progress: bool = True

    def __post_init__(self) -> None:
        self._penalised()
        check_sampling(self.chains, self.draws, self.warmup)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Choose the grid by penalised likelihood, then sample from about the mode."""
        bayes_library("mici")
        chosen, grid_note = self._penalised().choose(sample, pilot, _SIDES)
        family = replace(chosen.family, basis=effects_basis(chosen.family.grid))
        mode = fit_penalised(family, None, chosen)
        likelihoods, gap_notes = _block_likelihoods(mode)
        density = HierarchicalPosterior(mode, likelihoods)
        sampling = {"chains": self.chains, "draws": self.draws, "warmup": self.warmup}
        chains = run_chains(
            density.log_density, density.start, **sampling, progress=self.progress, rng=rng, acceptance=_ACCEPTANCE
        )

        traces = _traces(family, density, chains.values)
        estimates = (family.estimate(density.parameters(each)) for each in chains.thinned(KEPT_DRAWS))
        draws = tuple(Draw(each.covariance, each.station_noise) for each in estimates)
        central = density.parameters(chains.values.mean(axis=(0, 1)))
        notes = {"nodes": grid_note} | autocorrelation_note(family) | {"sampler": check_convergence(traces, chains)}
        posterior = Posterior(draws, traces, chains.statistics)
        return replace(family.estimate(central), posterior=posterior, notes=notes | gap_notes)

    def _penalised(self) -> Convolution:
        return Convolution(nodes=self.nodes, criterion=self.criterion, smoothness=self.smoothness)


def effects_basis(grid: NodeGrid) -> Floats:
    """Return the principal components of row effects, column effects and a Gaussian process, added together.

    The likelihood sees only the sum, so sampling the three apart would add nothing but ridges. Their
    mean over the nodes is left to the level.
    """
    same_column, same_row = (np.equal.outer(index, index) for index in grid.indices.T)
    side = np.max(grid.spacing * [grid.columns, grid.rows])
    process = matern(cdist(grid.xy, grid.xy) / (_PROCESS_RANGE * side), _PROCESS_SMOOTHNESS)
    covariance = np.tensordot(_VARIANCE_SHARES, [same_row, same_column, process], 1)
    centring = np.eye(len(grid)) - 1 / len(grid)
    variances, patterns = np.linalg.eigh(centring @ covariance @ centring)
    return patterns[:, 1:] * np.sqrt(variances[1:])


class HierarchicalPosterior:
    """The posterior of the parameters and of each field's spread, on a vector that is easy to sample.

    The vector holds the packed parameters, then the logarithm of each spread over its value in ``fit``.
    It is partially non-centred (Papaspiliopoulos, Roberts and Sköld 2007). A coefficient that the data leave
    open is measured in its present spread, and one that they determine in a fixed unit; either choice alone
    would make a funnel. In between, the unit is a power of the spread.
    """

    def __init__(self, fit: PenalisedFit, likelihoods: Sequence[NegativeLogLikelihood]) -> None:
        prior, names = fit.prior, fit.family.varying
        self._prior, self._block_likelihoods, self._weight = prior, likelihoods, fit.family.weight
        self._centre, self._size = prior.pack(prior.centre), len(prior.spreads)
        self._members = np.array([fit.members(name) for name in names], dtype=float).reshape(-1, self._size)
        self._fitted_spreads = np.array([prior.spread[name] for name in names])
        self._noncentring = fit.posterior_covariance.diagonal() / prior.spreads**2
        departure = prior.pack(fit.optimum.parameters) - self._centre
        self._softplus = _SoftplusVariances(fit, departure)
        self.start = np.append(self._softplus.start / prior.spreads, np.zeros(len(names)))

    def parameters(self, vector: Floats) -> Parameters:
        """Return the family's parameters."""
        return self._prior.unpack(self._centre + self._softplus(vector[: self._size] * self._units(vector))[0])

    def spreads(self, vectors: Floats) -> Floats:
        """Return the spread of each varying field, along the last axis."""
        return self._fitted_spreads * np.exp(vectors[..., self._size :])

    def log_density(self, vector: Floats) -> tuple[float, Floats]:
        """Return the log posterior density, up to a constant, and its gradient."""
        log_ratios, units = vector[self._size :], self._units(vector)
        scaled, each_log_ratio = vector[: self._size] * units, log_ratios @ self._members
        departure, slope, by_log_slope = self._softplus(scaled)
        precisions = np.exp(-2 * each_log_ratio) / self._prior.spreads**2
        scores = (log_ratios + np.log(self._fitted_spreads / PRIOR_SPREAD)) / _LOG_SPREAD_DEVIATION
        value, by_departure = self._negative_log_likelihood(self._prior.unpack(self._centre + departure))
        value += (precisions @ departure**2 + scores @ scores) / 2 + each_log_ratio.sum() - np.log(units * slope).sum()

        by_scaled = (by_departure + precisions * departure) * slope - by_log_slope
        by_ratio = self._members @ (self._noncentring * (scaled * by_scaled - 1) + 1 - precisions * departure**2)
        return -value, -np.concatenate([by_scaled * units, by_ratio + scores / _LOG_SPREAD_DEVIATION])

    def _negative_log_likelihood(self, parameters: Parameters) -> tuple[float, Floats]:
        try:
            values, gradients = zip(*(block(parameters) for block in self._block_likelihoods), strict=True)
        except SingularCovarianceError:
            return np.inf, np.zeros(self._size)
        return self._weight * sum(values), self._weight * np.sum([*map(self._prior.pack, gradients)], axis=0)

    def _units(self, vector: Floats) -> Floats:
        return self._prior.spreads * np.exp(self._noncentring * (vector[self._size :] @ self._members))


class _SoftplusVariances:
    """Softplus coordinates for variances that may be nil: logarithmic below their standard errors, linear above.

    On the log scale such a posterior ends in a cliff, on which trajectories diverge.
    """

    def __init__(self, fit: PenalisedFit, departure: Floats) -> None:
        self._which = np.flatnonzero(np.any([fit.members(name) for name in _MAY_VANISH], axis=0))
        from_data = (1 / fit.posterior_covariance.diagonal() - fit.prior.spreads**-2)[self._which]
        signal = np.sqrt(np.maximum(from_data, 1e-6))
        self._log_errors, self.start = departure[self._which] - np.log(signal), departure.copy()
        self.start[self._which] = signal + np.log(-np.expm1(-signal))

    def __call__(self, scaled: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the parameters' departures, their derivatives, and the derivatives of the logarithms of those."""
        departure, slope, by_log_slope = scaled.copy(), np.ones(len(scaled)), np.zeros(len(scaled))
        softplus, derivative = np.logaddexp(0, scaled[self._which]), expit(scaled[self._which])
        departure[self._which] = self._log_errors + np.log(softplus)
        slope[self._which] = derivative / softplus
        by_log_slope[self._which] = 1 - derivative - derivative / softplus
        return departure, slope, by_log_slope


def _block_likelihoods(mode: PenalisedFit) -> tuple[list[NegativeLogLikelihood], dict[str, str]]:
    """Return each block's negative log likelihood, and a note if the gaps are too many for the exact one."""
    family, scatters = mode.family, mode.optimum.scatters
    blocks = [BlockLikelihood(family, each.block) for each in scatters]
    affordable = max(_GAP_WORK, _GAP_FACTORISATIONS * sum(len(each.matrix) ** 3 for each in scatters))
    if sum(block.likelihood.gap_multiplications for block in blocks) <= affordable:
        return [block.negative_log_likelihood for block in blocks], {}
    note = "too many to integrate out at each draw, so taken in expectation at the mode"
    expected = [discounted(each, family.sample) for each in scatters]
    return [partial(negative_log_likelihood, family, scatter=each) for each in expected], {"gaps": note}


def _traces(family: ConvolutionFamily, density: HierarchicalPosterior, vectors: Floats) -> dict[str, Trace]:
    """Return every draw of what was sampled, in the units of the covariance."""
    covariances = [[family.covariance(density.parameters(vector)) for vector in chain] for chain in vectors]

    def gather(field: str) -> Floats:
        return np.array([[getattr(each, field) for each in chain] for chain in covariances])

    shape = (*vectors.shape[:2], family.grid.rows, family.grid.columns)
    local = {"sill": "sills", "range": "ranges", "nugget": "nuggets"}
    local |= {"smoothness": "smoothness"} if family.smoothness is None else {}
    traces = {name: Trace(("node_row", "node_column"), gather(field).reshape(shape)) for name, field in local.items()}
    for name in ["broad_sill", "broad_range"] + ([] if family.sample.drift_terms else ["common"]):
        traces[name] = Trace((), gather(name))
    traces["anisotropy"] = Trace((), np.linalg.cond(gather("stretch")))
    for name, values in zip(family.varying, np.moveaxis(density.spreads(vectors), -1, 0), strict=True):
        traces[name.replace("variation", "spread")] = Trace((), values)
    return traces
