"""From a labelled network and the user's options to a fitted model: the checks around `fit_process`."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import dask
import numpy as np
from dask.system import CPU_COUNT

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Sites, noise_at
from xr_nscov.estimation.inputs import CovarianceEstimate, Method
from xr_nscov.estimation.pipeline import STAGES, fit_process, fit_roughly, with_gap_smoother
from xr_nscov.estimation.selection import candidate_transforms, floor_pile
from xr_nscov.fitted.cluster import DaskCluster
from xr_nscov.fitted.limits import censored_at_limits, note_on_negatives, note_on_pile, without_noise_beyond
from xr_nscov.fitted.parameters import area_gain
from xr_nscov.fitted.roles import fit_with_roles, warn_of_fixed_gaps
from xr_nscov.fitted.screening import screened, warn_of_outlying_times, warn_of_screening
from xr_nscov.fitted.secondary import after_appeal, cokriged, warn_of_sources
from xr_nscov.fitted.spline_mean import with_spline_mean
from xr_nscov.fitted.state import FitOptions, FittedModel, Frame, Likeness, Screening, as_interval, as_method
from xr_nscov.geo.projection import WGS84
from xr_nscov.kriging.distribution import Transform
from xr_nscov.messages import counted, held_warnings, listed, stage_bar, warn
from xr_nscov.methods import SPARSE_METHODS, Adaptive, Extension, Stationary
from xr_nscov.performance import Workers, using
from xr_nscov.solvers.missing import determines_drift, gap_patterns
from xr_nscov.stations import Network, check_dense_size, check_fittable
from xr_nscov.stations.network import MAX_DENSE_STATIONS, check_not_collinear

# With fewer readings than this at the typical station, stations get no means of their own.
FEWEST_READINGS_FOR_MEANS = 8
# Up to here exact kriging takes minutes at most, so ``solver="auto"`` keeps to it.
MOST_STATIONS_FOR_DENSE = 2_000
# Each pattern of gaps has a sparse factor, at 300 bytes a reading, and a fit holds two sets: 12 GB at this count.
MOST_READINGS_FOR_VECCHIA = 20_000_000

# Areas beside stations share their slopes on covariates, which is near enough right within this factor of their gain.
_GREATEST_GAIN = 1.15

_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


@contextmanager
def dask_workers() -> Iterator[None]:
    """Give the pieces of work to those that dask would use: a client's workers, its threads, or this thread alone.

    Only the main thread has helpers. Any other is taken for one of a pool, or of a worker, whose cores are all busy and
    whose wait for the others could last for ever.
    """
    scheduler, distributed = dask.config.get("scheduler", None), sys.modules.get("distributed")
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    if threading.current_thread() is not threading.main_thread() or scheduler in _SERIAL_SCHEDULERS:
        workers = Workers()
    elif distributed is not None and isinstance(scheduler, distributed.Client):
        workers = Workers(threads, DaskCluster(scheduler))
    elif distributed is not None and scheduler in ("dask.distributed", "distributed"):
        workers = Workers(threads, DaskCluster(distributed.get_client()))
    else:
        workers = Workers(threads)
    with using(workers):
        yield


@dask_workers()
def fit_network(network: Network, options: FitOptions, progress: bool = False, quiet: bool = False) -> FittedModel:
    """Screen a network of usable stations, and fit what is left. If ``quiet``, the screening draws no warning."""
    solver_name = choose_solver(network, options)
    screening = screened(network.take(canonical_order(network)), options)
    if not network.secondary:
        _warn_of_readings(screening, options, quiet)
        fitted = _fit_screened(screening, options, progress, quiet)
        if fitted.frame.mixed_support and fitted.frame.covariates and not quiet:
            _warn_of_gain(area_gain(fitted))
        return fitted

    def fit_source(source: Network, own: FitOptions, like: Likeness) -> FittedModel:
        return _fit_screened(screened(source.take(canonical_order(source)), own), own, progress, True, like)

    fitted = cokriged(_fit_screened(screening, options, progress, quiet), fit_source, solver_name)
    if (amended := after_appeal(fitted)) is not None:
        with held_warnings():
            screening, fitted = amended, cokriged(_fit_screened(amended, options, progress), fit_source, solver_name)
    _warn_of_readings(screening, options, quiet)
    if not quiet and fitted.secondary is not None:
        warn_of_sources(fitted.secondary)
    return fitted


def _warn_of_readings(screening: Screening, options: FitOptions, quiet: bool) -> None:
    if not quiet:
        warn_of_screening(screening)
    if options.screens and not quiet:
        warn_of_outlying_times(screening.kept())
    if screening.readings.gappy and not quiet:
        warn_of_fixed_gaps(screening.readings)


def _warn_of_gain(gain: float) -> None:
    if not 1 / _GREATEST_GAIN < gain < _GREATEST_GAIN:
        warn(
            f"The areas swing {gain:.2g} times as far as the stations, but the covariates are taken to act on both "
            "alike, so the maps may be biased and their errors too small. Pass the areas as secondary={'areas': ...}, "
            "which gives them slopes of their own."
        )


def _fit_screened(
    screening: Screening, options: FitOptions, progress: bool, quiet: bool = False, like: Likeness | None = None
) -> FittedModel:
    """Fit the readings that a screening kept, without any secondary networks."""
    solver_name = choose_solver(replace(screening.readings, secondary={}), options)
    network = within_limits(_sound_stations(screening), options)
    frame = Frame.of(network, options.crs, options.flat)
    if like is not None:
        frame = replace(frame, centres=np.zeros_like(frame.centres), spreads=np.ones_like(frame.spreads))
    record = replace(frame.record(network), solver_name=solver_name, seasons=like and like.seasons)
    observed = np.isfinite(network.values)
    station_means = options.mean != "constant" and bool(np.median(observed.sum(axis=0)) >= FEWEST_READINGS_FOR_MEANS)
    # A fixed covariance asks for textbook kriging, and a secondary network has the first one's drift.
    shrinks = bool(network.covariates) and options.covariance is None and like is None
    if not station_means:
        _check_enough_at_once(network, record.stations.drift(1 if shrinks else 1 + record.stations.covariates.shape[1]))
    _check_options(network, options, station_means)
    _check_uncensored(network, options)

    record = with_spline_mean(record, network.times) if options.mean == "spline" else record
    method = _method_for(network, options, frame, record.stations)
    transforms, on_limits = _transforms_to_try(network, options, quiet)
    transforms = [each for each in transforms if like and each.power == like.power] or transforms
    with stage_bar("Fitting", len(STAGES), progress, unit="stage") as bar:
        run = partial(
            fit_process,
            method=method,
            local_scale=options.screens,
            advance=bar.update,
            station_means=station_means,
            seed=options.seed,
        )
        if shrinks:
            rough = partial(fit_roughly, station_means=station_means, seed=options.seed)
            frame, fit = fit_with_roles(frame, network, record, transforms, rough, run)
        else:
            fit = run(record, transforms=transforms)
    process = fit.process.on(frame.record(network, fine=True).stations)
    process = with_gap_smoother(process) if options.autoregressive else process
    # A CRS may be given in forms that a file cannot hold.
    recorded = replace(options, crs=None if options.crs is None else frame.plane.crs)
    notes = fit.notes | ({"limits": on_limits} if on_limits else {})
    return FittedModel(
        process, network, frame, notes, options.seed, recorded, screening=screening if screening.reasons.any() else None
    )


def _method_for(network: Network, options: FitOptions, frame: Frame, stations: Sites) -> Method | CovarianceEstimate:
    """Return the method, with any ids and places among its options matched to the network; or a fixed covariance."""
    if options.covariance is not None:
        return CovarianceEstimate(options.covariance, noise_at(options.covariance, stations))
    if isinstance(method := as_method(options.method), Extension):
        ids = [str(station) for station in network.stations]
        return method.on_network(ids, lambda lon, lat: frame.plane.project(lon, lat, WGS84))
    return method


def choose_solver(network: Network, options: FitOptions) -> str:
    """Return the solver that was asked for, or the one that suits the network's size; or refuse, if none can serve."""
    if network.secondary and (options.autoregressive or len(set(network.areal)) > 1):
        raise ValueError(
            "autoregressive=True does not work with secondary=, as each source persists in its own way. Leave one out."
            if options.autoregressive
            else "Stations with areas= cannot take secondary= too. Pass the areas as one more secondary source."
        )
    observed = np.hstack([np.isfinite(each.values) for each in (network, *network.secondary.values())])
    count, method = observed.shape[1], as_method(options.method)
    if not isinstance(method, SPARSE_METHODS):
        need, remedy = f"method={method.name!r}", "Use method='adaptive' or 'convolution'"
    elif options.autoregressive:
        need, remedy = "autoregressive=True", "Leave that out"
    elif options.solver == "dense":
        check_dense_size(count, "solver='dense'", "Use solver='vecchia', which conditions on neighbours.")
        return "dense"
    elif options.solver == "auto" and count <= MOST_STATIONS_FOR_DENSE:
        return "dense"
    else:
        return _vecchia_if_it_fits(observed, may_be_dense=options.solver == "auto" and count <= MAX_DENSE_STATIONS)
    if options.solver == "dense":
        remedy += " and pass solver='vecchia'"
    check_dense_size(count, need, f"{remedy} for a network of any size, or select a region.")
    if options.solver == "vecchia":
        raise ValueError(f"{need} does not work with solver='vecchia'. {remedy}, or pass solver='dense'.")
    return "dense"


def _vecchia_if_it_fits(observed: Booleans, may_be_dense: bool) -> str:
    readings = sum(int(observed[rows[0]].sum()) for rows in gap_patterns(observed))
    if readings > MOST_READINGS_FOR_VECCHIA and not may_be_dense:
        raise ValueError(
            f"The data have {readings:,} readings at times with different gaps; the Vecchia solver's limit is "
            f"{MOST_READINGS_FOR_VECCHIA:,}. Select a region or a period, or average in time."
        )
    return "vecchia" if readings <= MOST_READINGS_FOR_VECCHIA else "dense"


def _sound_stations(screening: Screening) -> Network:
    """Leave out what was set aside, and any station that has nothing else."""
    if not screening.reasons.any():
        return screening.readings
    network = screening.kept()
    network = network.take(np.flatnonzero(np.isfinite(network.values).any(axis=0)))
    try:
        check_fittable(network)
    except ValueError as error:
        raise ValueError(f"Too little is left after screening; outliers='keep' uses every reading. {error}") from error
    return network


def within_limits(
    network: Network, options: FitOptions, earlier: Floats | None = None, transform: Transform | None = None
) -> Network:
    """Put non-detects at their limits, and noise that is beyond a limit of the quantity at that limit.

    ``earlier`` are the readings of a model that is being given these, and ``transform`` has the limits that it learnt.
    """
    network = network.with_non_detects_at_limits()
    if options.limits is not None:
        network = censored_at_limits(network, options.limits, earlier)
    for sign, pile in _piles(network, options, earlier).items():
        is_limit = transform is None or pile == (transform.lower if sign > 0 else transform.upper)
        if is_limit and (sign * (network.values - pile) < 0).any():
            network = without_noise_beyond(network, sign, pile, earlier)
    return network


def _areas_with_others(network: Network) -> bool:
    """Tell whether the network has areas, and also stations or secondary sources."""
    return bool(network.areal.any() and (network.secondary or not network.areal.all()))


def _keeps_units(network: Network, options: FitOptions) -> bool:
    given_matrix = isinstance(options.method, Extension) and options.method.matrix is not None
    return options.covariance is not None or given_matrix or _areas_with_others(network)


def _piles(network: Network, options: FitOptions, earlier: Floats | None = None) -> dict[int, float]:
    """Return where the readings pile up at a floor (1) and at a ceiling (−1), if the options leave that end open."""
    readings = network.values.ravel() if earlier is None else np.r_[network.values.ravel(), earlier.ravel()]
    learns, piles = options.transform == "auto" and not _keeps_units(network, options), {}
    for sign, limit in zip((1, -1), as_interval(options.limits), strict=True):
        if np.isinf(limit) and (pile := floor_pile(sign * readings[np.isfinite(readings)])) is not None:
            # Non-detects pile up at their limit, which is not the quantity's.
            is_learnt = learns and not (sign > 0 and network.non_detects.any())
            if is_learnt or (sign > 0 and pile == 0 and _floors_at_zero(options)):
                piles[sign] = sign * pile + 0.0
    return piles


def _transforms_to_try(network: Network, options: FitOptions, quiet: bool) -> tuple[list[Transform], str]:
    """Return the candidates, within the limits that were given or that the readings show, and a note on the latter."""
    piles = {
        sign: pile
        for sign, pile in _piles(network, options).items()
        if not (sign * (network.values - pile) < 0).any() and (sign, pile) != (1, 0)
    }
    given = options.limits or (None, None)
    limits = piles.get(1, given[0]), piles.get(-1, given[1])
    keep_units = _keeps_units(network, options)
    transforms = candidate_transforms(network.values, options.transform, keep_units, *as_interval(limits))
    notes = [note_on_pile(network, sign, pile, limits, quiet) for sign, pile in piles.items()]
    if options.transform == "auto" and transforms[0].lower == -np.inf:
        notes.append(note_on_negatives(network))
    return transforms, "; ".join(filter(None, notes))


def _floors_at_zero(options: FitOptions) -> bool:
    """Tell whether the options leave it to the readings to show a lower limit of zero."""
    return options.transform not in (None, "none") and as_interval(options.limits)[0] == -np.inf


def _check_uncensored(network: Network, options: FitOptions) -> None:
    values, (lower, upper) = network.values, as_interval(options.limits)
    at_zero = (values == 0) & _floors_at_zero(options)
    if not np.any((values > lower) & (values < upper) & ~at_zero & ~network.non_detects):
        raise ValueError(
            "Every reading is at a limit or below detection, so none gives a value to map. Check limits= and "
            "detection_limit=, and their units."
        )


def _check_options(network: Network, options: FitOptions, station_means: bool) -> None:
    if options.mean == "spline" and not station_means:
        raise ValueError(
            f"mean='spline' needs {FEWEST_READINGS_FOR_MEANS} readings at the typical station. Leave mean= out."
        )
    if options.autoregressive and not (station_means and options.covariance is None):
        raise ValueError(
            f"autoregressive=True needs mean='auto', a fitted covariance and {FEWEST_READINGS_FOR_MEANS} readings at "
            "the typical station. Leave it out, or leave out mean= and covariance=."
        )
    if options.covariance is not None:
        check_not_collinear(network)
    for name, values in network.covariates.items():
        if not station_means and values.ndim == 2 and not np.any(np.fmax.reduce(values.T) > np.fmin.reduce(values.T)):
            raise ValueError(
                f"The covariate {name!r} is the same at every station, so it cannot be told from the mean at each "
                "time. Remove it from covariates=."
            )
    if len(set(network.areal)) > 1 and not isinstance(as_method(options.method), Adaptive | Stationary):
        raise ValueError(
            f"method={options.method!r} cannot give areas an offset and a gain beside stations. Use 'adaptive', or "
            "pass the areas as secondary={'areas': ...}."
        )
    if network.areal.any() and not isinstance(as_method(options.method), SPARSE_METHODS):
        raise ValueError(f"method={options.method!r} fits stations only. For areas, use 'adaptive' or 'convolution'.")
    if _areas_with_others(network) and options.transform in ("sqrt", "log"):
        raise ValueError(
            "Averages over areas take no transform beside other readings. Leave transform= out, or fit the stations "
            "with the areas as a secondary= source."
        )
    if options.transform in ("sqrt", "log") and _floors_at_zero(options):
        check_non_negative(network, f"transform={options.transform!r}")


def canonical_order(network: Network) -> Integers:
    """Order the stations by place, so that the order they came in cannot matter."""
    return np.lexsort([np.nansum(network.values, axis=0), network.y, network.x])


def _check_enough_at_once(network: Network, drift: Floats) -> None:
    observed, needed = np.isfinite(network.values), drift.shape[1] + 2
    if not np.any(determines_drift(observed, drift) & (observed.sum(axis=1) >= needed)):
        raise ValueError(
            f"No time has readings from the {needed} stations that a mean at each time needs. Bring the readings "
            "to common times, for instance with .resample(time='1D').mean(), or use fewer covariates."
        )


def check_non_negative(network: Network, reason: str) -> None:
    """Refuse negative readings, which ``reason`` cannot take."""
    negative = network.values < 0
    if negative.any():
        raise ValueError(
            f"There {'is' if negative.sum() == 1 else 'are'} {counted(int(negative.sum()), 'negative reading')}, at "
            f"{listed(network.stations[negative.any(axis=0)])}, and {reason} takes none. Fit with transform=None, "
            "or with limits=(0, None) if they stand for zero."
        )
