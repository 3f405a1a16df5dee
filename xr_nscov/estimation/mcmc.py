"""Markov chain Monte Carlo by the no-U-turn sampler, NUTS (Hoffman and Gelman 2014), and whether it has converged.

NUTS is Hamiltonian Monte Carlo that chooses the length of each trajectory; mici supplies the transitions. It mixes best
on a standard Gaussian, so it runs in whitened coordinates, which is the same as having a dense mass matrix::

    point = centre + root · white,   root rootᵀ ≈ the posterior covariance

`run_chains` takes the first whitening from the Hessian at the mode, refines it during warm-up, and then samples.
`check_convergence` judges the chains by rank-normalised R-hat and effective sample size (Vehtari and others 2021).
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from tqdm.auto import tqdm

from xr_nscov.arrays import Floats
from xr_nscov.kriging.process import Trace
from xr_nscov.messages import counted, warn

LogDensity: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# The step for the Hessian, in prior spreads: short beside the posterior's width, and long beside rounding errors.
_DIFFERENCE_STEP = 1e-5
# Away from the mode a curvature may be nil or negative, so no direction is taken as wider than so many prior spreads.
_WIDEST_SPREAD = 3.0
# A refined whitening counts the last one as a draw for each so many parameters, as a short window cannot replace it...
_PARAMETERS_FOR_A_PRIOR_DRAW = 4
# ...and as no fewer draws than this.
_FEWEST_PRIOR_DRAWS = 10

# Shares of the warm-up. The whitening is refined after each window but the last, which tunes only the step size.
_WINDOWS = (0.25, 0.45, 0.3)
# Chains start this many times as widely spread as the posterior, since R-hat relies on overdispersed starts.
_OVERDISPERSION = 1.5
# A trajectory has at most 2⁷ steps. A whitened posterior needs far fewer, so this only bounds the time of a bad one.
_DEEPEST_TREE = 7
# Whitened steps are near this, so dual averaging's usual target of much longer ones would only waste draws.
_USUAL_STEP = 0.5
# It shrinks toward that step three times as hard as mici's default, which steadies it in short windows.
_STEP_SHRINKAGE = 0.15

# Looser than the 1.01 of Vehtari and others, which would take longer chains than a map's intervals need.
_HIGHEST_R_HAT = 1.05
# With so many, the Monte Carlo error of a posterior mean is a tenth of its standard deviation.
_FEWEST_EFFECTIVE_DRAWS = 100
# A few divergences come from the far tails. Many mean that some part of the posterior is being missed.
_MOST_DIVERGENT_SHARE = 0.02

# mici's names for the sampler's statistics, and ArviZ's.
_ARVIZ_NAMES = {
    "diverging": "diverging",
    "accept_stat": "acceptance_rate",
    "n_step": "n_steps",
    "step_size": "step_size",
    "tree_depth": "tree_depth",
    "energy": "energy",
    "lp": "lp",
}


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


def check_sampling(chains: int, draws: int, warmup: int) -> None:
    """Refuse options under which convergence could not be judged."""
    for name, value, least in ("chains", chains, 2), ("draws", draws, 10), ("warmup", warmup, 10):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def run_chains(
    log_density: LogDensity,
    start: Floats,
    *,
    chains: int,
    draws: int,
    warmup: int,
    progress: bool,
    rng: np.random.Generator,
    acceptance: float = 0.8,
) -> Chains:
    """Run chains from dispersed points about ``start``.

    Parameters
    ----------
    log_density
        The value and gradient at an unconstrained vector, whose elements should have prior spreads of
        about one. It may be infinite, or raise `numpy.linalg.LinAlgError`, far from the mode.
    start
        At or near the mode.
    draws, warmup
        Iterations of each chain that are kept, and that tune the sampler before them.
    acceptance
        The rate that the step is tuned to. A higher one takes shorter steps, which diverge less.
    """
    check_sampling(chains, draws, warmup)
    bayes_library("arviz_stats.base")  # Its absence should not come to light only after the sampling.
    whitening = Whitening.from_curvature(log_density, start)
    points = [_overdispersed_start(log_density, whitening, rng) for _ in range(chains)]
    windows = [round(share * warmup) for share in _WINDOWS]

    with tqdm(total=chains * (sum(windows) + draws), desc="Warming up", unit=" draws", disable=not progress) as bar:
        for number, length in enumerate(windows, start=1):
            sampler = _NoUTurnSampler(log_density, whitening, rng, bar.update, acceptance)
            segments = sampler.tune(points, length)
            points = [whitening.point(segment.whites[-1]) for segment in segments]
            if number < len(windows):
                # The first window's early draws are still on their way in from the overdispersed starts.
                settled = slice(length // 3 if number == 1 else 0, None)
                whites = np.vstack([segment.whites[settled] for segment in segments])
                whitening = whitening.refined(whites, np.vstack([segment.gradients[settled] for segment in segments]))
        bar.set_description("Sampling")
        segments = [sampler.sample(point, draws) for point in points]

    statistics = {
        name: Trace((), np.array([[record[key] for record in segment.records] for segment in segments]))
        for key, name in _ARVIZ_NAMES.items()
    }
    return Chains(np.array([whitening.point(segment.whites) for segment in segments]), statistics)


def evaluate(log_density: LogDensity, point: Floats) -> tuple[float, Floats]:
    """Return the log density and its gradient, taking the density as zero wherever it cannot be computed."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = log_density(point)
    except (np.linalg.LinAlgError, OverflowError):
        return -np.inf, np.zeros_like(point)
    if np.isfinite(value) and np.isfinite(gradient).all():
        return value, gradient
    return -np.inf, np.zeros_like(point)


@dataclass(frozen=True)
class Whitening:
    """The change of coordinates ``point = centre + root · white``."""

    centre: Floats
    root: Floats

    @classmethod
    def from_curvature(cls, log_density: LogDensity, point: Floats) -> Self:
        """Whiten with the Hessian at a point near the mode, by differences of the gradient."""
        gradient = log_density(point)[1]
        shifted = [log_density(point + step)[1] for step in _DIFFERENCE_STEP * np.eye(len(point))]
        hessian = (gradient - np.array(shifted)) / _DIFFERENCE_STEP
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return cls(point, axes / np.sqrt(np.maximum(np.abs(curvatures), _WIDEST_SPREAD**-2)))

    def point(self, white: Floats) -> Floats:
        """Return the original coordinates of one vector, or of each row."""
        return self.centre + white @ self.root.T

    def white(self, point: Floats) -> Floats:
        """Return the whitened coordinates of one vector."""
        return np.linalg.solve(self.root, point - self.centre)

    def refined(self, whites: Floats, gradients: Floats) -> "Whitening":
        """Return a better whitening, given some draws and their gradients in this one.

        The covariance of the draws and the inverse covariance of the gradients err in opposite ways,
        so their geometric mean needs far fewer draws than either. For a Gaussian it is exact.
        """
        ridge = max(len(self.centre) / _PARAMETERS_FOR_A_PRIOR_DRAW, _FEWEST_PRIOR_DRAWS) * np.eye(len(self.centre))
        centred = whites - whites.mean(axis=0), gradients - gradients.mean(axis=0)
        draw_scatter, gradient_scatter = (rows.T @ rows + ridge for rows in centred)
        half = np.linalg.cholesky(gradient_scatter)
        squares, axes = np.linalg.eigh(half.T @ draw_scatter @ half)
        return Whitening(self.point(whites.mean(axis=0)), self.root @ np.linalg.solve(half.T, axes * squares**0.25))


def _overdispersed_start(log_density: LogDensity, whitening: Whitening, rng: np.random.Generator) -> Floats:
    """Return a start that is spread wider than the posterior, but not absurdly improbable."""
    size = len(whitening.centre)
    # A Gaussian's draws lie about size / 2 below its mode in log density, so this is a generous limit.
    lowest = log_density(whitening.centre)[0] - 3 * (size + 10)
    white = _OVERDISPERSION * rng.standard_normal(size)
    for _ in range(50):
        if evaluate(log_density, whitening.point(white))[0] > lowest:
            return whitening.point(white)
        white *= 0.7
    raise ValueError("The posterior density cannot be computed near its mode. Try method='adaptive'.")


class _ChainSegment(NamedTuple):
    whites: Floats
    gradients: Floats
    records: list[dict[str, Any]]


class _NoUTurnSampler:
    """mici's transitions under one whitening. Its own loop over chains would swallow a KeyboardInterrupt."""

    def __init__(
        self,
        log_density: LogDensity,
        whitening: Whitening,
        rng: np.random.Generator,
        tick: Callable[[], object],
        acceptance: float,
    ) -> None:
        def potential(white: Floats) -> tuple[Floats, float]:
            value, gradient = evaluate(log_density, whitening.point(white))
            return -gradient @ whitening.root, -value

        mici = bayes_library("mici")
        self._whitening, self._rng, self._tick = whitening, rng, tick
        self._new_state = mici.states.ChainState
        self._system = mici.systems.EuclideanMetricSystem(
            lambda white: potential(white)[1], grad_neg_log_dens=potential
        )
        self._transition = mici.transitions.MultinomialDynamicIntegrationTransition(
            self._system, mici.integrators.LeapfrogIntegrator(self._system), max_tree_depth=_DEEPEST_TREE
        )
        self._adapter = mici.adapters.DualAveragingStepSizeAdapter(
            acceptance, log_step_size_reg_target=np.log(_USUAL_STEP), log_step_size_reg_coefficient=_STEP_SHRINKAGE
        )

    def tune(self, points: list[Floats], length: int) -> list[_ChainSegment]:
        """Sample from each point in turn, adapting one step size for them all by dual averaging."""
        state = self._state_at(points[0])
        tuning = self._adapter.initialize(state, self._transition)
        segments = [self.sample(point, length, tuning) for point in points]
        self._adapter.finalize(tuning, state, self._transition, self._rng)
        return segments

    def sample(self, point: Floats, length: int, tuning: dict[str, float] | None = None) -> _ChainSegment:
        """Take some draws, starting from a point."""
        state = self._state_at(point)
        whites, gradients, records = [], [], []
        for _ in range(length):
            state.mom = self._system.sample_momentum(state, self._rng)
            # A diverging trajectory may overflow; mici records it as a divergence.
            with np.errstate(over="ignore", invalid="ignore"):
                state, record = self._transition.sample(state, self._rng)
            if tuning is not None:
                self._adapter.update(tuning, state, record, self._transition)
            whites.append(state.pos.copy())
            gradients.append(self._system.grad_neg_log_dens(state))
            records.append(record | {"energy": self._system.h(state), "lp": -self._system.neg_log_dens(state)})
            self._tick()
        return _ChainSegment(np.array(whites), np.array(gradients), records)

    def _state_at(self, point: Floats) -> Any:
        return self._new_state(pos=self._whitening.white(point), mom=self._rng.standard_normal(len(point)), dir=1)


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
