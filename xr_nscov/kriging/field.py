"""Universal kriging of the model's latent Gaussian fields: the anomalies, and the coefficients of the mean.

A field has many rows, such as one for each time, which share a covariance up to a scale. The fields are independent,
so a prediction is the sum of theirs, and so is its variance::

    ŷ(s, t) = ε̂(s, t) + Σₖ bₖ(t) μ̂ₖ(s)        var = var(ε̂) + Σₖ bₖ(t)² var(μ̂ₖ)

where ``bₖ`` are the seasonal functions. The linear algebra is a `Solver`'s.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Covariance, Memo, Sites
from xr_nscov.kriging.ar1 import GapSmoother
from xr_nscov.performance import compiled
from xr_nscov.solvers.dense import DenseSolver
from xr_nscov.solvers.missing import Censoring, determines_drift
from xr_nscov.solvers.protocol import DriftPrior, DualSolution, KrigingSystem, RightHandSide, Solver
from xr_nscov.solvers.smoother import smooth_gaps
from xr_nscov.solvers.vecchia import VecchiaSolver

# The local scale's weights for so many places stay in the processor's cache.
_PLACES_AT_ONCE = 512
# The factor on the noise in `noise_elasticity`'s finite difference, which is then right to about a hundredth.
NOISIER = 1.05


@dataclass(frozen=True)
class LocalScale:
    """How much rougher than its row a field is from place to place, as around a storm or a plume.

    The standard deviation is multiplied by a Nadaraya-Watson average of the stations' leave-one-out errors, shrunk
    toward one. A field times a function of place is still a valid field, so polygons and realisations agree.

    ::

        √ℓ(s) = factor · (ν + Σⱼ Kⱼ(s) rⱼ) / (ν + Σⱼ Kⱼ(s))        Kⱼ(s) = (1 + |s − sⱼ|² / hⱼ²)⁻²

    In a large network only the nearest stations count, and ``K`` is tapered by ``(1 − |s − sⱼ|⁴ / R⁴)²``, where ``R``
    is the distance to the next one. A station thus joins and leaves with no weight, and maps have no seams.

    Attributes
    ----------
    xy, bandwidths
        The stations' places, and ``h`` in metres.
    prior_weight, factor
        ``ν``, and what keeps the errors' mean square as it was.
    least_error
        Standardised errors below this count as usual ones.
    roughness
        ``r``: the (row, station) size of the standardised errors, over its Gaussian mean. It is one in gaps.
    neighbours
        How many stations count at each place. If that is all of them, there is no taper.
    """

    xy: Floats
    bandwidths: Floats
    prior_weight: float
    factor: float
    least_error: float
    roughness: Floats
    neighbours: int

    def given(self, standardised_errors: Floats) -> "LocalScale":
        """Return the scale for other (row, station) leave-one-out errors."""
        sizes = np.abs(standardised_errors)
        return replace(self, roughness=np.where(sizes >= self.least_error, sizes * np.sqrt(np.pi / 2), 1.0))

    def __call__(self, xy: Floats, rows: Integers | slice = slice(None)) -> Floats | None:
        """Return the (row, place) factors on the standard deviation, or None if they are all one."""
        numbers = np.arange(len(self.roughness))[rows]
        if self.factor == 1 and self._usual_rows[numbers].all():
            return None
        average = self._over_all if self.neighbours >= len(self.xy) else self._over_nearest
        factors = average(xy, numbers)
        factors += 1
        factors *= self.factor
        return factors

    @cached_property
    def _usual_rows(self) -> Booleans:
        return np.all(self.roughness == 1, axis=1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.xy, balanced_tree=False)

    def _over_all(self, xy: Floats, rows: Integers) -> Floats:
        """Return the (row, place) average of ``r − 1``, as products of matrices."""
        excess, averages = self.roughness[rows] - 1, np.empty((len(rows), len(xy)))
        places, stations = (np.pad(each, [(0, 0), (0, 3 - each.shape[1])]) for each in (xy, self.xy))
        stations, sharpness = stations.T.copy(), self.bandwidths**-2.0
        for start in range(0, len(xy), _PLACES_AT_ONCE):
            some = slice(start, start + _PLACES_AT_ONCE)
            weights = np.empty((len(xy[some]), len(self.xy)))
            _kernel_weights(weights, np.ascontiguousarray(places[some]), stations, sharpness, self.prior_weight)
            averages[:, some] = excess @ weights.T
        return averages

    def _over_nearest(self, xy: Floats, rows: Integers) -> Floats:
        """Return that average over each place's nearest stations, at a cost that the network's size hardly moves."""
        known, averages = np.flatnonzero(np.isfinite(xy).all(axis=1)), np.full((len(rows), len(xy)), np.nan)
        for start in range(0, len(known), _PLACES_AT_ONCE):
            some = known[start : start + _PLACES_AT_ONCE]
            distances, nearest = self._tree.query(xy[some], self.neighbours + 1)
            part = np.empty((len(rows), len(some)))
            _tapered_averages(part, self.roughness, rows, distances, nearest, self.bandwidths, self.prior_weight)
            averages[:, some] = part
        return averages


@compiled
def _kernel_weights(weights: Floats, xyz: Floats, stations: Floats, sharpness: Floats, prior_weight: float) -> None:
    """Fill in the (place, station) ``K / (ν + Σ K)``, given (3, station) coordinates and ``1 / h²``."""
    xs, ys, zs = stations[0], stations[1], stations[2]
    for i in range(len(xyz)):
        row, x, y, z, total = weights[i], xyz[i, 0], xyz[i, 1], xyz[i, 2], prior_weight
        for j in range(len(row)):
            root = 1 + sharpness[j] * ((x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2)
            row[j] = kernel = 1 / (root * root)
            total += kernel
        share = 1 / total
        for j in range(len(row)):
            row[j] *= share


@compiled
def _tapered_averages(
    averages: Floats,
    roughness: Floats,
    rows: Integers,
    distances: Floats,
    nearest: Integers,
    bandwidths: Floats,
    prior_weight: float,
) -> None:
    """Fill in the (row, place) averages of ``r − 1`` over (place, neighbour) stations, the last of which sets ``R``."""
    kernels = np.empty(nearest.shape[1] - 1)
    for i in range(len(nearest)):
        reach = max(distances[i, -1], 1e-9)
        for k in range(len(kernels)):
            taper = 1 - (distances[i, k] / reach) ** 4
            kernels[k] = (taper / (1 + (distances[i, k] / bandwidths[nearest[i, k]]) ** 2)) ** 2
        share = 1 / (prior_weight + kernels.sum())
        for position, row in enumerate(rows):
            total = 0.0
            for k in range(len(kernels)):
                total += kernels[k] * (roughness[row, nearest[i, k]] - 1)
            averages[position, i] = share * total


@dataclass(frozen=True)
class LatentField:
    """Rows of values at the stations that share a covariance, each row with a scale of its own.

    Attributes
    ----------
    noise
        The nugget of each station, which may differ from a new instrument's in the same place.
    values
        (row, station), NaN in gaps.
    scales
        Multiply the covariance and the noise of each row.
    drift_terms
        How many of a constant and the covariates are estimated afresh in each row.
    gap_smoother
        Lets neighbouring rows inform the gaps of a field without drift.
    local_scale
        Widens or narrows the kriging errors from place to place. It leaves the predictions alone.
    solver_name
        ``"dense"`` or ``"vecchia"``.
    """

    covariance: Covariance
    stations: Sites
    noise: Floats
    values: Floats
    scales: Floats
    drift_terms: int
    gap_smoother: GapSmoother | None = None
    local_scale: LocalScale | None = None
    solver_name: str = "dense"

    @cached_property
    def system(self) -> KrigingSystem:
        """What a solver needs to know of the field."""
        return KrigingSystem(self.covariance, self.stations, self.noise, self.drift_terms)

    def drift(self) -> Floats:
        """Return the (station, term) drift."""
        return self.stations.drift(self.drift_terms)

    def of_stations(self, chosen: Integers) -> "LatentField":
        """Return the field as some of its stations see it, without any local scale."""
        stations, noise, values = self.stations[chosen], self.noise[chosen], self.values[:, chosen]
        return replace(self, stations=stations, noise=noise, values=values, local_scale=None)

    def without(self, cells: Booleans) -> "LatentField":
        """Return the field with more (row, station) gaps."""
        return replace(self, values=np.where(cells, np.nan, self.values)) if cells.any() else self

    @property
    def at_two_noises(self) -> tuple["LatentField", "LatentField"]:
        """The field with each row on its own, and the same with `NOISIER` stations, for `noise_elasticity`."""
        usual = self if self.gap_smoother is None else replace(self, gap_smoother=None)
        return usual, replace(usual, noise=NOISIER * self.noise)

    def solver(self, rows: Integers | slice = slice(None)) -> Solver:
        """Factorise the kriging equations of some rows. This is the one place where a solver is chosen."""
        observed = np.isfinite(self.values[rows])
        prior = None if determines_drift(observed, self.drift()).all() else self._drift_prior()
        numbers = np.arange(len(self.values))[rows]
        fills = None if self.gap_smoother is None else [self._smoothed[1][row] for row in numbers]
        return (DenseSolver if self.solver_name == "dense" else VecchiaSolver)(self.system, observed, prior, fills)

    @property
    def values_to_krige(self) -> Floats:
        """The values, with their gaps filled if there is a `gap_smoother`."""
        return self.values if self.gap_smoother is None else self._smoothed[0]

    @cached_property
    def leave_one_out(self) -> tuple[Floats, Floats]:
        """The (row, station) error and variance of predicting each value from the other stations."""
        error, variance = self.solver().leave_one_out(self.values_to_krige)
        return error, self.scales[:, None] * variance

    def impute_censored(self, censoring: Censoring, sweeps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the values with the censored ones drawn at random, and with their conditional means."""
        rows, draw, mean = np.flatnonzero(censoring.cells.any(axis=1)), self.values.copy(), self.values.copy()
        if len(rows):
            solver, known = self.solver(rows), censoring.take(rows)
            draw[rows], mean[rows] = solver.draw_censored(draw[rows], known, self.scales[rows], sweeps, rng)
        return draw, mean

    @cached_property
    def _smoothed(self) -> tuple[Floats, list[Floats]]:
        assert self.gap_smoother is not None
        return smooth_gaps(self.system, self.values, self.scales, self.gap_smoother.correlations())

    def _drift_prior(self) -> DriftPrior:
        """Let rows with too few stations borrow the drift's mean and variance from the other rows (empirical Bayes)."""
        rows = np.flatnonzero(determines_drift(np.isfinite(self.values), self.drift()))
        if len(rows) == 0:
            raise ValueError(
                f"No time has the readings that the mean's {self.drift_terms} terms need. Give more stations or times."
            )
        solver = self.solver(rows)
        coefficients, error = solver.solve(self.values[rows]).coefficients, solver.drift_variance()
        # The estimates scatter by their own error as well as by the drift's changes.
        variance = np.maximum(coefficients.var(axis=0) - error, 0) + error / len(rows)
        return DriftPrior(coefficients.mean(axis=0), variance)


class FieldKriging:
    """Some rows of a field, solved once for any number of targets.

    ``loadings`` is (time, row), and says how much of each row of a mean field a time gets. The anomalies have
    none, as their rows are the times.
    """

    def __init__(
        self, field: LatentField, rows: Integers | slice = slice(None), loadings: Floats | None = None
    ) -> None:
        self.field, self.loadings, self.solver = field, loadings, field.solver(rows)
        self.scales, self._values, self._rows = field.scales[rows, None], field.values_to_krige[rows], rows

    @cached_property
    def solution(self) -> DualSolution:
        """The kriging weights in dual form, and each row's drift."""
        return self.solver.solve(self._values)

    def mean(self, targets: RightHandSide) -> Floats:
        """Return the (row, target) predictions."""
        return self.solver.predict(self.solution, targets)

    def variance(self, targets: RightHandSide, noise: Floats | float = 0.0, exact: bool = True) -> Floats:
        """Return the (row, target) kriging variances, as `Solver.error_variance` does but at each row's scale."""
        variance = self.solver.error_variance(targets, noise, exact)
        variance *= self.scales
        return variance

    def local_scale(self, sites: Sites) -> Floats | None:
        """Return the (row, site) factors on the errors, which the other methods leave out, or None if all are one."""
        return None if self.field.local_scale is None else self.field.local_scale(sites.xy, self._rows)

    def at_times(self, rows: Floats) -> Floats:
        """Take (row, target) values to (time, target)."""
        return rows if self.loadings is None else np.dot(self.loadings, rows)

    def variance_of_sums(self, targets: RightHandSide, weights: Floats) -> Floats:
        """Return the (time, sum) kriging variances of sums of joint targets, with (time, sum, target) weights."""
        if self.loadings is None:
            return self.scales * self.solver.error_variance_of_sums(targets, weights)
        # A mean field's rows have no gaps, so one set of sums serves them all.
        variance = self.solver.error_variance_of_sums(targets, weights.reshape(1, -1, weights.shape[-1]))
        return self.loadings**2 @ self.scales * variance.reshape(weights.shape[:2])

    def error_covariance(self, targets: RightHandSide, time: int) -> Floats:
        """Return the covariance between joint targets' errors at one time."""
        if self.loadings is None:
            return self.scales[time] * self.solver.error_covariance(targets, time)
        return self.loadings[time] ** 2 @ self.scales * self.solver.error_covariance(targets, 0)


@dataclass(frozen=True)
class GaussianPrediction:
    """(time, target) predictions on the Gaussian scale, with their variance by source.

    Attributes
    ----------
    anomaly_variance
        (time, target). This error changes from time to time.
    mean_field_variance
        (coefficient, target), of each coefficient of the mean. This error is the same at all times.
    loadings
        The (time, coefficient) weights of those.
    """

    mean: Floats
    anomaly_variance: Floats
    mean_field_variance: Floats
    loadings: Floats

    def scaled(self, local_scale: Floats | None) -> "GaussianPrediction":
        """Multiply the anomalies' errors by (time, target) factors."""
        return self if local_scale is None else replace(self, anomaly_variance=self.anomaly_variance * local_scale**2)

    @cached_property
    def deviation(self) -> Floats:
        """The whole standard error."""
        variance = np.dot(self.loadings**2, self.mean_field_variance)
        variance += self.anomaly_variance
        variance[np.isnan(self.mean)] = np.nan
        return np.sqrt(variance, out=variance)


def noise_elasticity(usual: Floats, noisier: Floats) -> Floats:
    """Return the share of kriging variances that is noise, given them at the usual noise and at `NOISIER` times that.

    The weights ``λ`` minimise the variance, so its derivative by the noise's logarithm is just ``Σ λᵢ² τᵢ²``.
    """
    return np.clip(np.log(np.maximum(noisier, 1e-300) / np.maximum(usual, 1e-300)) / np.log(NOISIER), 0, 1)


def right_hand_sides(fields: Sequence[FieldKriging], sites: Sites, joint: bool = False) -> list[RightHandSide]:
    """Prepare each field to predict at some sites. The mean's covariance holds the anomalies', so they share work."""
    memo: Memo = {}
    return [each.solver.right_hand_side(sites, joint, memo) for each in fields]


def sum_of_fields(
    fields: Sequence[FieldKriging],
    targets: Sequence[RightHandSide],
    offset: Floats,
    noises: Sequence[Floats | float] | None = None,
    exact: bool = True,
) -> GaussianPrediction:
    """Add the predictions of the anomalies, which come first, and of the mean's fields to a (time, target) offset."""
    mean = sum((each.at_times(each.mean(own)) for each, own in zip(fields, targets, strict=True)), offset)
    of_anomalies, *of_means = (
        each.variance(own, noise, exact)
        for each, own, noise in zip(fields, targets, noises or [0.0] * len(fields), strict=True)
    )
    loadings = np.hstack([np.empty((len(mean), 0)), *(each.loadings for each in fields if each.loadings is not None)])
    return GaussianPrediction(mean, of_anomalies, np.vstack([of_anomalies[:0], *of_means]), loadings)
