"""Block kriging: the mean of the field over an area, on the data's own scale."""

from math import factorial

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.kriging.process import Part, Predictor, Targets
from xr_nscov.kriging.transforms import Transform

# Five-point differences for the first three derivatives, at steps of `_STEP` standard deviations.
_STEP = 0.25
_DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
_TO_HERMITE = _DIFFERENCES / np.array([[_STEP**k * np.sqrt(factorial(k))] for k in (1, 2, 3)])
# Terms beyond the linear one are skipped at times when they hold less than this share of the variance.
_NEGLIGIBLE = 1e-4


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
        self._parts: list[tuple[Part, Floats, Floats, Floats]] = [
            (
                part,
                part.kriger.layer.covariance.between(nodes.sites, nodes.sites),
                *part.kriger.relate(nodes.sites),
            )
            for part in predictor.parts
        ]

    def latent(self) -> tuple[Floats, Floats]:
        """Return the (time, node) mean and standard deviation on the Gaussian scale."""
        mean, variance = self.predictor.offset(self._nodes), 0.0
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

    def error_correlation(self, time: int) -> Floats:
        """Return the correlation between the nodes' errors at one time."""
        total = 0.0
        for part, *relations in self._parts:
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

    Times whose gaps and scale leave about the same errors share one correlation matrix.
    """
    variances = np.zeros_like(linear)
    at_most = np.sum(np.abs(hermite).sum(axis=-1) ** 2, axis=0)
    times = np.flatnonzero(np.any(at_most > _NEGLIGIBLE * linear, axis=0))
    gappiness = np.mean(deviation[times] ** 2, axis=1) / block.predictor.parts[0].kriger.scales[times, 0]
    kinds = np.round(2 * np.log(np.maximum(gappiness, 1e-300) / gappiness.min(initial=np.inf).clip(1e-300)))
    for kind in np.unique(kinds):
        alike = times[kinds == kind][np.argsort(gappiness[kinds == kind])]
        power = correlation = block.error_correlation(alike[len(alike) // 2])
        for coefficients in hermite[:, :, alike]:
            power = power * correlation
            variances[:, alike] += np.sum((coefficients @ power) * coefficients, axis=-1)
    return variances
