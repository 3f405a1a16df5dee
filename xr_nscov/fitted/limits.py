"""Readings beyond the quantity's limits: which are an instrument's noise, and which are impossible.

The limits are those given to the fit, or else a zero at which the readings pile up, as rain's do.
"""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.fitted.state import Limits, as_interval
from xr_nscov.messages import counted, warn
from xr_nscov.stations import Network

# Noise trails away from a limit. A gap of this share of the readings' central 90% range ends the trail.
_GAP_IN_SPREADS = 0.4
# Instruments are good to about this share of a reading, so a gap so small beside the limit itself never does.
_GAP_IN_LIMITS = 0.05
# However unbroken, the trail is no longer than so many of those gaps.
_LONGEST_TRAIL = 3
# Nor is it longer than this share of the range between two limits.
_LONGEST_IN_RANGES = 0.1

# Readings pile up at zero if at least this share of them are zero,
_LEAST_PILE = 0.05
# and zero is so many times as common as any other value. Rounding alone makes it about as common as its neighbours.
_PILE_HEIGHT = 3
# Negative readings are few up to this share of the zeros or, where there is no pile, of all the readings.
_FEW = 0.15
# They are small up to this share of a large reading, the 95th percentile of the positive ones.
_SMALL = 0.1
# Readings are skewed if their 99th percentile is so many times as far from the median as their first.
_SKEWED = 2


def beyond_limits(values: Floats, limits: Limits | None) -> Booleans:
    """Mark the readings that lie too far beyond the limits to be an instrument's noise.

    >>> beyond_limits(np.array([71, 85, 96, 100, 102, 250, -99, np.nan]), (0, 100)).nonzero()[0].tolist()
    [5, 6]
    """
    (lower, upper), far = as_interval(limits), np.zeros(values.shape, dtype=bool)
    for limit, excess in ((lower, lower - values), (upper, values - upper)):
        if (excess > 0).any():
            inside = values[(values > lower) & (values < upper)]
            spread = np.ptp(np.quantile(inside, [0.05, 0.95])) if len(inside) else 0.0
            gap = max(_GAP_IN_SPREADS * spread, _GAP_IN_LIMITS * abs(limit))
            trail = np.r_[0, np.unique(excess[excess > 0])]
            end = trail[np.argmax(np.diff(trail, append=np.inf) > gap)]
            far |= excess > min(end, _LONGEST_TRAIL * gap, _LONGEST_IN_RANGES * (upper - lower))
    return far


def censored_at_limits(network: Network, limits: Limits, earlier: Floats | None = None) -> Network:
    """Move readings that are a little beyond a limit onto it, with a warning, and refuse those far beyond.

    ``earlier`` (time, station) readings help to tell what is little, which one new day alone may not.
    """
    values, (lower, upper) = network.values, as_interval(limits)
    beyond = (values < lower) | (values > upper)
    if not beyond.any():
        return network
    far = beyond_limits(_pooled(values, earlier), limits)[: values.size].reshape(values.shape)
    if far.any():
        codes = [float(f"{each:.15g}") for each in np.unique(values[far])[:5]]
        raise ValueError(
            f"The data have {counted(int(far.sum()), 'reading')} far outside limits={limits!r}: "
            f"{_named(network, far)}. If they stand for no reading, read the file with missing={codes!r}, or set them "
            "to NaN. Otherwise check the limits and the units."
        )
    warn(
        f"Took {counted(int(beyond.sum()), 'reading')} a little outside limits={limits!r} as noise, censored at the "
        f"limit: {_named(network, beyond)}."
    )
    return replace(network, values=np.clip(values, lower, upper))


def censored_for_logarithm(network: Network, lower: float, least: float) -> Network:
    """Censor readings at the lower limit, where a logarithm has no value, at the ``least`` that a model has seen."""
    at_limit = network.values <= lower
    if not at_limit.any():
        return network
    warn(
        f"The model is of a logarithm, and had no reading at the limit of {lower:g}. Took "
        f"{counted(int(at_limit.sum()), 'such reading')} as at most its lowest, {least:g}: {_named(network, at_limit)}."
    )
    own = np.nan if network.detection_limit is None else network.detection_limit
    return replace(
        network, values=np.where(at_limit, least, network.values), detection_limit=np.where(at_limit, least, own)
    )


def without_negative_noise(network: Network, earlier: Floats | None = None) -> Network:
    """Take a few small negative readings as zero, with a warning, if these and any ``earlier`` ones pile up there."""
    negative, readings = network.values < 0, _pooled(network.values, earlier)
    if not (negative.any() and _piles_up_at_zero(readings)):
        return network
    if -np.nanmin(readings) > _SMALL * np.quantile(readings[readings > 0], 0.95):
        return network
    warn(
        f"Took {counted(int(negative.sum()), 'small negative reading')} as zero, since the readings pile up there: "
        f"{_named(network, negative)}. If the quantity can be negative, fit with transform=None."
    )
    return replace(network, values=np.maximum(network.values, 0))


def note_on_negatives(network: Network) -> dict[str, str]:
    """Return a note for the summary if a few negative readings keep a transform from data that seem to want one."""
    readings, negative = network.values[np.isfinite(network.values)], network.values < 0
    low, median, high = np.quantile(readings, [0.01, 0.5, 0.99])
    if negative.sum() > _FEW * len(readings) or high - median <= _SKEWED * (median - low):
        return {}
    note = (
        f"a root, a logarithm and a floor at zero are ruled out by {counted(int(negative.sum()), 'negative reading')}; "
        "if the quantity cannot be negative, pass limits=(0, None)"
    )
    if _piles_up_at_zero(readings):
        warn(f"The readings pile up at zero, but {note}. Check {_named(network, negative)}.")
    return {"transform": note}


def _piles_up_at_zero(readings: Floats) -> bool:
    """Tell whether zero is far commoner than any positive value, and than all the negative ones together."""
    zeros, counts = np.sum(readings == 0), np.unique_counts(readings[readings > 0]).counts
    if not len(counts) or zeros < _LEAST_PILE * np.isfinite(readings).sum():
        return False
    return bool(zeros >= _PILE_HEIGHT * counts.max() and np.sum(readings < 0) <= max(_FEW * zeros, 1))


def _pooled(values: Floats, earlier: Floats | None) -> Floats:
    return values.ravel() if earlier is None else np.r_[values.ravel(), earlier.ravel()]


def _named(network: Network, cells: Booleans, most: int = 3) -> str:
    """Name the readings that are furthest from the median, and count the rest."""
    positions = np.argwhere(cells)[np.argsort(-np.abs(network.values[cells] - np.nanmedian(network.values)))]
    rest = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return ", ".join(network.describe_reading(*each) for each in positions[:most]) + rest
