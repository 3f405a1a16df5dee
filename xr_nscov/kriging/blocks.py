"""Block kriging: the mean of the field over an area, on the data's own scale."""

from math import factorial

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Relation
from xr_nscov.kriging.predictor import Predictor, Related, Split, as_correlation, error_covariance
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.transforms import Transform

# Five-point differences for the first three derivatives, at steps of `_STEP` standard deviations.
_STEP = 0.25
_DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
_TO_HERMITE = _DIFFERENCES / np.array([[_STEP**k * np.sqrt(factorial(k))] for k in (1, 2, 3)])
# Terms beyond the linear one may be in doubt by this share of the variance, about the quadrature's own error.
_NEGLIGIBLE = 0.015
# While they are below this share of it, they are estimated from this many nodes.
_SMALL, _SAMPLED_NODES = 0.1, 250


class Block:
    """Some nodes' covariances with each other and with the stations, ready for weighted means over them."""

    def __init__(self, predictor: Predictor, nodes: Targets) -> None:
        self._predictor, self._offset = predictor, predictor.offset(nodes)
        among = Relation(nodes.sites, nodes.sites)
        self._related = [
            each._replace(prior=among(each.part.kriger.layer.covariance)[0]) for each in predictor.relate(nodes.sites)
        ]

    def split(self, weights: Floats) -> Split:
        """Predict means with (area, node) weights on the Gaussian scale."""
        of_sums = [
            Related(part, np.sum((weights @ prior) * weights, axis=1), weights @ cross, weights @ drift)
            for part, prior, cross, drift in self._related
        ]
        return self._predictor.combine(self._offset @ weights.T, of_sums)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the (time, area) mean and standard error of such means on the data's scale.

        There, the covariance of two nodes' errors is a series in their Gaussian correlation:
        ``Σₖ aₖ bₖ ρᵏ``, with ``a`` and ``b`` their Hermite coefficients. The first term is block kriging
        with weights that change in time. The rest are small unless the transform bends much within a
        standard error.
        """
        predictive = self._predictor.process.predictive
        at_nodes = self._predictor.combine(
            self._offset, [each._replace(prior=each.prior.diagonal()) for each in self._related]
        )
        deviation = at_nodes.deviation
        widths = predictive.widths[0][:, None, None]
        means, hermite = _expand(predictive.transform, *np.broadcast_arrays(at_nodes.mean, widths * deviation))
        slopes = np.divide(hermite[0], deviation, out=np.zeros_like(hermite[0]), where=deviation > 0)

        linear = self._variance_of_sums(slopes[:, :, None] * weights)
        gappiness = np.mean(deviation**2, axis=1) / self._predictor.parts[0].kriger.scales[:, 0]
        higher = self._higher_orders(hermite, weights, gappiness, linear)
        return predictive.combine(means @ weights.T, linear + higher)

    def _variance_of_sums(self, weights: Floats) -> Floats:
        """Return the (width, time, area) error variance of sums with (width, time, area, node) weights."""
        widths, times, areas, nodes = weights.shape
        sums, total = weights.swapaxes(0, 1).reshape(times, -1, nodes), np.zeros((times, widths * areas))
        for part, prior, cross, drift in self._related:
            before = np.sum(np.tensordot(sums, prior, 1) * sums, axis=-1)
            if part.mixing is None:
                total += part.kriger.variance(before, cross, drift, sums)
            else:
                # A mean field's rows have no gaps, so one set of sums serves them all.
                variance = part.kriger.variance(before.ravel(), cross, drift, sums.reshape(1, -1, nodes))
                total += np.einsum("tr,rts->ts", part.mixing**2, variance.reshape(-1, *total.shape))
        return total.reshape(times, widths, areas).swapaxes(0, 1)

    def _higher_orders(self, hermite: Floats, weights: Floats, gappiness: Floats, linear: Floats) -> Floats:
        """Return the variance from the (order, width, time, node) coefficients past the first.

        The first term gives the nodes' mean correlation, and the mean of its k-th power lies between
        that to the k-th and that itself. Where this leaves doubt, the series is summed over a sample of
        the nodes, and then over them all if it is not small.
        """
        probabilities, count = self._predictor.process.predictive.widths[1], hermite.shape[-1]

        def times_above(share: float, variances: Floats) -> Booleans:
            return np.any(np.tensordot(probabilities, variances - share * linear, 1) > 0, axis=1)

        def sum_series(times: Booleans, nodes: Integers) -> None:
            for alike in _alike(np.flatnonzero(times), gappiness):
                weighted = hermite[1:, :, alike, None] * weights
                variances[:, alike] = self._series(weighted, alike[len(alike) // 2], nodes)

        sizes = (np.abs(hermite) @ weights.T) ** 2
        correlation = np.minimum(linear / np.maximum(sizes[0], 1e-300), 1)
        least = sum((hermite[k] @ weights.T) ** 2 * correlation ** (k + 1) for k in range(1, len(hermite)))
        most = sizes[1:].sum(axis=0) * correlation
        variances, doubtful = (least + most) / 2, times_above(_NEGLIGIBLE, (most - least) / 2)
        if count > _SAMPLED_NODES:
            sum_series(doubtful, np.random.default_rng(0).choice(count, _SAMPLED_NODES, replace=False))
            doubtful &= times_above(_SMALL, variances)
        sum_series(doubtful, np.arange(count))
        return variances

    def _series(self, hermite: Floats, time: int, nodes: Integers) -> Floats:
        """Sum the series with one time's correlations, letting pairs of these nodes stand for all pairs."""
        count = hermite.shape[-1]
        pairs_for_each = count * (count - 1) / max(len(nodes) * (len(nodes) - 1), 1)
        some = [
            Related(part, prior[np.ix_(nodes, nodes)], cross[nodes], drift[nodes])
            for part, prior, cross, drift in self._related
        ]
        power = correlation = as_correlation(error_covariance(some, time)) - np.eye(len(nodes))
        total = np.sum(hermite**2, axis=(0, -1))
        for coefficients in hermite[..., nodes]:
            power = power * correlation
            total += pairs_for_each * np.sum(np.tensordot(coefficients, power, 1) * coefficients, axis=-1)
        return total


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


def _alike(times: Integers, gappiness: Floats) -> list[Integers]:
    """Group times whose errors are of about one size, each group in order of that size."""
    times = times[np.argsort(gappiness[times])]
    sizes = np.log(np.maximum(gappiness[times], 1e-300))
    kinds = np.floor(2 * (sizes - sizes.min(initial=np.inf)))
    return [times[kinds == kind] for kind in np.unique(kinds)]
