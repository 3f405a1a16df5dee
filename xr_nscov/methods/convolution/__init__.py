"""Fuentes and Smith's kernel convolution of local Matérn fields, fitted by penalised likelihood.

`node_parameters` gives the covariance. Plain likelihood fails beyond a few nodes (Barber 2002, chapter 4), so each
field ``θ`` of log parameters has an intrinsic Gaussian Markov random field prior, which is the penalty::

    Σ (θᵢ − θⱼ)² / 2s²,   over adjacent nodes

`penalised_likelihood` fits one grid and chooses ``s``. This module refines the grid while AIC or BIC falls.

A fit of ``k`` effective parameters suits its own ``n`` readings better than new ones, by ``2k`` in the deviance (Akaike
1973). So new squared errors are ``1 + 2k/n`` times as large, and the kriging variances are widened by that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.covariance.matern_table import SMOOTHNESS_LIMITS
from xr_nscov.estimation.autocorrelation import times_per_replicate
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.reml import count_readings
from xr_nscov.methods.convolution.node_parameters import ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import BlockLikelihood, PenalisedFit, fit_penalised
from xr_nscov.methods.option_checks import check_option

Criterion: TypeAlias = Literal["aic", "bic"]

# The numbers of nodes along the network's longer side that are tried in turn. Each about doubles the nodes.
SIDES = (2, 3, 4, 6, 8, 11)
# A node has four parameters, so 20 a side make 1,600, and the information matrix costs their cube.
_LONGEST_SIDE = 20
# Grids with fewer stations for each node are not tried, as their nodes would rest on the penalty alone.
_STATIONS_FOR_A_NODE = 3
# Grids with more than this for each node are passed over for finer ones, which such data can well afford.
_MOST_FOR_A_NODE = 400
# The criterion need not fall steadily, so the search ends only when so many grids in a row fail to beat the best.
_PATIENCE = 2
# The penalty is fitted to the same data, so AIC favours some grid for a third of stationary fields. A grid must beat
# the single node by this much, which chance gives under one time in twenty.
_CLEAR_GAIN = {"aic": 4.0, "bic": 0.0}


class GridChoice(NamedTuple):
    """The fit on the best grid, and a line that says how it was chosen."""

    fit: PenalisedFit
    note: str


@dataclass(frozen=True, kw_only=True)
class Convolution:
    """Fuentes and Smith's sum of Matérn fields, whose sill, range and smoothness vary over a grid of nodes.

    It is fitted by penalised likelihood, to a series or a snapshot.

    Parameters
    ----------
    nodes
        (rows, columns) of the grid, or the number of nodes along the network's longer side, at most 20.
        By default it is chosen by ``criterion``.
    criterion
        ``"aic"``, by which a grid must beat a stationary fit by 4; or ``"bic"``, which favours coarser grids.
    smoothness
        Holds every node's ``ν`` at one value, from 0.2 to 4. By default each is fitted.
    flexibility
        The scale of differences between neighbouring nodes' log parameters: 0.05 is nearly stationary
        and 2 nearly unpenalised. By default each parameter gets its own, by marginal likelihood.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.Convolution(nodes=(2, 2), smoothness=0.5), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "convolution"
    nodes: int | tuple[int, int] | None = None
    criterion: Criterion = "aic"
    smoothness: float | None = None
    flexibility: float | None = None

    def __post_init__(self) -> None:
        sides = self.nodes if isinstance(self.nodes, tuple) and len(self.nodes) == 2 else (self.nodes,)
        if self.nodes is not None and not all(isinstance(n, Integral) and 1 <= int(n) <= _LONGEST_SIDE for n in sides):
            raise ValueError(
                f"nodes must be a whole number from 1 to {_LONGEST_SIDE}, a tuple of two for (rows, columns), "
                f"or None, not {self.nodes!r}."
            )
        if self.criterion not in ("aic", "bic"):
            raise ValueError(f"criterion must be 'aic' or 'bic', not {self.criterion!r}.")
        least, most = SMOOTHNESS_LIMITS
        check_option(
            "smoothness", self.smoothness, f"a number from {least:g} to {most:g}", lambda x: least <= x <= most
        )
        check_option("flexibility", self.flexibility, "a number from 0.001 to 10", lambda x: 0.001 <= x <= 10)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Maximise the penalised likelihood, on the grid that is given or that the criterion prefers."""
        fit, note = self.choose(sample, pilot)
        parameters = fit.optimum.checked()
        notes = {"nodes": note} | autocorrelation_note(fit.family)
        if fit.family.varying:
            notes["flexibility"] = self._describe_penalty(fit)
        readings = np.isfinite(sample.values).sum(axis=1)
        contrasts = fit.family.weight * np.maximum(readings - sample.drift_terms, 0).sum()
        inflation = 1 + 2 * fit.degrees_of_freedom / max(contrasts, 1)
        return replace(fit.family.estimate(parameters), variance_inflation=inflation, notes=notes)

    def choose(self, sample: Replicates, pilot: CovarianceEstimate, sides: tuple[int, ...] = SIDES) -> GridChoice:
        """Return the fit on the given grid, or on the best of a single node and the grids with these sides."""
        stationary = _fit_stationary(sample, self.smoothness, 1 / times_per_replicate(sample, pilot))
        if self.nodes is None:
            return _select_grid(stationary, sides, self.criterion, self.flexibility)
        grid = NodeGrid.over(sample.stations.xy, self.nodes)
        return GridChoice(_refine(stationary, grid, self.flexibility), f"{_grid_shape(grid)}, as given")

    def _describe_penalty(self, fit: PenalisedFit) -> str:
        names = {name: name.removesuffix("_variation") for name in fit.family.varying}
        chosen = ", ".join(f"{word} {fit.prior.spread[name]:.2f}" for name, word in names.items())
        source = f"{self.flexibility:g}, as given" if self.flexibility else f"{chosen}, by marginal likelihood"
        return f"{source}; {fit.degrees_of_freedom:.0f} effective parameters"


def autocorrelation_note(family: ConvolutionFamily) -> dict[str, str]:
    """Say what autocorrelation costs, if it costs a whole time."""
    times = len(family.sample.values)
    if round(times * family.weight) >= times:
        return {}
    return {"replicates": f"{times:,} times count as {times * family.weight:,.0f} independent ones"}


def neighbour_basis(grid: NodeGrid) -> Floats:
    """Return patterns whose coefficients' squares add up to the squared differences between adjacent nodes."""
    adjacent = cdist(grid.indices, grid.indices, "cityblock") == 1
    # The first pattern is the constant, which belongs to the level.
    roughness, patterns = np.linalg.eigh(np.diag(adjacent.sum(axis=1)) - adjacent.astype(float))
    return patterns[:, 1:] / np.sqrt(roughness[1:])


def _fit_stationary(sample: Replicates, smoothness: float | None, weight: float) -> PenalisedFit:
    """Fit a single node, which is where every finer grid starts."""
    grid = NodeGrid.over(sample.stations.xy, 1)
    return fit_penalised(ConvolutionFamily(sample, grid, neighbour_basis(grid), smoothness, weight), None)


def _refine(fit: PenalisedFit, grid: NodeGrid, flexibility: float | None) -> PenalisedFit:
    """Carry a fit to another grid, with a penalty on the differences between adjacent nodes."""
    return fit_penalised(replace(fit.family, grid=grid, basis=neighbour_basis(grid)), flexibility, fit)


def _select_grid(
    stationary: PenalisedFit, sides: Sequence[int], criterion: Criterion, flexibility: float | None
) -> GridChoice:
    """Refine the grid until the criterion stops falling, or the stations cannot support more nodes."""
    xy = stationary.family.sample.stations.xy
    places = len(np.unique(xy, axis=0))
    grids = [grid for side in sides if _STATIONS_FOR_A_NODE * len(grid := NodeGrid.over(xy, side)) <= places]
    grids = [grid for grid in grids if _MOST_FOR_A_NODE * len(grid) >= places] or grids[-1:]
    if not grids:
        return GridChoice(stationary, "1 × 1, so stationary, as there are too few stations for more")
    fits, scores = [stationary], [_information_criterion(stationary, criterion)]
    for grid in grids:
        fits.append(_refine(fits[-1], grid, flexibility))
        scores.append(_information_criterion(fits[-1], criterion))
        if len(scores) - np.argmin(scores) > _PATIENCE:
            break
    best, shapes = int(np.argmin(scores)), [_grid_shape(fit.family.grid) for fit in fits]
    limit = ", the finest tried" if best == len(grids) else ""
    if 0 < scores[0] - scores[best] < _CLEAR_GAIN[criterion]:
        best, limit = 0, f", as no grid gains {_CLEAR_GAIN[criterion]:g}"
    others = (f"{shapes[k]} {each - scores[best]:+,.1f}" for k, each in enumerate(scores) if k != best)
    return GridChoice(fits[best], f"{shapes[best]}{limit}, chosen by {criterion.upper()} ({', '.join(others)})")


def _information_criterion(fit: PenalisedFit, criterion: Criterion) -> float:
    """Return AIC or BIC, up to a constant, with the effective degrees of freedom."""
    family, optimum = fit.family, fit.optimum
    negative_log_likelihood = sum(
        BlockLikelihood(family, each.block).negative_log_likelihood(optimum.parameters)[0] for each in optimum.scatters
    )
    readings = count_readings(family.sample, [each.block for each in optimum.scatters])
    cost_of_a_parameter = 2 if criterion == "aic" else np.log(family.weight * readings)
    return 2 * family.weight * negative_log_likelihood + cost_of_a_parameter * fit.degrees_of_freedom


def _grid_shape(grid: NodeGrid) -> str:
    """Return rows by columns, in words."""
    return f"{grid.rows} × {grid.columns}"
