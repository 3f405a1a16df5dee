"""Nonstationary kriging of station time series for xarray and geopandas.

Importing the package adds ``.nscov`` to DataArray, Dataset and GeoDataFrame. That accessor and
the names in ``__all__`` are the public interface; the other modules may change in any release.
"""

from importlib.metadata import version

from xr_nscov import accessors, datasets  # noqa: F401 (importing the accessors registers them)
from xr_nscov.covariance.matern import Matern
from xr_nscov.diagnostics.deformation import deform
from xr_nscov.dispersion_plane import DispersionPlane
from xr_nscov.geo.weights import PerCell
from xr_nscov.kriging.statistics import CountAbove, Highest, Percentile
from xr_nscov.messages import NscovWarning
from xr_nscov.methods import (
    EOF,
    Adaptive,
    BayesianConvolution,
    BayesianDeformation,
    Convolution,
    Deformation,
    Extension,
    MovingWindow,
    PointVariogram,
    Stationary,
)
from xr_nscov.model import Model, load_model
from xr_nscov.readers import read_stations

__all__ = [
    "EOF",
    "Adaptive",
    "BayesianConvolution",
    "BayesianDeformation",
    "Convolution",
    "CountAbove",
    "Deformation",
    "DispersionPlane",
    "Extension",
    "Highest",
    "Matern",
    "Model",
    "MovingWindow",
    "NscovWarning",
    "PerCell",
    "Percentile",
    "PointVariogram",
    "Stationary",
    "datasets",
    "deform",
    "load_model",
    "read_stations",
]
__version__ = version("xr-nscov")
