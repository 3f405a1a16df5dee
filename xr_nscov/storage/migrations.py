"""Bringing models from files of earlier formats up to date."""

from dataclasses import replace

from xr_nscov.covariance.matern import Matern
from xr_nscov.fitted.state import Options, State
from xr_nscov.fitted.summary import AUTOMATIC
from xr_nscov.kriging.distribution import Log, Root


def migrate(state: State, version: int) -> State:
    """Fill in what a file of this format lacks."""
    return replace(state, options=_options_from_notes(state), options_known=False) if version < 2 else state


def _options_from_notes(state: State) -> Options:
    """Read the arguments of a fit off its summary, as format 1 has no record of them.

    The summary names the method but not all of its options, so a refit takes their defaults.
    """
    anomalies, transform = state.process.anomalies, state.process.predictive.transform
    automatic = {topic for topic, note in state.notes.items() if note.endswith(AUTOMATIC)}
    given = anomalies.covariance if isinstance(anomalies.covariance, Matern) else None
    asked_for = "log" if isinstance(transform, Log) else "sqrt" if transform == Root(2) else None
    return Options(
        method="adaptive" if given else state.notes["covariance"].partition(";")[0],
        covariance=given,
        mean="auto" if "mean" in automatic else "constant",
        transform="auto" if "transform" in automatic else asked_for,
        crs=None if "crs" in automatic else state.frame.plane.crs,
        seed=state.seed,
        autoregressive=anomalies.memory is not None,
    )
