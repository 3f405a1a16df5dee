"""Universal kriging from a complete set of stations, by Cholesky factorisation.

With ``W`` the inverse Cholesky factor of ``Σ``, whitening by ``W`` turns generalised least squares into ordinary
least squares. Projecting the whitened drift ``WF`` out then gives the precision of the restricted likelihood
(Patterson and Thompson 1971), ``P = Σ⁻¹ − Σ⁻¹F (FᵀΣ⁻¹F)⁻¹ FᵀΣ⁻¹``.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from xr_nscov.arrays import Floats
from xr_nscov.solvers.protocol import DualSolution

# A pivot below this share of its variance is rounding error: double precision holds about sixteen digits.
LEAST_PIVOT = 1e-13
# Multiplying by a triangular matrix in so many bands skips most of its zeros.
_BANDS = 8
# Matrix products slow down on narrower bands.
_NARROWEST_BAND = 48
# A simulated score costs one product of matrices however many pairs of replicates it pools, and is steadier for more.
_PAIRS_IN_A_SCORE = 8


class SingularCovarianceError(ValueError):
    """The stations' covariance matrix cannot be inverted in double precision."""

    def __str__(self) -> str:
        return (
            "The covariance between the stations is singular: some share a place, or lie too close "
            "together for so smooth a field. Give the covariance a nugget above zero."
        )


def inverse_cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular ``W`` with ``WᵀW = matrix⁻¹``."""
    if matrix.size == 0:
        return matrix
    return lapack.dtrtri(_cholesky(matrix), lower=True, overwrite_c=True)[0]


def reversed_cholesky(matrix: Floats) -> Floats:
    """Return the lower triangular ``R`` with ``RᵀR = matrix``."""
    return _cholesky(matrix[::-1, ::-1])[::-1, ::-1].T.copy()


def _cholesky(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.all(factor.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal()):
        raise SingularCovarianceError
    return factor


def relative_norm(change: Floats, covariance: Floats) -> float:
    """Return the Frobenius norm of a change to a covariance matrix, in coordinates where that is the identity."""
    whiten = inverse_cholesky(covariance)
    return float(np.linalg.norm(whiten @ change @ whiten.T))


def squared_norms(rows: Floats) -> Floats:
    """Return the sum of squares along the last axis."""
    return np.einsum("...i,...i->...", rows, rows)


def quadratic_forms(matrix: Floats, rows: Floats) -> Floats:
    """Return ``row · matrix · row`` along the last axis."""
    flat = rows.reshape(-1, len(matrix))
    return np.einsum("ij,ij->i", flat @ matrix, flat).reshape(rows.shape[:-1])


class CholeskyFactor:
    """A factorised (station, station) covariance ``Σ``, with (station, term) drift ``F``.

    Targets come as ``cross``, their (target, station) covariances, and ``drift``, (target, term).
    """

    def __init__(self, matrix: Floats, drift: Floats) -> None:
        self._whiten = inverse_cholesky(matrix)
        white_drift = self._whiten @ drift
        self._drift_root = inverse_cholesky(white_drift.T @ white_drift)
        self._drift_axes = white_drift @ self._drift_root.T

    @property
    def log_determinant(self) -> float:
        """``log|Σ| + log|FᵀΣ⁻¹F|``."""
        return float(-2 * (np.log(self._whiten.diagonal()).sum() + np.log(self._drift_root.diagonal()).sum()))

    @cached_property
    def precision(self) -> Floats:
        """``P``, which is ``Σ⁻¹`` with the drift projected out."""
        return self._precision_root.T @ self._precision_root

    @cached_property
    def _precision_root(self) -> Floats:
        if self._drift_axes.size == 0:
            return self._whiten
        return self._whiten - self._drift_axes @ (self._drift_axes.T @ self._whiten)

    @cached_property
    def drift_estimator(self) -> Floats:
        """The (term, station) matrix that takes values to the drift's generalised least squares coefficients."""
        return self._drift_root.T @ self._drift_axes.T @ self._whiten

    @property
    def drift_covariance(self) -> Floats:
        """``(FᵀΣ⁻¹F)⁻¹``, the covariance of those coefficients."""
        return self._drift_root.T @ self._drift_root

    def solve(self, values: Floats) -> DualSolution:
        """Return the dual solution for (row, station) values."""
        return DualSolution((values @ self._precision_root.T) @ self._precision_root, values @ self.drift_estimator.T)

    def negative_log_likelihood(self, scatter: Floats, replicates: int) -> tuple[float, Floats]:
        """Return minus the restricted log likelihood of replicates whose mean ``y yᵀ`` is ``S``, and its gradient.

        The value lacks its constant. The gradient, with respect to ``Σ``, is ``replicates · (P − P S P) / 2``.
        """
        weighted = self.precision @ scatter
        value = replicates / 2 * (self.log_determinant + np.trace(weighted))
        return value, replicates / 2 * (self.precision - weighted @ self.precision)

    def fisher_information(self, derivatives: Floats) -> Floats:
        """Return one replicate's ``tr(P ∂ᵢΣ P ∂ⱼΣ) / 2``, given the (parameter, station, station) derivatives."""
        products = self.precision @ derivatives
        return np.tensordot(products, products, ([1, 2], [2, 1])) / 2

    def whitened(self, values: Floats) -> Floats:
        """Return (row, station) values, less their drift, in coordinates where the covariance is the identity."""
        return values @ self._precision_root.T

    def simulated_score(self, rng: np.random.Generator, given: "CholeskyFactor | None" = None) -> Floats:
        """Draw a matrix with the mean, zero, and the covariance of that gradient for one replicate.

        With the factor of some leading stations, it is the gradient of the others' likelihood ``given`` those.
        """
        normals = rng.standard_normal((2, _PAIRS_IN_A_SCORE, len(self._whiten)))
        one, other = normals @ self._precision_root
        product = one.T @ other
        if given is not None:
            count = len(given._whiten)
            one, other = normals[..., :count] @ given._precision_root
            product[:count, :count] -= one.T @ other
        return (product + product.T) / np.sqrt(8 * _PAIRS_IN_A_SCORE)

    def variance_reduction(self, cross: Floats, drift: Floats) -> Floats:
        """Return how much of each target's variance the stations remove."""
        white, drift_error = self._whitened(cross, drift)
        return squared_norms(white) - squared_norms(drift_error)

    def variance_reduction_of_sums(self, cross: Floats, drift: Floats, weights: Floats) -> Floats:
        """Return the same for sums of the targets, with (..., target) weights."""
        if weights.size < len(cross) ** 2:
            # With fewer sums than targets, it is less work to add first.
            sums = weights.reshape(-1, len(cross))
            return self.variance_reduction(sums @ cross, sums @ drift).reshape(weights.shape[:-1])
        if len(cross) < len(self._whiten):
            return quadratic_forms(self.covariance_reduction(cross, drift), weights)
        white, drift_error = self._whitened(cross, drift)
        return squared_norms(np.tensordot(weights, white, 1)) - squared_norms(np.tensordot(weights, drift_error, 1))

    def covariance_reduction(self, cross: Floats, drift: Floats) -> Floats:
        """Return the matrix of which `variance_reduction` is the diagonal."""
        white, drift_error = self._whitened(cross, drift)
        return white @ white.T - drift_error @ drift_error.T

    def _whitened(self, cross: Floats, drift: Floats) -> tuple[Floats, Floats]:
        """Return roots of the variance that simple kriging removes, and of that which estimating the drift adds."""
        whiten, drift_root, drift_axes = self._float32_factors if cross.dtype == np.float32 else self._factors
        white, band = np.empty(cross.shape, cross.dtype), max(len(whiten) // _BANDS, _NARROWEST_BAND)
        for start in range(0, len(whiten), band):
            end = start + band
            np.matmul(cross[:, :end], whiten[start:end, :end].T, out=white[:, start:end])
        return white, drift @ drift_root.T - white @ drift_axes

    @property
    def _factors(self) -> list[Floats]:
        return [self._whiten, self._drift_root, self._drift_axes]

    @cached_property
    def _float32_factors(self) -> list[Floats]:
        return [factor.astype(np.float32) for factor in self._factors]
