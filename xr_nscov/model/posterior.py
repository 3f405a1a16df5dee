"""A Bayesian model's draws, labelled."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.kriging.posterior import Posterior, Trace
from xr_nscov.model.results import Request
from xr_nscov.model.state import State

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


def posterior_tree(state: State) -> xr.DataTree:
    """Return the chains in the groups that ArviZ expects."""
    posterior = _posterior(state)

    def group(traces: dict[str, Trace]) -> xr.Dataset:
        dataset = xr.Dataset(
            {name: (("chain", "draw", *each.dims), each.values.copy()) for name, each in traces.items()}
        )
        labels = {"station": state.network.stations.to_numpy()}
        return dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    return xr.DataTree.from_dict({"posterior": group(posterior.traces), "sample_stats": group(posterior.statistics)})


def over_draws(state: State, compute: Callable[[State], Result], quantiles: ArrayLike | None) -> Result:
    """Return what is computed from the model's covariance, or its quantiles over the posterior's draws."""
    if quantiles is None:
        return compute(state)
    _posterior(state)
    levels = Request.of("field", quantiles, None).levels
    draws = xr.concat(
        [compute(replace(state, process=each)) for each in state.process.members()],
        "draw",
        coords="minimal",
        compat="override",
    )
    if draws.chunks:
        draws = draws.chunk(draw=-1)
    # This rule leaves the right share of a new draw beyond each quantile, however few draws there are.
    return draws.quantile(levels, "draw", method="weibull", skipna=False, keep_attrs=True).rename(quantile="level")


def _posterior(state: State) -> Posterior:
    if state.process.posterior is None:
        raise ValueError("The model has no posterior. Fit with 'bayesian-deformation' or 'bayesian-convolution'.")
    return state.process.posterior
