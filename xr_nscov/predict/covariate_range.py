"""Holding a covariate against the range that it has at the stations, to catch missing codes and wrong units.

Distances are measured from the nearer end of that range, in spans: multiples of its width.
"""

import sys
import threading
from dataclasses import dataclass, field
from typing import Self
from uuid import uuid4

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.messages import NscovWarning, warn

# Real values this many spans out draw a warning. Colorado's summits lie 0.3 above its stations; in feet, nearly 4.
_FAR = 1.0
# One of the usual negative codes, such as -999, is taken for one if it lies this many spans from any other value.
_GAP_BEFORE_A_USUAL_CODE = 0.25
# Any other isolated value is a code from this many spans out if it is repeated. Nearer, it may be a lake's level.
_FAR_FOR_A_CONSTANT = 2.0
# A value that occurs once must be this many out, as the tail of a density of population may reach several.
_FAR_FOR_A_LONE_VALUE = 10.0
# Values lie together until one is this many times as far out as the last.
_ISOLATION = 2.0
# A product may have a run of codes, such as 249 to 255. More values together are a continuum, and real.
_MOST_CODES_TOGETHER = 8

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999)
_ENDS_OF_INTEGERS = (-128, *range(249, 256), -32768, -32767, 32767, 65535)
_USUAL_CODES = np.array([*_NINES[3:], *np.negative(_NINES), *_ENDS_OF_INTEGERS])
# What to subtract and then divide by to undo each usual slip of units, the likeliest first.
_SLIPS = {
    "feet for metres": (0, 1 / 0.3048),
    "kelvin for °C": (273.15, 1),
    "°C for kelvin": (-273.15, 1),
    "tenths for whole units": (0, 10),
    "per cent for a fraction, or Pa for hPa": (0, 100),
    "metres for kilometres": (0, 1000),
}

# The warnings that this process has given, so that the chunks of a lazy map do not repeat them.
_given: set[str] = set()
_giving = threading.Lock()


@dataclass(frozen=True)
class CovariateRange:
    """A covariate's lowest and highest value at the stations. It gives each of its two warnings only once."""

    name: str
    low: float
    high: float
    span: float
    token: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, fitted: FittedModel, name: str) -> Self:
        """Take the range over all of the stations and times."""
        values, frame = fitted.network.covariates[name], fitted.frame
        centre, spread = (float(each[frame.covariates.index(name)]) for each in (frame.centres, frame.spreads))
        # New data may have too few values to show how the covariate varied in the fit, or under cloud none.
        if np.isnan(values).all():
            values = centre + np.array([-spread, spread])
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        return cls(name, low, high, max(high - low, 2 * spread))

    def without_codes(self, values: Floats) -> Floats:
        """Turn far, isolated constants into NaN, with a warning."""
        codes = [*self._codes_among(values[values < self.low]), *self._codes_among(values[values > self.high])]
        if not codes:
            return values
        self._warn_once(
            "codes",
            f"{self.name!r} has {', '.join(f'{code:g}' for code in codes)}, far from its other values and from the "
            f"stations' {self.low:g} to {self.high:g}. That was taken as a code for missing data, so results are "
            "empty there. To say so yourself, declare it as the raster's nodata value, or replace it with NaN.",
        )
        return np.where(np.isin(values, codes), np.nan, values)

    def warn_if_far(self, values: Floats, where: Booleans | bool = True) -> None:
        """Warn if any of the values that a result uses would take the model far beyond its data."""
        low = np.fmin.reduce(values, axis=None, where=where, initial=np.inf)
        high = np.fmax.reduce(values, axis=None, where=where, initial=-np.inf)
        if low > high or self._spans_out(np.array([low, high])).max() <= _FAR:
            return
        misfits = {
            slip: self._spans_out((np.array([low, high]) - offset) / factor).max()
            for slip, (offset, factor) in _SLIPS.items()
        }
        slip = next((slip for slip, misfit in misfits.items() if misfit <= _FAR), "feet for metres")
        self._warn_once(
            "far",
            f"{self.name!r} has values from {low:g} to {high:g} among the places asked for, but from {self.low:g} to "
            f"{self.high:g} at the stations, so results there are far extrapolations. The likely cause is another "
            f"unit, such as {slip}; if so, convert it. If the values are right, leave those places out.",
        )

    def _spans_out(self, values: Floats) -> Floats:
        return np.maximum(self.low - values, values - self.high) / self.span

    def _codes_among(self, beyond: Floats) -> list[float]:
        """Find the codes among values that all lie beyond one end of the range."""
        # Infinities are no data already.
        values, counts = np.unique(beyond[np.isfinite(beyond)], return_counts=True)
        if not len(values):
            return []
        with np.errstate(over="ignore"):
            order = self._spans_out(values.astype(float)).argsort()
            values, counts, distances = values[order], counts[order], self._spans_out(values[order].astype(float))
        usual = np.isclose(values[:, None], _USUAL_CODES, rtol=1e-6).any(axis=1)
        gaps = np.diff(distances, prepend=0)
        starts = (gaps > distances * (1 - 1 / _ISOLATION)) | (usual & (gaps > _GAP_BEFORE_A_USUAL_CODE))
        # A summit may well be at 255 or 999.
        least_if_usual = np.where(values < 0, _GAP_BEFORE_A_USUAL_CODE, _FAR)
        codes: list[float] = []
        for group in np.split(np.arange(len(values)), np.flatnonzero(starts)):
            once = _FAR_FOR_A_LONE_VALUE if len(group) == 1 else np.inf
            least = np.where(counts[group] > 1, _FAR_FOR_A_CONSTANT, once)
            least = np.where(usual[group], least_if_usual[group], least)
            # Zero is a real value, such as the sea's level, however far it lies.
            if len(group) <= _MOST_CODES_TOGETHER and (distances[group] > least).all() and values[group].all():
                codes += list(values[group])
        return codes

    def _warn_once(self, kind: str, message: str) -> None:
        warn_once(self.token + kind, message)


def warn_once(token: str, message: str) -> None:
    """Warn, unless this process has done so under the same token."""
    with _giving:
        if token not in _given:
            _warn_the_caller(message)
            _given.add(token)


def _warn_the_caller(message: str) -> None:
    """Warn, and from a cluster's worker send the warning to the client, since nobody reads a worker's log."""
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            return distributed.warn(message, NscovWarning)
    return warn(message)
