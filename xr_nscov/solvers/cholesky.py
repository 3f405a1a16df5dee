"""Universal kriging from one complete set of stations."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xr_nscov.arrays import Floats


class SingularCovarianceError(ValueError):
    """The stations' covariance matrix cannot be inverted in double precision."""


def inverse_cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular ``W`` with ``WᵀW = matrix⁻¹``."""
    if matrix.size == 0:
        return matrix
    return lapack.dtrtri(_cholesky(matrix), lower=True, overwrite_c=True)[0]


def lower_root(matrix: Floats) -> Floats:
    """Return the lower triangular ``R`` with ``RᵀR = matrix``."""
    return _cholesky(matrix[::-1, ::-1])[::-1, ::-1].T.copy()


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.all(factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()):
        raise SingularCovarianceError(
            "The covariance between the stations is singular: some share a place, or lie too close "
            "together for so smooth a field. Give the covariance a nugget above zero."
        )
    return factor


def squared_norms(rows: Floats) -> Floats:
    """Return the sum of squares along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def quadratic_forms(matrix: Floats, rows: Floats) -> Floats:
    """Return ``row · matrix · row`` along the last axis."""
    flat = rows.reshape(-1, len(matrix))
    return np.einsum("ij,ij->i", flat @ matrix, flat).reshape(rows.shape[:-1])


class Solver:
    """A factorised covariance ``Σ`` (station, station) with drift ``F`` (station, term).

    Without drift terms this is simple kriging about zero. Throughout, stations are the last axis.
    """

    def __init__(self, matrix: Floats, drift: Floats) -> None:
        self._whiten = inverse_cholesky(matrix)
        white_drift = self._whiten @ drift
        self._drift_root = inverse_cholesky(white_drift.T @ white_drift)
        self._drift_axes = white_drift @ self._drift_root.T

    @property
    def log_determinant(self) -> float:
        """``log|Σ| + log|FᵀΣ⁻¹F|``, as the restricted likelihood needs it."""
        return float(-2 * (np.log(self._whiten.diagonal()).sum() + np.log(self._drift_root.diagonal()).sum()))

    @cached_property
    def root(self) -> Floats:
        """A matrix ``R`` with ``RᵀR = precision``."""
        if self._drift_axes.size == 0:
            return self._whiten
        return self._whiten - self._drift_axes @ (self._drift_axes.T @ self._whiten)

    @cached_property
    def precision(self) -> Floats:
        """``Σ⁻¹`` with the drift projected out."""
        return self.root.T @ self.root

    @cached_property
    def estimator(self) -> Floats:
        """The (term, station) matrix that takes values to the drift's coefficients."""
        return self._drift_root.T @ self._drift_axes.T @ self._whiten

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the multipliers of a target's covariances and of its drift, which predict it."""
        return (values @ self.root.T) @ self.root, values @ self.estimator.T

    def explained(self, cross: Floats, drift: Floats) -> Floats:
        """Return how much of targets' variance the stations remove."""
        gain, loss = self._gain_and_loss(cross, drift)
        return squared_norms(gain) - squared_norms(loss)

    def explained_of_sums(self, cross: Floats, drift: Floats, sums: Floats) -> Floats:
        """Return the same for sums of the targets, with (..., target) weights."""
        if len(cross) < len(self._whiten):
            return quadratic_forms(self.explained_between(cross, drift), sums)
        gain, loss = self._gain_and_loss(cross, drift)
        return squared_norms(np.tensordot(sums, gain, 1)) - squared_norms(np.tensordot(sums, loss, 1))

    def explained_between(self, cross: Floats, drift: Floats) -> Floats:
        """Return the matrix of which `explained` is the diagonal."""
        gain, loss = self._gain_and_loss(cross, drift)
        return gain @ gain.T - loss @ loss.T

    def _gain_and_loss(self, cross: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """Return what simple kriging would explain, and what estimating the drift costs."""
        whiten, drift_root, drift_axes = self._singles if cross.dtype == np.float32 else self._factors
        white = np.empty(cross.shape, cross.dtype)
        # Taking the triangular matrix in bands skips most of its zeros.
        band = max(len(whiten) // 8, 48)
        for start in range(0, len(whiten), band):
            end = start + band
            np.matmul(cross[:, :end], whiten[start:end, :end].T, out=white[:, start:end])
        return white, drift @ drift_root.T - white @ drift_axes

    @property
    def _factors(self) -> list[Floats]:
        return [self._whiten, self._drift_root, self._drift_axes]

    @cached_property
    def _singles(self) -> list[Floats]:
        return [factor.astype(np.float32) for factor in self._factors]
