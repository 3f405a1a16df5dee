"""Drawing from a posterior with mici's no-U-turn sampler, in whitened coordinates."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from xr_nscov.arrays import Floats
from xr_nscov.estimation.convergence import Chains, bayes_library, check_convergence
from xr_nscov.estimation.whitening import LogDensity, Whitening, evaluate
from xr_nscov.kriging.posterior import Trace

__all__ = ["Chains", "check_convergence", "check_sampling", "run_chains"]

# Shares of the warm-up. The whitening is refined after each window but the last.
_WINDOWS = (0.25, 0.45, 0.3)
_DISPERSION = 1.5
_DEEPEST_TREE = 7
_ARVIZ_NAMES = {
    "diverging": "diverging",
    "accept_stat": "acceptance_rate",
    "n_step": "n_steps",
    "step_size": "step_size",
    "tree_depth": "tree_depth",
    "energy": "energy",
    "lp": "lp",
}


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
    points = [_dispersed(log_density, whitening, rng) for _ in range(chains)]
    windows = [round(share * warmup) for share in _WINDOWS]

    with tqdm(total=chains * (sum(windows) + draws), desc="Warming up", unit=" draws", disable=not progress) as bar:
        for number, length in enumerate(windows, start=1):
            sampler = _Sampler(log_density, whitening, rng, bar.update, acceptance)
            paths = sampler.tune(points, length)
            points = [whitening.point(path.whites[-1]) for path in paths]
            if number < len(windows):
                settled = slice(length // 3 if number == 1 else 0, None)
                whites = np.vstack([path.whites[settled] for path in paths])
                whitening = whitening.refined(whites, np.vstack([path.gradients[settled] for path in paths]))
        bar.set_description("Sampling")
        paths = [sampler.walk(point, draws) for point in points]

    statistics = {
        name: Trace((), np.array([[record[key] for record in path.records] for path in paths]))
        for key, name in _ARVIZ_NAMES.items()
    }
    return Chains(np.array([whitening.point(path.whites) for path in paths]), statistics)


def _dispersed(log_density: LogDensity, whitening: Whitening, rng: np.random.Generator) -> Floats:
    """Return a start that is spread wider than the posterior, but not absurdly improbable."""
    size = len(whitening.centre)
    lowest = log_density(whitening.centre)[0] - 3 * (size + 10)
    white = _DISPERSION * rng.standard_normal(size)
    for _ in range(50):
        if evaluate(log_density, whitening.point(white))[0] > lowest:
            return whitening.point(white)
        white *= 0.7
    raise ValueError("The posterior density cannot be computed near its mode. Try method='adaptive'.")


class _Path(NamedTuple):
    whites: Floats
    gradients: Floats
    records: list[dict[str, Any]]


class _Sampler:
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
        # Whitened steps are near one half, so the usual pull towards much longer ones would only waste draws.
        self._adapter = mici.adapters.DualAveragingStepSizeAdapter(
            acceptance, log_step_size_reg_target=np.log(0.5), log_step_size_reg_coefficient=0.15
        )

    def tune(self, points: list[Floats], length: int) -> list[_Path]:
        """Walk from each point in turn, adapting one step size for them all."""
        state = self._state(points[0])
        tuning = self._adapter.initialize(state, self._transition)
        paths = [self.walk(point, length, tuning) for point in points]
        self._adapter.finalize(tuning, state, self._transition, self._rng)
        return paths

    def walk(self, point: Floats, length: int, tuning: dict[str, float] | None = None) -> _Path:
        """Take some draws, starting from a point."""
        state = self._state(point)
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
        return _Path(np.array(whites), np.array(gradients), records)

    def _state(self, point: Floats) -> Any:
        return self._new_state(pos=self._whitening.white(point), mom=self._rng.standard_normal(len(point)), dir=1)
