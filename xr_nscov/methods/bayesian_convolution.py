"""The options of the Bayesian convolution method, and its fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.mcmc import bayes_library, check_convergence, check_sampling, run_chains
from xr_nscov.estimation.reml import negative_log_likelihood
from xr_nscov.kriging.process import KEPT_DRAWS, Draw, Posterior, Trace
from xr_nscov.methods.convolution import Convolution, describe
from xr_nscov.methods.convolution.node_parameters import ConvolvedFamily
from xr_nscov.methods.convolution.penalised_likelihood import ObservedBlock, PenalisedFit, discounted, fit_penalised
from xr_nscov.methods.convolution.selection import Criterion
from xr_nscov.methods.hierarchy import Deviance, Hierarchy, effects_basis

# Sampling grows dearer with every node, so the search for a grid stops sooner than the penalised fit's.
_SIDES = (2, 3, 4)
# The broad field trades off against the long ranges along a curved ridge, which needs short steps.
_ACCEPTANCE = 0.93
# Gaps are integrated out exactly unless that takes over so many multiplications, and so many factorisations' worth.
_GAP_WORK, _GAP_FACTORISATIONS = 5e6, 2


@dataclass(frozen=True, kw_only=True)
class BayesianConvolution:
    """Fuentes and Smith's hierarchical model: `Convolution`, with the nodes' parameters drawn from their posterior.

    Fitting needs the optional extra ``xr-nscov[bayes]``.

    Parameters
    ----------
    nodes, criterion, smoothness
        As in `Convolution`. A grid that is chosen has at most four nodes along a side.
    chains, draws, warmup
        How many chains to run, and how many iterations of each to keep and to spend on tuning.
    progress
        Whether to show a progress bar.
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
        deviances, gap_notes = _deviances(mode)
        hierarchy = Hierarchy(mode, deviances)
        sampling = {"chains": self.chains, "draws": self.draws, "warmup": self.warmup}
        chains = run_chains(
            hierarchy.log_density, hierarchy.start, **sampling, progress=self.progress, rng=rng, acceptance=_ACCEPTANCE
        )

        traces = _traces(family, hierarchy, chains.values)
        estimates = (family.estimate(hierarchy.parameters(each)) for each in chains.thinned(KEPT_DRAWS))
        draws = tuple(Draw(each.covariance, each.station_noise) for each in estimates)
        central = hierarchy.parameters(chains.values.mean(axis=(0, 1)))
        notes = {"nodes": grid_note} | describe(family, central) | {"sampler": check_convergence(traces, chains)}
        posterior = Posterior(draws, traces, chains.statistics)
        return replace(family.estimate(central), posterior=posterior, notes=notes | gap_notes)

    def _penalised(self) -> Convolution:
        return Convolution(nodes=self.nodes, criterion=self.criterion, smoothness=self.smoothness)


def _deviances(mode: PenalisedFit) -> tuple[list[Deviance], dict[str, str]]:
    """Return each block's deviance, and a note if the gaps are too many for the exact one."""
    family, scatters = mode.family, mode.optimum.scatters
    blocks = [ObservedBlock(family, each.stations) for each in scatters]
    affordable = max(_GAP_WORK, _GAP_FACTORISATIONS * sum(len(each.stations) ** 3 for each in scatters))
    if sum(block.likelihood.gap_multiplications for block in blocks) <= affordable:
        return [block.negative_log_likelihood for block in blocks], {}
    note = "too many to integrate out at each draw, so taken in expectation at the mode"
    return [partial(negative_log_likelihood, family, scatter=discounted(each, family.sample)) for each in scatters], {
        "gaps": note
    }


def _traces(family: ConvolvedFamily, hierarchy: Hierarchy, vectors: Floats) -> dict[str, Trace]:
    """Return every draw of what was sampled, in the units of the covariance."""
    covariances = [[family.covariance(hierarchy.parameters(vector)) for vector in chain] for chain in vectors]

    def gather(field: str) -> Floats:
        return np.array([[getattr(each, field) for each in chain] for chain in covariances])

    shape = (*vectors.shape[:2], family.grid.rows, family.grid.columns)
    local = {"sill": "sills", "range": "ranges", "nugget": "nuggets"}
    local |= {"smoothness": "smoothness"} if family.smoothness is None else {}
    traces = {name: Trace(("node_row", "node_column"), gather(field).reshape(shape)) for name, field in local.items()}
    for name in ["broad_sill", "broad_range"] + ([] if family.sample.drift_terms else ["common"]):
        traces[name] = Trace((), gather(name))
    traces["anisotropy"] = Trace((), np.linalg.cond(gather("stretch")))
    for name, values in zip(family.varying, np.moveaxis(hierarchy.spreads(vectors), -1, 0), strict=True):
        traces[name.replace("reach", "range").replace("variation", "spread")] = Trace((), values)
    return traces
