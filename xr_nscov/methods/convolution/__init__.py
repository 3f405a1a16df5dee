"""Fuentes and Smith's convolution of local Matérn fields, fitted by penalised likelihood."""

from xr_nscov.methods.convolution.method import Convolution

__all__ = ["Convolution"]
