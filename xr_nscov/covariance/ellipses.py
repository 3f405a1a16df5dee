"""The local range and anisotropy of any covariance, read from the contour where the correlation is 0.8.

A signal common to all places holds the correlation up at every distance, so it is taken out first.
Covariates are held at the stations' mean, which leaves the part that the map alone explains.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import map_coordinates

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites

# A lower contour would span much of a network, and say little about one place.
_CONTOUR = 0.8

# Lengths are in network radii.
_FAR = 1e4
_DISTANCES = np.geomspace(2.0**-9, 2.0**5, 15)
_LATTICE_STEP = 0.125
_ANGLES = np.arange(12) * np.pi / 6
_RAYS = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
_LARGEST_RATIO = 30.0
_PLACES_AT_ONCE = 24


class Ellipses(NamedTuple):
    """The contours around some places.

    Attributes
    ----------
    range
        In metres, of the exponential correlation whose contour has the same area.
    anisotropy, direction
        The ratio of the axes, and the long one's degrees clockwise from north, which is NaN for a circle.
    """

    range: Floats
    anisotropy: Floats
    direction: Floats

    @classmethod
    def from_logarithms(cls, log_range: Floats, north: Floats, north_east: Floats) -> Self:
        """Convert from a form that can be averaged: the log ratio is split by the doubled direction."""
        log_ratio = np.hypot(north, north_east)
        direction = np.degrees(np.arctan2(north_east, north)) / 2 % 180
        return cls(np.exp(log_range), np.exp(log_ratio), np.where(log_ratio > 1e-6, direction, np.nan))


@dataclass(frozen=True)
class LocalCorrelation:
    """A covariance over a network with this centre, root mean square radius and number of covariates."""

    covariance: Covariance
    centre: Floats
    radius: float
    covariates: int

    @classmethod
    def of(cls, covariance: Covariance, stations: Sites) -> Self:
        """Take the centre and the scale from the stations."""
        radius = float(np.sqrt(stations.xy.var(axis=0).sum()))
        return cls(covariance, stations.xy.mean(axis=0), radius, stations.covariates.shape[1])

    def sites(self, xy: Floats) -> Sites:
        """Return places whose covariates are the stations' mean."""
        return Sites(xy, np.zeros((len(xy), self.covariates)))

    def correlation(self, a: Floats, b: Floats, *, common: bool) -> Floats:
        """Return the field's (a, b) correlation, with or without the signal common to all places."""
        # All that two places very far apart share is the common signal, so they reveal its deviation.
        far = self.centre + _FAR * self.radius * np.array([[1.0, 0], [-1, 0]])
        whole = self.covariance.between(self.sites(np.vstack([far, a])), self.sites(np.vstack([far, b])))
        cross, variance = whole[2:, 2:], self.covariance.variance(self.sites(np.vstack([a, b])))
        if not common and whole[0, 1] > 1e-9 * whole[0, 0]:
            with_far = np.hstack([whole[2:, :2].T, whole[:2, 2:]])
            loadings = np.sqrt(with_far.clip(0).prod(axis=0) / whole[0, 1])
            cross -= np.outer(loadings[: len(a)], loadings[len(a) :])
            variance = np.maximum(variance - loadings**2, 1e-14 * variance)
        return cross / np.sqrt(np.outer(variance[: len(a)], variance[len(a) :]))

    def ellipses(self, xy: Floats) -> Ellipses:
        """Measure the contours around each place."""
        return Ellipses.from_logarithms(*self._measure(xy))

    def smooth_ellipses(self, xy: Floats) -> Ellipses:
        """Measure on a lattice and smooth between its nodes, which is far quicker for many places.

        The lattice is tied to the network, and thins out away from it. A place's result rests on
        the sixteen nodes around it, so it does not depend on the other places.
        """
        position = np.arcsinh((xy - self.centre) / self.radius) / _LATTICE_STEP
        low, high = np.floor(position.min(axis=0)) - 1, np.floor(position.max(axis=0)) + 3
        nodes = np.stack(np.meshgrid(*map(np.arange, low, high), indexing="ij"), axis=-1)
        measured = self._measure(self.centre + self.radius * np.sinh(_LATTICE_STEP * nodes.reshape(-1, 2)))
        fields = measured.reshape(3, *nodes.shape[:2])
        return Ellipses.from_logarithms(*(map_coordinates(f, (position - low).T, prefilter=False) for f in fields))

    def _rings(self, xy: Floats, distance: float) -> Floats:
        """Return the (place, ray) correlations at one distance from each place."""
        rings = np.empty((len(xy), len(_RAYS)))
        # The protocol gives whole matrices, so small batches waste the least.
        for start in range(0, len(xy), _PLACES_AT_ONCE):
            places = xy[start : start + _PLACES_AT_ONCE]
            around = (places[:, None] + distance * self.radius * _RAYS).reshape(-1, 2)
            every = self.correlation(places, around, common=False).reshape(len(places), len(places), -1)
            rings[start : start + len(places)] = np.einsum("ppr->pr", every)
        return rings

    def _profiles(self, xy: Floats) -> Floats:
        """Return (place, ray, distance) correlations, going in and out only until the contour is passed."""
        profiles, middle = np.zeros((len(xy), len(_RAYS), len(_DISTANCES))), len(_DISTANCES) // 2
        profiles[..., :middle] = 1
        profiles[..., middle] = self._rings(xy, _DISTANCES[middle])
        for rung in reversed(range(middle)):
            unfinished = profiles[..., rung + 1].min(axis=1) <= _CONTOUR
            profiles[unfinished, :, rung] = self._rings(xy[unfinished], _DISTANCES[rung])
        for rung in range(middle + 1, len(_DISTANCES)):
            unfinished = profiles[..., rung - 1].max(axis=1) >= _CONTOUR
            profiles[unfinished, :, rung] = self._rings(xy[unfinished], _DISTANCES[rung])
        return profiles

    def _measure(self, xy: Floats) -> Floats:
        """Return the (3, place) arguments of `Ellipses.from_logarithms`."""
        # An exponential correlation's contour lies at this share of its range.
        share = -np.log(_CONTOUR)
        return _fit_ellipses(_crossings(self._profiles(xy)) + np.log(self.radius / share))


def _crossings(profiles: Floats) -> Floats:
    """Return the log distance at which each (place, ray, distance) correlation first falls to the contour."""
    # On this scale, exponential and Gaussian correlations are straight lines in log distance.
    height = np.log(-np.log(np.clip(profiles, 1e-300, 1 - 1e-15))) - np.log(-np.log(_CONTOUR))
    height = np.maximum.accumulate(height, axis=-1)
    rung = np.clip(np.sum(height < 0, axis=-1) - 1, 0, len(_DISTANCES) - 2)
    before, after = (np.take_along_axis(height, rung[..., None] + step, axis=-1)[..., 0] for step in (0, 1))
    share = np.clip(-before / np.maximum(after - before, 1e-9), -5, 5)
    return np.log(_DISTANCES[rung]) + share * np.log(_DISTANCES[1] / _DISTANCES[0])


def _fit_ellipses(log_distances: Floats) -> Floats:
    """Fit centred ellipses to (place, ray) contours, in which opposite rays count as their geometric mean."""
    across = log_distances.reshape(len(log_distances), 2, -1).mean(axis=1)
    doubled = 2 * _ANGLES[: across.shape[1]]
    # An ellipse's inverse squared radius is a sinusoid of twice the direction.
    design = np.exp(2 * across)[..., None] * np.column_stack([np.ones_like(doubled), np.cos(doubled), np.sin(doubled)])
    mean, cosine, sine = np.linalg.pinv(design).sum(axis=-1).T
    steepest = mean + np.hypot(cosine, sine)
    gentlest = np.maximum(2 * mean - steepest, steepest / _LARGEST_RATIO**2)
    log_ratio, turn = np.log(steepest / gentlest) / 2, np.arctan2(-sine, -cosine)
    return np.array([-np.log(steepest * gentlest) / 4, log_ratio * np.cos(turn), log_ratio * np.sin(turn)])
