"""From the stations' standardised curves to one covariance for the anomalies."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture
from xr_nscov.methods.point_variogram.empirical import semivariances
from xr_nscov.methods.point_variogram.nugget import collocated_nuggets
from xr_nscov.methods.point_variogram.stations import StationVariograms
from xr_nscov.methods.point_variogram.variogram_models import Curve, nonnegative_fit

_DISTANCE_CLASSES = 20
# The range, in network spacings, of variation that collocated instruments share and their neighbours do not.
_MICROSCALE = 0.1
# A shape that nowhere makes up this share of a station's semivariance is not worth evaluating.
_NEGLIGIBLE = 1e-4


def blend(variograms: StationVariograms, curves: list[Curve], shapes: CorrelationBasis, xy: Floats) -> LocalMixture:
    """Return the curves on the anomalies' scale, in shared shapes, with an infinite bandwidth."""
    stations, span, ceiling = variograms.fitted, variograms.span, variograms.ceiling
    variance, whole = variograms.deviation[stations] ** 2, semivariances(variograms.anomalies)[0]
    nuggets = np.array([curve.nugget for curve in curves])
    sills = np.array([c.sills if c.shapes is shapes else c.in_shapes(shapes, span, ceiling) for c in curves])
    common = np.maximum(1 - nuggets - sills.sum(axis=1), 0) * variance * np.isfinite(ceiling)

    slow = _slow_curve(variograms, whole, shapes)
    nuggets, sills = nuggets * variance + slow.nugget, sills * variance[:, None] + slow.sills
    known, error = variograms.known[stations] * variance, nuggets
    if variograms.collocated.any():
        relative = whole / np.outer(variograms.deviation, variograms.deviation)
        error = np.maximum(collocated_nuggets(relative, variograms.collocated)[stations] * variance, known)
    sills = np.column_stack([np.maximum(nuggets - error, 0), sills])
    shapes = CorrelationBasis(
        np.r_[_MICROSCALE * span.spacing, shapes.ranges], np.r_[0.5, shapes.smoothness], shapes.frequencies
    )

    near = sills * shapes.variograms(np.array([span.spacing]))
    kept = np.any(near > _NEGLIGIBLE * (error + near.sum(axis=1))[:, None], axis=0)
    return LocalMixture(xy[stations], np.inf, shapes.only(kept), common, sills[:, kept], np.maximum(error - known, 0))


def _slow_curve(variograms: StationVariograms, whole: Floats, shapes: CorrelationBasis) -> Curve:
    """Fit what the splines took from the semivariances, as it is kriged along with the rest.

    A spline has too few coefficients to support a curve for each station, so all share this one.
    """
    pairs = np.triu(variograms.usable)
    taken = whole - semivariances(variograms.standardised * variograms.deviation)[0]
    distance, overlap = variograms.distance[pairs], variograms.overlap[pairs]
    edges = np.geomspace(variograms.span.spacing, variograms.span.extent, _DISTANCE_CLASSES, endpoint=False)
    classes = np.unique(np.digitize(distance * (1 - 1e-6), edges), return_inverse=True)[1]
    lag, target, size = (
        np.bincount(classes, overlap * each) / np.bincount(classes, overlap)
        for each in (distance, taken[pairs], whole[pairs])
    )
    unit = np.mean(variograms.deviation**2)
    design = np.column_stack([np.ones(len(lag)), shapes.variograms(lag)])
    sills = unit * nonnegative_fit(design, target / unit, 1 / np.maximum(size / unit, 1e-10))
    return Curve(float(sills[0]), sills[1:], shapes)
