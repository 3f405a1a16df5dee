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
    links, observed
        (time, part) and (time,).
    variances
        Of each value, given the observed ones before it.
    gains
        (time, part): how much of an innovation goes to each part.
    """

    links: Floats
    observed: Booleans
    variances: Floats
    gains: Floats

    @classmethod
    def of(cls, white: float, parts: Floats, links: Floats, observed: Booleans) -> "Innovations":
        """Take the variances of the white noise and of the other parts."""
        return cls(links, observed, *_filter(white, parts, links, observed))

    def colour(self, normals: Floats) -> None:
        """Turn (time, series) independent standard normals into series, in place."""
        _colour(normals, self.links, np.sqrt(self.variances), self.gains)

    def interpolate(self, values: Floats) -> Floats:
        """Return each value's mean and variance given the observed ones, by de Jong's (1989) smoother.

        A third row holds the standardised innovations, which are zero in gaps.
        """
        return _smooth(np.ascontiguousarray(values), self.links, self.observed, self.variances, self.gains)


@compiled
def _filter(white: float, parts: Floats, links: Floats, observed: Booleans) -> tuple[Floats, Floats]:
    count = len(parts)
    variances, gains, covariance = np.empty(len(links)), np.empty(links.shape), np.zeros((count, count))
    with_value = np.empty(count)
    for t in range(len(links)):
        for i in range(count):
            for j in range(count):
                covariance[i, j] *= links[t, i] * links[t, j]
            covariance[i, i] += parts[i] * (1 - links[t, i] ** 2)
            with_value[i] = covariance[i].sum()
        variances[t] = max(white + with_value.sum(), 1e-12)
        for i in range(count):
            gains[t, i] = with_value[i] / variances[t]
            for j in range(count if observed[t] else 0):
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


@compiled
def _smooth(values: Floats, links: Floats, observed: Booleans, ahead: Floats, gains: Floats) -> Floats:
    count, result = links.shape[1], np.zeros((3, len(values)))
    means, variances, innovations, state = result[0], result[1], result[2], np.zeros(count)
    for t in range(len(values)):
        state *= links[t]
        means[t] = state.sum()
        for i in range(count if observed[t] else 0):
            state[i] += gains[t, i] * (values[t] - means[t])

    # The gradient and the curvature, by the state, of the log likelihood of the later values.
    score, information, along = np.zeros(count), np.zeros((count, count)), np.empty(count)
    for t in range(len(values) - 1, -1, -1):
        slope, curvature = 0.0, 0.0
        for i in range(count):
            along[i] = 0.0
            for j in range(count):
                along[i] += information[i, j] * gains[t, j]
            slope, curvature = slope + gains[t, i] * score[i], curvature + gains[t, i] * along[i]
        for i in range(count):
            score[i] = links[t, i] * (score[i] + ((values[t] - means[t]) / ahead[t] - slope if observed[t] else 0.0))
            for j in range(count):
                added = 1 / ahead[t] + curvature - along[i] - along[j] if observed[t] else 0.0
                information[i, j] = links[t, i] * links[t, j] * (information[i, j] + added)
        if observed[t]:
            means[t], innovations[t] = values[t], (values[t] - means[t]) / np.sqrt(ahead[t])
        else:
            means[t], variances[t] = means[t] + ahead[t] * slope, max(ahead[t] * (1 - ahead[t] * curvature), 0.0)
    return result
