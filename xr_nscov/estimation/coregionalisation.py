"""Fitting a linear model of coregionalisation by REML, given each network's field as it was fitted alone.

The structures are the components of all those fits, so a sparse first network borrows the ranges and the deformation
that a dense second one shows. They stay as they are, and only their loadings are fitted (as by Goulard and Voltz 1992).
For structure ``k``, in units of each network's contrast between stations::

    Lᵢᵢ = exp(dᵢ)        Lᵢⱼ = exp(dⱼ) · (gainᵢⱼ + departureₖᵢⱼ),  i > j

The departures are shrunk toward zero, so the structures share one gain unless the data show otherwise. Each network's
nugget gets a factor, and an angle ``θ``: the share ``sin² θ`` belongs to the site, and so to any instrument there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Covariance, Sites, block_covariance
from xr_nscov.covariance.coregionalisation import SAME_SITE, Coregionalisation, RandomDrift, SiteEffect, components
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.estimation.reml import ChainRule, Optimum, Prior, improve, maximise
from xr_nscov.kriging.field import LatentField
from xr_nscov.solvers.ordering import multiscale_sample

# A secondary network's own field starts with this share of each structure's standard deviation.
_OWN_SHARE = 0.4
# Two spreads are a factor of seven in a standard deviation, from what each network's own fit found.
_LOG_DEVIATION_SPREAD = 1.0
# A gain is a correlation, more or less, and may have either sign.
_GAIN_SPREAD = 0.7
# A structure's gain may differ from the common one by about this much.
_DEPARTURE_SPREAD = 0.3
# The priors of a field of the mean have this share of those spreads. Wider ones let one odd station set its gains.
_WIDTH_FOR_MEANS = 0.25
# Where instruments stand together, the first network's nugget starts with three quarters that are the site's.
_SITE_ANGLE, _ANGLE_SPREAD = np.pi / 3, 0.7
# What is left of a secondary network's drift, once it has been estimated, is well within so many of its contrasts.
_DRIFT_DEVIATION = 3.0
# The loadings are fitted at so many of the first network's stations, which fix a correlation to a few hundredths,
_MOST_FIRST = 400
# and in each other network at so many of the nearest to each of those, and so many more over its whole extent.
_NEAREST, _MOST_OTHERS = 3, 200
# The fit stops at this gain in log likelihood a reading.
_TOLERANCE = 3e-4
# A refit without some stations starts from the fit with them, and needs no more steps than this.
_STEPS_FOR_A_FOLD = 15


class Structure(NamedTuple):
    """A part of one network's own covariance, and the factor on its standard deviation there."""

    covariance: Covariance
    network: int
    factor: float


class _Block(NamedTuple):
    """What no parameter changes of the matrix between some stations. ``fixed`` is added as it is."""

    sources: Integers
    structures: Floats
    site_effect: Floats
    nuggets: Floats
    fixed: Floats


def side_by_side(stations: Sequence[Sites]) -> Sites:
    """Put the stations of several networks end to end, each marked with its network's number."""
    return Sites.joined([replace(each, sources=np.full(len(each), number)) for number, each in enumerate(stations)])


def same_site(stations: Sites, chosen: Integers) -> Integers:
    """Return all the stations that stand with the chosen ones, those included. An area stands with nothing."""
    points = chosen[stations.are_points[chosen]]
    distances = KDTree(stations.xy[points]).query(stations.xy, distance_upper_bound=SAME_SITE)[0]
    return np.union1d(chosen, np.flatnonzero(np.isfinite(distances) & stations.are_points))


@dataclass(frozen=True)
class CoregionalFamily:
    """The coregionalisations of some networks' fields.

    Attributes
    ----------
    sample
        Stations of all the networks, at one scale. Its ``known_noise`` is each one's noise in its own network's fit.
    covariances, factors
        Each network's own covariance, and the factor that brings its standard deviations to that scale.
    contrasts
        The typical difference between each network's stations.
    """

    sample: Replicates
    covariances: tuple[Covariance, ...]
    factors: Floats
    contrasts: Floats
    _blocks: dict[bytes, _Block] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def structures(self) -> list[Structure]:
        """The components of all the networks' covariances, the first network's first."""
        return [
            Structure(part, network, factor * weight**0.5)
            for network, (covariance, factor) in enumerate(zip(self.covariances, self.factors, strict=True))
            for weight, part in components(covariance)
        ]

    def prior(self, gains: Floats | None, keeps_first: bool) -> Prior:
        """Return priors under which each network's fit has an equal say.

        A field of the mean is given the anomalies' ``gains`` to keep near, as one map says little. With
        ``keeps_first``, the first network is held to the covariance of its own fit.
        """
        count, networks, stations = len(self.structures), len(self.covariances), self.sample.stations
        own = np.array([0.0 if each.network == 0 else -np.inf for each in self.structures])
        first, free = own if keeps_first else np.full(count, -np.log(networks) / 2), float(not keeps_first)
        together = stations.variables[same_site(stations, np.flatnonzero(stations.variables == 0))].any()
        centre, width = np.zeros((networks, networks)), 1.0
        if gains is not None:
            centre[:, 0], width = gains * self.contrasts[0] / self.contrasts, _WIDTH_FOR_MEANS
        table = {
            "log_first": (first, free * _LOG_DEVIATION_SPREAD),
            "log_own": (np.full((count, networks - 1), np.log(_OWN_SHARE)), _LOG_DEVIATION_SPREAD),
            "gains": (centre, _GAIN_SPREAD),
            "departures": (np.zeros((count, networks, networks)), _DEPARTURE_SPREAD),
            "log_first_nugget": (np.zeros(1), free * _LOG_DEVIATION_SPREAD),
            "log_nuggets": (np.zeros(networks - 1), _LOG_DEVIATION_SPREAD),
            "site_angles": (_SITE_ANGLE * np.eye(networks)[0] * together, _ANGLE_SPREAD * together),
        }
        return Prior(
            {name: row[0] for name, row in table.items()}, {name: width * row[1] for name, row in table.items()}
        )

    def covariance(self, parameters: Parameters) -> Coregionalisation:
        """Return the covariance that some parameters stand for."""
        structures, loadings = [each.covariance for each in self.structures], list(self._loadings(parameters)[0])
        nuggets, angles = _nugget_deviations(parameters), parameters["site_angles"]
        if angles.any():
            structures.append(SiteEffect(self.covariances))
            loadings.append(np.outer(self.factors * nuggets * np.sin(angles), np.eye(len(angles))[0]))
        if self.sample.drift_terms:
            structures.append(RandomDrift())
            loadings.append(np.diag(self._drift_deviations))
        return Coregionalisation(tuple(structures), np.array(loadings), self.covariances[0], float(nuggets[0] ** 2))

    def station_noise(self, parameters: Parameters, stations: Sites, noise: Floats) -> Floats:
        """Return what is each instrument's own, given its noise in its network's fit. Known errors stay as they are."""
        shares = (_nugget_deviations(parameters) * np.cos(parameters["site_angles"])) ** 2
        return noise + self._nuggets(stations, noise) * (shares[stations.variables] - 1 + LEAST_NUGGET)

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule."""
        block, (loadings, scale) = self._block(stations), self._loadings(parameters)
        sources, deviations, angles = block.sources, _nugget_deviations(parameters), parameters["site_angles"]
        members, shared, own = np.eye(len(angles))[sources], deviations * np.sin(angles), deviations * np.cos(angles)
        matrix = block.fixed + block.site_effect * np.outer(shared[sources], shared[sources])
        for structure, sills in zip(block.structures, loadings @ loadings.mT, strict=True):
            matrix += structure * (members @ sills @ members.T)
        matrix[np.diag_indices_from(matrix)] += block.nuggets * own[sources] ** 2

        def chain_rule(gradient: Floats) -> Parameters:
            by_loading = 2 * (members.T @ (block.structures * gradient) @ members) @ loadings
            by_gain, by_deviation = np.tril(by_loading * scale, -1), np.sum(by_loading * loadings, axis=1)
            by_shared = 2 * members.T @ (block.site_effect * gradient) @ shared[sources]
            by_own = 2 * own * ((block.nuggets * gradient.diagonal()) @ members)
            by_nugget = by_shared * shared + by_own * own
            return {
                "log_first": by_deviation[:, 0],
                "log_own": by_deviation[:, 1:],
                "gains": by_gain.sum(axis=0),
                "departures": by_gain,
                "log_first_nugget": by_nugget[:1],
                "log_nuggets": by_nugget[1:],
                "site_angles": by_shared * own - by_own * shared,
            }

        return matrix, chain_rule

    def _loadings(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the (structure, network, factor) loadings, and what multiplies each gain in them."""
        deviations = np.exp(np.column_stack([parameters["log_first"], parameters["log_own"]]))
        units = np.array([each.factor / self.contrasts[each.network] for each in self.structures])
        scale = units[:, None, None] * self.contrasts[:, None] * deviations[:, None]
        gains = np.eye(len(self.contrasts)) + np.tril(parameters["gains"] + parameters["departures"], -1)
        return scale * gains, scale

    @property
    def _drift_deviations(self) -> Floats:
        return np.r_[0, _DRIFT_DEVIATION * self.contrasts[1:]] * bool(self.sample.drift_terms)

    def _nuggets(self, stations: Sites, noise: Floats) -> Floats:
        """Return the part of some stations' noise that is nugget. The rest is known error, or a poor instrument's."""
        of_sites = SiteEffect(self.covariances).variance(stations) * (stations.are_points | (stations.variables > 0))
        return np.minimum(self.factors[stations.variables] ** 2 * of_sites, noise)

    def _block(self, stations: Integers) -> _Block:
        if (key := stations.tobytes()) not in self._blocks:
            sites, noise = self.sample.stations[stations], self.sample.known_noise[stations]
            sources, nuggets = sites.variables, self._nuggets(sites, noise)
            parts = [SiteEffect(self.covariances), RandomDrift(), *(each.covariance for each in self.structures)]
            site_effect, drift, *structures = (block_covariance(each, sites, sites) for each in parts)
            fixed = drift * np.diag(self._drift_deviations**2)[sources][:, sources] + np.diag(noise - nuggets)
            site_effect *= np.outer(self.factors[sources], self.factors[sources])
            self._blocks[key] = _Block(sources, np.array(structures), site_effect, nuggets, fixed)
        return self._blocks[key]


def _nugget_deviations(parameters: Parameters) -> Floats:
    return np.exp(np.r_[parameters["log_first_nugget"], parameters["log_nuggets"]])


@dataclass(frozen=True)
class CoregionalFit:
    """A coregionalisation that was fitted at the ``chosen`` stations of a ``field``.

    That field holds all the networks' stations, with the noise that they had in their own fits.
    """

    field: LatentField
    chosen: Integers
    family: CoregionalFamily
    prior: Prior
    optimum: Optimum

    @classmethod
    def of(cls, field: LatentField, fields: Sequence[LatentField], gains: Floats | None, keeps_first: bool) -> Self:
        """Fit a field that holds the stations of some networks' ``fields`` side by side, about any ``gains``."""
        stations, values = field.stations, field.values / np.sqrt(field.scales)[:, None]
        factors = np.sqrt([each.scales.mean() / field.scales.mean() for each in fields])
        field = replace(field, noise=field.noise * factors[stations.variables] ** 2)
        contrasts = [
            Replicates(each.stations, values[:, stations.variables == number], each.drift_terms, each.noise).contrast()
            for number, each in enumerate(fields)
        ]
        chosen = _stations_to_fit(stations)
        sample = Replicates(stations, values, field.drift_terms, field.noise).of_stations(chosen)
        family = CoregionalFamily(sample, tuple(each.covariance for each in fields), factors, np.array(contrasts))
        prior = family.prior(gains, keeps_first)
        return cls(field, chosen, family, prior, maximise(family, prior, prior.centre, _TOLERANCE))

    def joint(self, parameters: Parameters | None = None) -> LatentField:
        """Return the field under the fitted coregionalisation, or under another."""
        parameters, field = parameters or self.optimum.parameters, self.field
        noise = self.family.station_noise(parameters, field.stations, field.noise)
        return replace(field, covariance=self.family.covariance(parameters), noise=noise)

    @property
    def gains(self) -> Floats:
        """Each network's slope on the first one's field, in their own units, over the differences between stations."""
        covariance, stations = self.family.covariance(self.optimum.parameters), self.family.sample.stations
        first = stations[stations.variables == 0]
        places = Sites(first.xy, first.covariates)
        matrices = [structure.between(places, places) for structure in covariance.structures]
        cross_variogram = [each.diagonal().mean() - each.mean() for each in matrices] @ covariance.sills[:, 0]
        return cross_variogram / cross_variogram[0]

    def without(self, held: Integers) -> LatentField:
        """Return the `joint` field as it would have been fitted without some stations, which it still holds."""
        kept = np.flatnonzero(~np.isin(self.chosen, held))
        scatters = [each.within(kept) for each in self.optimum.scatters]
        enough = _TOLERANCE / 50 * np.isfinite(self.family.sample.values).sum()
        start = self.optimum.parameters
        return self.joint(improve(self.family, self.prior, start, scatters, _STEPS_FOR_A_FOLD, enough)[0])


def _stations_to_fit(stations: Sites) -> Integers:
    """Choose the first network's stations and their neighbours in the others, which is where gains are learnt."""
    first = np.flatnonzero(stations.variables == 0)
    chosen = [first[multiscale_sample(stations[first], _MOST_FIRST)]]
    for network in range(1, stations.variables.max() + 1):
        own = np.flatnonzero(stations.variables == network)
        nearest = KDTree(stations.xy[own]).query(stations.xy[chosen[0]], min(_NEAREST, len(own)))[1]
        chosen += [own[nearest.ravel()], own[multiscale_sample(stations[own], _MOST_OTHERS)]]
    return np.unique(np.concatenate(chosen))
