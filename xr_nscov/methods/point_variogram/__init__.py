"""Barber's (2002) point variograms, blended into one covariance."""

from xr_nscov.methods.point_variogram.method import PointVariogram

__all__ = ["PointVariogram"]
