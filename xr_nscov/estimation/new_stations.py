"""Stations that join a fitted process, and so have no mean of their own yet.

The mean's fields give a new station's coefficients ``β`` a prior, by kriging. Its readings then update that, by
generalised least squares::

    β̂ minimises  Σₖ βₖᵀ Kₖ⁻¹ βₖ  +  Σₜ (zₜ − Σₖ bₖ(t) βₖ)ᵀ Σₜ⁻¹ (zₜ − Σₖ bₖ(t) βₖ) / ρ

over the new stations' entries, where ``ρ`` allows for errors that persist. One reading moves the level a little, and a
long record settles it. Kriging both the mean and the anomalies from ``β̂`` is the best linear predictor.

The error of ``β̂``, with variance ``P``, is in the station's mean and with the opposite sign in its anomalies. A place
that gives these the weights ``a`` and ``λ`` gains the variance ``(a − λ)² P``. The fields are kept independent, so each
gets more noise at the station instead. That adds ``κ (a² + λ²) P``, and ``κ`` makes the two agree around the station.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Covariance, Sites, noise_at
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.estimation.pipeline import condition
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.process import Draw, Process
from xr_nscov.performance import single_threaded

# The levels are learnt under the old stations' scales, and again under everyone's.
_ROUNDS = 2
# Censored readings are imputed about the last round's levels (EM), which takes so many more.
_CENSORED_ROUNDS = 3
# With fewer readings, a station's anomalies are too small for its level having been fitted to them, or too large for
# its level being wrong. They then say nothing of how rough a time is.
_FEWEST_FOR_SCALES = 8
# ``κ`` is found at these shares of the way to so many neighbours, and as far on the other side.
_PROBE_SHARES, _PROBED_NEIGHBOURS = np.array([0.1, 0.4, -0.4]), 3
# New stations are probed together, with random signs. So many sets of those tell neighbours' shares apart.
_SIGNS = 16
# A station that has no readings leaves all of its variance, which no finite noise does.
_MOST_LEFT = 0.999
# The covariances from so many places to a dense solver's 5,000 stations take 20 MB.
_PLACES_AT_ONCE = 500


def with_stations(process: Process, sites: Sites, position: int) -> Process:
    """Return the process with more stations from this position on. They have kriged means, and a typical nugget."""
    old, at = process.anomalies, np.full(len(sites), position)
    order = np.insert(np.arange(len(old.stations)), at, len(old.stations) + np.arange(len(sites)))
    labelled = sites if old.stations.sources is None else replace(sites, sources=np.zeros(len(sites), dtype=int))

    def noise(covariance: Covariance, of_old: Floats, known: float = 0.0) -> Floats:
        return np.insert(of_old, at, noise_at(covariance, labelled) + known)

    def extended(field: LatentField, values: Floats | float, known: float = 0.0) -> LatentField:
        stations, values = Sites.joined([field.stations, labelled])[order], np.insert(field.values, at, values, axis=1)
        return replace(field, stations=stations, noise=noise(field.covariance, field.noise, known), values=values)

    anomalies, posterior = extended(old, np.nan, process.measurement_variance), process.posterior
    if (scale := old.local_scale) is not None:
        bandwidths = np.insert(scale.bandwidths, at, scale.bandwidths[KDTree(scale.xy).query(sites.xy)[1]])
        # A scale that is averaged over all the stations stays so.
        neighbours = scale.neighbours + len(sites) * (scale.neighbours >= len(scale.xy))
        scale = replace(scale, xy=anomalies.stations.xy, bandwidths=bandwidths, neighbours=neighbours)
        anomalies = replace(anomalies, local_scale=replace(scale, roughness=np.insert(scale.roughness, at, 1, axis=1)))
    if posterior is not None:
        known = process.measurement_variance
        draws = [Draw(each.covariance, noise(each.covariance, each.station_noise, known)) for each in posterior.draws]
        posterior = replace(posterior, draws=tuple(draws))
    mean_fields = tuple(extended(field, _kriged(field, sites)) for field in process.mean_fields)
    return replace(process, anomalies=anomalies, mean_fields=mean_fields, posterior=posterior)


def without_stations(process: Process, new: Integers) -> Process:
    """Undo `with_stations`, for a process that is about to get other readings."""
    kept, posterior = np.delete(np.arange(len(process.anomalies.stations)), new), process.posterior
    anomalies, *mean_fields = (field.of_stations(kept) for field in (process.anomalies, *process.mean_fields))
    if (scale := process.anomalies.local_scale) is not None:
        scale = replace(scale, xy=scale.xy[kept], bandwidths=scale.bandwidths[kept], roughness=scale.roughness[:, kept])
        anomalies = replace(anomalies, local_scale=replace(scale, neighbours=min(scale.neighbours, len(kept))))
    if posterior is not None:
        draws = tuple(Draw(each.covariance, each.station_noise[kept]) for each in posterior.draws)
        posterior = replace(posterior, draws=draws)
    return replace(process, anomalies=anomalies, mean_fields=tuple(mean_fields), posterior=posterior)


@single_threaded()
def condition_with_levels(process: Process, record: StationArrays, seed: int, new: Integers) -> Process:
    """Do as `condition`, and learn the new stations' means. The errors are still as if those were known."""
    if not len(new) or not process.mean_fields:
        return condition(process, record, seed)
    censored = record.censored(process.distribution.transform)[:, new]
    unsure, learning = new, process
    for _ in range(_ROUNDS + _CENSORED_ROUNDS * censored.any()):
        learning = with_learnt_levels(_scaled_without(condition(learning, record, seed), unsure), new)
        unsure = _seldom_read(learning, new, censored)
    return condition(learning, record, seed)


def with_means_of(process: Process, other: Process, new: Integers) -> Process:
    """Give the new stations the means that they have in another process."""
    fields = [replace(field, values=field.values.copy()) for field in process.mean_fields]
    for field, given in zip(fields, other.mean_fields, strict=True):
        field.values[:, new] = given.values[:, new]
    return replace(process, mean_fields=tuple(fields))


@single_threaded()
def with_learnt_levels(process: Process, new: Integers) -> Process:
    """Move to the new stations' means what their anomalies show to belong there, by conjugate gradients."""
    anomalies, design = replace(process.anomalies, gap_smoother=None), process.seasons(process.phases)
    fields, shape = (anomalies, *process.mean_fields), (design.shape[1], len(new))
    ends = np.cumsum([len(field.values) for field in process.mean_fields])[:-1]
    solvers, persistence = [field.solver() for field in fields], _persistence(process, new)

    def gradient(rows: list[Floats]) -> Floats:
        of_anomalies, *of_means = (
            np.nan_to_num(solver.apply_precision(own)[:, new]) / field.scales[:, None]
            for solver, field, own in zip(solvers, fields, rows, strict=True)
        )
        return (np.vstack(of_means) - design.T @ of_anomalies / persistence).ravel()

    def changes(step: Floats) -> list[Floats]:
        everywhere = np.zeros((shape[0], len(anomalies.stations)))
        everywhere[:, new] = step.reshape(shape)
        return [-design @ everywhere, *np.split(everywhere, ends)]

    covariances = _level_covariances(process, new, np.isfinite(anomalies.values[:, new]))
    hessian, preconditioner = (
        LinearOperator((np.prod(shape),) * 2, each, dtype=float)
        for each in (
            lambda step: gradient(changes(step)),
            lambda vector: np.einsum("sij,js->is", covariances, vector.reshape(shape)).ravel(),
        )
    )
    step = cg(hessian, -gradient([field.values for field in fields]), M=preconditioner, rtol=1e-4, maxiter=200)[0]
    moved, *means = (
        replace(field, values=field.values + change)
        for field, change in zip((process.anomalies, *process.mean_fields), changes(step), strict=True)
    )
    return replace(process, anomalies=moved, mean_fields=tuple(means))


@single_threaded()
def with_error_of_levels(process: Process, new: Integers, censored: Booleans) -> Process:
    """Widen the errors by what the new stations' means lack. ``censored`` is (time, new station)."""
    process = _scaled_without(process, _seldom_read(process, new, censored))
    anomalies, design = process.anomalies, process.seasons(process.phases)
    observed, plain = np.isfinite(anomalies.values[:, new]), replace(anomalies, gap_smoother=None)
    left = np.einsum("ti,sij,tj->ts", design, _level_covariances(process, new, observed & ~censored), design)
    uncancelled = _share_uncancelled(process, new)

    # In a station's gaps its anomalies have no weight, so nothing cancels.
    prior = design**2 @ _prior_variances(process, new)
    of_means = np.where(observed.all(axis=0), uncancelled, 1) * left.sum(axis=0) / prior.sum(axis=0)
    variances = _unexplained(plain, new)
    of_anomalies = uncancelled * np.sum(left, axis=0, where=variances > 0) / np.maximum(variances.sum(axis=0), 1e-300)

    noisier, posterior = _noisier(plain, new, of_anomalies), process.posterior
    if posterior is not None:
        draws = [Draw(each.covariance, each.station_noise + noisier.noise - plain.noise) for each in posterior.draws]
        posterior = replace(posterior, draws=tuple(draws))
    return replace(
        process,
        anomalies=replace(noisier, gap_smoother=anomalies.gap_smoother),
        mean_fields=tuple(_noisier(field, new, of_means) for field in process.mean_fields),
        posterior=posterior,
    )


def _noisier(field: LatentField, new: Integers, share: Floats) -> LatentField:
    """Add the noise that leaves this share of each new station's variance, and keep the predictions as they are.

    If ``K w = z``, then ``(K + D) w = z + D w``: those values give the noisier system the same dual weights.
    """
    variances, share = _unexplained(field, new) / field.scales[:, None], np.minimum(share, _MOST_LEFT)
    added = np.zeros(len(field.noise))
    added[new] = variances.sum(axis=0) / np.count_nonzero(variances, axis=0).clip(1) * share / (1 - share)
    weights = np.nan_to_num(field.solver().apply_precision(field.values))
    return replace(field, noise=field.noise + added, values=field.values + added * weights)


def _unexplained(field: LatentField, new: Integers) -> Floats:
    """Return the (row, new station) leave-one-out variances; zero in gaps, and where a drift takes the one reading."""
    variances = field.leave_one_out[1][:, new]
    return np.where(np.isfinite(field.values[:, new] + variances), variances, 0)


def _prior_variances(process: Process, new: Integers) -> Floats:
    """Return the (function, new station) variance of each coefficient, given the other stations'."""
    return np.vstack([field.leave_one_out[1][:, new] for field in process.mean_fields])


def _level_covariances(process: Process, new: Integers, counted: Booleans) -> Floats:
    """Return each new station's (function, function) ``P``, from its ``counted`` times and the others' means."""
    design, variances = (
        process.seasons(process.phases),
        _unexplained(replace(process.anomalies, gap_smoother=None), new),
    )
    weights = counted / np.where(variances > 0, variances, np.inf) / _persistence(process, new)
    of_readings = np.einsum("ts,ti,tj->sij", weights, design, design, optimize=True)
    return np.linalg.inv(of_readings + np.eye(design.shape[1]) / _prior_variances(process, new).T[:, None])


def _persistence(process: Process, new: Integers) -> float:
    """Return ``ρ``: how many times the variance of the new stations' mean errors is that of independent ones."""
    observed = np.isfinite(process.anomalies.values[:, new])
    if process.autoregression is None or not observed.any():
        return 1.0
    own, times = process.autoregression.persistence(process.anomalies.stations[new]), np.arange(len(observed))
    return max(process.series_of_readings.variance_of_sum(times, observed * 1.0, own).sum() / observed.sum(), 1.0)


def _share_uncancelled(process: Process, new: Integers) -> Floats:
    """Return each new station's ``κ = Σ (a − λ)² / Σ (a² + λ²)``, over some places around it."""
    anomalies, level = process.anomalies, process.mean_fields[0]
    stations, reporting = anomalies.stations, np.isfinite(anomalies.values).any(axis=0)
    own = stations.xy[new, None]
    neighbours = stations.xy[KDTree(stations.xy).query(own[:, 0], 1 + _PROBED_NEIGHBOURS)[1][:, 1:]]
    xy = own[:, None] + _PROBE_SHARES[:, None, None] * (neighbours - own)[:, None]
    probes = Sites(xy.reshape(-1, own.shape[-1]), np.repeat(stations.covariates[new], xy[0, ..., 0].size, axis=0))

    signs = np.zeros((_SIGNS, len(stations)))
    signs[:, new] = np.random.default_rng(0).choice([-1, 1], (_SIGNS, len(new)))
    of_level, of_anomalies = (
        _kriged(replace(field, values=values, scales=np.ones(_SIGNS), gap_smoother=None), probes)
        for field, values in ((level, signs), (anomalies, np.where(reporting, signs, np.nan)))
    )
    together, apart = (
        squares.reshape(_SIGNS, len(new), -1).sum(axis=(0, 2))
        for squares in ((of_level - of_anomalies) ** 2, of_level**2 + of_anomalies**2)
    )
    return np.minimum(together / np.maximum(apart, 1e-300), 1)


def _kriged(field: LatentField, sites: Sites) -> Floats:
    """Return a field's (row, site) predictions."""
    kriging, values = FieldKriging(field), np.empty((len(field.values), len(sites)))
    tiles = kriging.solver.local_tiles(sites.xy, _PLACES_AT_ONCE)
    for tile in tiles or np.array_split(np.arange(len(sites)), 1 + len(sites) // _PLACES_AT_ONCE):
        values[:, tile] = kriging.mean(kriging.solver.right_hand_side(sites[tile]))
    return values


def _seldom_read(process: Process, new: Integers, censored: Booleans) -> Integers:
    return new[np.sum(np.isfinite(process.anomalies.values[:, new]) & ~censored, axis=0) < _FEWEST_FOR_SCALES]


def _scaled_without(process: Process, stations: Integers) -> Process:
    """Take out of the times' scales, and out of the local scale, what some stations put in."""
    field, prior = process.anomalies, process.scale_prior
    theirs = np.broadcast_to(np.isin(np.arange(len(field.stations)), stations), field.values.shape)
    if len(stations) and np.isfinite(prior.degrees_of_freedom):
        plain = replace(field, gap_smoother=None)
        # A ratio keeps whatever else is in the scales, such as the spread of censored values about their means.
        before, after = (
            prior.update(*each.solver().squared_mahalanobis(each.values)) for each in (plain, plain.without(theirs))
        )
        field = replace(field, scales=field.scales * after / before)
    if (scale := field.local_scale) is not None:
        field = replace(field, local_scale=replace(scale, roughness=np.where(theirs, 1, scale.roughness)))
    return replace(process, anomalies=field)
