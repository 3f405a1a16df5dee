"""Choosing the grid of nodes by an information criterion."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.methods.convolution.node_parameters import ConvolvedFamily
from xr_nscov.methods.convolution.penalised_likelihood import ObservedBlock, PenalisedFit, fit_penalised

Criterion: TypeAlias = Literal["aic", "bic"]

# The numbers of nodes along the network's longer side that are tried, in turn.
SIDES = (2, 3, 4, 6, 8, 11)
_STATIONS_FOR_A_NODE = 3
# The search ends when so many grids in a row fail to beat the best.
_PATIENCE = 2


class Choice(NamedTuple):
    """The fit on the best grid, and a line that says how it was chosen."""

    fit: PenalisedFit
    note: str


def neighbour_basis(grid: NodeGrid) -> Floats:
    """Return patterns whose coefficients' squares add up to the squared differences between adjacent nodes."""
    adjacent = cdist(grid.indices, grid.indices, "cityblock") == 1
    # The first pattern is the constant, which belongs to the level.
    roughness, patterns = np.linalg.eigh(np.diag(adjacent.sum(axis=1)) - adjacent.astype(float))
    return patterns[:, 1:] / np.sqrt(roughness[1:])


def fit_stationary(sample: Replicates, smoothness: float | None, weight: float) -> PenalisedFit:
    """Fit a single node, which is where every finer grid starts."""
    grid = NodeGrid.over(sample.stations.xy, 1)
    return fit_penalised(ConvolvedFamily(sample, grid, neighbour_basis(grid), smoothness, weight), None)


def refine(fit: PenalisedFit, grid: NodeGrid, flexibility: float | None) -> PenalisedFit:
    """Carry a fit to another grid, with a penalty on the differences between adjacent nodes."""
    return fit_penalised(replace(fit.family, grid=grid, basis=neighbour_basis(grid)), flexibility, fit)


def choose_grid(
    stationary: PenalisedFit, sides: Sequence[int], criterion: Criterion, flexibility: float | None
) -> Choice:
    """Refine the grid until the criterion stops falling, or the stations cannot support more nodes."""
    xy = stationary.family.sample.stations.xy
    most = len(np.unique(xy, axis=0)) // _STATIONS_FOR_A_NODE
    grids = [grid for side in sides if len(grid := NodeGrid.over(xy, side)) <= most]
    if not grids:
        return Choice(stationary, "1 × 1, so stationary, as there are too few stations for more")
    fits, scores = [stationary], [score(stationary, criterion)]
    for grid in grids:
        fits.append(refine(fits[-1], grid, flexibility))
        scores.append(score(fits[-1], criterion))
        if len(scores) - np.argmin(scores) > _PATIENCE:
            break
    best, shapes = int(np.argmin(scores)), [shape_of(fit.family.grid) for fit in fits]
    others = (f"{shapes[k]} +{each - scores[best]:,.1f}" for k, each in enumerate(scores) if k != best)
    limit = ", the finest tried" if best == len(grids) else ""
    return Choice(fits[best], f"{shapes[best]}{limit}, chosen by {criterion.upper()} ({', '.join(others)})")


def score(fit: PenalisedFit, criterion: Criterion) -> float:
    """Return AIC or BIC, up to a constant, counting effective parameters."""
    family, optimum = fit.family, fit.optimum
    negative_log_likelihood = sum(
        ObservedBlock(family, each.stations).negative_log_likelihood(optimum.parameters)[0] for each in optimum.scatters
    )
    price = 2 if criterion == "aic" else np.log(family.weight * np.isfinite(family.sample.values).sum())
    return 2 * family.weight * negative_log_likelihood + price * fit.freedom


def shape_of(grid: NodeGrid) -> str:
    """Return rows by columns, in words."""
    return f"{grid.rows} × {grid.columns}"
