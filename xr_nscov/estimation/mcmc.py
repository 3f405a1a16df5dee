"""Markov chain Monte Carlo by the no-U-turn sampler, NUTS (Hoffman and Gelman 2014), and whether it has converged.

NUTS is Hamiltonian Monte Carlo that chooses the length of each trajectory; mici supplies the transitions. It mixes best
on a standard Gaussian, so it runs in whitened coordinates, which is the same as having a dense mass matrix::

    point = centre + root · white,   root rootᵀ ≈ the posterior covariance

`run_chains` takes the first whitening from the Hessian at the mode, refines it during warm-up, and then samples.
Each chain has random numbers of its own, so the draws are the same wherever it runs.
`check_convergence` judges the chains by rank-normalised R-hat and effective sample size (Vehtari and others 2021).
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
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
from xr_nscov.performance import check_not_abandoned, current_workers, single_threaded, spread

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

# The chains report back after so many draws: often enough for a progress bar, and seldom enough that few wait long.
_DRAWS_IN_A_LEG = 25
# A whitened trajectory has about so many steps, which foretells the chains' time.
_STEPS_IN_A_DRAW = 15
# Other processes take a few seconds to import the package, which shorter chains would not win back.
_SECONDS_WORTH_PROCESSES = 15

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
    began = time.perf_counter()
    whitening = Whitening.from_curvature(log_density, start)
    seconds_a_draw = _STEPS_IN_A_DRAW * (time.perf_counter() - began) / (len(start) + 1)
    states = [_ChainState(_overdispersed_start(log_density, whitening, own), own) for own in rng.spawn(chains)]
    windows = [round(share * warmup) for share in _WINDOWS]
    total = chains * (sum(windows) + draws)

    with (
        tqdm(total=total, desc="Warming up", unit=" draws", disable=not progress) as bar,
        _side_by_side(log_density, chains, seconds_a_draw * total) as run_leg,
    ):

        def advance(states: list[_ChainState], length: int) -> list[_ChainSegment]:
            legs = []
            for done in range(0, length, _DRAWS_IN_A_LEG):
                legs.append(run_leg(states, whitening, acceptance, min(_DRAWS_IN_A_LEG, length - done)))
                states = [leg.end for leg in legs[-1]]
                bar.update(sum(len(leg.records) for leg in legs[-1]))
            return [_ChainSegment.joined(own) for own in zip(*legs, strict=True)]

        for number, length in enumerate(windows, start=1):
            segments = advance([_ChainState(state.point, state.rng) for state in states], length)
            states = [segment.end for segment in segments]
            if number < len(windows):
                # The first window's early draws are still on their way in from the overdispersed starts.
                settled = slice(length // 3 if number == 1 else 0, None)
                whites = np.vstack([segment.whites[settled] for segment in segments])
                whitening = whitening.refined(whites, np.vstack([segment.gradients[settled] for segment in segments]))
        bar.set_description("Sampling")
        # A window is short, so the chains pool what they have learnt of the step size.
        step = float(np.exp(np.mean([state.tuning["smoothed_log_step_size"] for state in states if state.tuning])))
        segments = advance([_ChainState(state.point, state.rng, step) for state in states], draws)

    statistics = {
        name: Trace((), np.array([[record[key] for record in segment.records] for segment in segments]))
        for key, name in _ARVIZ_NAMES.items()
    }
    return Chains(np.array([whitening.point(segment.whites) for segment in segments]), statistics)


@contextmanager
def _side_by_side(
    log_density: LogDensity, chains: int, seconds: float
) -> Iterator[Callable[..., list["_ChainSegment"]]]:
    """Yield a function that runs a leg of every chain, on the cluster or else on this machine's cores.

    A chain holds the interpreter's lock too much of the time to gain from threads. joblib's processes start afresh
    without running the user's script again, so it needs no ``__main__`` guard on any platform.
    """
    workers = current_workers()
    if workers.cluster is None and workers.threads > 1 and seconds > _SECONDS_WORTH_PROCESSES:
        joblib = bayes_library("joblib")
        with joblib.Parallel(min(workers.threads, chains), backend="loky", max_nbytes=None) as pool:
            yield lambda *leg: pool(joblib.delayed(_run_leg)(log_density, chain, *leg) for chain in range(chains))
    else:
        with spread(_run_leg, log_density, range(chains)) as run:
            yield run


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


class _ChainState(NamedTuple):
    """Where a chain stands. Its ``step`` is fixed if it has no ``tuning``; with neither, it starts to tune afresh."""

    point: Floats
    rng: np.random.Generator
    step: float | None = None
    tuning: dict[str, float] | None = None


class _ChainSegment(NamedTuple):
    whites: Floats
    gradients: Floats
    records: list[dict[str, Any]]
    end: _ChainState

    @classmethod
    def joined(cls, legs: Sequence[Self]) -> Self:
        whites, gradients, records, ends = zip(*legs, strict=True)
        return cls(np.vstack(whites), np.vstack(gradients), [record for some in records for record in some], ends[-1])


@single_threaded()
def _run_leg(
    log_density: LogDensity, chain: int, states: list[_ChainState], whitening: Whitening, acceptance: float, length: int
) -> _ChainSegment:
    # The state is copied so that a leg whose worker was lost can be run again.
    return _NoUTurnSampler(log_density, whitening, acceptance).sample(deepcopy(states[chain]), length)


class _NoUTurnSampler:
    """mici's transitions under one whitening. Its own loop over chains would swallow a KeyboardInterrupt."""

    def __init__(self, log_density: LogDensity, whitening: Whitening, acceptance: float) -> None:
        def potential(white: Floats) -> tuple[Floats, float]:
            check_not_abandoned()
            value, gradient = evaluate(log_density, whitening.point(white))
            return -gradient @ whitening.root, -value

        mici = bayes_library("mici")
        self._whitening = whitening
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

    def sample(self, start: _ChainState, length: int) -> _ChainSegment:
        """Take some draws. Unless the step size is fixed, it adapts by dual averaging."""
        point, rng, step, tuning = start
        state = self._new_state(pos=self._whitening.white(point), mom=rng.standard_normal(len(point)), dir=1)
        integrator = self._transition.integrator
        if step is None:
            tuning = self._adapter.initialize(state, self._transition)
        else:
            integrator.step_size = step
        whites, gradients, records = [], [], []
        for _ in range(length):
            state.mom = self._system.sample_momentum(state, rng)
            # A diverging trajectory may overflow; mici records it as a divergence.
            with np.errstate(over="ignore", invalid="ignore"):
                state, record = self._transition.sample(state, rng)
            if tuning is not None:
                self._adapter.update(tuning, state, record, self._transition)
            whites.append(state.pos.copy())
            gradients.append(self._system.grad_neg_log_dens(state))
            records.append(record | {"energy": self._system.h(state), "lp": -self._system.neg_log_dens(state)})
        end = _ChainState(self._whitening.point(state.pos), rng, integrator.step_size, tuning)
        return _ChainSegment(np.array(whites), np.array(gradients), records, end)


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
