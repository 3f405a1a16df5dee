"""The parameters of the `AdaptiveCovariance`, their priors, and the gradient of its matrix.

The covariance is a sum of Matérn fields with smooth amplitudes (Fuentes 2001) on a deformed plane (Sampson and Guttorp
1992). Everything that varies over the map is linear in a `RadialBasis`, and a Gaussian prior on those coefficients
shrinks it toward a stationary covariance. Gradients come by the chain rule in reverse, from the matrix back to the
parameters, which costs about as much as the matrix does however many parameters there are.

Variances enter as logarithms of standard deviations, in units of the data's own contrast between stations, and
lengths in network radii. So the priors are the same in any unit.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import BASIS_AT_ONE, AdaptiveCovariance, RadialBasis
from xr_nscov.covariance.base import Sites, noise_at, on_sphere
from xr_nscov.covariance.matern import MaternTerm, anisotropy_matrix, matern, matern_decay, shear_gradient
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.reml import (
    MOST_STATIONS,
    ChainRule,
    Optimum,
    Parameters,
    Prior,
    improve,
    maximise,
    negative_log_likelihood,
)


class StartingTerm(NamedTuple):
    """A Matérn term's smoothness, and its prior range in network radii and share of the stations' contrast."""

    smoothness: float
    range: float
    share: float


# Weather and pollution have a smooth regional part, and a smaller, rough, local one.
SMOOTH_AND_ROUGH = (StartingTerm(1.5, range=0.7, share=0.9), StartingTerm(0.5, range=0.3, share=0.5))

# From so many stations up there are enough close pairs to show a third scale, and enough in each region for its own.
_MANY_STATIONS = 1000
# The fine term starts at this many network radii over the root of the stations' number, which is about their spacing.
_FINE_RANGE = 2.5
# It starts with this share of the contrast, as much of what neighbours differ by would otherwise pass for nugget.
_FINE_SHARE = 0.2
# The finer basis has so many times the functions.
_FINER_BASIS = 3

# Two prior spreads either way are a factor of twelve in a range: from the stations' spacing to well past their extent.
_LOG_RANGE_SPREAD = 1.25
# Two spreads are a factor of twenty in a standard deviation, so that a term may all but vanish.
_LOG_DEVIATION_SPREAD = 1.5
# A shear of this size is an anisotropy ratio of two, which is common; five is rare.
_ANISOTROPY_SPREAD = 0.4
# The terms share winds and terrain, so each departs from the common anisotropy by half of that.
_TERM_ANISOTROPY_SPREAD = 0.2
# The nugget starts at a tenth of the variance, as a share of the standard deviation.
_NOISE_SHARE = 0.3
# From time to time, a covariate's slope starts by explaining this small share of the contrast.
_SLOPE_SHARE = 0.2
# As a coordinate, one standard deviation of a covariate starts as this many network radii: a slight effect.
_COVARIATE_STRETCH = 0.1
# Areas beside stations, such as a numerical model's cells, may swing by a fraction or a multiple of what they do.
_LOG_GAIN_SPREAD = 1.0
# With a range under this share of the stations' spacing, a term leaves neighbours all but uncorrelated, as noise does.
_HIDDEN_RANGE = 0.5
# The second start need only beat the first, so it stops after so many steps, or at this gain in log likelihood.
_SECOND_START_STEPS, _SECOND_START_GAIN = 40, 0.02


@dataclass(frozen=True)
class AdaptiveFamily:
    """Covariances on one basis, with a factor on the noise of each station.

    The factors let a noisy station count for less, and keep the smooth nugget from bending around it. A network
    that is fitted on a subsample has none.
    """

    sample: Replicates
    basis: RadialBasis
    terms: tuple[StartingTerm, ...] = SMOOTH_AND_ROUGH
    _blocks: dict[bytes, tuple[Sites, Sites, Floats]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, sample: Replicates, basis_size: int = 0, terms: tuple[StartingTerm, ...] = SMOOTH_AND_ROUGH) -> Self:
        """Return the family with the detail that the stations can support: if many, a fine term and a finer basis."""
        xy = sample.stations.xy
        if len(xy) < _MANY_STATIONS:
            return cls(sample, RadialBasis.around(xy, basis_size), terms)
        fine = StartingTerm(1.5, range=_FINE_RANGE / np.sqrt(len(xy)), share=_FINE_SHARE)
        return cls(sample, RadialBasis.around(xy, _FINER_BASIS * basis_size), (*terms, fine))

    def prior(self, flexibility: float = 0.0) -> Prior:
        """Return weak priors on the stationary parameters, and ``flexibility`` as the spread of the rest."""
        _, ranges, shares = np.transpose(self.terms)
        terms, covariates = len(ranges), self.sample.stations.covariates.shape[1]
        functions = self.basis(self.sample.stations[:1]).shape[1]
        contrast, axes, stations = self._contrast, len(self.basis.origin), len(self.sample.stations)
        shears = 1 if on_sphere(self.basis.origin) else 2
        # A drift takes the place of the common signal.
        common = contrast / 10 if self.sample.drift_terms else max(np.nanstd(self.sample.values), contrast)
        # Areas say nothing of the nugget.
        noise = contrast * (_NOISE_SHARE if self.sample.stations.are_points.any() else 1e-3)
        table = {
            "log_range": (np.log(ranges), _LOG_RANGE_SPREAD),
            "levels": (np.log([common, *contrast * shares, noise]), _LOG_DEVIATION_SPREAD),
            "log_slopes": (np.full(covariates, np.log(_SLOPE_SHARE * contrast)), _LOG_DEVIATION_SPREAD),
            "log_covariate_stretch": (np.full((terms, covariates), np.log(_COVARIATE_STRETCH)), _LOG_DEVIATION_SPREAD),
            "log_gain": (np.zeros(1), _LOG_GAIN_SPREAD * self._is_mixed),
            "anisotropy": (np.zeros(shears), _ANISOTROPY_SPREAD),
            "term_anisotropy": (np.zeros((terms, shears)), _TERM_ANISOTROPY_SPREAD),
            "displacement": (np.zeros((functions, axes)), flexibility / 2),
            "deviation": (np.zeros(functions), flexibility),
            "variation": (np.zeros((functions, terms + 2)), flexibility),
            "station_noise": (np.zeros(stations), flexibility if stations <= MOST_STATIONS else 0.0),
        }
        return Prior({name: row[0] for name, row in table.items()}, {name: row[1] for name, row in table.items()})

    @cached_property
    def _is_mixed(self) -> bool:
        """Whether areas stand beside stations. The last covariate then tells them apart."""
        points = self.sample.stations.are_points
        return bool(points.any() and not points.all() and self.sample.stations.covariates.size)

    @cached_property
    def _contrast(self) -> float:
        return self.sample.contrast()

    def covariance(self, parameters: Parameters) -> AdaptiveCovariance:
        """Return the covariance that some parameters stand for."""
        shape = anisotropy_matrix(parameters["anisotropy"] + parameters["term_anisotropy"])
        ranges, variation = np.exp(parameters["log_range"]), parameters["deviation"][:, None] + parameters["variation"]
        variation[-1:] += parameters["log_gain"] / BASIS_AT_ONE
        return AdaptiveCovariance(
            basis=self.basis,
            smoothness=np.array(self.terms)[:, 0],
            displacement=parameters["displacement"],
            stretch=shape / ranges[:, None, None],
            covariate_stretch=np.exp(parameters["log_covariate_stretch"]) / ranges[:, None],
            levels=parameters["levels"],
            variation=variation,
            slopes=np.exp(parameters["log_slopes"]),
        )

    def estimate(self, parameters: Parameters) -> CovarianceEstimate:
        """Return the covariance and the stations' nuggets; a new instrument has the average factor."""
        factors = np.exp(2 * parameters["station_noise"])
        levels = parameters["levels"].copy()
        levels[-1] += np.log(factors.mean()) / 2
        covariance, stations = self.covariance(parameters | {"levels": levels}), self.sample.stations
        noise = noise_at(covariance, stations) * factors / factors.mean()
        return CovarianceEstimate(covariance, noise + LEAST_NUGGET * covariance.variance(stations), parameters)

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule."""
        covariance, (sites, nodes, functions) = self.covariance(parameters), self._block(stations)
        loadings, terms = covariance.terms(nodes, functions)
        noise = sites.average(covariance.noise(nodes, functions)) * sites.are_points
        noise *= np.exp(2 * parameters["station_noise"][stations])
        parts = [_TermMatrix(term, sites) for term in terms]
        matrix: Floats = loadings @ loadings.T
        for part in parts:
            matrix += part.matrix
        matrix = sites.average(sites.average(matrix).T).T
        matrix[np.diag_indices_from(matrix)] += noise + self.sample.known_noise[stations]

        def chain_rule(gradient: Floats) -> Parameters:
            by_noise = 2 * noise * gradient.diagonal()
            gradient = sites.average(sites.average(gradient, transpose=True).T, transpose=True).T
            by_loading = 2 * loadings * (gradient @ loadings)
            by_amplitude, by_coordinates = zip(*(part.chain_rule(gradient) for part in parts), strict=True)
            by_deviation = np.column_stack([by_loading[:, 0], *by_amplitude, sites.average(by_noise, transpose=True)])
            by_variation = functions.T @ by_deviation
            return self._deformation_gradient(parameters, covariance, stations, terms, np.array(by_coordinates)) | {
                "levels": by_deviation.sum(axis=0),
                "log_slopes": by_loading[:, 1:].sum(axis=0),
                "log_gain": np.sum(by_variation[-1:]).reshape(1) / BASIS_AT_ONE,
                "deviation": by_variation.sum(axis=1),
                "variation": by_variation,
                "station_noise": np.bincount(stations, by_noise, len(self.sample.stations)),
            }

        return matrix, chain_rule

    def _block(self, stations: Integers) -> tuple[Sites, Sites, Floats]:
        """Return what no parameter changes: the stations, their nodes, and the basis at those."""
        if (key := stations.tobytes()) not in self._blocks:
            sites = self.sample.stations[stations]
            self._blocks[key] = sites, sites.nodes, self.basis(sites.nodes)
        return self._blocks[key]

    def _deformation_gradient(
        self,
        parameters: Parameters,
        covariance: AdaptiveCovariance,
        stations: Integers,
        terms: list[MaternTerm],
        gradient: Floats,
    ) -> Parameters:
        """Carry a gradient with respect to the (term, station, axis) coordinates back to the deformation."""
        axes, (_, nodes, functions) = len(self.basis.origin), self._block(stations)
        on_plane = gradient[..., :axes]
        by_log_axis = np.sum(gradient * np.array([term.coordinates for term in terms]), axis=1)
        by_displacement = functions.T @ on_plane @ covariance.stretch.mT

        deformed = self.basis.position(nodes) + functions @ covariance.displacement
        by_shape = deformed.mT @ on_plane / np.exp(parameters["log_range"])[:, None, None]
        by_shear = shear_gradient(parameters["anisotropy"] + parameters["term_anisotropy"], by_shape)
        return {
            "log_range": -by_log_axis.sum(axis=1),
            "log_covariate_stretch": by_log_axis[:, axes:],
            "anisotropy": by_shear.sum(axis=0),
            "term_anisotropy": by_shear,
            "displacement": by_displacement.sum(axis=0),
        }


def fit_stationary(family: AdaptiveFamily, start: Parameters) -> Optimum:
    """Maximise the likelihood, starting again if a term has taken the nugget's place.

    Among noisy stations, a term's range can shrink until it passes for noise. The predictions are much the same at that
    local maximum, but the noise counts as field, and the field's standard errors are far too wide.
    """
    prior, places = family.prior(), np.unique(family.sample.stations.xy, axis=0)
    first = maximise(family, prior, start)
    levels, log_ranges = first.parameters["levels"].copy(), first.parameters["log_range"].copy()
    spacing, term = np.median(KDTree(places).query(places, [2])[0]) / family.basis.radius, log_ranges.argmin()
    if not log_ranges[term] < np.log(_HIDDEN_RANGE * spacing) < np.inf:
        return first
    # The nugget takes the term's variance, and the term starts again with a small one, at its prior's range.
    levels[-1] = np.logaddexp(2 * levels[-1], 2 * levels[1 + term]) / 2
    levels[1 + term], log_ranges[term] = levels[1:-1].max() - 1, prior.centre["log_range"][term]
    start = first.parameters | {"levels": levels, "log_range": log_ranges}
    second = improve(family, prior, start, first.scatters, _SECOND_START_STEPS, _SECOND_START_GAIN)[0]

    def loss(parameters: Parameters) -> float:
        penalty = np.sum(((prior.pack(parameters) - prior.pack(prior.centre)) / prior.spreads) ** 2) / 2
        return penalty + sum(negative_log_likelihood(family, parameters, each)[0] for each in first.scatters)

    return maximise(family, prior, second) if loss(second) < loss(first.parameters) else first


class _TermMatrix:
    """One term's covariance between the nodes of some sites."""

    def __init__(self, term: MaternTerm, sites: Sites) -> None:
        self._coordinates, self._sites = term.coordinates, sites
        if sites.footprints is None:
            distance = cdist(term.coordinates, term.coordinates)
        else:
            radii = np.sqrt(sites.squared_radii(term.coordinates, sites.gauss_parts))
            distance = cdist(*(np.hstack([term.coordinates, np.outer(radii, axis)]) for axis in np.eye(2)))
        correlation = matern(distance, term.smoothness)
        scale = np.outer(term.amplitude, term.amplitude)
        self._decay = matern_decay(distance, correlation, term.smoothness)
        self._decay *= scale
        self.matrix = np.multiply(correlation, scale, out=scale)

    def chain_rule(self, gradient: Floats) -> tuple[Floats, Floats]:
        """Return the gradient with respect to the log amplitudes, and to the coordinates."""
        by_pair = gradient * self._decay
        by_coordinates = 2 * (by_pair @ self._coordinates - by_pair.sum(axis=1)[:, None] * self._coordinates)
        if (sites := self._sites).footprints is not None:
            by_moment = sites.average(-sites.gauss_parts * sites.average(by_pair.sum(axis=1)), transpose=True)
            by_coordinates += 2 * by_moment[:, None] * sites.offsets(self._coordinates)
        return 2 * np.einsum("ij,ij->i", gradient, self.matrix), by_coordinates
