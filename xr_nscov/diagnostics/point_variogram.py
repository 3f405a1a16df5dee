"""Barber's (2002) point variograms as a labelled diagnostic: each station's semivariances with all the others.

They come with χ² confidence bands, his (2.7), and with the model that the point-variogram method fits to each.
"""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.estimation.dispersions import confidence_bands
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.pipeline import fit_pilot
from xr_nscov.fitted.fit import canonical_order
from xr_nscov.fitted.state import Frame
from xr_nscov.kriging.distribution import Identity
from xr_nscov.methods.point_variogram import PointVariogram, fit_models
from xr_nscov.methods.point_variogram.empirical import StationVariograms, check_replicated, station_variograms
from xr_nscov.methods.point_variogram.variogram_models import VariogramModel
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network, check_dense_size

# Each fitted model is tabulated at this many lags, a hundredth of the network's extent apart, for plotting.
_LAGS = 101
_METRES = {"units": "m"}


def point_variograms(
    network: Network, *, options: PointVariogram | None = None, level: float = 0.95, crs: Any = None
) -> xr.Dataset:
    """Return the point variograms that ``fit("point-variogram", transform=None)`` rests on.

    Parameters
    ----------
    network
        Usable stations.
    options
        The curve and the spline means. The bandwidth plays no part.
    level
        The bands' confidence, for each pair on its own.
    crs
        The plane on which distances are measured; by default an equal-area one.

    Returns
    -------
    xarray.Dataset
        Over (station, other): ``distance``, ``semivariance`` of the standardised residuals, ``lower``, ``upper``,
        ``overlap``, ``degrees_of_freedom`` and ``collocated``. Over (station, lag): ``fitted``. By station:
        ``nugget``, ``sill``, ``spline_size``, ``standard_deviation`` and, for Matérn curves, ``range`` and
        ``smoothness``. A station with too few readings has NaN for its curve.
    """
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    options = PointVariogram() if options is None else options
    if not isinstance(options, PointVariogram):
        raise TypeError(f"options must be a PointVariogram, such as PointVariogram(spline_size=1), not {options!r}.")
    remedy = "Select a region, or a sample of the stations."
    check_dense_size(len(network.stations), "A table of point variograms", remedy)
    order = canonical_order(network)
    network = network.take(order)
    variograms = station_variograms(_anomalies(network, crs), options.spline_size)
    lags, ids = np.linspace(0, variograms.lag_limits.extent, _LAGS), network.stations.to_numpy()
    units = {key: text for key, text in network.attrs.items() if key == "units"}
    result = xr.Dataset(
        _pairs(variograms, level)
        | _models(variograms, fit_models(variograms, options)[0], lags, options)
        | {"spline_size": ("station", variograms.spline_sizes)}
        | {"standard_deviation": ("station", variograms.deviation, units)},
        coords={"station": ids, "other": ids, "lag": ("lag", lags, _METRES)},
        attrs={"level": level, "variogram": options.variogram},
    )
    return result.isel(station=np.argsort(order), other=np.argsort(order))


def _anomalies(network: Network, crs: Any) -> Replicates:
    """Return what the shared model hands to a method."""
    record = Frame.of(network, crs).record(network)
    check_replicated(record.values, record.stations.xy)
    with single_threaded():
        return fit_pilot(record, Identity(), True, None, np.random.default_rng(0)).standardised()


def _pairs(variograms: StationVariograms, level: float) -> dict[str, Any]:
    dims, (lower, upper, degrees) = ("station", "other"), confidence_bands(variograms.standardised, level)
    return {
        "distance": (dims, variograms.distance, _METRES),
        "semivariance": (dims, variograms.semivariance),
        "lower": (dims, lower),
        "upper": (dims, upper),
        "overlap": (dims, variograms.overlap.astype(int)),
        "degrees_of_freedom": (dims, degrees),
        "collocated": (dims, variograms.collocated),
    }


def _models(
    variograms: StationVariograms, models: list[VariogramModel], lags: Floats, options: PointVariogram
) -> dict[str, Any]:
    def by_station(values: list[Any]) -> Floats:
        padded = np.full((len(variograms.deviation), *np.shape(values[0])), np.nan)
        padded[variograms.fitted] = values
        return padded

    variables: dict[str, Any] = {
        "fitted": (("station", "lag"), by_station([model(lags) for model in models])),
        "nugget": ("station", by_station([model.nugget for model in models])),
        "sill": ("station", by_station([model.sills.sum() for model in models])),
    }
    if options.variogram == "matern":
        variables["range"] = ("station", by_station([model.basis.ranges[0] for model in models]), _METRES)
        variables["smoothness"] = ("station", by_station([model.basis.smoothness[0] for model in models]))
    return variables
