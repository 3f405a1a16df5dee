"""A sampler's chains, and whether they can be trusted."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.kriging.posterior import Trace
from xr_nscov.messages import counted, warn

_HIGHEST_R_HAT = 1.05
_FEWEST_EFFECTIVE_DRAWS = 100
_MOST_DIVERGENT_SHARE = 0.02


@dataclass(frozen=True)
class Chains:
    """The (chain, draw, parameter) values after warm-up, and the sampler's record under ArviZ's names."""

    values: Floats
    statistics: dict[str, Trace]

    def thinned(self, count: int) -> Floats:
        """Return (count, parameter) draws spread evenly over the chains, or all if there are fewer."""
        pooled = self.values.reshape(-1, self.values.shape[-1])
        count = min(count, len(pooled))
        return pooled[(2 * np.arange(count) + 1) * len(pooled) // (2 * count)]


def bayes_library(name: str) -> ModuleType:
    """Import a module of the optional extra."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Fitting a Bayesian method needs {name.partition('.')[0]}, which cannot be imported. "
            "In the project's folder, run: pip install '.[bayes]'"
        ) from error


def worst_mixing(trace: Trace) -> tuple[float, float]:
    """Return the highest rank-normalised R-hat and the lowest bulk effective sample size of a trace."""
    statistics = bayes_library("arviz_stats.base").array_stats
    values = np.moveaxis(trace.values.reshape(*trace.values.shape[:2], -1), -1, 0)
    # An element that is held fixed has nothing to converge to.
    values = values[np.ptp(values, axis=(1, 2)) > 1e-12 * np.abs(values).max(initial=0)]
    if not len(values):
        return 1.0, np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, effective = np.max(statistics.rhat(values)), np.min(statistics.ess(values))
    return float(np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)), float(np.nan_to_num(effective))


def check_convergence(traces: dict[str, Trace], chains: Chains) -> str:
    """Warn if the chains have not converged, and return one line about them."""
    count, draws = chains.values.shape[:2]
    mixing = {name: worst_mixing(trace) for name, trace in traces.items()}
    slowest, scarcest = max(mixing, key=lambda name: mixing[name][0]), min(mixing, key=lambda name: mixing[name][1])
    r_hat, effective = mixing[slowest][0], min(mixing[scarcest][1], count * draws)
    divergences = int(chains.statistics["diverging"].values.sum())

    problems = []
    if r_hat > _HIGHEST_R_HAT:
        problems.append(f"R-hat is {r_hat:.2f} for {slowest!r}, above {_HIGHEST_R_HAT}")
    if effective < _FEWEST_EFFECTIVE_DRAWS:
        problems.append(f"{scarcest!r} has {effective:.0f} effective draws, under {_FEWEST_EFFECTIVE_DRAWS}")
    if divergences > _MOST_DIVERGENT_SHARE * count * draws:
        problems.append(f"{divergences:,} of {count * draws:,} trajectories diverged")
    if problems:
        warn(
            f"The chains have not converged: {'; '.join(problems)}. Intervals may be off. Raise the method's "
            f"draws (now {draws}) and warmup. If that fails, the posterior may have several modes: try a "
            "smoother model, or method='adaptive'."
        )
    return (
        f"{'NOT CONVERGED: ' if problems else ''}{counted(count, 'chain')} of {counted(draws, 'draw')}, "
        f"R-hat ≤ {r_hat:.3f}, effective draws ≥ {effective:,.0f}, {counted(divergences, 'divergence')}"
    )
