"""Sampson and Guttorp's (1992) spatial deformation."""

from xr_nscov.methods.deformation.method import Deformation

__all__ = ["Deformation"]
