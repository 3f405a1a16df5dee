"""Readings beyond the quantity's limits: which are an instrument's noise, and which are impossible.

The limits are those given to the fit, or else a value at which the readings pile up, as rain's do at zero.
"""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.estimation.selection import FEW, floor_pile, long_tail
from xr_nscov.fitted.state import Limits, as_interval
from xr_nscov.kriging.distribution import Transform
from xr_nscov.kriging.skewed import Reflected, Shifted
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

# Readings beyond a pile are near it within this share of a large reading, the 95th percentile of the others.
_SMALL = 0.1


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


def censored_at_learnt_limits(network: Network, transform: Transform, earlier: Floats) -> Network:
    """Censor readings at the limits that a transform took from ``earlier`` ones, with a warning."""
    if (beyond := (network.values < transform.lower) | (network.values > transform.upper)).any():
        warn(
            f"Censored {counted(int(beyond.sum()), 'reading')} at the limits that the fit found, {transform.lower:g} "
            f"and {transform.upper:g}: {_named(network, beyond)}. If they are real, fit again with them included."
        )
        network = replace(network, values=np.clip(network.values, transform.lower, transform.upper))
    if transform.floor == -np.inf < transform.lower:
        readings = _pooled(network.values, earlier)
        least = np.min(readings, where=readings > transform.lower, initial=np.inf)
        return censored_for_logarithm(network, transform.lower, float(least))
    return network


def without_noise_beyond(network: Network, sign: int, pile: float, earlier: Floats | None = None) -> Network:
    """Move the readings beyond a pile onto it, with a warning, if all are near it, and any ``earlier`` ones too.

    ``sign`` is 1 for a pile at a floor, and −1 for one at a ceiling.
    """
    beyond, heights = sign * (network.values - pile) < 0, sign * (_pooled(network.values, earlier) - pile)
    if -np.nanmin(heights) > _SMALL * np.quantile(heights[heights > 0], 0.95):
        return network
    count, side = int(beyond.sum()), "below" if sign > 0 else "above"
    if pile == 0:
        kind = "negative" if sign > 0 else "positive"
        taken, possible = f"{counted(count, f'small {kind} reading')} as zero", kind
    else:
        taken, possible = f"{counted(count, 'reading')} a little {side} {pile:g} as {pile:g}", f"{side} it"
    warn(
        f"Took {taken}, since the readings pile up there: {_named(network, beyond)}. If the quantity can be "
        f"{possible}, fit with transform=None."
    )
    return replace(network, values=np.where(beyond, pile, network.values))


def note_on_pile(network: Network, sign: int, pile: float, limits: Limits, quiet: bool) -> str:
    """Say that a pile was taken for a limit. At any value but zero it may be an instrument's, which needs a warning."""
    share = np.sum(network.values == pile) / np.isfinite(network.values).sum()
    end, side = ("floor", "below") if sign > 0 else ("ceiling", "above")
    note = f"a {end} at {pile:g}, where {share:.0%} of the readings pile up"
    if pile != 0 and not quiet:
        other = (
            f"If it is a limit of detection, pass detection_limit={pile:.15g}"
            if sign > 0
            else "If it is only the end of the instruments' scale, the maps are too low where they reach it"
        )
        warn(
            f"Took the quantity to have {note}, so no result lies {side} it. If so, pass limits={limits!r}. {other}. "
            "transform=None sets no limit."
        )
    return note


def note_on_negatives(network: Network) -> str:
    """Return a note for the summary if a few negative readings keep a floor from data that seem to want one."""
    readings, negative = network.values[np.isfinite(network.values)], network.values < 0
    if negative.sum() > FEW * len(readings) or long_tail(readings) <= 0:
        return ""
    note = (
        f"a floor at zero is ruled out by {counted(int(negative.sum()), 'negative reading')}; "
        "if the quantity cannot be negative, pass limits=(0, None)"
    )
    if floor_pile(readings) == 0:
        warn(f"The readings pile up at zero, but {note}. Check {_named(network, negative)}.")
    return note


def check_within_learnt_limits(network: Network, transform: Transform, earlier: Floats) -> None:
    """Refuse readings that a model's transform has no place for, judging by the ``earlier`` ones of its fit."""
    for side, limit, beyond in (
        ("below the floor", transform.lower, network.values < transform.lower),
        ("above the ceiling", transform.upper, network.values > transform.upper),
    ):
        if beyond.any():
            raise ValueError(
                f"The data have {counted(int(beyond.sum()), 'reading')} {side} of {limit:g}, where the model's "
                f"readings piled up: {_named(network, beyond)}. If they are real, fit again with them included, or "
                "with transform=None."
            )
    if isinstance(transform, Shifted | Reflected):
        # The tangent is the transform's steepest part, and would make a gross anomaly of a moderate reading.
        sign, knee = (-1, transform.base.knee) if isinstance(transform, Reflected) else (1, transform.knee)
        seen, latent = (sign * transform.forward(each) for each in (earlier, network.values))
        if (far := (sign * network.values < knee) & (latent < 2 * np.nanmin(seen) - np.nanmax(seen))).any():
            raise ValueError(
                f"The data have {counted(int(far.sum()), 'reading')} far {'below' if sign > 0 else 'above'} those to "
                f"which the model's transform, {transform.name}, was fitted: {_named(network, far)}. If they are real, "
                "fit again with them included, or with transform=None."
            )


def _pooled(values: Floats, earlier: Floats | None) -> Floats:
    return values.ravel() if earlier is None else np.r_[values.ravel(), earlier.ravel()]


def _named(network: Network, cells: Booleans, most: int = 3) -> str:
    """Name the readings that are furthest from the median, and count the rest."""
    positions = np.argwhere(cells)[np.argsort(-np.abs(network.values[cells] - np.nanmedian(network.values)))]
    rest = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return ", ".join(network.describe_reading(*each) for each in positions[:most]) + rest
