"""Ways to estimate the covariance. Each is a module or a package, and one entry in `METHODS`."""

from xr_nscov.estimation.inputs import Method
from xr_nscov.methods.adaptive import Adaptive
from xr_nscov.methods.bayesian_convolution import BayesianConvolution
from xr_nscov.methods.bayesian_deformation import BayesianDeformation
from xr_nscov.methods.convolution import Convolution
from xr_nscov.methods.deformation import Deformation
from xr_nscov.methods.eof import EOF
from xr_nscov.methods.extension import Extension
from xr_nscov.methods.moving_window import MovingWindow
from xr_nscov.methods.point_variogram import PointVariogram
from xr_nscov.methods.stationary import Stationary

METHODS: tuple[type[Method], ...] = (
    Adaptive,
    Stationary,
    Deformation,
    Extension,
    PointVariogram,
    Convolution,
    MovingWindow,
    EOF,
    BayesianDeformation,
    BayesianConvolution,
)

# These take their likelihood in blocks or windows, and krige from neighbours. The others hold a matrix of all stations.
SPARSE_METHODS: tuple[type[Method], ...] = (Adaptive, Stationary, Convolution, MovingWindow, BayesianConvolution)
