"""The model file's format: the kinds of object that a file may hold, and the fields of each.

The strings in this table are the format, which docs/model-file.md describes. The classes are not: to rename
one, change its import here, and to rename an attribute, write ``"stored:attribute"``. Any change to what is
stored needs a step in `migrations`.
"""

from typing import NamedTuple

from xr_nscov import methods
from xr_nscov.covariance.adaptive import AdaptiveCovariance, RadialBasis
from xr_nscov.covariance.base import Footprints, Sites, UnevenSum, WeightedSum
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid
from xr_nscov.covariance.coregionalisation import Component, Coregionalisation, RandomDrift, SiteEffect
from xr_nscov.covariance.deformation import (
    DeformedCovariance,
    DeformedMatern,
    DeviationField,
    GaussianMixture,
    ThinPlateSpline,
)
from xr_nscov.covariance.eof import EOFCovariance, KrigedEOFs
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.covariance.matern import Matern
from xr_nscov.covariance.moving_window import WindowCovariance
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture, StationMixture
from xr_nscov.estimation.effects import Term
from xr_nscov.fitted.covariates import Column, Effects, Infill
from xr_nscov.fitted.state import FitOptions, FittedModel, Frame, Screening, Secondary, Source
from xr_nscov.geo.projection import Plane, Sphere
from xr_nscov.kriging.ar1 import Autoregression, GapSmoother, Shares
from xr_nscov.kriging.distribution import CensoredIdentity, Identity, Log, PredictiveDistribution, SquareRoot
from xr_nscov.kriging.field import LatentField, LocalScale
from xr_nscov.kriging.limits import Limited
from xr_nscov.kriging.process import Draw, Posterior, Process, ScalePrior, SeasonalBasis, Trace
from xr_nscov.kriging.skewed import Reflected, Shifted
from xr_nscov.kriging.spline_basis import SplineBasis
from xr_nscov.methods.extension.given import LabelledMatrix
from xr_nscov.stations import Network

FORMAT_VERSION = 3


class Kind(NamedTuple):
    """The class that a kind of stored object becomes, and the attribute that each stored field becomes."""

    build: type
    attributes: dict[str, str]


def _kind(build: type, fields: str = "") -> Kind:
    names = [field.split(":") for field in fields.split()]
    return Kind(build, {name[0]: name[-1] for name in names})


KINDS: dict[str, Kind] = {
    # The model, with its labels.
    "model": _kind(
        FittedModel, "process network frame notes seed options options_known screening history secondary newcomers"
    ),
    "options": _kind(
        FitOptions, "method covariance mean transform crs seed autoregressive limits detection_limit outliers solver"
    ),
    "secondary": _kind(Secondary, "sources first scale_exponents"),
    "source": _kind(Source, "model:fitted gain std_error used"),
    "screening": _kind(Screening, "readings reasons"),
    "network": _kind(
        Network,
        "values times stations x y crs covariates measurement_error name attrs outlines detection_limit secondary "
        "classes gappy",
    ),
    "frame": _kind(Frame, "plane:surface fixed varying centres spreads step mixed_support effects"),
    "effects": _kind(Effects, "columns classes times leading sloping terms level"),
    "column": _kind(Column, "name varies code centre spread infill slope widening"),
    "infill": _kind(Infill, "xy values present"),
    "term": _kind(Term, "form:kind columns coefficients knots basis"),
    "plane": _kind(Plane, "crs"),
    "sphere": _kind(Sphere, "plane"),
    # The process.
    "process": _kind(
        Process,
        "distribution anomalies mean_fields seasons phases slopes scale_prior measurement_variance autoregression "
        "posterior",
    ),
    "latent_field": _kind(
        LatentField, "covariance stations noise values scales drift_terms gap_smoother local_scale solver:solver_name"
    ),
    "local_scale": _kind(LocalScale, "xy bandwidths prior_weight factor least_error roughness neighbours"),
    "sites": _kind(Sites, "xy covariates footprints sources"),
    "footprints": _kind(Footprints, "xy weights"),
    "scale_prior": _kind(ScalePrior, "degrees_of_freedom mean variance_inflation"),
    "seasons": _kind(SeasonalBasis, "harmonics centre rotation"),
    "splines": _kind(SplineBasis, "harmonics centre rotation knots degree combinations"),
    "autoregression": _kind(
        Autoregression, "basis intercept coefficients slow_coefficient field noise noise_share clock day centred"
    ),
    "shares": _kind(Shares, "white persistent slow daily"),
    "gap_smoother": _kind(GapSmoother, "coefficients clock"),
    "posterior": _kind(Posterior, "draws traces statistics"),
    "draw": _kind(Draw, "covariance station_noise"),
    "trace": _kind(Trace, "dims values"),
    # The predictive distribution and its transforms.
    "distribution": _kind(PredictiveDistribution, "transform tails"),
    "identity": _kind(Identity),
    "censored_identity": _kind(CensoredIdentity),
    "square_root": _kind(SquareRoot),
    "log": _kind(Log, "offset"),
    "limited": _kind(Limited, "base lower upper"),
    "shifted": _kind(Shifted, "power origin knee lower upper"),
    "reflected": _kind(Reflected, "base"),
    # Covariances and their parts.
    "matern": _kind(Matern, "sill range smoothness nugget"),
    "weighted_sum": _kind(WeightedSum, "parts weights"),
    "uneven_sum": _kind(UnevenSum, "parts weights noise_weights"),
    "coregionalisation": _kind(Coregionalisation, "structures loadings first nugget_factor"),
    "component": _kind(Component, "whole term"),
    "site_effect": _kind(SiteEffect, "networks"),
    "random_drift": _kind(RandomDrift),
    "adaptive_covariance": _kind(
        AdaptiveCovariance, "basis smoothness displacement stretch covariate_stretch levels variation slopes"
    ),
    "basis": _kind(RadialBasis, "origin radius centres components"),
    "deformed_covariance": _kind(DeformedCovariance, "spline mixture deviation common"),
    "bent_matern": _kind(DeformedMatern, "spline deviation range smoothness common nugget"),
    "thin_plate": _kind(ThinPlateSpline, "origin radius knots affine bending"),
    "gaussian_mixture": _kind(GaussianMixture, "nugget sills ranges"),
    "deviation_field": _kind(DeviationField, "basis level variation"),
    "extended_covariance": _kind(ExtendedCovariance, "stations matrix centres bandwidth parts"),
    "local_mixture": _kind(LocalMixture, "centres bandwidth shapes common sills nuggets"),
    "station_mixture": _kind(StationMixture, "centres bandwidth shapes common sills nuggets"),
    "local_shapes": _kind(CorrelationBasis, "ranges smoothness frequencies"),
    "convolved": _kind(KernelConvolution, "grid sills ranges smoothness nuggets stretch broad_sill broad_range common"),
    "node_grid": _kind(NodeGrid, "first spacing rows columns"),
    "window_covariance": _kind(WindowCovariance, "stationary centres radii departures"),
    "eof_covariance": _kind(EOFCovariance, "stationary eofs"),
    "kriged_eofs": _kind(KrigedEOFs, "stations values covariance"),
    # The methods' options.
    "method adaptive": _kind(methods.Adaptive, "flexibility"),
    "method stationary": _kind(methods.Stationary),
    "method deformation": _kind(methods.Deformation, "dimensions smoothing weighting"),
    "method extension": _kind(methods.Extension, "centres bandwidth shrinkage matrix"),
    "labelled_matrix": _kind(LabelledMatrix, "stations values"),
    "method point-variogram": _kind(methods.PointVariogram, "variogram smoothness spline_size bandwidth mixture"),
    "method convolution": _kind(methods.Convolution, "nodes criterion smoothness flexibility"),
    "method moving-window": _kind(methods.MovingWindow, "window"),
    "method eof": _kind(methods.EOF, "modes"),
    "method bayesian-deformation": _kind(
        methods.BayesianDeformation, "bending smoothness variation chains draws warmup progress"
    ),
    "method bayesian-convolution": _kind(
        methods.BayesianConvolution, "nodes criterion smoothness chains draws warmup progress"
    ),
}
