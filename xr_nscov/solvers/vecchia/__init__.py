"""The Vecchia solver, whose time and memory grow in proportion to the stations.

What concerns the whole network comes from a sparse precision ``Q = UᵀU`` (`factor`): the drift's generalised least
squares estimate ``β̂``, the likelihood and leave-one-out errors. Targets are then predicted by simple kriging of the
residuals from nearby stations (`patches`). With ``λ`` those weights and ``u = f − Fᵀλ``::

    ŷ = fᵀβ̂ + λᵀ(y − Fβ̂)        variance = simple kriging variance + uᵀ (FᵀQF)⁻¹ u

With every station in the patch, this is universal kriging. Sums of targets get the variance of the same predictor
(`joint`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Memo, Sites
from xr_nscov.solvers.dense import BURN_IN_SHARE, LEAST_PREDICTABLE, DenseTargets
from xr_nscov.solvers.missing import Censoring, determines_drift, gap_patterns
from xr_nscov.solvers.protocol import DriftPrior, DualSolution, KrigingSystem, Solver
from xr_nscov.solvers.vecchia.factor import NEIGHBOURS, sparse_factors
from xr_nscov.solvers.vecchia.gibbs import sweep
from xr_nscov.solvers.vecchia.joint import JointCovariance
from xr_nscov.solvers.vecchia.patches import Patch, Patches, Share

# So many pairs of a target and a patch keep their covariances, about 90 MB. Others compute them whenever needed.
_MOST_REMEMBERED = 50_000
# The weights of sums over targets and stations are formed this many at a time, which is 160 MB.
_WEIGHTS_AT_ONCE = 20_000_000


@dataclass(frozen=True, eq=False)
class VecchiaTargets:
    """The Vecchia solver's right-hand side: some sites or, with (mean, site) ``averaging``, means over them.

    ``shared`` holds the work on these sites that serves other solvers on the same stations too.
    """

    sites: Sites
    averaging: csr_array | None = None
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)
    shared: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.sites) if self.averaging is None else self.averaging.shape[0]

    def take(self, targets: slice | Integers) -> "VecchiaTargets":
        """Return some of the targets."""
        if self.averaging is not None:
            return VecchiaTargets(self.sites, self.averaging[targets], self.memo, self.shared)
        everything = isinstance(targets, slice) and targets.indices(len(self)) == (0, len(self), 1)
        return self if everything else VecchiaTargets(self.sites[targets])

    def averaged(self, weights: Floats) -> "VecchiaTargets":
        """Return the targets' means with (mean, target) weights."""
        return VecchiaTargets(self.sites, csr_array(self.on_sites(weights)), self.memo, self.shared)

    def on_sites(self, weights: Floats) -> Floats:
        """Take (..., target) weights to (..., site)."""
        if self.averaging is None:
            return weights
        return (weights.reshape(-1, len(self)) @ self.averaging).reshape(*weights.shape[:-1], -1)


class _Drift(NamedTuple):
    """What one pattern of gaps tells of the drift: the (station, term) ``QF``, and ``(FᵀQF)⁻¹`` with any prior."""

    weighted: Floats
    covariance: Floats


class VecchiaSolver(Solver):
    """A `Solver` that conditions each station and each target on a few others. Its dual weights are the residuals."""

    def __init__(
        self,
        system: KrigingSystem,
        observed: Booleans,
        drift_prior: DriftPrior | None = None,
        fill_covariances: Sequence[Floats] | None = None,
    ) -> None:
        if fill_covariances is not None:
            raise ValueError("autoregressive=True needs solver='dense'. Leave one of the two out.")
        self._system, self._observed, self._patterns = system, observed, gap_patterns(observed)
        self._drift = system.stations.drift(system.drift_terms)
        self._prior = drift_prior or DriftPrior(np.zeros(system.drift_terms), np.ones(system.drift_terms))
        self._borrows = ~determines_drift(observed, self._drift) & (drift_prior is not None)
        self._prior_precision = self._borrows[:, None] / self._prior.variance

    def solve(self, values: Floats) -> DualSolution:
        return self._solve(values, self._prior.mean)

    def apply_precision(self, values: Floats) -> Floats:
        return self._precision_times(self._solve(values, 0.0).weights)

    def squared_mahalanobis(self, values: Floats) -> tuple[Floats, Floats]:
        factors, (residuals, coefficients) = self._factors, self.solve(values)
        distance = np.sum(self._prior_precision * (coefficients - self._prior.mean) ** 2, axis=1)
        for rows, factor in zip(self._patterns, factors, strict=True):
            distance[rows] += np.sum((factor @ residuals[rows].T) ** 2, axis=0)
        return distance, self._observed.sum(axis=1, dtype=float) - self._system.drift_terms * ~self._borrows

    def log_determinant(self) -> Floats:
        result = self._borrows * np.log(self._prior.variance).sum()
        for rows, factor in zip(self._patterns, self._factors, strict=True):
            result[rows] -= 2 * np.log(factor.data[:: NEIGHBOURS + 1]).sum()
        return result - np.linalg.slogdet(self._drift_covariances)[1]

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        # Dubrule (1983): the variance is 1 / Pᵢᵢ, and the error (Py)ᵢ / Pᵢᵢ.
        variance = np.empty(values.shape)
        for rows, factor, drift in zip(self._patterns, self._factors, self._drifts, strict=True):
            simple = np.bincount(factor.indices, factor.data**2, factor.shape[1])
            diagonal = simple - np.sum(drift.weighted @ drift.covariance * drift.weighted, axis=1)
            variance[rows] = 1 / np.where(diagonal > LEAST_PREDICTABLE * simple, diagonal, np.nan)
        return self._precision_times(self.solve(values).weights) * variance, variance

    def drift_variance(self) -> Floats:
        complete = VecchiaSolver(self._system, np.ones((1, len(self._drift)), dtype=bool))
        return complete._drift_covariances[0].diagonal()

    def right_hand_side(self, targets: Sites, joint: bool = False, memo: Memo | None = None) -> VecchiaTargets:
        return VecchiaTargets(targets, shared={} if memo is None else memo)

    def block_right_hand_side(self, blocks: Sequence[tuple[Sites, Floats]]) -> VecchiaTargets:
        nodes, weights = zip(*blocks, strict=True)
        return VecchiaTargets(Sites.joined(nodes), csr_array(block_diag([each[None] for each in weights])))

    def predict(self, solution: DualSolution, targets: VecchiaTargets) -> Floats:
        prediction = solution.coefficients @ targets.sites.drift(self._system.drift_terms).T
        for patch, share, side in self._local(targets):
            own = patch.solver.solve(solution.weights[np.ix_(patch.rows, patch.stations)])
            prediction[np.ix_(patch.rows, share.targets)] += share.weights * patch.solver.predict(own, side)
        return prediction if targets.averaging is None else prediction @ targets.averaging.T

    def error_variance(self, targets: VecchiaTargets, noise: Floats | float = 0.0, exact: bool = True) -> Floats:
        rows = len(self._observed)
        if targets.averaging is not None:
            each = np.eye(len(targets))[None].repeat(1 if len(self._patterns) == 1 else rows, axis=0)
            return self.error_variance_of_sums(targets, each) + np.zeros((rows, 1)) + noise
        # Mixing the patches' variances errs on the safe side: the mixed prediction's is no larger.
        variance = np.zeros((rows, len(targets))) + noise
        unexplained = targets.sites.drift(self._system.drift_terms).T[:, None].repeat(rows, axis=1)
        for patch, share, side in self._local(targets):
            cells = np.ix_(patch.rows, share.targets)
            variance[cells] += share.weights * patch.solver.error_variance(side, exact=exact)
            if len(unexplained):
                unexplained[:, patch.rows[:, None], share.targets] -= share.weights * (
                    patch.drift_weights @ side.cross.T
                )
        if (empty := ~self._observed.any(axis=1)).any():
            variance[empty] += targets.sites.average(self._system.covariance.variance(targets.sites.nodes))
        return variance + np.einsum("irt,rij,jrt->rt", unexplained, self._drift_covariances, unexplained)

    def error_variance_of_sums(self, targets: VecchiaTargets, weights: Floats) -> Floats:
        row, variances = 0 if len(weights) == 1 else None, []
        joint = self._joint(targets)
        step = max(_WEIGHTS_AT_ONCE // (len(weights) * (len(targets.sites) + len(joint.stations))), 1)
        for start in range(0, weights.shape[1], step):
            errors, unexplained = self._errors(targets, weights[:, start : start + step], row)
            products = joint.times(errors.reshape(-1, errors.shape[-1])).reshape(errors.shape)
            of_drift = np.einsum("rsi,rij,rsj->rs", unexplained, self._drift_covariances[: len(weights)], unexplained)
            variances.append(np.einsum("rsi,rsi->rs", errors, products) + of_drift)
        return np.maximum(np.hstack(variances), 0)

    def error_covariance(self, targets: VecchiaTargets, row: int) -> Floats:
        (errors,), (unexplained,) = self._errors(targets, np.eye(len(targets))[None], row)
        return (
            self._joint(targets).times(errors) @ errors.T + unexplained @ self._drift_covariances[row] @ unexplained.T
        )

    def gains_from_clusters(self, size: int) -> bool:
        return False

    def local_tiles(self, positions: Floats, most: int) -> list[Integers]:
        return self._patches.cells.tiles(positions, most)

    def solve_simulated(self, field: Floats, normals: Floats) -> DualSolution:
        for_noise, for_prior = np.hsplit(normals[:, 0], [field.shape[1]])
        return self._solve(field + for_noise * np.sqrt(self._system.noise), for_prior * np.sqrt(self._prior.variance))

    def draw_censored(
        self, values: Floats, censoring: Censoring, scales: Floats, sweeps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        draw, mean, kept = values.copy(), values.copy(), sweeps - int(BURN_IN_SHARE * sweeps)
        for rows, factor, drift in zip(self._patterns, self._factors, self._drifts, strict=True):
            by_station, drift_root = factor.tocsc(), np.linalg.cholesky(drift.covariance)
            for row in rows:
                state, censored = np.nan_to_num(values[row]), np.flatnonzero(np.isfinite(censoring.bounds[row]))
                columns, bounds, deviation = (
                    by_station[:, censored],
                    censoring.bounds[row, censored],
                    scales[row] ** 0.5,
                )
                deviations = np.where(censoring.above[row, censored], -deviation, deviation)
                own, total, white = state[censored], np.zeros(len(censored)), factor @ state
                for remaining in range(sweeps, 0, -1):
                    if self._system.drift_terms:
                        state[censored] = own
                        coefficients = self._coefficients(drift, state, self._prior_precision[row] * self._prior.mean)
                        coefficients += deviation * drift_root @ rng.standard_normal(len(drift_root))
                        white = factor @ (state - self._drift @ coefficients)
                    sweep(own, white, columns, bounds, deviations, rng)
                    total += own * (remaining <= kept)
                draw[row, censored], mean[row, censored] = own, total / kept
        return draw, mean

    # The whole network, through its sparse precision.

    @cached_property
    def _factors(self) -> list[csr_array]:
        return sparse_factors(self._system, self._observed[[rows[0] for rows in self._patterns]])

    @cached_property
    def _drifts(self) -> list[_Drift]:
        """Each pattern's. The system remembers ``QF``, which is all that kriging needs of a factor."""
        known = self._system.memo.setdefault("weighted drift", {})
        keys, drifts = [np.packbits(self._observed[rows[0]]).tobytes() for rows in self._patterns], []
        for number, (key, rows) in enumerate(zip(keys, self._patterns, strict=True)):
            if self._system.drift_terms and key not in known:
                known[key] = self._factors[number].T @ (self._factors[number] @ self._drift)
            weighted = known.get(key, self._drift)
            information = self._drift.T @ weighted + np.diag(self._prior_precision[rows[0]])
            drifts.append(_Drift(weighted, np.linalg.inv(information)))
        return drifts

    @cached_property
    def _drift_covariances(self) -> Floats:
        covariances = np.empty((len(self._observed), self._system.drift_terms, self._system.drift_terms))
        for rows, drift in zip(self._patterns, self._drifts, strict=True):
            covariances[rows] = drift.covariance
        return covariances

    @staticmethod
    def _coefficients(drift: _Drift, values: Floats, from_prior: Floats) -> Floats:
        return (values @ drift.weighted + from_prior) @ drift.covariance

    def _solve(self, values: Floats, prior_mean: Floats | float) -> DualSolution:
        values, coefficients = np.where(self._observed, values, 0), self._prior_precision * prior_mean
        for rows, drift in zip(self._patterns, self._drifts, strict=True):
            coefficients[rows] = self._coefficients(drift, values[rows], coefficients[rows])
        return DualSolution((values - coefficients @ self._drift.T) * self._observed, coefficients)

    def _precision_times(self, residuals: Floats) -> Floats:
        product = np.empty(residuals.shape)
        for rows, factor in zip(self._patterns, self._factors, strict=True):
            product[rows] = (factor.T @ (factor @ residuals[rows].T)).T
        return product

    # Targets, through the patches.

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self._system, self._observed)

    def _shares(self, targets: VecchiaTargets) -> list[Share]:
        if "shares" not in targets.shared:
            targets.shared["shares"] = self._patches.cells.shares(targets.sites.xy)
        return targets.shared["shares"]

    def _local(self, targets: VecchiaTargets, row: int | None = None) -> Iterator[tuple[Patch, Share, DenseTargets]]:
        """Yield each patch that has weight, with its share of the targets and their covariances to its stations."""
        for share in self._shares(targets):
            for patch in self._patches.of_cell(share.cell, row):
                key = share.cell, patch.stations.tobytes()
                if (side := targets.memo.get(key)) is None:
                    targets.memo["pairs"] = pairs = targets.memo.get("pairs", 0) + len(share.targets)
                    memo = targets.shared.setdefault(key, {}) if pairs <= _MOST_REMEMBERED else None
                    side = patch.solver.right_hand_side(targets.sites[share.targets], memo=memo)
                    if memo is not None:
                        targets.memo[key] = side
                yield patch, share, side

    def _joint(self, targets: VecchiaTargets) -> JointCovariance:
        if "joint" not in targets.memo:
            used = [stations for share in self._shares(targets) for stations in self._patches.stations(share.cell)]
            stations = np.unique(np.concatenate([np.empty(0, dtype=int), *used]))
            targets.memo["joint"] = JointCovariance(self._system, targets.sites, stations)
        return targets.memo["joint"]

    def _errors(self, targets: VecchiaTargets, weights: Floats, row: int | None) -> tuple[Floats, Floats]:
        """Write the errors of sums with (row, sum, target) weights as sums themselves, in all the rows or in one.

        Returns
        -------
        errors, unexplained
            Their weights on the sites of `_joint`, and on the errors of the drift's coefficients.
        """
        weights, stations = targets.on_sites(weights), self._joint(targets).stations
        kriging_weights = np.zeros((*weights.shape[:2], len(stations)))
        for patch, share, side in self._local(targets, row):
            rows = patch.rows if row is None else np.zeros(1, dtype=int)
            cross = (weights[:, :, share.targets][rows] * share.weights) @ side.cross
            own = patch.solver.apply_precision(cross.swapaxes(0, 1))
            kriging_weights.swapaxes(0, 1)[:, rows[:, None], stations.searchsorted(patch.stations)] += own
        unexplained = weights @ targets.sites.drift(self._system.drift_terms) - kriging_weights @ self._drift[stations]
        return np.concatenate([weights, -kriging_weights], axis=2), unexplained
