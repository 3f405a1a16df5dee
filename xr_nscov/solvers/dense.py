"""The dense solver: exact kriging of every row from one Cholesky factorisation of the whole network.

`protocol` states the equations, and `cholesky` factorises them. A row that lacks a few stations is a downdate of that
factorisation (see `missing`). One that lacks most of them gets a factorisation of its own. Time grows with the cube of
the stations, and memory with their square.

The variance reduction ``cᵀ Σ⁻¹ c`` costs the square of the number of stations at every cell. Maps have two shortcuts:

- Single precision, which doubles the pace of the matrix products.
- An interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin 2005). Across a small area, the covariances
  to all stations are nearly linear in those to a few dozen: the near ones, and some that stand for the rest. The
  reduction is then a small quadratic form in those, whatever the size of the network and however many its gaps.

Both measure their error at a few check points, and redo exactly any target that might miss `VARIANCE_TOLERANCE`.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import log_ndtr, ndtri_exp

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Memo, Sites, block_covariance, covariance_and_variance
from xr_nscov.performance import compiled
from xr_nscov.solvers.cholesky import CholeskyFactor, quadratic_forms, reversed_cholesky, squared_norms
from xr_nscov.solvers.missing import Censoring, Gaps, MissingStationDowndate, determines_drift, gap_patterns
from xr_nscov.solvers.protocol import VARIANCE_TOLERANCE, DriftPrior, DualSolution, KrigingSystem, Solver

# A station whose leave-one-out variance is over its own by this factor's inverse is needed to estimate the drift.
LEAST_PREDICTABLE = 1e-7
# Whitening in bands does this share of the multiplications of a full matrix, overheads included.
_TRIANGULAR_SHARE = 0.65
# A Gibbs chain forgets its start within a few sweeps. This share of them is left out of the mean.
BURN_IN_SHARE = 0.25

# Single precision seldom moves a variance by more than this share of the prior one; check points tell when it does.
_FLOAT32_ROUNDING = 2e-6
# Rounding errors are random, so it takes more points to see their size than a misfit's.
_FLOAT32_CHECK_POINTS = 16
# The worst of thousands of rounding errors may be several times the worst at the check points.
_FLOAT32_MARGIN = 5
# Outside these variances, products overflow or underflow single precision.
_FLOAT32_RANGE = (1e-24, 1e24)
# Below this many multiplications in all, the checks cost more than single precision saves.
_FLOAT32_LEAST_WORK = 5e6

# What the decomposition may miss a covariance by, as a share of the kriging variance: well inside the tolerance,
# so that few targets are redone.
_MISFIT = 1e-5
# A misfit changes a variance by at most twice its length times that of the kriging weights. The weights of the
# stations that it falls on are shorter than one, unless the check points show otherwise.
_ERROR_FROM_MISFIT = 2.0
# The check points are the targets that fit worst, so a few bound the rest.
_LOW_RANK_CHECK_POINTS = 8
# The stations are chosen on this many evenly spread targets, a few times the usual rank.
_SAMPLED_TARGETS = 200
# So many pairwise products, 3 MB, stay in the processor's cache.
_PRODUCTS_AT_ONCE = 400_000

# The cost model counts multiplications at the pace of a matrix product. Loops that wait on memory count extra.
# The rank to expect before the stations are chosen.
_USUAL_RANK = 70
# Measuring a target's misfit passes over its covariances several times: worth this many multiplications a station.
_MISFIT_COST = 30
# Forming the features' pairwise products costs as much as evaluating this many quadratic forms.
_PRODUCTS_COST = 8
# A step of Gram-Schmidt passes over the sampled targets twice: worth this many multiplications a station.
_PIVOT_COST = 1500
# The model is rough, so the decomposition must promise to cost less than this share of exact variances.
_CLEAR_SAVING = 0.8


def station_covariance(system: KrigingSystem) -> Floats:
    """Return ``Σ``, the covariance between the stations' readings."""
    if "field" not in system.memo:
        system.memo["field"] = block_covariance(system.covariance, system.stations, system.stations)
    return system.memo["field"] + np.diag(system.noise)


class DenseTargets(NamedTuple):
    """The dense solver's right-hand side.

    Attributes
    ----------
    variance, cross, drift
        The targets' own variances, their (target, station) covariances and their (target, term) drift.
    among
        Their covariances with each other, if they are joint.
    """

    variance: Floats
    cross: Floats
    drift: Floats
    among: Floats | None = None

    def take(self, targets: slice | Integers) -> "DenseTargets":
        """Return some of the targets."""
        among = None if self.among is None else self.among[targets][:, targets]
        return DenseTargets(self.variance[targets], self.cross[targets], self.drift[targets], among)

    def averaged(self, weights: Floats) -> "DenseTargets":
        """Return the targets' means with (mean, target) weights."""
        assert self.among is not None
        return DenseTargets(quadratic_forms(self.among, weights), weights @ self.cross, weights @ self.drift)


class _Subnetwork(NamedTuple):
    """Rows with a factorisation of just the stations that they have."""

    rows: Integers
    present: Integers
    factor: CholeskyFactor


class DenseSolver(Solver):
    """A `Solver` that holds the whole covariance matrix.

    A drift prior enters as pseudo-observations: one more station for each term, which reads that term's coefficient
    and is unrelated to any target. Only the rows that need them observe them.
    """

    def __init__(
        self,
        system: KrigingSystem,
        observed: Booleans,
        drift_prior: DriftPrior | None = None,
        fill_covariances: Sequence[Floats] | None = None,
    ) -> None:
        self._system, self._noise = system, system.noise
        self._prior_mean = np.empty(0) if drift_prior is None else drift_prior.mean
        matrix, drift = station_covariance(system), system.stations.drift(system.drift_terms)
        if drift_prior is not None:
            needy = ~determines_drift(observed, drift)
            observed = np.hstack([observed, needy[:, None].repeat(system.drift_terms, axis=1)])
            matrix, drift = (
                block_diag(matrix, np.diag(drift_prior.variance)),
                np.vstack([drift, np.eye(drift.shape[1])]),
            )
            self._noise = np.concatenate([system.noise, drift_prior.variance])
        self.observed, self.whole = observed, CholeskyFactor(matrix, drift)
        self._variances, self._prefilled = matrix.diagonal().copy(), fill_covariances is not None
        self._gaps: list[Gaps] = []
        self._subnetworks: list[_Subnetwork] = []
        if fill_covariances is None:
            self._factorise_gaps(matrix, drift)
        # The covariance of a row's fills takes the place of P_MM⁻¹ in its downdate.
        for row, covariance in enumerate(fill_covariances or ()):
            if covariance.size:
                self._gaps.append(Gaps(np.array([row]), np.flatnonzero(~observed[row]), reversed_cholesky(covariance)))

    def _factorise_gaps(self, matrix: Floats, drift: Floats) -> None:
        """Downdate while that is cheaper: until half the stations are missing, unless every row lacks the same."""
        patterns = gap_patterns(self.observed)
        for rows in patterns:
            present, missing = np.flatnonzero(self.observed[rows[0]]), np.flatnonzero(~self.observed[rows[0]])
            if len(missing) > (len(present) if len(patterns) > 1 else 0):
                factor = CholeskyFactor(matrix[np.ix_(present, present)], drift[present])
                self._subnetworks.append(_Subnetwork(rows, present, factor))
            elif len(missing):
                self._gaps.append(Gaps.of(rows, missing, self.whole.precision))

    def solve(self, values: Floats) -> DualSolution:
        return self._solve(self._padded(values, self._prior_mean))

    def apply_precision(self, values: Floats) -> Floats:
        # Several (row, station) arrays may be stacked, as the Vecchia solver's patches need.
        return self._solve(self._padded(values)).weights[..., : values.shape[-1]]

    def squared_mahalanobis(self, values: Floats) -> tuple[Floats, Floats]:
        distance = np.nansum(self.solve(values).weights * self._padded(values, self._prior_mean), axis=1)
        return np.maximum(distance, 0), self.observed.sum(axis=1, dtype=float) - self._system.drift_terms

    def log_determinant(self) -> Floats:
        result = np.full(len(self.observed), self.whole.log_determinant)
        for gaps in self._gaps:
            result[gaps.rows] -= 2 * np.log(gaps.root.diagonal()).sum()
        for rows, _, factor in self._subnetworks:
            result[rows] = factor.log_determinant
        return result

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        # Dubrule (1983): the variance is 1 / Pᵢᵢ, and the error (Py)ᵢ / Pᵢᵢ.
        precision, stations = self.whole.precision, slice(values.shape[1])
        diagonal = np.tile(precision.diagonal(), (len(values), 1))
        for rows, missing, root in self._gaps:
            diagonal[rows] -= squared_norms(precision[:, missing] @ root.T)
        for rows, present, factor in self._subnetworks:
            diagonal[rows[:, None], present] = factor.precision.diagonal()
        predictable = self.observed & (diagonal * self._variances > LEAST_PREDICTABLE)
        variance = 1 / np.where(predictable, diagonal, np.nan)[:, stations]
        return self.solve(values).weights[:, stations] * variance, variance

    def drift_variance(self) -> Floats:
        return self._of_real_stations.drift_covariance.diagonal()

    def right_hand_side(self, targets: Sites, joint: bool = False, memo: Memo | None = None) -> DenseTargets:
        covariance, memo = self._system.covariance, {} if memo is None else memo
        cross, variance = covariance_and_variance(covariance, targets, self._system.stations, memo)
        among = covariance_and_variance(covariance, targets, targets, memo)[0] if joint else None
        variance = variance if among is None else among.diagonal()
        return DenseTargets(variance, self._padded(cross), targets.drift(self._system.drift_terms), among)

    def block_right_hand_side(self, blocks: Sequence[tuple[Sites, Floats]]) -> DenseTargets:
        among, cross, drift = np.empty((len(blocks), len(blocks))), [], []
        for (i, (a, on_a)), (j, (b, on_b)) in combinations_with_replacement(enumerate(blocks), 2):
            among[i, j] = among[j, i] = on_a @ self._system.covariance.between(a, b) @ on_b
        for nodes, weights in blocks:
            targets = self.right_hand_side(nodes)
            cross.append(weights @ targets.cross)
            drift.append(weights @ targets.drift)
        return DenseTargets(among.diagonal(), np.array(cross), np.array(drift), among)

    def predict(self, solution: DualSolution, targets: DenseTargets) -> Floats:
        prediction = solution.weights @ targets.cross.T
        return prediction + solution.coefficients @ targets.drift.T if targets.drift.size else prediction

    def error_variance(self, targets: DenseTargets, noise: Floats | float = 0.0, exact: bool = True) -> Floats:
        variance, cross, drift = targets.variance + noise, targets.cross, targets.drift
        if exact:
            reduction = self.variance_reduction(cross, drift)
        elif self.gains_from_clusters(len(cross)):
            reduction = variance_reduction_low_rank(self, variance, cross, drift)
        else:
            reduction = variance_reduction_float32(self, variance, cross, drift)
        return np.maximum(variance - reduction, 0, out=reduction)

    def error_variance_of_sums(self, targets: DenseTargets, weights: Floats) -> Floats:
        _, cross, drift, among = targets
        assert among is not None
        reduction = np.empty(weights.shape[:2])
        if self._uses_whole:
            reduction[:] = self.whole.variance_reduction_of_sums(cross, drift, weights)
        if self._gaps:
            self._downdate.subtract_of_sums(reduction, self._downdate.kriging_weights(cross, drift), weights)
        for rows, present, factor in self._subnetworks:
            reduction[rows] = factor.variance_reduction_of_sums(cross[:, present], drift, weights[rows])
        return np.maximum(quadratic_forms(among, weights) - reduction, 0)

    def error_covariance(self, targets: DenseTargets, row: int) -> Floats:
        _, cross, drift, among = targets
        assert among is not None
        for rows, present, factor in self._subnetworks:
            if row in rows:
                return among - factor.covariance_reduction(cross[:, present], drift)
        covariance = among - self.whole.covariance_reduction(cross, drift)
        for pattern, gaps in enumerate(self._gaps):
            if row in gaps.rows:
                covariance += self._downdate.added_covariance(pattern, self._downdate.kriging_weights(cross, drift))
        return covariance

    def gains_from_clusters(self, size: int) -> bool:
        return low_rank_pays_off(self, size)

    def local_tiles(self, positions: Floats, most: int) -> None:
        return None

    def solve_simulated(self, field: Floats, normals: Floats) -> DualSolution:
        for_noise, for_fills = normals[:, :, : len(self._noise)].swapaxes(0, 1)
        readings = self._padded(field) + for_noise * np.sqrt(self._noise)
        for gaps in self._gaps if self._prefilled else ():
            readings[gaps.cells] += for_fills[gaps.cells] @ gaps.root
        return self._solve(readings)

    def draw_censored(
        self, values: Floats, censoring: Censoring, scales: Floats, sweeps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        # Gibbs sampling of a truncated Gaussian (Geweke 1991), in all the rows at once. Gaps are sampled too, without
        # a bound, so that one precision matrix serves every row.
        gaps, censored, precision = np.isnan(values), censoring.cells, self._of_real_stations.precision
        kriged = self.predict(self.solve(values), self.right_hand_side(self._system.stations))
        state, limits = np.where(gaps, kriged, values), np.where(gaps, np.inf, censoring.bounds)
        regression = np.eye(len(precision)) - precision / precision.diagonal()[:, None]
        # A negative deviation reflects the Gaussian, which turns a ceiling into a floor.
        deviations = np.where(censoring.above, -1, 1) * np.sqrt(scales[:, None] / precision.diagonal())
        turns = [(cells, limits[cells], deviations[cells]) for cells in _one_from_each_row(gaps | censored)]

        total, kept = np.zeros_like(state), sweeps - int(BURN_IN_SHARE * sweeps)
        for remaining in range(sweeps, 0, -1):
            for (rows, stations), limit, deviation in turns:
                centre = np.einsum("ij,ij->i", state[rows], regression[stations])
                # Inverting the distribution function in logarithms holds far out in the tail.
                log_share = log_ndtr((limit - centre) / deviation) - rng.exponential(size=len(rows))
                state[rows, stations] = centre + deviation * ndtri_exp(log_share)
            if remaining <= kept:
                total += state
        return np.where(censored, state, values), np.where(censored, total / kept, values)

    # What the shortcuts build on.

    @property
    def patterns(self) -> int:
        """How many different `covariance_reductions` there are."""
        return 1 + len(self._gaps) + len(self._subnetworks)

    @cached_property
    def multiplications(self) -> float:
        """About how many `variance_reduction` takes for a target, at the pace of a matrix product."""
        sizes = [len(each.present) for each in self._subnetworks] + [self.observed.shape[1]] * self._uses_whole
        downdate = self._downdate.multiplications if self._gaps else 0
        return _TRIANGULAR_SHARE * sum(size**2 for size in sizes) + downdate

    def variance_reduction(self, cross: Floats, drift: Floats) -> Floats:
        """Return the (row, target) variance that the stations remove."""
        reduction = np.empty((len(self.observed), len(cross)))
        if self._uses_whole:
            reduction[:] = self.whole.variance_reduction(cross, drift)
        if self._gaps:
            self._downdate.subtract(reduction, self._downdate.kriging_weights(cross, drift))
        for rows, present, factor in self._subnetworks:
            reduction[rows] = factor.variance_reduction(cross[:, present], drift)
        return reduction

    def covariance_reductions(self, cross: Floats, drift: Floats) -> tuple[Floats, Integers]:
        """Return the (target, target) covariance that the stations remove for each pattern of gaps, and each row's."""
        forms, pattern = np.zeros((self.patterns, len(cross), len(cross))), np.zeros(len(self.observed), dtype=int)
        if self._uses_whole:
            forms[:] = self.whole.covariance_reduction(cross, drift)
        if self._gaps:
            weights = self._downdate.kriging_weights(cross, drift)
            for number, gaps in enumerate(self._gaps):
                forms[1 + number] -= self._downdate.added_covariance(number, weights)
                pattern[gaps.rows] = 1 + number
        for number, (rows, present, factor) in enumerate(self._subnetworks, 1 + len(self._gaps)):
            forms[number], pattern[rows] = factor.covariance_reduction(cross[:, present], drift), number
        return forms, pattern

    def _solve(self, values: Floats) -> DualSolution:
        if self._prefilled:
            return self.whole.solve(values)
        filled = np.where(self.observed, values, 0)
        if self._gaps:
            # A gap filled with its own prediction tells the whole network nothing new.
            weighted = filled @ self.whole.precision
            for gaps in self._gaps:
                filled[gaps.cells] = gaps.conditional_mean(weighted)
        weights, coefficients = self.whole.solve(filled)
        for rows, present, factor in self._subnetworks:
            cells = ..., rows[:, None], present
            weights[cells], coefficients[..., rows, :] = factor.solve(filled[cells])
        return DualSolution(weights * self.observed, coefficients)

    def _padded(self, array: Floats, pseudo_observations: Floats | float = 0.0) -> Floats:
        """Give a (..., station) array the columns of any pseudo-observations."""
        if not len(self._prior_mean):
            return array
        return np.hstack([array, np.broadcast_to(pseudo_observations, (len(array), len(self._prior_mean)))])

    @property
    def _of_real_stations(self) -> CholeskyFactor:
        if not len(self._prior_mean):
            return self.whole
        return CholeskyFactor(station_covariance(self._system), self._system.stations.drift(self._system.drift_terms))

    @property
    def _uses_whole(self) -> bool:
        return sum(len(each.rows) for each in self._subnetworks) < len(self.observed)

    @cached_property
    def _downdate(self) -> MissingStationDowndate:
        return MissingStationDowndate(self.whole, self._gaps)


def _one_from_each_row(unknown: Booleans) -> list[tuple[Integers, ...]]:
    """Return the positions of every row's first unknown value, then of every row's second, and so on."""
    rank = np.cumsum(unknown, axis=1) * unknown
    return [np.nonzero(rank == turn) for turn in range(1, rank.max() + 1)]


def variance_reduction_float32(solver: DenseSolver, variance: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `DenseSolver.variance_reduction`, keeping double precision where little ``variance`` is left."""
    least, most = _FLOAT32_RANGE
    if len(cross) * solver.multiplications < _FLOAT32_LEAST_WORK or not least < variance.min() <= variance.max() < most:
        return solver.variance_reduction(cross, drift)
    check_points = _evenly_spread(len(cross), _FLOAT32_CHECK_POINTS)
    exact = solver.variance_reduction(cross[check_points], drift[check_points])
    if np.median(1 - exact.max(axis=0) / variance[check_points]) < _FLOAT32_ROUNDING / VARIANCE_TOLERANCE:
        return solver.variance_reduction(cross, drift)

    reduction = solver.variance_reduction(cross.astype(np.float32), drift.astype(np.float32))
    errors = np.abs(reduction[:, check_points] - exact) / variance[check_points]
    rounding = np.max(_FLOAT32_MARGIN * errors, initial=_FLOAT32_ROUNDING)
    return _exact_where_doubtful(solver, reduction, rounding * variance, variance, cross, drift)


def low_rank_pays_off(solver: DenseSolver, targets: int, rank: int = _USUAL_RANK) -> bool:
    """Tell whether a decomposition of this rank would take clearly fewer multiplications than exact variances."""
    stations = solver.observed.shape[1]
    for_each = (rank + _MISFIT_COST) * stations + (solver.patterns + _PRODUCTS_COST) * rank**2 / 2
    once = (rank + _LOW_RANK_CHECK_POINTS) * solver.multiplications + _PIVOT_COST * rank * stations
    return for_each + once / targets < _CLEAR_SAVING * solver.multiplications


def variance_reduction_low_rank(solver: DenseSolver, variance: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `DenseSolver.variance_reduction` at targets that lie close together."""
    chosen, basis = _choose_stations(solver, variance, cross, drift)
    if not (len(chosen) and low_rank_pays_off(solver, len(cross), len(chosen))):
        return solver.variance_reduction(cross, drift)
    # The chosen covariances are nearly collinear, and their products would cancel. These features are orthogonal.
    features = cross[:, chosen] @ solve_triangular(basis[:, chosen], np.eye(len(chosen)), check_finite=False)
    misses = features @ basis
    misses -= cross
    misfit = np.sqrt(squared_norms(misses)) + 1e-14 * variance

    worst = misfit.argsort()[-_LOW_RANK_CHECK_POINTS:]
    reduction, exact = _reductions(solver, np.hstack([features, drift]), basis, np.hstack([cross[worst], drift[worst]]))
    factor = np.max(np.abs(reduction[:, worst] - exact) / misfit[worst], initial=_ERROR_FROM_MISFIT)
    return _exact_where_doubtful(solver, reduction, factor * misfit, variance, cross, drift)


def _evenly_spread(count: int, wanted: int) -> Integers:
    return np.linspace(0, count - 1, wanted).astype(int)


def _exact_where_doubtful(
    solver: DenseSolver, reduction: Floats, errors: Floats, variance: Floats, cross: Floats, drift: Floats
) -> Floats:
    """Redo the targets at which ``errors`` could be beyond the tolerance in any row."""
    doubtful = np.flatnonzero(~(errors <= VARIANCE_TOLERANCE * (variance - reduction.max(axis=0))))
    if len(doubtful):
        reduction[:, doubtful] = solver.variance_reduction(cross[doubtful], drift[doubtful])
    return reduction


def _choose_stations(solver: DenseSolver, variance: Floats, cross: Floats, drift: Floats) -> tuple[Integers, Floats]:
    """Return the stations that stand for all, and a (chosen, station) basis that is triangular in their columns."""
    probes = _evenly_spread(len(cross), _LOW_RANK_CHECK_POINTS)
    kriging_variance = np.median(variance[probes] - solver.whole.variance_reduction(cross[probes], drift[probes]))
    # A station's covariance is least like the others' at the target closest to it.
    columns = cross[np.union1d(_evenly_spread(len(cross), _SAMPLED_TARGETS), cross.argmax(axis=0))].T.copy()
    chosen, basis = np.full(min(columns.shape), -1), np.zeros((min(columns.shape), len(columns)))
    misfit = max(_MISFIT * kriging_variance, 1e-10 * np.abs(columns).max())
    _pivoted_gram_schmidt(columns, squared_norms(columns), misfit, chosen, basis)
    return chosen[chosen >= 0], basis[chosen >= 0]


def _reductions(solver: DenseSolver, features: Floats, basis: Floats, check_points: Floats) -> tuple[Floats, Floats]:
    """Return the variance reduction at the features, and the exact one at (check point, station and drift term)."""
    rank, stations = features.shape[1], basis.shape[1]
    # Append the check points to the basis, so that one downdate for missing stations gives their exact variances too.
    joint = np.vstack([block_diag(basis, np.eye(rank - len(basis))), check_points])
    forms, pattern = solver.covariance_reductions(joint[:, :stations], joint[:, stations:])
    return _evaluate(forms[:, :rank, :rank], features)[pattern], forms.diagonal(0, 1, 2)[pattern, rank:]


@compiled
def _pivoted_gram_schmidt(columns: Floats, left: Floats, misfit: float, chosen: Integers, triangle: Floats) -> None:
    """Factorise as LAPACK's pivoted QR does, but stop early, and leave a column alone once it fits.

    ``left`` is each column's sum of squares.
    """
    count, length = columns.shape
    enough, axis = misfit**2 * length, np.empty(length)
    for step in range(len(chosen)):
        pivot = 0
        for number in range(count):
            pivot = number if left[number] > left[pivot] else pivot
        if left[pivot] <= enough:
            return
        chosen[step] = pivot
        for i in range(length):
            axis[i] = columns[pivot, i] / left[pivot] ** 0.5
        for number in range(count):
            if left[number] > 1e-4 * enough:
                share = rest = 0.0
                for i in range(length):
                    share += axis[i] * columns[number, i]
                for i in range(length):
                    columns[number, i] -= share * axis[i]
                    rest += columns[number, i] ** 2
                triangle[step, number], left[number] = share, rest


def _evaluate(forms: Floats, features: Floats) -> Floats:
    """Return (form, target) values of symmetric forms, as one matrix product with the features' pairwise products."""
    first, second = np.tril_indices(features.shape[1])
    coefficients = forms[:, first, second] * np.where(first == second, 1, 2)
    values, size = np.empty((len(forms), len(features))), max(_PRODUCTS_AT_ONCE // len(first), 64)
    for start in range(0, len(features), size):
        some = features[start : start + size].T.copy()
        products = np.empty((len(first), some.shape[1]))
        _pairwise_products(some, first, second, products)
        values[:, start : start + size] = coefficients @ products
    return values


@compiled
def _pairwise_products(features: Floats, first: Integers, second: Integers, products: Floats) -> None:
    for pair, product in enumerate(products):
        one, other = features[first[pair]], features[second[pair]]
        for target in range(len(product)):
            product[target] = one[target] * other[target]
