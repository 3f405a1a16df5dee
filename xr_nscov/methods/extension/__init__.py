"""Nott and Dunsmuir's extension of the stations' covariance matrix to the whole plane."""

from xr_nscov.methods.extension.method import Extension

__all__ = ["Extension"]
