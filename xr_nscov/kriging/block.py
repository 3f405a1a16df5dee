"""Block kriging: the mean of the field over an area, on the data's own scale."""

from math import factorial
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Relation
from xr_nscov.kriging.distribution import Transform
from xr_nscov.kriging.predictor import Predictor, Related, Split, as_correlation, error_covariance
from xr_nscov.kriging.process import Targets
from xr_nscov.solvers.cholesky import quadratic_forms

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
        distribution = self._predictor.process.distribution
        at_nodes = self._predictor.combine(
            self._offset, [each._replace(prior=each.prior.diagonal()) for each in self._related]
        )
        deviation = at_nodes.deviation
        widths = distribution.widths[0][:, None, None]
        means, hermite = _expand(distribution.transform, np.array([at_nodes.mean] * len(widths)), widths * deviation)
        slopes = np.divide(hermite[0], deviation, out=np.zeros_like(hermite[0]), where=deviation > 0)

        gappiness = deviation**2 / self._predictor.parts[0].kriger.scales
        variances = np.empty((*means.shape[:2], len(weights)))
        for number, shares in enumerate(weights):
            own = slice(*(np.flatnonzero(shares)[[0, -1]] + [0, 1]))
            area = _Area(_of_nodes(self._related, own), shares[own], distribution.widths[1])
            linear = area.linear_variance(slopes[..., own])
            variances[..., number] = linear + area.higher_orders(
                hermite[..., own], gappiness[:, own].mean(axis=1), linear
            )
        return distribution.combine(means @ weights.T, variances)


class _Area(NamedTuple):
    """One area's nodes and their weights, with the probabilities of the predictive distribution's widths."""

    related: list[Related]
    weights: Floats
    probabilities: Floats

    def linear_variance(self, slopes: Floats) -> Floats:
        """Return the (width, time) variance from the first term, given its (width, time, node) slopes."""
        sums = (slopes * self.weights).swapaxes(0, 1).copy()
        total = np.zeros(sums.shape[:2])
        for part, prior, cross, drift in self.related:
            if part.mixing is None:
                total += part.kriger.variance_of_sums(prior, cross, drift, sums)
            else:
                # A mean field's rows have no gaps, so one set of sums serves them all.
                variance = part.kriger.variance_of_sums(prior, cross, drift, sums.reshape(1, -1, len(self.weights)))
                total += np.einsum("tr,rts->ts", part.mixing**2, variance.reshape(-1, *total.shape))
        return total.T

    def higher_orders(self, hermite: Floats, gappiness: Floats, linear: Floats) -> Floats:
        """Return the variance from the (order, width, time, node) coefficients past the first.

        The first term gives the nodes' mean correlation, and the mean of its k-th power lies between
        that to the k-th and that itself. Where this leaves doubt, the series is summed over a sample of
        the nodes, and then over them all if it is not small.
        """
        count = len(self.weights)

        def times_above(share: float, variances: Floats) -> Booleans:
            return self.probabilities @ (variances - share * linear) > 0

        def sum_series(times: Booleans, nodes: Integers) -> None:
            for alike in _alike(np.flatnonzero(times), gappiness) if times.any() else []:
                variances[:, alike] = self._series(hermite[1:, :, alike] * self.weights, alike[len(alike) // 2], nodes)

        sizes, signed = (np.abs(hermite) @ self.weights) ** 2, (hermite @ self.weights) ** 2
        correlation = np.minimum(linear / np.maximum(sizes[0], 1e-300), 1)
        least = sum(signed[k] * correlation ** (k + 1) for k in range(1, len(hermite)))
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
        correlation = as_correlation(error_covariance(_of_nodes(self.related, nodes), time)) - np.eye(len(nodes))
        power, total = correlation, np.sum(hermite**2, axis=(0, -1))
        for coefficients in hermite[..., nodes]:
            power = power * correlation
            total += pairs_for_each * quadratic_forms(power, coefficients)
        return total


def _of_nodes(related: list[Related], nodes: slice | Integers) -> list[Related]:
    return [Related(part, prior[nodes][:, nodes], cross[nodes], drift[nodes]) for part, prior, cross, drift in related]


def _expand(transform: Transform, mean: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """Return the mean on the data's scale, and four Hermite coefficients along a leading axis.

    The k-th is the k-th derivative of that mean by the Gaussian one, in standard deviations. The fourth
    takes all the variance that is left, so a block that shrinks to a point gets the point's variance.
    """
    centre, variance = transform.moments(mean, deviation)
    leading = [slope / factorial(k) ** 0.5 for k, slope in enumerate(transform.slopes(mean, deviation), 1)]
    rest = np.sqrt(np.maximum(variance - sum(each**2 for each in leading), 0))
    return centre, np.array([*leading, rest])


def _alike(times: Integers, gappiness: Floats) -> list[Integers]:
    """Group times whose errors are of about one size, each group in order of that size."""
    times = times[np.argsort(gappiness[times])]
    sizes = np.log(np.maximum(gappiness[times], 1e-300))
    kinds = np.floor(2 * (sizes - sizes.min(initial=np.inf)))
    return [times[kinds == kind] for kind in np.unique(kinds)]
