"""Block kriging: the mean of the field over an area, on the data's own scale."""

from math import factorial

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Relation
from xr_nscov.kriging.process import Predictor, Targets
from xr_nscov.kriging.transforms import Transform

# Five-point differences for the first three derivatives, at steps of `_STEP` standard deviations.
_STEP = 0.25
_DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
_TO_HERMITE = _DIFFERENCES / np.array([[_STEP**k * np.sqrt(factorial(k))] for k in (1, 2, 3)])
# Terms beyond the linear one are skipped at times when they hold less than this share of the variance.
_NEGLIGIBLE = 1e-3
# Below this share, they are estimated from this many nodes.
_SMALL, _SAMPLED_NODES = 0.1, 250


def block_moments(predictor: Predictor, nodes: Targets, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and standard error, at each time, of the field's weighted mean over some nodes.

    Back on the data's scale, the covariance of two nodes' errors is a series in their Gaussian
    correlation: ``Σₖ aₖ bₖ ρᵏ``, with ``a`` and ``b`` their Hermite coefficients. The first term is
    block kriging with weights that change in time. The rest are small unless the transform bends
    much within a standard error.
    """
    block = _Block(predictor, nodes)
    predictive = predictor.process.predictive
    mean, deviation = block.latent()
    if predictive.is_linear:
        return mean @ weights, np.sqrt(block.variance_of_sums(weights[None])[:, 0])

    widths = predictive.widths[0][:, None, None]
    means, hermite = _expand(predictive.transform, *np.broadcast_arrays(mean, widths * deviation))
    hermite *= weights
    slopes = np.divide(hermite[0], deviation, out=np.zeros_like(hermite[0]), where=deviation > 0)
    variances = block.variance_of_sums(slopes.swapaxes(0, 1)).T
    variances += _higher_orders(block, hermite[1:], deviation, variances)
    return predictive.combine(means @ weights, variances)


class _Block:
    """Some nodes' covariances with each other and with the stations, in each part of the model."""

    def __init__(self, predictor: Predictor, nodes: Targets) -> None:
        self.predictor, self._nodes = predictor, nodes
        among = Relation(nodes.sites, nodes.sites)
        self._parts = [
            (part, among(part.kriger.layer.covariance)[0], cross, drift)
            for part, _, cross, drift in predictor.relate(nodes.sites)
        ]

    def latent(self) -> tuple[Floats, Floats]:
        """Return the (time, node) mean and standard deviation on the Gaussian scale."""
        mean = self.predictor.offset(self._nodes)
        variance = np.zeros_like(mean)
        for part, prior, cross, drift in self._parts:
            mean += part.to_times(part.kriger.mean(cross, drift))
            variance += part.to_times(part.kriger.variance(prior.diagonal(), cross, drift), power=2)
        return mean, np.sqrt(variance)

    def variance_of_sums(self, weights: Floats) -> Floats:
        """Return the (time, sum) error variance of sums with ([time,] sum, node) weights."""
        flat, shape = weights.reshape(-1, weights.shape[-1]), weights.shape[:-1]
        total = np.zeros((len(self.predictor.times), shape[-1]))
        for part, prior, cross, drift in self._parts:
            of_sums = np.sum((flat @ prior) * flat, axis=1), flat @ cross, flat @ drift
            if weights.ndim == 2:
                total += part.to_times(part.kriger.variance(*of_sums), power=2)
            elif part.mixing is None:
                total += part.kriger.variance(*(each.reshape(*shape, *each.shape[1:]) for each in of_sums))
            else:
                variance = part.kriger.variance(*of_sums).reshape(-1, *shape)
                total += np.einsum("tr,rts->ts", part.mixing**2, variance)
        return total

    def error_correlation(self, time: int, nodes: Integers) -> Floats:
        """Return the correlation between some nodes' errors at one time."""
        total = np.zeros((len(nodes), len(nodes)))
        for part, prior, cross, drift in self._parts:
            relations = prior[np.ix_(nodes, nodes)], cross[nodes], drift[nodes]
            if part.mixing is None:
                total += part.kriger.error_covariance(time, *relations)
            else:
                # The rows of a mean field have no gaps, so they differ only in scale.
                scale = part.mixing[time] ** 2 @ part.kriger.scales / part.kriger.scales[0]
                total += scale * part.kriger.error_covariance(0, *relations)
        deviation = np.sqrt(np.maximum(np.diag(total), 1e-300))
        return np.clip(total / deviation / deviation[:, None], -1, 1)


def _expand(transform: Transform, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """Return the mean on the data's scale, and four Hermite coefficients along a leading axis.

    The k-th is the k-th derivative of that mean by the Gaussian one, in standard deviations. The fourth
    takes all the variance that is left, so a block that shrinks to a point gets the point's variance.
    """
    shifted = [transform.moments(mean + step * _STEP * deviation, deviation) for step in range(-2, 3)]
    centre, variance = shifted[2]
    leading = np.tensordot(_TO_HERMITE, [each[0] - centre for each in shifted], 1)
    rest = np.sqrt(np.maximum(variance - np.sum(leading**2, axis=0), 0))
    return centre, np.concatenate([leading, rest[None]])


def _higher_orders(block: _Block, hermite: Floats, deviation: Floats, linear: Floats) -> Floats:
    """Return the (width, time) variance from the (order, width, time, node) coefficients past the first.

    It is estimated from a sample of the nodes, and summed over them all at times when it is not small.
    """
    variances, count = np.zeros_like(linear), hermite.shape[-1]
    probabilities = block.predictor.process.predictive.widths[1]
    at_most = np.sum(np.abs(hermite).sum(axis=-1) ** 2, axis=0)
    times = np.flatnonzero(probabilities @ at_most > _NEGLIGIBLE * (probabilities @ linear))
    gappiness = np.mean(deviation**2, axis=1) / block.predictor.parts[0].kriger.scales[:, 0]
    if count > _SAMPLED_NODES:
        sample = np.random.default_rng(0).choice(count, _SAMPLED_NODES, replace=False)
        _sum_series(variances, block, hermite, gappiness, times, sample)
        times = np.flatnonzero(probabilities @ variances > _SMALL * (probabilities @ linear))
    _sum_series(variances, block, hermite, gappiness, times, np.arange(count))
    return variances


def _sum_series(
    variances: Floats, block: _Block, hermite: Floats, gappiness: Floats, times: Integers, nodes: Integers
) -> None:
    """Fill in the variances at some times. Those whose errors are of about one size share a correlation matrix."""
    count = hermite.shape[-1]
    pairs_for_each = count * (count - 1) / max(len(nodes) * (len(nodes) - 1), 1)
    sizes = np.log(np.maximum(gappiness[times], 1e-300))
    kinds = np.floor(2 * (sizes - sizes.min(initial=np.inf)))
    for kind in np.unique(kinds):
        alike = times[kinds == kind][np.argsort(sizes[kinds == kind])]
        power = correlation = block.error_correlation(alike[len(alike) // 2], nodes)
        np.fill_diagonal(correlation, 0)
        variances[:, alike] = np.sum(hermite[:, :, alike] ** 2, axis=(0, -1))
        for coefficients in hermite[:, :, alike][..., nodes]:
            power = power * correlation
            variances[:, alike] += pairs_for_each * np.sum(np.tensordot(coefficients, power, 1) * coefficients, axis=-1)
