"""Gibbs sampling of missing stations and of their unstructured covariance, under an inverse Wishart prior.

This is data augmentation (Tanner and Wong 1987). In coordinates where the prior's mean is the identity, a prior worth
``m`` replicates and ``n`` complete rows with the sample covariance ``S`` give the posterior::

    Σ⁻¹ ~ Wishart(m + n + size + 1, (m I + n S)⁻¹)

A sweep draws the gaps given ``Σ``, and then ``Σ`` given the filled rows.
"""

import numpy as np
from scipy.stats import wishart

from xr_nscov.arrays import Floats
from xr_nscov.solvers.cholesky import inverse_cholesky
from xr_nscov.solvers.missing import draw_gaps


class InverseWishartSampler:
    """A chain for (row, station) values with a (station, term) drift. It starts at the prior's mean, ``target``."""

    def __init__(self, values: Floats, target: Floats, drift: Floats, rng: np.random.Generator) -> None:
        self._values, self._rng = values, rng
        # Contrasts that ignore the drift, and have unit covariance under the target.
        contrasts = np.linalg.qr(drift, mode="complete").Q[:, drift.shape[1] :]
        self._whiten = inverse_cholesky(contrasts.T @ target @ contrasts) @ contrasts.T
        self._precision_root = self._whiten
        self._eigenvalues, self._eigenvectors = np.ones(len(self._whiten)), np.eye(len(self._whiten))

    def draw_gaps(self) -> Floats:
        """Fill the gaps afresh, and return the eigenvalues of the sample covariance relative to the target."""
        white = draw_gaps(self._values, self._precision_root, self._rng) @ self._whiten.T
        eigenvalues, self._eigenvectors = np.linalg.eigh(white.T @ white / len(white))
        self._eigenvalues = eigenvalues.clip(0)
        return self._eigenvalues

    def draw_covariance(self, prior_size: float, degrees_of_freedom: int) -> None:
        """Draw ``Σ`` given the rows as last filled, which are worth ``degrees_of_freedom`` replicates."""
        axes, size = self._eigenvectors, len(self._whiten)
        root = axes / np.sqrt(prior_size + degrees_of_freedom * self._eigenvalues) @ axes.T @ self._whiten
        draw = wishart.rvs(prior_size + size + 1 + degrees_of_freedom, np.eye(size), random_state=self._rng)
        self._precision_root = np.linalg.cholesky(np.atleast_2d(draw)).T @ root
