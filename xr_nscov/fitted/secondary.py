"""``fit(secondary=)``: fitting each further network, judging what it is worth, and cokriging with those that help.

The statistics are in `estimation.cokriging`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.cokriging import JointFit, Variable, Worth, condition_jointly
from xr_nscov.estimation.covariates import independent_fixed
from xr_nscov.estimation.screening import Reason
from xr_nscov.fitted.footprints import footprints
from xr_nscov.fitted.roles import check_covariates_of
from xr_nscov.fitted.screening import describe_screening, screening_dataset, screening_of
from xr_nscov.fitted.state import FitOptions, FittedModel, Likeness, Screening, Secondary, Source, as_method
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.messages import counted, held_warnings, listed, warn
from xr_nscov.methods import Adaptive, Stationary
from xr_nscov.stations import Network, check_fittable
from xr_nscov.stations.classes import in_classes
from xr_nscov.stations.secondary import about_source

# Screens and fits one network, with its means and covariates laid out like another's.
FitLike: TypeAlias = Callable[[Network, FitOptions, Likeness], FittedModel]

# A source is used if it lowers the held-out CRPS by this share and by its standard error, or else by the second share.
_LEAST_GAIN, _CLEAR_GAIN = 0.01, 0.03
# Two smooth maps often look alike by chance. So a gain that lies in the stations' means alone, and that the anomalies
# of many times do not bear out, needs so many standard errors.
_STANDARD_ERRORS_FOR_MEANS = 2.5
# More areas than this are each small beside the region, and stand at their centres, which costs a ninth as much.
_MOST_AREAS = 1000
# What another network can show to be real. A stuck sensor or a missing code is wrong whatever the others read.
_OPEN_TO_APPEAL = (Reason.SPIKE, Reason.RUN, Reason.WRONG_LEVEL, Reason.WRONG_SCALE, Reason.UNRELATED)
# It does so if it moves the prediction this share of the way to the reading, as the flanks of a plume do for its peak,
_SHARE_OF_THE_WAY = 1 / 3
# and by so many of the first network's own standard errors, which chance seldom does.
_CLEAR_MOVE = 2.0


def cokriged(first: FittedModel, fit: FitLike, solver_name: str) -> FittedModel:
    """Return the model with each of its secondary networks fitted and judged, and those that help in use."""
    own, sources, joints = _variable(first), {}, {}
    keeps_first = first.options.covariance is not None or not isinstance(
        as_method(first.options.method), Adaptive | Stationary
    )

    def join(*others: Variable) -> JointFit:
        return JointFit([own, *others], keeps_first, solver_name, first.seed)

    given = _reporting(first.network.secondary)
    for name, network in given.items():
        # Warnings about a source's own maps do not matter, as it is judged by what it does for the first network's.
        with about_source(name), held_warnings():
            trials = [(each, join(_variable(each, network))) for each in _fits_of_source(first, network, fit)]
        fitted, joints[name] = min(trials, key=lambda trial: trial[1].worth.crps)
        worth = joints[name].worth
        sources[name] = Source(fitted, worth.gain, worth.std_error, _is_useful(worth))
    if not (used := [name for name, source in sources.items() if source.used]):
        return replace(first, secondary=Secondary(sources, first.process, np.empty(0)))
    others = [_variable(sources[name].fitted, given[name]) for name in used]
    process, exponents = (joints[used[0]] if len(used) == 1 else join(*others)).cokriging(first.options.screens)
    return replace(first, process=process, secondary=Secondary(sources, first.process, exponents))


def _reporting(sources: dict[str, Network]) -> dict[str, Network]:
    """Leave out the stations and the sources without readings, which a model that was given other data still lists."""
    stations = {name: np.flatnonzero(np.isfinite(each.values).any(axis=0)) for name, each in sources.items()}
    return {name: sources[name].take(own) for name, own in stations.items() if len(own)}


def _is_useful(worth: Worth) -> bool:
    if worth.of_anomalies > _LEAST_GAIN:
        return worth.gain > min(max(worth.std_error, _LEAST_GAIN), _CLEAR_GAIN)
    return worth.gain > max(_STANDARD_ERRORS_FOR_MEANS * worth.std_error, _LEAST_GAIN)


def _fits_of_source(first: FittedModel, network: Network, fit: FitLike) -> list[FittedModel]:
    """Fit a source on the scale that suits it, and on the first network's kind, on which the two may be linear."""
    frame, process, options = first.frame.without_varying(), first.process, first.options
    xy = frame.surface.project(network.x, network.y, network.crs)
    check_covariates_of(network, frame)
    columns = frame.targets(xy, in_classes(network, frame.classes).covariates, 1).sites.covariates.T
    check_fittable(replace(network, covariates={}))
    _check_drift(columns, list(frame.leaders))
    leaders = {f"{name} (standardised)": each for name, each in zip(frame.leaders, columns, strict=True)}
    # A cell's reading has noise of its own, and a transform, as a station's does.
    network = replace(network, covariates=leaders, classes={}, gappy=(), rasters={}, outlines=None)
    own = FitOptions(
        "adaptive" if isinstance(as_method(options.method), Adaptive) and options.covariance is None else "stationary",
        mean=options.mean if process.mean_fields else "constant",
        crs=frame.surface,
        seed=options.seed,
        outliers="auto" if options.screens else "keep",
    )
    fits, power = [fit(network, own, Likeness(process.seasons))], process.distribution.transform.power
    if process.mean_fields and not fits[0].process.mean_fields:
        raise ValueError(
            "The typical station has too few readings to tell its level from its anomalies. Give more times, or fit "
            "with mean='constant', which takes each time on its own."
        )
    if fits[0].process.distribution.transform.power != power:
        alike = fit(network, own, Likeness(process.seasons, power))
        if alike.process.distribution.transform.power == power:
            fits.append(alike)
    return fits


def _check_drift(columns: Floats, names: list[str]) -> None:
    """Refuse a source at whose stations the (column, station) drift of the first network has no slopes of its own."""
    independent = independent_fixed(list(columns)) if names else ()
    if lost := [name for position, name in enumerate(names) if position not in independent]:
        raise ValueError(
            f"The effect of {listed(lost)} cannot be told at these stations, where it is constant or follows the other "
            "covariates. Add stations that differ in it, or remove that covariate from covariates=."
        )


def _variable(fitted: FittedModel, given: Network | None = None) -> Variable:
    """Return a network as arrays. A source was fitted at its centres, and gets back any areas that it was ``given``."""
    record = replace(fitted.frame.record(fitted.network, fine=True), phases=fitted.process.phases)
    if given is not None and 0 < given.areal.sum() <= _MOST_AREAS:
        areas = given.take(given.stations.get_indexer(fitted.network.stations))
        nodes = footprints(areas, fitted.frame.surface, record.stations.xy, False) if areas.areal.any() else None
        record = replace(record, stations=replace(record.stations, footprints=nodes))
    return Variable(record, fitted.process)


def with_new_sources(
    fitted: FittedModel, new: Network, condition: Callable[[FittedModel, Network], FittedModel]
) -> Secondary:
    """Return the model's sources, each conditioned on its new readings. One without any has an empty record."""
    if unknown := [name for name in new.secondary if fitted.secondary is None or name not in fitted.secondary.sources]:
        raise ValueError(f"The model was fitted without the secondary source {listed(unknown)}. Fit again with it.")
    assert fitted.secondary is not None
    sources = dict(fitted.secondary.sources)
    for name, source in fitted.secondary.used.items():
        with about_source(name):
            if not len((own := _new_readings(new, name)).stations):
                warn("No readings were given, so only its lasting pattern is used. Pass any in secondary=.")
            known = own.stations.astype(str).isin(source.fitted.readings.stations.astype(str))
            if len(strangers := own.stations[~known]):
                warn(f"Left out {counted(len(strangers), 'station')} that the fit did not have: {listed(strangers)}.")
            own = replace(own.take(np.flatnonzero(known)), outlines=None)
            sources[name] = replace(source, fitted=condition(source.fitted, own))
    return replace(fitted.secondary, sources=sources)


def sources_at_known_stations(old: Network, new: Network) -> dict[str, Network]:
    """Put the sources' new readings at the stations of the fit, whose covariates another fit would need."""
    sources = {}
    for name, source in old.secondary.items():
        own = _new_readings(new, name)
        columns = own.stations.astype(str).get_indexer(source.stations.astype(str))
        values = _columns_or_gaps(own.values, columns)
        limits = None if own.detection_limit is None else _columns_or_gaps(own.detection_limit, columns)
        sources[name] = replace(source, values=values, times=new.times, detection_limit=limits, attrs=own.attrs)
    return sources


def _columns_or_gaps(values: Floats, columns: Integers) -> Floats:
    """Take some columns, where −1 stands for one of gaps."""
    return np.column_stack([values, np.full(len(values), np.nan)])[:, columns]


def _new_readings(new: Network, name: str) -> Network:
    """Return those of a source, or else a network without stations."""
    return new.secondary[name] if name in new.secondary else new.take(np.empty(0, dtype=int))


def joined_again(fitted: FittedModel, first: FittedModel, secondary: Secondary) -> FittedModel:
    """Return a model's cokriging for other readings, on which the ``first`` network and the sources are conditioned."""
    secondary = replace(secondary, first=first.process)
    if not secondary.used:
        return replace(first, secondary=secondary)
    variables = [_variable(first), *(_variable(source.fitted) for source in secondary.used.values())]
    process = condition_jointly(fitted.process, secondary.scale_exponents, variables, fitted.seed)
    return replace(first, process=process, secondary=secondary)


def after_appeal(fitted: FittedModel) -> Screening | None:
    """Return the screening without the readings that the secondary networks bear out, or None if there are none.

    A plume that one monitor sees is a spike to the other monitors, but not to the sensors round it.
    """
    screening = screening_of(fitted)
    appealing = np.isin(screening.reasons, _OPEN_TO_APPEAL)
    if fitted.secondary is None or not fitted.secondary.used or not appealing.any():
        return None
    rows, stations = (np.flatnonzero(appealing.any(axis=axis)) for axis in (1, 0))
    record, cells = fitted.frame.record(screening.readings.take(stations)), np.ix_(rows, stations)
    targets = record.targets._replace(varying=record.varying[:, rows])
    (alone, deviation), (joint, _) = (
        Predictor(each, rows).at_points(targets, measurement=True, latent=True)
        for each in (fitted.alone.process, fitted.process)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        latent = fitted.process.distribution.transform.forward(record.values[rows])
        move, way = joint - alone, latent - alone
        margins = np.array([move * way - _SHARE_OF_THE_WAY * way**2, move**2 - (_CLEAR_MOVE * deviation) ** 2])
    # A spike is judged alone. Anything else is a spell, which stands or falls as a whole.
    spikes = screening.reasons[cells] == Reason.SPIKE
    margins = np.where(spikes, margins, np.sum(margins, axis=1, where=appealing[cells] & ~spikes, keepdims=True))
    upheld = np.zeros_like(appealing)
    upheld[cells] = appealing[cells] & (margins > 0).all(axis=0)
    return Screening(screening.readings, screening.reasons * ~upheld) if upheld.any() else None


def warn_of_sources(secondary: Secondary) -> None:
    """Name the sources that a fit does not use, and what it set aside of the others."""
    for name, source in secondary.sources.items():
        if not source.used:
            warn(
                f"The secondary source {name!r} is not used: {_worth(source)}. A source helps where it follows the "
                "quantity, at places that the first network lacks. Check its places and times, or leave it out."
            )
        elif source.fitted.screening is not None:
            warn(
                f"In the secondary source {name!r}: Set aside {describe_screening(source.fitted.screening)}. "
                f"model.secondary[{name!r}] lists them; if they are real, fit with outliers='keep'."
            )


def describe_sources(secondary: Secondary) -> dict[str, str]:
    """Return a line of the model's summary for each source."""
    lines = {}
    for number, (name, source) in enumerate(secondary.sources.items(), 1):
        fitted, use = source.fitted, "cokriged" if source.used else "not used"
        lines[f"source {number}"] = (
            f"{name}, {use}: {_worth(source)}; {counted(len(fitted.network.stations), 'place')}, "
            f"{np.isnan(fitted.network.values).mean():.0%} gaps, transform {fitted.process.distribution.transform.name}"
        )
    return lines


def _worth(source: Source) -> str:
    change = "lowers" if source.gain > 0 else "raises"
    return f"it {change} the CRPS at held-out stations by {abs(source.gain):.1%} ± {source.std_error:.1%}"


def source_datasets(fitted: FittedModel) -> dict[str, xr.Dataset]:
    """Return each source's screening, what it is worth, and whether it is used."""
    name = "share by which the source lowers the CRPS at held-out stations, on the transformed scale"
    return {
        key: screening_dataset(source.fitted).assign(
            worth=((), source.gain, {"long_name": name, "units": "1"}),
            worth_std_error=((), source.std_error, {"long_name": "standard error of the worth", "units": "1"}),
            used=((), source.used, {"long_name": "whether predictions draw on the source"}),
        )
        for key, source in (fitted.secondary.sources if fitted.secondary else {}).items()
    }
