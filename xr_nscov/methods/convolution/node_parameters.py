"""The parameters of a `KernelConvolution` (Fuentes and Smith's (8)), their priors, and the gradient of its matrix.

    C(s, u) = common + broad(s − u) + Σₖ wₖ(s) wₖ(u) · sillₖ · Matérn(|A (s − u)| / rangeₖ; νₖ)

Over the nodes ``k``, each of the `FIELDS` is ``level + basis · variation`` on the log scale (Barber 2002, section 4.2),
with Gaussian priors on both parts. Variances are relative to the data's contrast between stations and lengths to the
network's radius, so the priors are the same in any unit.

A parameter called "range" is the papers' ``ρ``, which is ``2√ν`` times the package's range. It depends far less on the
smoothness, so the two can be fitted apart.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import network_radius
from xr_nscov.covariance.convolution import BROAD_SMOOTHNESS, KernelConvolution, NodeGrid
from xr_nscov.covariance.matern import anisotropy_matrix, shear_gradient
from xr_nscov.covariance.matern_table import (
    LOG_HALF_WIDTH,
    LOG_MIDDLE,
    add_terms,
    curves,
    differentiate_terms,
    log_distances,
)
from xr_nscov.covariance.regularisation import Pieces, RegularisedSum
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.reml import ChainRule, Prior

# Takes a gradient by the matrix to those by each term's log sill, range and smoothness, and by the anisotropy.
_TermsChainRule: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]

FIELDS = ("sill", "range", "smoothness", "nugget")
VARIATIONS = tuple(f"{name}_variation" for name in FIELDS)

# Two prior spreads are a factor of fifty in a variance, so the shares below are little more than starting values.
_LOG_VARIANCE_SPREAD = 2.0
# The nodes' fields start with the whole of the contrast's variance, and the nugget with this share of it.
_NUGGET_SHARE = 0.1
# The broad field only adds what the kernels cut off, so it too starts small.
_BROAD_SHARE = 0.2
# The common signal starts at the variance that the contrast leaves, but at no less than this share of the contrast's.
_LEAST_COMMON_SHARE = 0.1
# A drift takes the place of the common signal, which is then held at this negligible share.
_COMMON_SHARE_WITH_DRIFT = 0.01
# The nodes' range in network radii: correlation that fades within the network.
_RANGE = 0.7
# Two spreads are a factor of seven, from a tenth of a radius to five radii.
_LOG_RANGE_SPREAD = 1.0
# The broad field's range in network radii: about the width of the network.
_BROAD_RANGE = 2.0
# Its prior is tighter, as a shorter broad field would imitate the nodes' fields and a longer one the common signal.
_LOG_BROAD_RANGE_SPREAD = 0.5
# Two spreads cover most of the Matérn table's smoothnesses, about their geometric middle.
_LOG_SMOOTHNESS_SPREAD = 0.6
# This shear acts on squared distances, so one spread is an anisotropy ratio of 1.8.
_ANISOTROPY_SPREAD = 0.6

# A nugget of this share of the sills outweighs the error of the Matérn table.
_JITTER = 1e-6


class _Geometry(NamedTuple):
    """What no parameter changes.

    ``weights`` is (term, station). ``pairs`` holds ``x²``, ``2xy`` and ``y²`` of each lag between points, or else the
    pieces of areas.
    """

    weights: Floats
    are_points: Booleans
    pairs: Floats | Pieces


class _Terms(NamedTuple):
    """The nodes' fields, followed by the broad one, which has no nugget of its own."""

    sills: Floats
    log_ranges: Floats
    smoothness: Floats
    nuggets: Floats


@dataclass(frozen=True)
class ConvolutionFamily:
    """Covariances on one grid.

    Attributes
    ----------
    basis
        (node, function) patterns of variation, scaled so that the prior on their coefficients is a ridge.
    smoothness
        That of every node, or None to fit it.
    weight
        What a time counts for in the likelihood: less than one if the times are autocorrelated.
    """

    sample: Replicates
    grid: NodeGrid
    basis: Floats
    smoothness: float | None = None
    weight: float = 1.0
    _geometries: dict[bytes, _Geometry] = field(default_factory=dict, init=False, repr=False)
    _tabulated: dict[bytes, RegularisedSum] = field(default_factory=dict, init=False, repr=False)

    def prior(self, spreads: Mapping[str, float]) -> Prior:
        """Return weak priors on the levels, and the given spreads on the `VARIATIONS`."""
        variance, radius = self._scales
        if self.sample.drift_terms:
            common, common_spread = _COMMON_SHARE_WITH_DRIFT * variance, 0.0
        else:
            common = max(float(np.nanvar(self.sample.values)) - variance, _LEAST_COMMON_SHARE * variance)
            common_spread = _LOG_VARIANCE_SPREAD
        # Areas say nothing of the nugget, which is then held at next to nothing.
        nugget_share, nugget_spread = (_NUGGET_SHARE, _LOG_VARIANCE_SPREAD) if self._has_nugget else (_JITTER, 0.0)
        table = {
            "sill": (np.log([variance]), _LOG_VARIANCE_SPREAD),
            "range": (np.log([_RANGE * radius]), _LOG_RANGE_SPREAD),
            "smoothness": (np.zeros(1), _LOG_SMOOTHNESS_SPREAD if self.smoothness is None else 0.0),
            "nugget": (np.log([nugget_share * variance]), nugget_spread),
            "broad_sill": (np.log([_BROAD_SHARE * variance]), _LOG_VARIANCE_SPREAD),
            "broad_range": (np.log([_BROAD_RANGE * radius]), _LOG_BROAD_RANGE_SPREAD),
            "common": (np.log([common]), common_spread),
            "anisotropy": (np.zeros(2), _ANISOTROPY_SPREAD),
        } | {name: (np.zeros(self.basis.shape[1]), spreads[name] if name in self.varying else 0) for name in VARIATIONS}
        return Prior({name: row[0] for name, row in table.items()}, {name: row[1] for name, row in table.items()})

    @property
    def varying(self) -> list[str]:
        """Those of the `VARIATIONS` that are fitted."""
        fitted = {"smoothness_variation": self.smoothness is None, "nugget_variation": self._has_nugget}
        return [name for name in VARIATIONS if fitted.get(name, True) and len(self.grid) > 1]

    def fields(self, parameters: Parameters) -> Floats:
        """Return the (field, node) values of the `FIELDS`."""
        levels = np.array([parameters[name] for name in FIELDS])
        return levels + np.array([parameters[name] for name in VARIATIONS]) @ self.basis.T

    def with_fields(self, parameters: Parameters, fields: Floats) -> Parameters:
        """Return parameters whose `FIELDS` have these (field, node) values."""
        levels = fields.mean(axis=1, keepdims=True)
        variations = (fields - levels) @ np.linalg.pinv(self.basis).T
        return parameters | dict(zip(FIELDS + VARIATIONS, [*levels, *variations], strict=True))

    def covariance(self, parameters: Parameters) -> KernelConvolution:
        """Return the covariance that some parameters stand for."""
        terms, metric = self._terms(parameters), anisotropy_matrix(parameters["anisotropy"])
        ranges = np.exp(terms.log_ranges)
        return KernelConvolution(
            grid=self.grid,
            sills=terms.sills[:-1],
            ranges=ranges[:-1],
            smoothness=terms.smoothness[:-1],
            nuggets=terms.nuggets[:-1] + _JITTER * (terms.sills[:-1] + terms.sills[-1]),
            # The anisotropy acts on squared distances, so coordinates take its square root.
            stretch=(np.eye(2) + metric) / np.sqrt(2 + metric.trace()),
            broad_sill=float(terms.sills[-1]),
            broad_range=float(ranges[-1]),
            common=float(np.exp(parameters["common"][0])),
        )

    def estimate(self, parameters: Parameters) -> CovarianceEstimate:
        """Return the covariance and the stations' nuggets. An area has only what outweighs the table's error."""
        covariance, stations = self.covariance(parameters), self.sample.stations
        variance = covariance.variance(stations)
        noise = np.where(stations.are_points, covariance.noise(stations), _JITTER * (variance - covariance.common))
        return CovarianceEstimate(covariance, noise + LEAST_NUGGET * variance)

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule."""
        geometry, terms = self._geometry(stations), self._terms(parameters)
        shear, common = parameters["anisotropy"], np.exp(parameters["common"])
        by_fields: _TermsChainRule
        if isinstance(geometry.pairs, Pieces):
            fields = self._regularised(parameters)
            matrix, by_fields = (
                fields.between(geometry.pairs, geometry.pairs),
                partial(fields.chain_rule, geometry.pairs),
            )
        else:
            matrix, by_fields = _between_points(geometry.weights, geometry.pairs, terms, anisotropy_matrix(shear))
        squares = geometry.weights**2
        noise = terms.nuggets @ squares * geometry.are_points + _JITTER * terms.sills @ squares
        matrix += common
        np.fill_diagonal(matrix, matrix.diagonal() + noise + self.sample.known_noise[stations])

        def chain_rule(gradient: Floats) -> Parameters:
            by_term, by_metric = by_fields(gradient)
            by_term[0] += _JITTER * terms.sills * (squares @ gradient.diagonal())
            by_nugget = terms.nuggets * (squares @ (gradient.diagonal() * geometry.are_points))
            return self._term_gradient(terms, np.vstack([by_term, by_nugget])) | {
                "anisotropy": shear_gradient(shear, by_metric),
                "common": common * gradient.sum(),
            }

        return matrix, chain_rule

    def _regularised(self, parameters: Parameters) -> RegularisedSum:
        """Tabulate the fields once for all the blocks, which come to the same parameters one after another."""
        key = b"".join(parameters[name].tobytes() for name in sorted(parameters))
        if (fields := self._tabulated.get(key)) is None:
            self._tabulated.clear()
            fields = self._tabulated[key] = self.covariance(parameters).regularised
        return fields

    def _terms(self, parameters: Parameters) -> _Terms:
        logs = np.empty((len(FIELDS), len(self.grid) + 1))
        logs[:, :-1] = self.fields(parameters)
        # A hyperbolic tangent holds the smoothness within the table.
        logs[2, :-1] = LOG_MIDDLE + LOG_HALF_WIDTH * np.tanh(logs[2, :-1] / LOG_HALF_WIDTH)
        if self.smoothness is not None:
            logs[2] = np.log(self.smoothness)
        logs[:, -1] = parameters["broad_sill"][0], parameters["broad_range"][0], np.log(BROAD_SMOOTHNESS), -np.inf
        sills, _, smoothness, nuggets = np.exp(logs)
        return _Terms(sills, logs[1] - logs[2] / 2 - np.log(2), smoothness, nuggets)

    def _term_gradient(self, terms: _Terms, by_term: Floats) -> Parameters:
        """Carry a gradient by each term's log sill, range, smoothness and nugget back to the parameters."""
        squashed = (np.log(terms.smoothness) - LOG_MIDDLE) / LOG_HALF_WIDTH
        by_term[2] = (by_term[2] - by_term[1] / 2) * (1 - squashed**2) * (self.smoothness is None)
        by_node = by_term[:, :-1]
        parts = [*by_node.sum(axis=1, keepdims=True), *by_node @ self.basis, *by_term[:2, -1:]]
        return dict(zip((*FIELDS, *VARIATIONS, "broad_sill", "broad_range"), parts, strict=True))

    @cached_property
    def _scales(self) -> tuple[float, float]:
        return self.sample.contrast() ** 2, network_radius(self.sample.stations.xy)

    @cached_property
    def _has_nugget(self) -> bool:
        return bool(self.sample.stations.are_points.any())

    def _geometry(self, stations: Integers) -> _Geometry:
        if (key := stations.tobytes()) not in self._geometries:
            sites = self.sample.stations[stations]
            x, y = (sites.xy[:, None] - sites.xy).reshape(-1, 2).T
            pairs = np.array([x**2, 2 * x * y, y**2]) if sites.footprints is None else self.grid.pieces(sites)
            self._geometries[key] = _Geometry(self.grid.term_weights(sites.xy), sites.are_points, pairs)
        return self._geometries[key]


def _between_points(weights: Floats, products: Floats, terms: _Terms, metric: Floats) -> tuple[Floats, _TermsChainRule]:
    """Return the terms' covariance between points, and its chain rule."""
    squared = np.maximum(metric[[0, 0, 1], [0, 1, 1]] @ products, 1e-300)
    log_distance = log_distances(squared).reshape(weights.shape[1], -1)
    amplitudes, (curve, curve_slope) = np.sqrt(terms.sills)[:, None] * weights, curves(terms.smoothness)
    lower = np.zeros_like(log_distance)
    add_terms(lower, log_distance, amplitudes, amplitudes, terms.log_ranges, curve, True)
    matrix = lower + lower.T
    np.fill_diagonal(matrix, lower.diagonal())

    def chain_rule(gradient: Floats) -> tuple[Floats, Floats]:
        by_term, by_distance = np.empty((3, len(weights))), np.zeros_like(log_distance)
        differentiate_terms(
            by_term, by_distance, gradient, log_distance, amplitudes, terms.log_ranges, curve, curve_slope
        )
        by_xx, by_xy, by_yy = products @ (by_distance.ravel() / squared) / 2
        return by_term, np.array([[by_xx, by_xy], [0, by_yy]])

    return matrix, chain_rule
