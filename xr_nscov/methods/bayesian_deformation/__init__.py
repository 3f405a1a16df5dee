"""Damian, Sampson and Guttorp's (2001) Bayesian deformation."""

from xr_nscov.methods.bayesian_deformation.method import BayesianDeformation

__all__ = ["BayesianDeformation"]
