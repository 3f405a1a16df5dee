"""Change of support for transformed data, where an area's reading is its mean on the data's own scale.

Kriging needs the area's mean ``Ȳ`` of the Gaussian field, but by Jensen's inequality that is not the transform ``g`` of
the reading ``z``. For a logarithm it falls short by half the variance within the area, as in the permanence of
lognormality (Journel and Huijbregts 1978). For any transform, the gap ``g(z) − Ȳ`` follows from::

    z = Σᵢ qᵢ E g⁻¹(Ȳ + dᵢ + eᵢ)

over the area's nodes. ``dᵢ`` is a node's kriged departure from the area's mean, and ``eᵢ`` the error of that. The
departures depend a little on the gaps, so the two are found in turn.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.distribution import PredictiveDistribution
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process, Targets

# The second pass moves the gaps by about a tenth of their size, and a third would add nothing.
_PASSES = 2
# A mean of exactly zero would need an infinite gap. With this many spreads, nearly all of the area is at the limit.
_WIDEST_GAP = 2.5
# A limit leaves no gaps if every reading is so many of their standard deviations from it, as areas vary less within.
_CLEAR_OF_LIMITS = 2.0
# Newton's method is exact at once for a logarithm, and takes this many steps from a limit to the widest gap.
_NEWTON_STEPS = 12
# It stops at steps of this many spreads, and takes its slope over one of them.
_SMALL_STEP = 1e-3
# So many values at nodes are transformed back at once, which with their temporaries take about 100 MB.
_VALUES_AT_ONCE = 1_000_000


def bends(process: Process) -> bool:
    """Tell whether areas have gaps. A limit bends the scale too, but areas beside stations keep their readings."""
    distribution, stations = process.distribution, process.anomalies.stations
    only_areas = not stations.are_points[stations.variables == 0].any()
    return distribution.transform.power != 1 or (only_areas and not distribution.is_linear)


def with_areal_means(process: Process, areas: Targets, readings: Floats) -> Process:
    """Lower anomalies that were found from ``g(readings)`` to those of the Gaussian field's means."""
    rows, anomalies, transform = np.arange(len(readings)), process.anomalies, process.distribution.transform
    clearance = min(np.nanmin(readings) - transform.lower, transform.upper - np.nanmax(readings))
    if transform.power == 1 and clearance > _CLEAR_OF_LIMITS * np.nanstd(readings):
        return process
    transformed = transform.forward(readings)
    for _ in range(_PASSES):
        runs = _Within.runs(process, rows, areas)
        gaps = np.vstack([within.gaps_below(transformed[run]) for run, _, within in runs])
        process = replace(process, anomalies=replace(anomalies, values=anomalies.values - gaps))
    return process


def expected_gaps(process: Process, rows: Integers, areas: Targets) -> Floats:
    """Return the (time, area) amounts by which ``g`` of a reading would exceed the predicted Gaussian mean."""
    runs = _Within.runs(process, rows, areas)
    return np.vstack([within.bounded(within.transformed_mean(means) - means) for _, means, within in runs])


class _Within(NamedTuple):
    """The (node, time) departures ``d`` from their areas' means, and the standard deviations of their errors ``e``."""

    distribution: PredictiveDistribution
    sites: Sites
    departures: Floats
    deviations: Floats

    @classmethod
    def runs(cls, process: Process, rows: Integers, areas: Targets) -> list[tuple[slice, Floats, "_Within"]]:
        """Return some runs of the rows, each with the areas' (time, area) Gaussian means and what lies within them."""
        sites, predictor = areas.sites, Predictor(replace(process, posterior=None), rows)
        owners = sites.owners
        means, errors = predictor.at_points(areas, latent=True)
        at_nodes, deviations = predictor.at_points(Targets(sites.nodes, areas.varying[..., owners]), latent=True)
        departures = sites.offsets(at_nodes.T)
        deviations = np.sqrt(np.maximum(deviations**2 - errors[:, owners] ** 2, 0)).T
        size = max(_VALUES_AT_ONCE // len(owners), 1)
        runs = [slice(start, start + size) for start in range(0, len(rows), size)]
        return [
            (run, means[run], cls(process.distribution, sites, departures[:, run], deviations[:, run])) for run in runs
        ]

    def transformed_mean(self, means: Floats) -> Floats:
        """Return ``g`` of the areas' means on the data's scale, given their (time, area) Gaussian ones."""
        values = self.distribution.moments(means.T[self.sites.owners] + self.departures, self.deviations)[0]
        return self.distribution.transform.forward(self.distribution.rounded_into_limits(self.sites.average(values).T))

    @property
    def spreads(self) -> Floats:
        """The (time, area) standard deviations of the Gaussian field within the areas."""
        return np.sqrt(self.sites.average(self.departures**2 + self.deviations**2)).T

    def bounded(self, gaps: Floats) -> Floats:
        """Keep gaps to the widest. An area that lies far beyond a limit would otherwise be brought back to its edge."""
        widest = _WIDEST_GAP * self.spreads
        return np.clip(gaps, -widest, widest)

    def gaps_below(self, transformed: Floats) -> Floats:
        """Solve for the gaps at which `transformed_mean` has these (time, area) values, which may be NaN."""
        gaps: Floats = np.zeros(transformed.shape)
        nudge = _SMALL_STEP * self.spreads
        for _ in range(_NEWTON_STEPS):
            here, above = (self.transformed_mean(transformed - gaps + each) for each in (0, nudge))
            steps = np.divide((here - transformed) * nudge, above - here, out=np.zeros(gaps.shape), where=above > here)
            earlier, gaps = gaps, self.bounded(gaps + steps)
            if not np.any(np.abs(gaps - earlier) > nudge):
                break
        return gaps
