"""Series that are white noise plus autoregressions, in time linear in their length (Durbin and Koopman 2012).

A series is ``y(t) = white(t) + Σₖ xₖ(t)``, where ``xₖ`` has some variance, and the correlation ``links[t, k]`` with its
value one time earlier. The first time's links are zero. The Kalman filter's innovations are the Cholesky factor of the
series' covariance, so one normal for each time draws it, however many parts it has.
"""

from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.performance import compiled


class Innovations(NamedTuple):
    """A Kalman filter, as far as it does not depend on the values.

    Attributes
    ----------
    links
        (time, part).
    variances
        Of each value, given the observed ones before it.
    gains
        (time, part): how much of an innovation goes to each part. It is zero in gaps.
    """

    links: Floats
    variances: Floats
    gains: Floats

    @classmethod
    def of(cls, white: float, parts: Floats, links: Floats, observed: Booleans) -> "Innovations":
        """Take the variances of the white noise and of the other parts."""
        return cls(links, *_filter(white, parts, links, observed))

    def colour(self, normals: Floats) -> None:
        """Turn (time, series) independent standard normals into series, in place."""
        _colour(normals, self.links, np.sqrt(self.variances), self.gains)


@compiled
def _filter(white: float, parts: Floats, links: Floats, observed: Booleans) -> tuple[Floats, Floats]:
    count = len(parts)
    variances, gains, covariance = np.empty(len(links)), np.zeros(links.shape), np.zeros((count, count))
    with_value = np.empty(count)
    for t in range(len(links)):
        for i in range(count):
            for j in range(count):
                covariance[i, j] *= links[t, i] * links[t, j]
            covariance[i, i] += parts[i] * (1 - links[t, i] ** 2)
            with_value[i] = covariance[i].sum()
        variances[t] = max(white + with_value.sum(), 1e-12)
        if observed[t]:
            for i in range(count):
                gains[t, i] = with_value[i] / variances[t]
                for j in range(count):
                    covariance[i, j] -= gains[t, i] * with_value[j]
    return variances, gains


@compiled
def _colour(values: Floats, links: Floats, deviations: Floats, gains: Floats) -> None:
    states, innovations = np.zeros((links.shape[1], values.shape[1])), np.empty(values.shape[1])
    for t in range(len(values)):
        row = values[t]
        for j in range(len(row)):
            row[j] = innovations[j] = deviations[t] * row[j]
        for k in range(len(states)):
            state, link, gain = states[k], links[t, k], gains[t, k]
            for j in range(len(row)):
                expected = link * state[j]
                row[j] += expected
                state[j] = expected + gain * innovations[j]
