"""The upper stages of Fuentes and Smith's hierarchy.

Each field of log parameters has row and column effects and a Gaussian process over the nodes (their equation 11)::

    θ(i, j) = level + rᵢ + cⱼ + ε(i, j)

The spread of those three terms has a Rayleigh hyperprior. On real networks, that model alone has many modes: a node
with a very short range is a nugget by another name, and any node near a noisy station can take that part. So each
station's nugget has a factor of its own, and ranges below the stations' spacing are penalised.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid
from xr_nscov.covariance.matern import matern
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Parameters
from xr_nscov.estimation.reml import ChainRule, Prior
from xr_nscov.methods.convolution.node_parameters import ConvolutionFamily

# The logarithms of the stations' factors, among the parameters.
NUGGET_FACTORS = "nugget_factor_variation"
# The hyperprior's mode: 95% of it lies from 0.09, nearly stationary, to 1.1. A log-normal one would put a funnel at
# zero, and its upper tail would let the nodes with few stations run wild.
USUAL_SPREAD = 0.4

# The shares of a field's variance for the rows, the columns and the process. A few nodes cannot determine them, so
# the effects get half between them, and the process the other half.
_VARIANCE_SHARES = (0.25, 0.25, 0.5)
# The process's range, as a share of the grid's longer side: near nodes are alike, and opposite sides hardly so.
_PROCESS_RANGE = 0.2
# Once differentiable, so that the parameters change smoothly over the map.
_PROCESS_SMOOTHNESS = 1.5


def effects_basis(grid: NodeGrid) -> Floats:
    """Return the principal components of row effects, column effects and a Gaussian process, added together.

    The likelihood sees only the sum, so sampling the three apart would add nothing but ridges. Their
    mean over the nodes is left to the level.
    """
    same_column, same_row = (np.equal.outer(index, index) for index in grid.indices.T)
    side = np.max(grid.spacing * [grid.columns, grid.rows])
    process = matern(cdist(grid.xy, grid.xy) / (_PROCESS_RANGE * side), _PROCESS_SMOOTHNESS)
    covariance = np.tensordot(_VARIANCE_SHARES, [same_row, same_column, process], 1)
    centring = np.eye(len(grid)) - 1 / len(grid)
    variances, patterns = np.linalg.eigh(centring @ covariance @ centring)
    return patterns[:, 1:] * np.sqrt(variances[1:])


def spread_penalty(spreads: Floats) -> tuple[float, Floats]:
    """Return minus the hyperprior's log density of the spreads' logarithms, and its gradient by those."""
    squares = (spreads / USUAL_SPREAD) ** 2
    return float(np.sum(squares / 2 - np.log(squares))), squares - 2


def likeliest_spreads(sums_of_squares: Floats, determined: Floats) -> Floats:
    """Return MacKay's (1992) update under the hyperprior, given how many of a group's coefficients are determined."""
    excess = (determined - 2) / 2
    return USUAL_SPREAD * np.sqrt(np.sqrt(excess**2 + sums_of_squares / USUAL_SPREAD**2) - excess)


@dataclass(frozen=True)
class ShortRangePenalty:
    """``Σ (spacing / ρ)²`` over the nodes, like the lower tail of an inverse gamma prior.

    The ``spacing`` is the median distance to a nearest neighbour. Areas have no nugget to be mistaken for, so they do
    not count. ``log_ranges`` is the (node, packed parameter) map to each ``log ρ``.
    """

    spacing: float
    log_ranges: Floats

    @classmethod
    def of(cls, family: ConvolutionFamily, prior: Prior) -> Self:
        """Measure the spacing of a family's stations."""
        stations, nothing = family.sample.stations, {name: 0 * each for name, each in prior.centre.items()}
        xy = np.unique(stations.xy[stations.are_points], axis=0)
        rows = [prior.pack(nothing | {"range": np.ones(1), "range_variation": row}) for row in family.basis]
        return cls(float(np.median(KDTree(xy).query(xy, [2])[0])) if len(xy) > 1 else 0.0, np.array(rows))

    def __call__(self, packed: Floats) -> tuple[float, Floats]:
        """Return the penalty and its gradient."""
        each = self.spacing**2 * np.exp(-2 * self.log_ranges @ packed)
        return float(each.sum()), -2 * each @ self.log_ranges


@dataclass(frozen=True)
class FamilyWithNuggetFactors(ConvolutionFamily):
    """The convolution at points, with each station's nugget that of its place times a log-normal factor."""

    def prior(self, spreads: Mapping[str, float]) -> Prior:
        """Return the convolution's priors, and that of the factors."""
        prior, logs = super().prior(spreads), np.zeros(len(self.sample.stations))
        return Prior(prior.centre | {NUGGET_FACTORS: logs}, prior.spread | {NUGGET_FACTORS: spreads[NUGGET_FACTORS]})

    @property
    def varying(self) -> list[str]:
        """The groups of parameters that have a spread."""
        return [*super().varying, NUGGET_FACTORS]

    def covariance(self, parameters: Parameters) -> KernelConvolution:
        """Return the covariance, in which a new instrument has the stations' mean factor."""
        covariance = super().covariance(parameters)
        return replace(covariance, nuggets=covariance.nuggets * np.exp(parameters[NUGGET_FACTORS]).mean())

    def estimate(self, parameters: Parameters) -> CovarianceEstimate:
        """Return the covariance and the stations' own nuggets."""
        plain, stations = super().covariance(parameters), self.sample.stations
        excess = np.expm1(parameters[NUGGET_FACTORS]) * (self._nuggets(parameters) @ self._squared_weights)
        noise = plain.noise(stations) + excess + LEAST_NUGGET * plain.variance(stations)
        return CovarianceEstimate(self.covariance(parameters), noise)

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule."""
        matrix, plain_rule = super().matrix(parameters, stations)
        shares = self._nuggets(parameters)[:, None] * self._squared_weights[:, stations]
        factors, nuggets = np.exp(parameters[NUGGET_FACTORS][stations]), shares.sum(axis=0)
        matrix.flat[:: len(matrix) + 1] += (factors - 1) * nuggets

        def chain_rule(gradient: Floats) -> Parameters:
            plain, by_node = plain_rule(gradient), shares @ ((factors - 1) * gradient.diagonal())
            by_factor = np.zeros(len(self.sample.stations))
            by_factor[stations] = factors * nuggets * gradient.diagonal()
            return plain | {
                "nugget": plain["nugget"] + by_node.sum(),
                "nugget_variation": plain["nugget_variation"] + by_node @ self.basis,
                NUGGET_FACTORS: by_factor,
            }

        return matrix, chain_rule

    def _nuggets(self, parameters: Parameters) -> Floats:
        return np.exp(parameters["nugget"] + self.basis @ parameters["nugget_variation"])

    @cached_property
    def _squared_weights(self) -> Floats:
        return self.grid.weights(self.sample.stations.xy) ** 2
