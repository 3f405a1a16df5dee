"""One kriged ingredient of the model: the anomalies, or coefficients of the mean."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Covariance, Relation, Sites, averaged
from xr_nscov.kriging.ar1 import GapSmoother
from xr_nscov.solvers.approximate import explained_nearby, explained_quickly, pays_off
from xr_nscov.solvers.cholesky import Solver, quadratic_forms
from xr_nscov.solvers.dense import System, determines_drift


def drift_at(sites: Sites, terms: int) -> Floats:
    """Return the first few of a constant and the covariates, as (site, term)."""
    return np.column_stack([np.ones(len(sites)), sites.covariates])[:, :terms]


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
    memory
        Lets neighbouring rows inform the gaps of a layer without drift.
    """

    covariance: Covariance
    stations: Sites
    noise: Floats
    values: Floats
    scales: Floats
    drift_terms: int
    gap_smoother: GapSmoother | None = None

    def matrix(self) -> Floats:
        """Return the covariance between the stations' measurements."""
        return self._field_matrix + np.diag(self.noise)

    @cached_property
    def _field_matrix(self) -> Floats:
        return averaged(self.covariance, self.stations, self.stations)

    @cached_property
    def left_out(self) -> tuple[Floats, Floats]:
        """The (row, station) error and variance of predicting each value from the other stations."""
        return Kriger(self).leave_one_out()

    @cached_property
    def filled(self) -> tuple[Floats, list[Floats]]:
        """The values with gaps filled by the `memory`, and each row's covariance of those errors."""
        assert self.gap_smoother is not None
        return self.gap_smoother.fill(self.matrix(), self.values, self.scales)

    def drift(self) -> Floats:
        """Return the drift at the stations."""
        return drift_at(self.stations, self.drift_terms)

    def of_stations(self, chosen: Integers) -> "LatentField":
        """Return the layer as some of its stations see it."""
        return replace(self, stations=self.stations[chosen], noise=self.noise[chosen], values=self.values[:, chosen])


class Kriger:
    """Some rows of a layer, factorised and ready to predict.

    A row with too few stations to estimate its drift borrows the drift's mean and variance from
    the other rows. They enter as extra observations, one for each term, unrelated to any target.
    """

    def __init__(self, layer: LatentField, rows: Integers | slice = slice(None)) -> None:
        self.layer = layer
        self.scales = layer.scales[rows, None]
        matrix, drift, self._values, self._noise = (layer.matrix(), layer.drift(), layer.values[rows], layer.noise)
        lacking = ~determines_drift(np.isfinite(self._values), drift)
        if lacking.any():
            typical, spread = _usual_drift(layer)
            matrix = block_diag(matrix, np.diag(spread))
            drift = np.vstack([drift, np.eye(layer.drift_terms)])
            self._values = np.hstack([self._values, np.where(lacking[:, None], typical, np.nan)])
            self._noise = np.concatenate([layer.noise, spread])
        observed, gap_errors = np.isfinite(self._values), None
        if layer.gap_smoother is not None:
            self._values, covariances = layer.filled[0][rows], layer.filled[1]
            gap_errors = [covariances[row] for row in np.arange(len(covariances))[rows]]
        self.system = System(matrix, drift, observed, gap_errors)

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        return self.system.solve(self._values)

    def relate(self, sites: Sites, relation: Relation | None = None) -> tuple[Floats, Floats, Floats]:
        """Return the sites' variances, their covariances to the observations, and their drift.

        Layers on the same stations can share work through one ``relation`` of the sites to them.
        """
        cross, variance = (relation or Relation(sites, self.layer.stations))(self.layer.covariance)
        return variance, self._pad(cross), drift_at(sites, self.layer.drift_terms)

    def _pad(self, array: Floats) -> Floats:
        borrowed = len(self._noise) - array.shape[1]
        return np.pad(array, [(0, 0), (0, borrowed)]) if borrowed else array

    def mean(self, cross: Floats, drift: Floats) -> Floats:
        """Return (row, target) predictions."""
        dual, coefficients = self._solution
        return dual @ cross.T + coefficients @ drift.T if drift.size else dual @ cross.T

    def variance(self, prior: Floats, cross: Floats, drift: Floats, exact: bool = True) -> Floats:
        """Return (row, target) error variances given those before any data, or quicker ones that are nearly exact."""
        if exact:
            explained = self.system.explained(cross, drift)
        else:
            stand_in = explained_nearby if pays_off(self.system, len(cross)) else explained_quickly
            explained = stand_in(self.system, prior, cross, drift)
        variance = np.maximum(prior - explained, 0, out=explained)
        variance *= self.scales
        return variance

    def variance_of_sums(self, prior: Floats, cross: Floats, drift: Floats, sums: Floats) -> Floats:
        """Return the (row, sum) error variances of sums with (row, sum, target) weights, given prior covariances.

        Without gaps, one row of weights may serve all the rows.
        """
        explained = self.system.explained_of_sums(cross, drift, sums)
        return self.scales * np.maximum(quadratic_forms(prior, sums) - explained, 0)

    def error_covariance(self, row: int, prior: Floats, cross: Floats, drift: Floats) -> Floats:
        """Return the covariance between the errors at some targets in one row."""
        return self.scales[row] * (prior - self.system.explained_between(row, cross, drift))

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return the (row, station) error and variance of predicting each value from the others."""
        error, variance = self.system.leave_one_out(self._values)
        stations = slice(len(self.layer.stations))
        return error[:, stations], self.scales * variance[:, stations]

    def weigh(self, values: Floats) -> Floats:
        """Multiply each row of (row, station) values by the precision of the stations present in it."""
        return self.system.solve(self._pad(values))[0][:, : values.shape[1]]

    def energy(self) -> tuple[Floats, Floats]:
        """Return each row's sum of squared standard residuals at a scale of one, and their number."""
        energy = np.nansum(self._solution[0] * self._values, axis=1)
        return np.maximum(energy, 0), self.system.observed.sum(axis=1, dtype=float) - self.layer.drift_terms

    def simulated_solution(self, field: Floats, normals: Floats) -> tuple[Floats, Floats]:
        """Solve for a (row, station) field as the stations would measure it, given (row, 2, station) normals."""
        noise, of_gaps = normals[:, :, : len(self._noise)].swapaxes(0, 1)
        return self.system.solve(self._pad(field) + noise * np.sqrt(self._noise) + self.system.gap_errors(of_gaps))


def _usual_drift(layer: LatentField) -> tuple[Floats, Floats]:
    """Return the mean and variance of the drift's coefficients over the rows that determine them."""
    matrix, drift = layer.matrix(), layer.drift()
    values = layer.values[determines_drift(np.isfinite(layer.values), drift)]
    coefficients = System(matrix, drift, np.isfinite(values)).solve(values)[1]
    estimator = Solver(matrix, drift).estimator
    # The estimates scatter by their own error as well as by the drift's changes.
    error = np.diag(estimator @ matrix @ estimator.T)
    return coefficients.mean(axis=0), np.maximum(coefficients.var(axis=0) - error, 0) + error / len(values)
