"""Markov chain Monte Carlo by the no-U-turn sampler, NUTS (Hoffman and Gelman 2014).

NUTS is Hamiltonian Monte Carlo that chooses the length of each trajectory; mici supplies the transitions. It mixes best
on a standard Gaussian, so it runs in whitened coordinates, which is the same as having a dense mass matrix.

`run_chains` takes the first whitening from the Hessian at the mode, refines it during warm-up, and then samples until
the chains have converged. Each chain has random numbers of its own, and the budget counts draws rather than seconds, so
the draws are the same wherever they are made.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from tqdm.auto import tqdm

from xr_nscov.arrays import Floats
from xr_nscov.estimation.convergence import Chains, bayes_library
from xr_nscov.estimation.whitening import LogDensity, Whitening, evaluate
from xr_nscov.kriging.process import Trace
from xr_nscov.messages import stage_bar
from xr_nscov.performance import check_not_abandoned, current_workers, single_threaded, spread

# Takes (chain, draw, parameter) values to quantities with a meaning.
Describe: TypeAlias = Callable[[Floats], dict[str, Trace]]

# A well-whitened posterior converges within so many draws of each chain, so they are first judged there.
_FIRST_DRAWS = 300
# Each later batch adds this share of the draws so far: few checks, and few draws to spare.
_GROWTH = 0.5
# The budget of each chain, discarded draws included. Chains that need more have several modes, as a rule.
_MOST_DRAWS = 3000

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
# mici's own work on each step.
_SECONDS_FOR_A_STEP = 1e-4
# Other processes take a few seconds to import the package, which shorter chains would not win back.
_SECONDS_WORTH_PROCESSES = 8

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


def check_sampling(chains: int, draws: int | None, warmup: int) -> None:
    """Refuse options under which convergence could not be judged."""
    counts = ("chains", chains, 2), ("draws", _FIRST_DRAWS if draws is None else draws, 10), ("warmup", warmup, 10)
    for name, value, least in counts:
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def run_chains(
    log_density: LogDensity,
    start: Floats,
    describe: Describe,
    *,
    chains: int,
    draws: int | None,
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
        Iterations of each chain that are kept, and that tune the sampler before them. With ``draws=None``, the chains
        run until they converge or their budget ends.
    acceptance
        The rate that the step is tuned to. A higher one takes shorter steps, which diverge less.
    """
    check_sampling(chains, draws, warmup)
    bayes_library("arviz_stats.base")  # Its absence should not come to light only after the sampling.
    began = time.perf_counter()
    whitening = Whitening.from_curvature(log_density, start)
    seconds_a_draw = _STEPS_IN_A_DRAW * ((time.perf_counter() - began) / (len(start) + 1) + _SECONDS_FOR_A_STEP)
    states = [_ChainState(_overdispersed_start(log_density, whitening, own), own) for own in rng.spawn(chains)]
    windows = [round(share * warmup) for share in _WINDOWS]
    total = chains * (sum(windows) + (draws or _FIRST_DRAWS))

    with (
        stage_bar("Warming up", total, progress, unit=" draws") as bar,
        _side_by_side(log_density, chains, seconds_a_draw * total) as run_leg,
    ):
        run = _Run(run_leg, bar, states, whitening, acceptance)
        for number, length in enumerate(windows[:-1]):
            # The first window's early draws are still on their way in from the overdispersed starts.
            run.whiten(run.tune(length), skip=0 if number else length // 3)
        run.tune(windows[-1])
        bar.set_description("Sampling")
        if draws is None:
            return _until_converged(run, describe, windows[-1])
        return run.chains(run.advance(draws), describe)


def _until_converged(run: "_Run", describe: Describe, tuning: int) -> Chains:
    """Lengthen chains that disagree. Those that diverge start again, with shorter steps and a better whitening."""
    segments, left = run.advance(_FIRST_DRAWS), _MOST_DRAWS - _FIRST_DRAWS
    while (chains := run.chains(segments, describe)).problems and left > 0:
        if chains.diverge and left >= _FIRST_DRAWS:
            run.whiten(segments)
            run.acceptance = (1 + run.acceptance) / 2
            run.tune(tuning)
            segments, more = run.advance(_FIRST_DRAWS), _FIRST_DRAWS
        else:
            more = min(round(_GROWTH * chains.values.shape[1]), left)
            segments = [_ChainSegment.joined(pair) for pair in zip(segments, run.advance(more), strict=True)]
        left -= more
    return chains


@dataclass
class _Run:
    """Chains under way, and what they share: the whitening, and the acceptance rate that their steps are tuned to."""

    run_leg: Callable[..., list["_ChainSegment"]]
    bar: tqdm
    states: list["_ChainState"]
    whitening: Whitening
    acceptance: float

    def advance(self, length: int) -> list["_ChainSegment"]:
        """Return so many further draws of each chain."""
        self.bar.total = max(self.bar.total, self.bar.n + length * len(self.states))
        legs = []
        for done in range(0, length, _DRAWS_IN_A_LEG):
            legs.append(self.run_leg(self.states, self.whitening, self.acceptance, min(_DRAWS_IN_A_LEG, length - done)))
            self.states = [leg.end for leg in legs[-1]]
            self.bar.update(sum(len(leg.records) for leg in legs[-1]))
        return [_ChainSegment.joined(own) for own in zip(*legs, strict=True)]

    def tune(self, length: int) -> list["_ChainSegment"]:
        """Advance while the step adapts, and then fix it. A window is short, so the chains pool what they learn."""
        self.states = [_ChainState(state.point, state.rng) for state in self.states]
        segments = self.advance(length)
        log_steps = [state.tuning["smoothed_log_step_size"] for state in self.states if state.tuning]
        self.states = [_ChainState(state.point, state.rng, float(np.exp(np.mean(log_steps)))) for state in self.states]
        return segments

    def whiten(self, segments: list["_ChainSegment"], skip: int = 0) -> None:
        """Refine the whitening from draws that were made under it, less the first few."""
        whites = np.vstack([segment.whites[skip:] for segment in segments])
        self.whitening = self.whitening.refined(whites, np.vstack([segment.gradients[skip:] for segment in segments]))

    def chains(self, segments: list["_ChainSegment"], describe: Describe) -> Chains:
        """Return draws that were made under the present whitening, in the density's own coordinates."""
        values = np.array([self.whitening.point(segment.whites) for segment in segments])
        statistics = {
            name: Trace((), np.array([[record[key] for record in segment.records] for segment in segments]))
            for key, name in _ARVIZ_NAMES.items()
        }
        return Chains(values, describe(values), statistics)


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
    # A trajectory or a trial step may overflow, which mici takes for a divergence.
    with np.errstate(over="ignore", invalid="ignore"):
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
            state, record = self._transition.sample(state, rng)
            if tuning is not None:
                self._adapter.update(tuning, state, record, self._transition)
            whites.append(state.pos.copy())
            gradients.append(self._system.grad_neg_log_dens(state))
            records.append(record | {"energy": self._system.h(state), "lp": -self._system.neg_log_dens(state)})
        end = _ChainState(self._whitening.point(state.pos), rng, integrator.step_size, tuning)
        return _ChainSegment(np.array(whites), np.array(gradients), records, end)
