"""Cokriging (Myers 1982), as the kriging of one process whose stations belong to several networks.

Each network has its own transform, station means and scales from a fit of its own. Its anomalies and the coefficients
of its mean then stand beside the first network's, each under a `Coregionalisation`. Places to predict stand for the
first network, so all that kriges or simulates a `Process` serves unchanged.

A dense second network would outvote the first in any likelihood. So the errors are calibrated on the first alone:
the scale of each time on its readings given the others', and the rest at its held-out sites.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites, noise_at
from xr_nscov.covariance.coregionalisation import Coregionalisation
from xr_nscov.estimation.autocorrelation import fit_autoregression
from xr_nscov.estimation.calibration import fit_local_scale, fit_scale_prior, fit_tails, standardised_errors
from xr_nscov.estimation.coregionalisation import CoregionalFit, same_site, side_by_side
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.estimation.pipeline import FINAL_SWEEPS, SWEEPS_IN_A_ROUND
from xr_nscov.estimation.selection import gaussian_crps, random_folds
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.process import Draw, Posterior, Process
from xr_nscov.performance import single_threaded
from xr_nscov.solvers.missing import Censoring, informative_rows

# Each fold costs a short refit, and thins the first network by a fifth.
_FOLDS = 5
# Censored values that were drawn within each network hide some of what the networks share, so they are drawn again
# together and the gains refitted, this many times.
_CENSORED_ROUNDS = 2
# A time's scale is read off so many of the first network's readings or more, to learn what goes with it.
_FEWEST_FOR_A_SCALE = 3
# With fewer times than this, a relation between the networks' scales would be chance.
_FEWEST_TIMES_FOR_EXPONENTS = 10


class Variable(NamedTuple):
    """One network: its record, and the process that was fitted to that alone, perhaps at its areas' centres."""

    record: StationArrays
    process: Process


class Cokriging(NamedTuple):
    """The joint process. Its prior for ``w(t)`` follows each secondary network's own, raised to ``scale_exponents``."""

    process: Process
    scale_exponents: Floats


class Worth(NamedTuple):
    """What other networks add at the first one's held-out sites.

    Attributes
    ----------
    crps
        Summed over those sites, on the Gaussian scale.
    gain, std_error
        The share of the CRPS that their readings save.
    of_anomalies
        The share that they save of the anomalies' own.
    """

    crps: float
    gain: float
    std_error: float
    of_anomalies: float


class HeldOut(NamedTuple):
    """The first network's (row, station) errors in one field at sites that were left out, and their variances."""

    errors: Floats
    variances: Floats

    @property
    def inflation(self) -> float:
        """How much larger the squared errors are than their variances say, if they are."""
        scores = self.errors**2 / self.variances
        return max(float(np.nanmean(scores)), 1.0) if np.isfinite(scores).any() else 1.0


class JointFit:
    """The coregionalisation of some networks' anomalies and means, the first being the one to map.

    With ``keeps_first``, that network keeps the covariance of its own fit.
    """

    @single_threaded()
    def __init__(self, variables: Sequence[Variable], keeps_first: bool, solver_name: str, seed: int) -> None:
        self._variables, self._first, self._seed = variables, variables[0].process, seed
        # A covariance that is kept has seen the folds' readings, so they cannot show what its own refits did.
        self._least_inflation = self._first.scale_prior.variance_inflation if keeps_first else 1.0
        stations, rng = side_by_side([each.record.stations for each in variables]), np.random.default_rng(seed)
        anomalies, self._censoring = _anomalies(variables, stations, solver_name, rng)
        own = [each.process.anomalies for each in variables]
        fit = CoregionalFit.of(anomalies, own, None, keeps_first)
        for _ in range(_CENSORED_ROUNDS * self._censoring.cells.any()):
            draws = fit.joint().impute_censored(self._censoring, SWEEPS_IN_A_ROUND, rng)[0]
            fit = CoregionalFit.of(replace(fit.field, values=draws, noise=anomalies.noise), own, None, keeps_first)
        self._fits, gains = [fit], fit.gains
        for position in range(len(self._first.mean_fields)):
            own = [each.process.mean_fields[position] for each in variables]
            self._fits.append(CoregionalFit.of(_joined(own, stations, solver_name), own, gains, keeps_first))
        first = np.flatnonzero(stations.variables == 0)
        self._folds = [same_site(stations, fold) for fold in random_folds(stations.xy[first], _FOLDS, rng)]

    @cached_property
    @single_threaded()
    def worth(self) -> Worth:
        """What the other networks' readings add at held-out sites, under the same refitted coregionalisations.

        The first network's own fit has seen those sites, and would be no fair rival.
        """
        first, others = self._first, np.flatnonzero(self._fits[0].field.stations.variables)
        alone = self._errors_without([np.union1d(fold, others) for fold in self._folds])
        before, after = (np.nansum(gaussian_crps(*_total(first, each)), axis=0) for each in (alone, self._held_out))
        changes = before - after
        total = max(float(before.sum()), 1e-300)
        gain = float(changes.sum() / total)
        std_error = float(np.std(changes - gain * before) * np.sqrt(len(changes)) / total)
        without, joint = (float(np.nansum(gaussian_crps(e, np.sqrt(v)))) for e, v in (alone[0], self._held_out[0]))
        return Worth(float(after.sum()), gain, std_error, 1 - joint / max(without, 1e-300))

    @single_threaded()
    def cokriging(self, local_scale: bool) -> Cokriging:
        """Return the joint process, with its errors calibrated at the first network's held-out sites."""
        first, held_out, record = self._first, self._held_out, self._variables[0].record
        scaled, rng = self._scaled, np.random.default_rng([self._seed, 1])
        fields = [scaled.process.anomalies, *(fit.joint() for fit in self._fits[1:])]
        of_anomalies = 1.0 if self._is_fixed else max(held_out[0].inflation, self._least_inflation)
        inflations = [of_anomalies, *(each.inflation for each in held_out[1:])]
        fields = [replace(each, scales=factor * each.scales) for each, factor in zip(fields, inflations, strict=True)]
        held_out = [HeldOut(e, factor * v) for (e, v), factor in zip(held_out, inflations, strict=True)]
        anomalies, count, autoregression = fields[0], len(record.stations), None
        censored = self._censoring.cells
        if len(record.values) > 1:
            seen = np.where(censored[:, :count], np.nan, held_out[0].errors), held_out[0].variances
            design = first.seasons(record.phases) if first.mean_fields else None
            autoregression = fit_autoregression(anomalies.without(censored), record.clock, record.day, design, seen)
        if local_scale:
            local, factors = fit_local_scale(anomalies, censored, self._folds)
            anomalies = replace(anomalies, local_scale=local)
            if factors is not None:
                held_out[0] = held_out[0]._replace(variances=held_out[0].variances * factors[:, :count] ** 2)
        errors, deviations = _total(first, held_out)
        process = replace(
            first,
            distribution=replace(first.distribution, tails=0.0 if self._is_fixed else fit_tails(errors / deviations)),
            anomalies=replace(anomalies, values=anomalies.impute_censored(self._censoring, FINAL_SWEEPS, rng)[1]),
            mean_fields=tuple(fields[1:]),
            scale_prior=replace(scaled.process.scale_prior, variance_inflation=inflations[0]),
            autoregression=autoregression,
            posterior=first.posterior and _joint_posterior(first, anomalies),
        )
        return scaled._replace(process=process)

    @property
    def _is_fixed(self) -> bool:
        """Whether the first network's covariance was given, and so has neither scales nor heavy tails."""
        return bool(np.isinf(self._first.scale_prior.degrees_of_freedom))

    @cached_property
    def _scaled(self) -> Cokriging:
        """The anomalies under the fitted coregionalisation, with a scale for each time."""
        anomalies, others = self._fits[0].joint(), _relative_scales(self._variables)
        if self._is_fixed:
            anomalies = replace(anomalies, scales=self._first.anomalies.scales)
            return Cokriging(replace(self._first, anomalies=anomalies), np.zeros(others.shape[1]))
        distances, counts = _conditional_mahalanobis(anomalies)
        exponents = _scale_exponents(others, distances, counts)
        expected = _expected_scales(others, exponents)
        prior = fit_scale_prior(distances / expected, counts)
        anomalies = replace(anomalies, scales=expected * prior.update(distances / expected, counts))
        return Cokriging(replace(self._first, anomalies=anomalies, scale_prior=prior), exponents)

    @cached_property
    def _refitted(self) -> list[list[LatentField]]:
        """Each field, as it is fitted without each fold."""
        scales = [self._scaled.process.anomalies.scales, *(fit.field.scales for fit in self._fits[1:])]
        pairs = zip(self._fits, scales, strict=True)
        return [[replace(fit.without(fold), scales=own) for fold in self._folds] for fit, own in pairs]

    @cached_property
    def _held_out(self) -> list[HeldOut]:
        return self._errors_without(self._folds)

    def _errors_without(self, folds: Sequence[Integers]) -> list[HeldOut]:
        pairs = zip(self._refitted, self._known_noises, strict=True)
        return [_held_out(list(zip(fields, folds, strict=True)), known) for fields, known in pairs]

    @property
    def _known_noises(self) -> list[Floats]:
        """What each of the first network's stations adds to the nugget: its known error, or in a mean its gaps."""
        means = [np.maximum(f.noise - noise_at(f.covariance, f.stations), 0) for f in self._first.mean_fields]
        return [self._variables[0].record.known_noise(self._first.distribution.transform), *means]


@single_threaded()
def condition_jointly(joint: Process, scale_exponents: Floats, variables: Sequence[Variable], seed: int) -> Process:
    """Return the joint process for other readings, on which each network's own process is already conditioned."""
    first, rng = variables[0].process, np.random.default_rng(seed)
    new, censoring = _anomalies(variables, joint.anomalies.stations, joint.anomalies.solver_name, rng)
    anomalies = replace(joint.anomalies, values=new.values, scales=new.scales)
    anomalies = replace(anomalies, values=anomalies.impute_censored(censoring, SWEEPS_IN_A_ROUND, rng)[0])
    expected = _expected_scales(_relative_scales(variables), scale_exponents)
    distances, counts = _conditional_mahalanobis(anomalies)
    anomalies = replace(anomalies, scales=expected * joint.scale_prior.update(distances / expected, counts))
    local_scale = anomalies.local_scale and anomalies.local_scale.given(standardised_errors(anomalies, censoring.cells))
    values = anomalies.impute_censored(censoring, FINAL_SWEEPS, rng)[1]
    clock = variables[0].record.clock
    return replace(
        joint,
        anomalies=replace(anomalies, values=values, local_scale=local_scale),
        phases=first.phases,
        autoregression=joint.autoregression and replace(joint.autoregression, clock=clock, centred=False),
    )


def _anomalies(
    variables: Sequence[Variable], stations: Sites, solver_name: str, rng: np.random.Generator
) -> tuple[LatentField, Censoring]:
    """Return the networks' anomalies side by side, the censored ones drawn within each, and the bounds of those."""
    fields, censorings = [], []
    for record, process in variables:
        mean, field = process.station_mean(record.phases, record.varying), process.anomalies
        censorings.append(record.censoring(process.distribution.transform).about(mean))
        fields.append(replace(field, values=field.impute_censored(censorings[-1], SWEEPS_IN_A_ROUND, rng)[0]))
    joined = _joined(fields, stations, solver_name)
    censoring = Censoring(np.hstack([each.bounds for each in censorings]), np.hstack([c.above for c in censorings]))
    # Each network's scales are known as well as it has stations.
    logs = np.average([np.log(each.scales) for each in fields], axis=0, weights=np.bincount(stations.variables))
    scales = np.exp(logs) * fields[0].scales.mean() / np.exp(logs).mean()
    return replace(joined, scales=scales), censoring.about(np.hstack([each.values for each in fields]) - joined.values)


def _joined(fields: Sequence[LatentField], stations: Sites, solver_name: str) -> LatentField:
    """Put fields side by side, with the secondary networks' drifts taken out. The covariance is still the first's."""
    first, *others = fields
    values = [first.values, *(each.values - _fitted_drift(each) for each in others)]
    noise = np.concatenate([each.noise for each in fields])
    joined = LatentField(first.covariance, stations, noise, np.hstack(values), first.scales, first.drift_terms)
    return replace(joined, solver_name=solver_name)


def _fitted_drift(field: LatentField) -> Floats | float:
    if not field.drift_terms or np.isnan(field.values).all():
        return 0.0
    return field.solver().solve(field.values).coefficients @ field.drift().T


def _relative_scales(variables: Sequence[Variable]) -> Floats:
    """Return the (time, network) logarithms of the secondary networks' own scales, over their usual ones."""
    others = [each.process for each in variables[1:]]
    return np.log(np.column_stack([each.anomalies.scales / each.scale_prior.typical for each in others]))


def _expected_scales(relative_scales: Floats, exponents: Floats) -> Floats:
    return np.exp(relative_scales @ exponents)


def _scale_exponents(relative_scales: Floats, distances: Floats, counts: Floats) -> Floats:
    """Regress the logarithm of the first network's roughness at each time on those of the others."""
    known = (counts >= _FEWEST_FOR_A_SCALE) & (distances > 0)
    if known.sum() < _FEWEST_TIMES_FOR_EXPONENTS:
        return np.zeros(relative_scales.shape[1])
    logs = np.column_stack([np.log(distances[known] / counts[known]), relative_scales[known]])
    logs = (logs - np.average(logs, axis=0, weights=counts[known])) * np.sqrt(counts[known, None])
    exponents = nnls(logs[:, 1:], logs[:, 0])[0]
    return exponents / max(exponents.sum(), 1)


def _conditional_mahalanobis(field: LatentField) -> tuple[Floats, Floats]:
    """Return each row's squared Mahalanobis distance of the first network given the others, and its freedom."""
    others = replace(field.of_stations(np.flatnonzero(field.stations.variables)), drift_terms=0)
    whole, given = (np.array(each.solver().squared_mahalanobis(each.values)) for each in (field, others))
    distances, counts = whole - given
    return np.maximum(distances, 0), counts


def _held_out(folds: Sequence[tuple[LatentField, Integers]], known_noise: Floats) -> HeldOut:
    """Predict the first network's stations in each fold as new instruments, from its field without the fold."""
    stations, rows = folds[0][0].stations, len(folds[0][0].values)
    errors, variances = np.full((2, rows, len(known_noise)), np.nan)
    for field, fold in folds:
        others, held = field.of_stations(np.delete(np.arange(len(stations)), fold)), fold[fold < errors.shape[1]]
        if not informative_rows(np.isfinite(others.values), others.drift()).any():
            continue
        kriging, sites = FieldKriging(others), replace(stations[held], sources=None)
        targets = kriging.solver.right_hand_side(sites)
        errors[:, held] = field.values[:, held] - kriging.mean(targets)
        variances[:, held] = kriging.variance(targets, noise_at(field.covariance, sites) + known_noise[held])
    return HeldOut(errors, variances)


def _total(first: Process, held_out: Sequence[HeldOut]) -> tuple[Floats, Floats]:
    """Add up the fields' errors, to (time, station) errors and their standard deviations."""
    errors, variances = held_out[0]
    for (_, loadings), each in zip(first.mean_loadings(), held_out[1:], strict=True):
        errors, variances = errors + loadings @ each.errors, variances + loadings**2 @ each.variances
    return errors, np.sqrt(variances)


def _joint_posterior(first: Process, joint: LatentField) -> Posterior:
    """Put each draw of the first network's covariance in the place of the central one."""
    assert first.posterior is not None
    assert isinstance(joint.covariance, Coregionalisation)
    draws, count = [], len(first.anomalies.stations)
    for draw in first.posterior.draws:
        structures = (draw.covariance, *joint.covariance.structures[1:])
        noise = joint.noise * np.r_[draw.station_noise / first.anomalies.noise, np.ones(len(joint.noise) - count)]
        draws.append(Draw(replace(joint.covariance, structures=structures, first=draw.covariance), noise))
    return replace(first.posterior, draws=tuple(draws))
