"""The fixed conversion between a network's labelled terms and the numerical layer's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.record import Record
from xr_nscov.fitted.footprints import footprints
from xr_nscov.fitted.times import elapsed, spans_a_year, usual_step, year_phases
from xr_nscov.geo.projection import Plane, choose_plane
from xr_nscov.kriging.process import Targets
from xr_nscov.stations import Network


@dataclass(frozen=True)
class Frame:
    """The working plane, and how covariates are standardised.

    Attributes
    ----------
    fixed, varying
        The names of the covariates that are fixed in time, and of those that are not.
    centres, spreads
        Their means and standard deviations over the stations, in that order.
    step
        The usual time between readings, in seconds if they have dates.
    mixed
        Whether stations were fitted together with areas. Being an area is then one more covariate, so
        that a numerical model may be biased against the monitors, and follow them only in part.
    """

    plane: Plane
    fixed: tuple[str, ...]
    varying: tuple[str, ...]
    centres: Floats
    spreads: Floats
    step: float
    mixed: bool

    @classmethod
    def of(cls, network: Network, crs: Any) -> Self:
        """Choose the plane and the scales from a network."""
        fixed = tuple(name for name, values in network.covariates.items() if values.ndim == 1)
        varying = tuple(name for name in network.covariates if name not in fixed)
        values = [network.covariates[name] for name in fixed + varying]
        centres, spreads = (np.array([summary(each) for each in values]) for summary in (np.nanmean, np.nanstd))
        plane, mixed = choose_plane(network.x, network.y, network.crs, crs), len(set(network.areal)) > 1
        return cls(plane, fixed, varying, centres, spreads, usual_step(network.times), mixed)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of all the covariates."""
        return self.fixed + self.varying

    def without_varying(self) -> "Frame":
        """Return the frame of the fixed covariates alone."""
        count = len(self.fixed)
        return replace(self, varying=(), centres=self.centres[:count], spreads=self.spreads[:count])

    def targets(self, xy: Floats, covariates: Mapping[str, Floats], times: int) -> Targets:
        """Standardise the covariates of some places, each given as (place,) or (time, place)."""
        fixed, varying = np.empty((len(xy), len(self.fixed))), np.empty((len(self.varying), times, len(xy)))
        for name, slot, centre, spread in zip(
            self.covariates, [*fixed.T, *varying], self.centres, self.spreads, strict=True
        ):
            slot[...] = (covariates[name] - centre) / spread
        return Targets(Sites(xy, np.pad(fixed, [(0, 0), (0, 1)]) if self.mixed else fixed), varying)

    def record(self, network: Network, fine: bool = False) -> Record:
        """Return a network as plain arrays. Any areas get enough nodes for fitting, or with ``fine`` for kriging."""
        xy, times = self.plane.project(network.x, network.y, network.crs), network.times
        sites, varying = self.targets(xy, network.covariates, len(network.values))
        if self.mixed:
            sites.covariates[:, -1] = network.areal
        return Record(
            stations=replace(sites, footprints=footprints(network, self.plane, xy, fine)),
            values=network.values,
            varying=np.nan_to_num(varying),
            phases=year_phases(times),
            clock=elapsed(times) / self.step,
            spans_a_year=spans_a_year(times),
            measurement_error=np.zeros(len(xy)) if network.measurement_error is None else network.measurement_error,
        )
