"""A weighted sum of many Matérn fields, regularised over areas (Journel and Huijbregts 1978, section II.D).

    C(A, B) = Σᵢ Σⱼ qᵢ qⱼ Σₘ aₘ(A) aₘ(B) ρₘ(hᵢⱼ),   over the quadrature nodes i of A and j of B

This is Fuentes and Smith's (14), with each field's amplitude ``aₘ`` taken at its mean over the area. The sum over the
fields can then come first. All the ``ρₘ`` are splines on the same knots, so it is one spline for each pair of areas,
and a pair of nodes costs the same however many fields there are. The result is still the covariance of some sums of
the fields, so it is positive definite. An area over which the amplitudes change much is taken node by node.
The distances ``h`` include the nodes' `Sites.squared_radii`.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern_table import STEP, CommonKnots, spline, spline_slope, spline_weights
from xr_nscov.performance import compiled


class Pieces(NamedTuple):
    """Sites as runs of quadrature nodes, over each of which the fields' weights count as constant.

    Attributes
    ----------
    xy, shares, squared_radii
        Each node's place, its share of its site, and ``r²``.
    starts
        The first node of each piece. One more ends the last.
    weights
        The (piece, field) mean weights.
    sites
        The site of each piece.
    """

    xy: Floats
    shares: Floats
    squared_radii: Floats
    starts: Integers
    weights: Floats
    sites: Integers

    @classmethod
    def of(cls, sites: Sites, weights: Callable[[Floats], Floats], widest: Floats) -> Self:
        """Keep whole the sites that are no wider than ``widest`` along each axis. ``weights`` gives (field, place)."""
        xy, site, shares = sites.nodes.xy, sites.owners, sites.average(np.ones(len(sites)), transpose=True)
        # Midpoints lack the whole of their pieces' second moments.
        squared_radii = sites.squared_radii(xy, np.where(sites.gauss_parts > 0, sites.gauss_parts, 1))
        # A uniform distribution is √12 standard deviations wide.
        wide = np.any(np.sqrt(12 * sites.average(sites.offsets(xy) ** 2)) > widest, axis=1)
        starts = np.flatnonzero(wide[site] | (np.diff(site, prepend=-1) > 0))
        means = np.add.reduceat(shares[:, None] * weights(xy).T, starts) / np.add.reduceat(shares, starts)[:, None]
        return cls(xy, shares, squared_radii, np.append(starts, len(xy)), means, site[starts])

    def add_up(self, values: Floats, axis: int) -> Floats:
        """Add each site's pieces along an axis."""
        firsts = np.flatnonzero(np.diff(self.sites, prepend=-1))
        return values if len(firsts) == len(self.sites) else np.add.reduceat(values, firsts, axis)


class RegularisedSum(NamedTuple):
    """The fields' correlations and standard deviations, and the symmetric (2, 2) map that makes them isotropic."""

    correlations: CommonKnots
    deviations: Floats
    stretch: Floats

    def between(self, a: Pieces, b: Pieces) -> Floats:
        """Return the (site, site) covariance. It takes half the time if ``b`` is ``a``."""
        fields, total = self._reaching(a, b), np.zeros((len(a.weights), len(b.weights)))
        table = np.ascontiguousarray(self.correlations.knots[0][:, fields])
        _add_pairs(total, self._runs(a, fields), self._runs(b, fields), table, self.correlations.start, b is a)
        if b is a:
            total += np.tril(total, -1).T
        return a.add_up(b.add_up(total, axis=1), axis=0)

    def chain_rule(self, pieces: Pieces, gradient: Floats) -> tuple[Floats, Floats]:
        """Carry back a symmetric gradient with respect to ``between(pieces, pieces)``.

        Returns
        -------
        by_field, by_metric
            By each field's log variance, log range and log smoothness, as rows; and by the square of the stretch.
        """
        fields, gradient = self._reaching(pieces, pieces), gradient[np.ix_(pieces.sites, pieces.sites)]
        knots, start = self.correlations.knots[..., fields], self.correlations.start
        table = np.ascontiguousarray(knots[0])
        by_table, by_sill, by_lag = np.zeros_like(table), np.zeros(len(fields)), np.zeros(3)
        _differentiate_pairs(by_table, by_sill, by_lag, gradient, self._runs(pieces, fields), table, start)
        by_field, unstretch = np.zeros((3, len(self.deviations))), np.linalg.inv(self.stretch)
        by_field[:, fields] = np.einsum("pkf,kf->pf", knots, by_table)
        by_field[0, fields] += by_sill
        return by_field, unstretch @ by_lag[[[0, 1], [1, 2]]] @ unstretch / 2

    @staticmethod
    def _reaching(a: Pieces, b: Pieces) -> Integers:
        return np.flatnonzero(a.weights.any(axis=0) & b.weights.any(axis=0))

    def _runs(self, pieces: Pieces, fields: Integers) -> "_Runs":
        amplitudes = np.ascontiguousarray((pieces.weights * self.deviations)[:, fields])
        x, y = (pieces.xy @ self.stretch).T.copy()
        return _Runs(x, y, pieces.shares, pieces.squared_radii, pieces.starts, amplitudes, np.diff(pieces.starts).max())


class _Runs(NamedTuple):
    """`Pieces` on the isotropic plane, with (piece, field) amplitudes, and the size of the largest."""

    x: Floats
    y: Floats
    shares: Floats
    squared_radii: Floats
    starts: Integers
    amplitudes: Floats
    most_nodes: int


# The rows of the (row, pair of nodes) array that describes a pair of pieces.
_SHARE, _POSITION, _X, _Y, _SQUARED = range(5)


@compiled
def _add_pairs(total: Floats, a: _Runs, b: _Runs, table: Floats, start: float, lower: bool) -> None:
    """Fill in the covariances between pieces, given the (knot, field) table; with ``lower``, up to the diagonal."""
    lags = np.empty((5, a.most_nodes * b.most_nodes))
    sills, curve = np.empty(table.shape[1]), np.empty(len(table))
    for i in range(len(total)):
        for j in range(i + 1 if lower else total.shape[1]):
            count, first, last, coincident = _lags(lags, a, b, i, j, start, len(table))
            covariance = coincident * _blend(curve, sills, table, a.amplitudes[i], b.amplitudes[j], first, last)
            for pair in range(count):
                k = int(lags[_POSITION, pair])
                covariance += lags[_SHARE, pair] * spline(curve, k, lags[_POSITION, pair] - k)
            total[i, j] = covariance


@compiled
def _differentiate_pairs(
    by_table: Floats, by_sill: Floats, by_lag: Floats, gradient: Floats, runs: _Runs, table: Floats, start: float
) -> None:
    """Apply the chain rule to `_add_pairs`.

    ``by_sill`` receives what coincident points add to the gradient by each log variance. ``by_lag`` receives the
    gradient by log distance, times the ``xx``, ``xy`` and ``yy`` of the lag over ``h²``.
    """
    lags, sills = np.empty((5, runs.most_nodes**2)), np.empty(table.shape[1])
    curve, by_curve = np.empty(len(table)), np.zeros(len(table))
    by_xx = by_xy = by_yy = 0.0
    for i in range(len(gradient)):
        for j in range(i + 1):
            count, first, last, coincident = _lags(lags, runs, runs, i, j, start, len(table))
            _blend(curve, sills, table, runs.amplitudes[i], runs.amplitudes[j], first, last)
            weight = gradient[i, j] * (1 if i == j else 2)
            for pair in range(count):
                share, k, x, y = weight * lags[_SHARE, pair], int(lags[_POSITION, pair]), lags[_X, pair], lags[_Y, pair]
                t = lags[_POSITION, pair] - k
                for offset, basis in enumerate(spline_weights(t)):
                    by_curve[np.uintp(k + offset)] += share * basis
                slope = share * spline_slope(curve, k, t) / lags[_SQUARED, pair]
                by_xx, by_xy, by_yy = by_xx + slope * x * x, by_xy + slope * x * y, by_yy + slope * y * y
            for k in range(first, last):
                _add_multiple(by_table[k], sills, by_curve[k])
                by_curve[k] = 0
            _add_multiple(by_sill, sills, weight * coincident)
    by_lag[0], by_lag[1], by_lag[2] = by_xx, by_xy, by_yy


@register_jitable(inline="always")
def _lags(lags: Floats, a: _Runs, b: _Runs, i: int, j: int, start: float, knots: int) -> tuple[int, int, int, float]:
    """Describe the pairs of nodes of two pieces, but for points that coincide.

    Return their number, the range of knots that they need, and the share of the pairs that are left out.
    """
    count, least, most, coincident = 0, knots - 4.0, 0.0, 0.0
    for one in range(a.starts[i], a.starts[i + 1]):
        for other in range(b.starts[j], b.starts[j + 1]):
            x, y, share = a.x[one] - b.x[other], a.y[one] - b.y[other], a.shares[one] * b.shares[other]
            squared = x * x + y * y + a.squared_radii[one] + b.squared_radii[other]
            if squared == 0:
                coincident += share
                continue
            position = (np.log(squared) / 2 - start) * (1 / STEP)
            # Written so that NaN lands inside the table too.
            position = min(position, knots - 4.0) if position > 0 else 0.0
            lags[_SHARE, count], lags[_POSITION, count] = share, position
            lags[_X, count], lags[_Y, count], lags[_SQUARED, count] = x, y, squared
            count, least, most = count + 1, min(least, position), max(most, position)
    return count, int(least), int(most) + 4, coincident


@register_jitable(inline="always")
def _blend(curve: Floats, sills: Floats, table: Floats, one: Floats, other: Floats, first: int, last: int) -> float:
    """Fill in the products of two pieces' amplitudes, and some knots of the fields' sum. Return the whole sill."""
    sill = 0.0
    for field in range(len(sills)):
        sills[field] = one[field] * other[field]
        sill += sills[field]
    for k in range(first, last):
        knots, total = table[k], 0.0
        for field in range(len(sills)):
            total += sills[field] * knots[field]
        curve[k] = total
    return sill


@register_jitable(inline="always")
def _add_multiple(total: Floats, values: Floats, factor: float) -> None:
    for index in range(len(total)):
        total[index] += factor * values[index]
