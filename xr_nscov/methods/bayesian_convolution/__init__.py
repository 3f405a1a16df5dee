"""Fuentes and Smith's hierarchical convolution model, sampled from its posterior."""

from xr_nscov.methods.bayesian_convolution.method import BayesianConvolution

__all__ = ["BayesianConvolution"]
