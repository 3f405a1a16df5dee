"""A Bayesian model's draws, labelled."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.fitted.state import FittedModel
from xr_nscov.kriging.process import KEPT_DRAWS, Posterior, Trace
from xr_nscov.predict.results import Request

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


def posterior_tree(fitted: FittedModel) -> xr.DataTree:
    """Return the chains in the groups that ArviZ expects."""
    posterior = posterior_of(fitted)

    def group(traces: dict[str, Trace]) -> xr.Dataset:
        dataset = xr.Dataset(
            {name: (("chain", "draw", *each.dims), each.values.copy()) for name, each in traces.items()}
        )
        labels = {"station": fitted.network.stations.delete(fitted.new_positions).to_numpy()}
        return dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )

    return xr.DataTree.from_dict({"posterior": group(posterior.traces), "sample_stats": group(posterior.statistics)})


def over_draws(
    fitted: FittedModel, compute: Callable[[FittedModel], Result], quantiles: ArrayLike | None, most: int = KEPT_DRAWS
) -> Result:
    """Return what is computed from the model's covariance, or its quantiles over some of the posterior's draws."""
    if quantiles is None:
        return compute(fitted)
    posterior_of(fitted)
    levels = Request.of("field", quantiles, None).levels
    members = fitted.process.members(most)
    if (np.minimum(levels, 1 - levels) < 1 / (len(members) + 1) - 1e-9).any():
        raise ValueError(
            f"These limits rest on {len(members)} draws, which reach to {1 / (len(members) + 1):.3g} from either end, "
            f"not to {quantiles!r}. Ask for less, or take limits of the parameters from model.posterior."
        )
    results = [compute(replace(fitted, process=member)) for member in members]
    draws = xr.concat(results, "draw", coords="minimal", compat="override")
    if draws.chunks:
        draws = draws.chunk(draw=-1)
    # This rule leaves the right share of a new draw beyond each quantile.
    return draws.quantile(levels, "draw", method="weibull", skipna=False, keep_attrs=True).rename(quantile="level")


def posterior_of(fitted: FittedModel) -> Posterior:
    """Return a model's posterior, or say which methods have one."""
    if fitted.process.posterior is None:
        raise ValueError("The model has no posterior. Fit with 'bayesian-deformation' or 'bayesian-convolution'.")
    return fitted.process.posterior
