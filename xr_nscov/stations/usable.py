"""Which stations a model can be fitted to."""

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.messages import counted, listed, warn
from xr_nscov.stations.network import Network
from xr_nscov.stations.records import named

MIN_STATIONS = 4
LONG_RECORD = 10
# A gauge that reads zero is believed until the others have had this many wet readings each.
LONGEST_DRY_SPELL = 30
# Loose enough to catch one quantity in two units, stored in single precision.
COLLINEAR_WITHIN = 1e-4


def usable_stations(network: Network) -> Network:
    """Leave out empty and stuck stations with a warning, and refuse data that cannot be fitted."""
    counts = np.count_nonzero(~np.isnan(network.values), axis=0)
    if (empty := counts == 0).any():
        warn(f"Left out {named(network.stations[empty])} with no data.")
    usable = working_stations(network)
    check_fittable(usable)
    if (brief := ~empty & (counts <= 2)).any() and np.median(counts[~empty]) >= LONG_RECORD:
        warn(
            f"Kept {named(network.stations[brief])} with only one or two readings; "
            "estimates there rest mostly on the other stations."
        )
    return usable


def working_stations(network: Network) -> Network:
    """Leave out empty stations, and with a warning stuck ones."""
    counts = np.count_nonzero(~np.isnan(network.values), axis=0)
    if (stuck := _stuck(network.values, counts)).any():
        warn(f"Left out {named(network.stations[stuck])} whose readings never change while the others do.")
    return network.take(np.flatnonzero((counts > 0) & ~stuck))


def check_fittable(network: Network) -> None:
    """Refuse too few places, readings that are all alike, and covariates that cannot be told apart."""
    _check_spread(network)
    _check_covariates({name: values for name, values in network.covariates.items() if values.ndim == 1})


def _stuck(values: Floats, counts: Integers) -> Booleans:
    """Mark constant stations from which the others differ nearly always, or very many times."""
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    varying = lowest < highest
    suspects = (lowest == highest) & (counts >= LONG_RECORD)
    stuck = np.zeros_like(suspects)
    if not suspects.any() or not varying.any():
        return stuck
    others = values[:, varying]
    reporting = ~np.isnan(others)
    for level in np.unique(lowest[suspects]):
        share_differing = (reporting & (others != level)).sum(axis=1) / reporting.sum(axis=1).clip(min=1)
        group = suspects & (lowest == level)
        differences = share_differing @ ~np.isnan(values[:, group])
        # Dry gauges vouch for each other: the same reading at many stations is no fault.
        differences *= varying.sum() / (varying.sum() + group.sum() - 1)
        stuck[group] = differences >= np.minimum(LONGEST_DRY_SPELL, 0.75 * counts[group])
    return stuck


def _check_spread(network: Network) -> None:
    places = len(set(zip(network.x, network.y, strict=True)))
    if places < MIN_STATIONS:
        raise ValueError(
            f"There are usable readings at only {counted(places, 'distinct place')}; a fit needs at least "
            f"{MIN_STATIONS}. Add stations, or widen the selection."
        )
    if (lowest := np.nanmin(network.values)) == np.nanmax(network.values):
        raise ValueError(
            f"Every reading equals {lowest:g}, so there is no variation to model. "
            "Check that these are the right values, or select a longer period."
        )


def _check_covariates(covariates: dict[str, Floats]) -> None:
    earlier: dict[str, Floats] = {}
    for name, values in covariates.items():
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise ValueError(
                f"The covariate {name!r} is {values[0]:g} at every station, so its effect cannot be told "
                "from the mean. Remove it from covariates=."
            )
        standard = (values - values.mean()) / values.std()
        if earlier:
            design = np.column_stack(list(earlier.values()))
            if np.std(standard - design @ np.linalg.lstsq(design, standard)[0]) < COLLINEAR_WITHIN:
                raise ValueError(
                    f"The covariate {name!r} is collinear with {listed(earlier)}, so their effects cannot "
                    "be told apart. Remove it from covariates=."
                )
        earlier[name] = standard
