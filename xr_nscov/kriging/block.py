"""Block kriging of transformed data: the mean of the field over an area, on the data's own scale.

Without a transform, a block's mean is one more linear target (Journel and Huijbregts 1978). With one, the block mean
of the back-transform is not the back-transform of the block mean. So each node is transformed back, and the covariance
of two nodes' errors is found from their Gaussian correlation ``ρ`` by the Hermite expansion of disjunctive kriging
(Rivoirard 1994)::

    cov(Zᵢ, Zⱼ) = Σₖ aᵢₖ aⱼₖ ρᵏ

The first term is block kriging with weights that change in time. The rest are small unless the transform bends much
within a standard error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.kriging.distribution import PredictiveDistribution, Transform
from xr_nscov.kriging.field import FieldKriging, GaussianPrediction, sum_of_fields
from xr_nscov.solvers.cholesky import quadratic_forms
from xr_nscov.solvers.protocol import RightHandSide

# Terms beyond the linear one may be in doubt by this share of the variance, about the quadrature's own error.
_NEGLIGIBLE_SHARE = 0.015
# While they are below this share of the variance, a sampling error of a tenth in them is negligible too.
_SMALL_SHARE = 0.1
# They are then summed over this many nodes, whose correlation matrix is cheap.
_SAMPLED_NODES = 250
# No correlation matrix is formed of more nodes than this. A larger block's nodes must come in compact runs.
MOST_JOINT_NODES = 2400
# Such a block has so many stations that only close nodes' errors go together. Runs of this many hold most such pairs...
_RUN_NODES = 600
# ...and so many runs stand for all.
_RUNS = 6


def block_means(
    fields: Sequence[FieldKriging],
    nodes: Sequence[RightHandSide],
    offset: Floats,
    weights: Floats,
    local_scale: Floats | None,
) -> GaussianPrediction:
    """Predict means with (block, node) weights on the Gaussian scale.

    ``nodes`` are each field's joint targets. ``offset``, the effect of covariates that vary in time, and
    ``local_scale``, the factors on the anomalies' errors, are (time, node).
    """
    prediction = sum_of_fields(fields, [each.averaged(weights) for each in nodes], offset @ weights.T)
    if local_scale is None:
        return prediction
    return replace(prediction, anomaly_variance=fields[0].variance_of_sums(nodes[0], local_scale[:, None] * weights))


def block_moments(
    distribution: PredictiveDistribution,
    fields: Sequence[FieldKriging],
    nodes: Sequence[RightHandSide],
    offset: Floats,
    weights: Floats,
    local_scale: Floats | None,
) -> tuple[Floats, Floats]:
    """Return the (time, block) mean and standard error on the data's scale. The arguments are `block_means`'."""
    unscaled = sum_of_fields(fields, nodes, offset)
    at_nodes = unscaled.scaled(local_scale)
    deviation, (widths, probabilities) = at_nodes.deviation, distribution.widths
    means, hermite = _hermite_expansion(
        distribution.transform, np.array([at_nodes.mean] * len(widths)), widths[:, None, None] * deviation
    )
    slopes = np.divide(hermite[0], deviation, out=np.zeros_like(hermite[0]), where=deviation > 0)

    # At a scale of one, the variance differs between times only by which stations are missing.
    unscaled_variance = unscaled.deviation**2 / fields[0].scales
    variances = np.empty((*means.shape[:2], len(weights)))
    for number, shares in enumerate(weights):
        own = slice(*(np.flatnonzero(shares)[[0, -1]] + [0, 1]))
        block = _Block(
            fields,
            [each.take(own) for each in nodes],
            shares[own],
            probabilities,
            None if local_scale is None else local_scale[:, own],
        )
        linear = block.linear_term(slopes[..., own])
        higher = block.higher_terms(hermite[..., own], unscaled_variance[:, own].mean(axis=1), linear)
        variances[..., number] = linear + higher
    return distribution.combine(means @ weights.T, variances)


def error_covariance(
    fields: Sequence[FieldKriging], targets: Sequence[RightHandSide], time: int, local_scale: Floats | None
) -> Floats:
    """Return the covariance between joint targets' errors at one time, on the Gaussian scale."""
    of_anomalies, *rest = (each.error_covariance(own, time) for each, own in zip(fields, targets, strict=True))
    if local_scale is not None:
        of_anomalies *= np.outer(local_scale[time], local_scale[time])
    return sum(rest, of_anomalies)


def as_correlation(covariance: Floats) -> Floats:
    """Scale a covariance matrix to a unit diagonal."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = np.clip(covariance / deviation / deviation[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


class _Block(NamedTuple):
    """One block's nodes and their weights, with the probabilities of the predictive distribution's widths."""

    fields: Sequence[FieldKriging]
    nodes: Sequence[RightHandSide]
    weights: Floats
    probabilities: Floats
    local_scale: Floats | None

    def linear_term(self, slopes: Floats) -> Floats:
        """Return the (width, time) variance from the first term, given its (width, time, node) slopes."""
        sums = (slopes * self.weights).swapaxes(0, 1).copy()
        each_fields = [sums if self.local_scale is None else sums * self.local_scale[:, None]] + [sums] * len(
            self.fields[1:]
        )
        terms = zip(self.fields, self.nodes, each_fields, strict=True)
        return np.sum([field.variance_of_sums(nodes, weights) for field, nodes, weights in terms], axis=0).T

    def higher_terms(self, hermite: Floats, unscaled_variance: Floats, linear: Floats) -> Floats:
        """Return the variance from the (order, width, time, node) coefficients past the first.

        The first term gives the nodes' mean correlation, and the mean of its k-th power lies between that to the
        k-th and that itself. Where these bounds leave doubt, the series is summed over a sample of the nodes, and
        then over them all if it is not small. A very large block's is summed within some runs of its nodes.
        """
        count = len(self.weights)

        def times_above(share: float, variances: Floats) -> Booleans:
            return self.probabilities @ (variances - share * linear) > 0

        def sum_series(times: Booleans, samples: Sequence[Integers]) -> None:
            for alike in _similar_gaps(np.flatnonzero(times), unscaled_variance) if times.any() else []:
                variances[:, alike] = self._series(
                    hermite[1:, :, alike] * self.weights, alike[len(alike) // 2], samples
                )

        sizes, signed = (np.abs(hermite) @ self.weights) ** 2, (hermite @ self.weights) ** 2
        correlation = np.minimum(linear / np.maximum(sizes[0], 1e-300), 1)
        least = sum(signed[k] * correlation ** (k + 1) for k in range(1, len(hermite)))
        most = sizes[1:].sum(axis=0) * correlation
        variances, doubtful = (least + most) / 2, times_above(_NEGLIGIBLE_SHARE, (most - least) / 2)
        if count > MOST_JOINT_NODES:
            runs = np.array_split(np.arange(count), count // _RUN_NODES)
            sum_series(doubtful, runs[:: math.ceil(len(runs) / _RUNS)])
            return np.maximum(variances, least)
        if count > _SAMPLED_NODES:
            sum_series(doubtful, [np.random.default_rng(0).choice(count, _SAMPLED_NODES, replace=False)])
            doubtful &= times_above(_SMALL_SHARE, variances)
        sum_series(doubtful, [np.arange(count)])
        return variances

    def _series(self, hermite: Floats, time: int, samples: Sequence[Integers]) -> Floats:
        """Sum the series with one time's correlations, letting the pairs within some samples of nodes stand for all."""
        count, sampled = hermite.shape[-1], sum(map(len, samples))
        # A compact run keeps each node's close partners, but a random sample only its own share of them.
        partners_for_each = 1 if count > MOST_JOINT_NODES else (count - 1) / max(sampled - 1, 1)
        pairs = sum(self._over_pairs(hermite, time, nodes) for nodes in samples)
        return np.sum(hermite**2, axis=(0, -1)) + count / sampled * partners_for_each * pairs

    def _over_pairs(self, hermite: Floats, time: int, nodes: Integers) -> Floats:
        local_scale = None if self.local_scale is None else self.local_scale[:, nodes]
        covariance = error_covariance(self.fields, [each.take(nodes) for each in self.nodes], time, local_scale)
        correlation = as_correlation(covariance) - np.eye(len(nodes))
        power, total = correlation, np.zeros(hermite.shape[1:-1])
        for coefficients in hermite[..., nodes]:
            power = power * correlation
            total += quadratic_forms(power, coefficients)
        return total


def _hermite_expansion(transform: Transform, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """Return the mean on the data's scale, and four Hermite coefficients along a leading axis.

    The k-th is the k-th derivative of that mean by the Gaussian one, in standard deviations. The fourth takes all
    the variance that is left, so a block that shrinks to a point gets the point's variance.
    """
    centre, variance = transform.moments(mean, deviation)
    leading = [slope / math.factorial(k) ** 0.5 for k, slope in enumerate(transform.slopes(mean, deviation), 1)]
    rest = np.sqrt(np.maximum(variance - sum(each**2 for each in leading), 0))
    return centre, np.array([*leading, rest])


def _similar_gaps(times: Integers, unscaled_variance: Floats) -> list[Integers]:
    """Group times whose variances are within a factor of √e, and so may share a correlation matrix, in order."""
    times = times[np.argsort(unscaled_variance[times])]
    sizes = np.log(np.maximum(unscaled_variance[times], 1e-300))
    groups = np.floor(2 * (sizes - sizes.min(initial=np.inf)))
    return [times[groups == group] for group in np.unique(groups)]
