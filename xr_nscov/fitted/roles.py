"""Giving a network's covariates their roles in a fit, and saying what those are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xr_nscov.estimation.covariates import FitPilot, Roles, assign_roles, with_error_of_effects
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.estimation.pipeline import Fit
from xr_nscov.fitted.covariates import Effects
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.kriging.distribution import Transform
from xr_nscov.messages import counted, held_warnings, listed, warn
from xr_nscov.stations import Network
from xr_nscov.stations.classes import decoded, in_classes, warn_of_unseen
from xr_nscov.stations.names import TERRAIN, among
from xr_nscov.stations.network import named
from xr_nscov.stations.sampling import is_series

_KINDS = {
    "rank": "levelling off",
    "curve": "curved",
    "place": "changing with the place",
    "season": "changing with the season",
}
# The summary names a kind of term if it has this share of what all of a covariate's terms explain.
_NOTABLE_SHARE = 0.3
# It names so many covariates without an effect, which fill a line.
_MOST_NAMED = 8
# A covariate has changed if it moves by this share of its spread over the stations, which rounding does not.
_LEAST_CHANGE = 0.05


def fit_with_roles(
    frame: Frame,
    network: Network,
    record: StationArrays,
    transforms: list[Transform],
    fit_roughly: FitPilot,
    fit_fully: Callable[..., Fit],
) -> tuple[Frame, Fit]:
    """Fit in the frame whose drift is the covariates that lead, and whose offset is the others' shrunk effects."""
    xy, observed = record.stations.xy, np.isfinite(record.values)
    effects = frame.effects or Effects.of(network, xy)
    columns = [np.nan_to_num(each) for each in effects.standardised(xy, network.covariates, np.arange(len(observed)))]
    bare = replace(record.stations, covariates=record.stations.covariates[:, len(frame.leaders) :])
    roles = assign_roles(
        replace(record, stations=bare), columns, [*effects.groups.values()], transforms, fit_roughly, _terrain(effects)
    )
    effects = replace(effects, leading=roles.leading)
    if roles.terms is not None:
        frame = replace(frame, effects=effects.with_terms(roles.terms, columns, xy, observed))
    elif frame.effects is not None:
        frame = replace(frame, effects=effects)
    framed = frame.record(network)
    record = replace(record, stations=framed.stations, varying=framed.varying, slopes=framed.slopes)
    process, notes = fit_fully(record, transforms=roles.transforms)
    notes = notes | roles.notes | {"covariates": _described(effects, roles, network)}
    process = with_error_of_effects(process, roles.degrees_of_freedom)
    return replace(frame, effects=frame.effects and frame.effects.with_widening(process, network)), Fit(process, notes)


def _terrain(effects: Effects) -> tuple[int, ...]:
    """Return the first column that is named as elevation is, which leads without a test.

    It acts on nearly all that is measured outdoors, through the covariance as much as the mean, and a small network
    often has too few high stations to prove that.
    """
    quantities = [each.name for each in effects.columns if each.code is None and not each.varies]
    return next((effects.groups[str(name)] for name in among(quantities, TERRAIN)), ())


def _described(effects: Effects, roles: Roles, network: Network) -> str:
    observed, parts, idle = np.isfinite(network.values), [], []
    for name, group in effects.groups.items():
        shares = {
            term.kind: share
            for term, share in zip(roles.terms or (), roles.shares, strict=True)
            if term.columns == group
        }
        whole, leads = sum(shares.values()), not set(group).isdisjoint(effects.leading)
        words = ["in the drift" if leads else "shrunk"] * (leads or bool(shares))
        words += [text for kind, text in _KINDS.items() if shares.get(kind, 0) > _NOTABLE_SHARE * whole]
        if words and name in network.gappy:
            words.append(f"{np.mean((np.isnan(network.covariates[name]) & observed)[observed]):.0%} gaps filled")
        if words:
            parts.append(f"{name} {', '.join(words)}")
        else:
            idle.append(name)
    return "; ".join(parts + [f"no effect of {listed(idle, _MOST_NAMED)}"] * bool(idle))


def check_covariates_of(network: Network, frame: Frame) -> None:
    """Refuse other readings whose covariates have gaps that the model cannot fill, and warn of classes new to it."""
    for name in [name for name in network.gappy if name not in frame.gappy]:
        lacking = (np.isnan(network.covariates[name]) & np.isfinite(network.values)).any(axis=0)
        raise ValueError(
            f"The covariate {name!r} is missing where there is a reading, at {named(network.stations[lacking])}, and "
            "it had no gaps in the fit. Fill it in, drop those readings, or fit again with them."
        )
    for name in set(frame.varying) & network.rasters.keys():
        _check_layers(name, network)
    if words := [name for name in network.classes if name not in frame.classes]:
        raise ValueError(
            f"The covariate {words[0]!r} holds classes, but was a quantity in the fit. Store it as numbers."
        )
    for name, labels in network.classes.items():
        assert frame.effects is not None
        warn_of_unseen(name, decoded(network.covariates[name], labels), frame.effects.seen_classes(name))


def _check_layers(name: str, network: Network) -> None:
    """Refuse one layer of a covariate that varies in time, unless it is that of the readings' one time."""
    raster = network.rasters[name]
    if is_series(raster) or network.times is None:
        return
    if len(network.times) > 1 or ("time" in raster.coords and not network.times.isin(np.ravel(raster["time"])).all()):
        raise ValueError(
            f"{name!r} varies in time, and its raster has one layer, which is not that of all the readings' times "
            f"({listed(network.times, 2)}). Give it a layer for each, labelled alike."
        )


def warn_of_changed_covariates(fitted: FittedModel, with_fixed_covariates: Callable[[], Network]) -> None:
    """Point out new values of a covariate that a fit to one time could not tell from a fixed one."""
    old = fitted.readings
    if len(old.values) > 1 or fitted.history is not None or not fitted.frame.fixed:
        return
    try:
        with held_warnings():
            new = in_classes(with_fixed_covariates(), fitted.frame.classes)
    except ValueError:
        # New readings need not bring the fixed covariates.
        return
    positions = old.stations.astype(str).get_indexer(new.stations.astype(str))
    for name in fitted.frame.fixed:
        # One layer may differ from the stations' own values in the fit without having changed.
        if name in new.rasters and not is_series(new.rasters[name]):
            continue
        change = (new.covariates[name] - old.covariates[name][positions])[..., positions >= 0]
        if (np.abs(change) > _LEAST_CHANGE * np.nanstd(old.covariates[name])).any():
            warn(
                f"{name!r} has other values here than in the fit, which had one time and so took it as fixed. The "
                "stations keep the old values, so results that use the new ones are wrong. Fit again on these "
                "readings, or on several times."
            )


def warn_of_fixed_gaps(network: Network) -> None:
    """Point out stations that lack a fixed covariate, which unlike a cloud is more often a slip."""
    for name in network.gappy:
        if (lacking := np.isnan(network.covariates[name])).ndim == 1 and lacking.any():
            warn(
                f"The covariate {name!r} is missing at {named(network.stations[lacking])}, so it is estimated from the "
                f"other {counted(int((~lacking).sum()), 'station')}, there and wherever a map lacks it. The "
                "standard errors leave out the error of that. Fill it in if you can."
            )
