"""What ``.nscov`` offers on station data, whatever holds them."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.column_names import with_columns
from xr_nscov.covariance.matern import Matern
from xr_nscov.diagnostics.cross_validation import ValidationPlan, compare, cross_validate
from xr_nscov.diagnostics.dispersions import dispersions
from xr_nscov.diagnostics.point_variogram import point_variograms
from xr_nscov.diagnostics.stationarity import stationarity_test
from xr_nscov.estimation.pipeline import Method
from xr_nscov.export import write_csv, write_geopackage, write_geotiffs, write_netcdf, write_zarr
from xr_nscov.fitted.fit import fit_network
from xr_nscov.fitted.state import LAYOUT, FitOptions, check_arguments
from xr_nscov.methods import PointVariogram
from xr_nscov.model import Model
from xr_nscov.stations import Network, as_readings, usable_stations

_ABOUT_DATA = (*LAYOUT, "covariates", "measurement_error")
_ABOUT_MODEL = tuple(field.name for field in fields(FitOptions))

_SUFFIX = "_nscov"


# geopandas has no hook of its own, so this lands on every DataFrame and checks the type.


class StationAccessor:
    """Fitting and validation on a DataArray, a Dataset or a long GeoDataFrame."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def fit(
        self,
        method: str | Method = "adaptive",
        *,
        covariance: Matern | None = None,
        mean: str = "auto",
        covariates: str | Sequence[str] = (),
        transform: str | None = "auto",
        measurement_error: Any = None,
        crs: Any = None,
        seed: int = 0,
        autoregressive: bool = False,
        support: str = "point",
        areas: Any = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: str = "mean",
        progress: bool = False,
    ) -> Model:
        """Learn a covariance from the whole record.

        Parameters
        ----------
        method
            The name of a way to estimate the covariance, or its options object.
        covariance
            A `Matern` to use instead of estimating one.
        mean
            ``"auto"`` gives each station a level and seasonal terms, and kriges those, if the record
            is long enough. ``"constant"`` estimates a constant at each time, as ordinary kriging does.
        covariates
            Names of coordinates, variables or columns, fixed or varying in time.
        transform
            None, ``"sqrt"``, ``"log"``, or ``"auto"`` to choose by cross-validation.
        measurement_error
            Known standard deviations, in the data's units, on top of the nugget: a number, a name,
            or a Series or DataArray indexed by station.
        crs
            The projected CRS to work in; by default an equal-area one fitted to the stations.
        seed
            For the folds and draws that fitting makes.
        autoregressive
            Whether the times before and after a gap help to fill it.
        support
            ``"cell"`` takes a raster's values as averages over its cells. Polygons are always averages.
        areas
            A raster or a table of polygons, whose averages are fitted together with the stations.
        value, time, station, x, y
            Names of the parts of the data, needed only where they are ambiguous.
        duplicates
            ``"mean"`` averages repeats of a station and time, with a warning; ``"raise"`` refuses them.
        progress
            Whether to show a progress bar.
        """
        options = FitOptions(method, covariance, mean, transform, crs, seed, autoregressive)
        layout = {"value": value, "time": time, "station": station, "x": x, "y": y, "duplicates": duplicates}
        network = self._network(
            covariates=covariates, measurement_error=measurement_error, support=support, areas=areas, **layout
        )
        return Model(fit_network(network, options, progress))

    def krige(self, **arguments: Any) -> xr.Dataset:
        """Call `fit` and then `Model.krige`, giving each the arguments that it takes.

        ``covariates`` and ``support`` are those of `Model.krige`; the keys of ``covariates`` name those to
        fit with. ``time`` selects times, unless it is the name of a part of the data.
        """
        rasters, time = arguments.get("covariates"), arguments.get("time")
        if not isinstance(rasters, Mapping | None):
            raise TypeError("covariates must map names in the data to rasters, such as {'elevation': raster}.")
        names = {*_ABOUT_DATA, *_ABOUT_MODEL} - {"covariates", "support", "time"}
        if isinstance(time, str) and time in getattr(self._data, "coords", self._data):
            names.add("time")
        for_fit = {name: arguments.pop(name) for name in names & arguments.keys()}
        check_arguments("krige", arguments, [*inspect.signature(Model.krige).parameters][1:])
        return self.fit(covariates=[str(name) for name in rasters or ()], **for_fit).krige(**arguments)

    def cross_validate(
        self,
        method: str | Method = "adaptive",
        *,
        folds: Any = 5,
        by: str = "station",
        level: float = 0.9,
        progress: bool = False,
        **arguments: Any,
    ) -> xr.Dataset:
        """Predict each station's readings from a model fitted without it, and score the predictions.

        Parameters
        ----------
        folds
            How many groups of stations to hold out in turn, or a Series or DataArray of each station's group.
        by
            ``"station"`` groups them at random, ``"block"`` into compact regions.
        level
            The nominal coverage of the intervals.
        **arguments
            As for `fit`.
        """
        network, options = self._split(arguments | {"method": method})
        return cross_validate(network, options, ValidationPlan(folds, by, level, progress))

    def compare(
        self,
        methods: Iterable[str | Method] = ("adaptive", "stationary"),
        *,
        folds: Any = 5,
        by: str = "station",
        level: float = 0.9,
        progress: bool = False,
        **arguments: Any,
    ) -> xr.Dataset:
        """Cross-validate methods on the same folds, giving their scores along ``method``, the best first."""
        network, options = self._split(arguments)
        return compare(network, methods, options, ValidationPlan(folds, by, level, progress))

    def point_variogram(
        self, options: PointVariogram | None = None, *, level: float = 0.95, crs: Any = None, **layout: Any
    ) -> xr.Dataset:
        """Return each station's semivariances to the others, with confidence bands and a fitted curve.

        ``layout`` takes the arguments of `fit` that name the parts of the data, here and below.
        """
        return point_variograms(self._network(**layout), options=options, level=level, crs=crs)

    def dispersions(
        self, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0, **layout: Any
    ) -> xr.Dataset:
        """Return ``var(Z(s) − Z(u))`` for each pair of stations, with block-bootstrap standard errors.

        ``block`` is in time steps, and by default follows the autocorrelation.
        """
        return dispersions(self._network(**layout), resamples=resamples, block=block, crs=crs, seed=seed)

    def test_stationarity(
        self, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0, **layout: Any
    ) -> xr.Dataset:
        """Test whether one anisotropic covariance suits the whole network; a small ``p_value`` says no."""
        return stationarity_test(self._network(**layout), resamples=resamples, block=block, crs=crs, seed=seed)

    def _split(self, arguments: dict[str, Any]) -> tuple[Network, FitOptions]:
        check_arguments("Validation", arguments, _ABOUT_DATA + _ABOUT_MODEL)
        about_data = {name: value for name, value in arguments.items() if name in _ABOUT_DATA}
        options = FitOptions(**{name: value for name, value in arguments.items() if name not in about_data})
        return self._network(**about_data), options

    def _network(self, **arguments: Any) -> Network:
        return usable_stations(as_readings(self._data, **arguments))


@xr.register_dataarray_accessor("nscov")
@xr.register_dataset_accessor("nscov")
class XarrayAccessor(StationAccessor):
    """Fitting on station data, and export of results."""

    def to_geotiff(self, folder: str | PathLike[str], *, cog: bool = False, progress: bool = False) -> list[Path]:
        """Stream maps into a folder, a GeoTIFF and a QGIS style for each quantity and a band for each time.

        Files from an earlier call are replaced only once all the new ones are whole.
        ``cog=True`` makes them Cloud Optimized GeoTIFFs, to be read over the web.

        Returns
        -------
        list of Path
            The GeoTIFFs.
        """
        return write_geotiffs(self._dataset(), folder, cog=cog, progress=progress)

    def to_netcdf(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a compressed CF NetCDF file that keeps its CRS, and return the path.

        An earlier file is replaced only once the new one is whole. Times with a zone are stored in UTC.
        """
        return write_netcdf(self._dataset(), path, progress=progress)

    def to_zarr(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a local Zarr store with the contents that `to_netcdf` gives, and return the path.

        An earlier store is replaced only once the new one is whole, and a folder of other files never is.
        """
        return write_zarr(self._dataset(), path, progress=progress)

    def block_average(self, *_: object, **__: object) -> NoReturn:
        """Refuse: a raster does not hold what the standard error of an area's mean needs."""
        raise TypeError(
            "A raster cannot be averaged with a right standard error, as it does not record how its cells' errors "
            "go together. Use model.block_average(polygons), or polygons.nscov.block_average(model)."
        )

    def _dataset(self) -> xr.Dataset:
        data = self._data
        return data.to_dataset(name=data.name or "values") if isinstance(data, xr.DataArray) else data


@pd.api.extensions.register_dataframe_accessor("nscov")
class GeoDataFrameAccessor(StationAccessor):
    """Fitting on a long table of readings, and results as tables of points or polygons."""

    def __init__(self, data: pd.DataFrame) -> None:
        if not isinstance(data, gpd.GeoDataFrame):
            raise AttributeError(
                ".nscov needs a GeoDataFrame. Make one with geopandas.GeoDataFrame(table, "
                "geometry=geopandas.points_from_xy(table.lon, table.lat), crs='EPSG:4326')."
            )
        super().__init__(data)

    def predict(
        self, model: Model, *, time: Any = None, period: str | None = None, **arguments: Any
    ) -> gpd.GeoDataFrame:
        """Call `Model.predict`, giving these points with their columns and CRS, a row for each point and time."""
        result = _checked(model).predict(self._data, time=time, period=period, **arguments)
        return _joined(self._data, result, "point", model._select(time, period).result_labels)

    def block_average(
        self, model: Model, *, time: Any = None, period: str | None = None, **arguments: Any
    ) -> gpd.GeoDataFrame:
        """Call `Model.block_average`, giving these polygons with their columns and CRS, a row for each time."""
        result = _checked(model).block_average(self._data, time=time, period=period, **arguments)
        return _joined(self._data, result, "polygon", model._select(time, period).result_labels)

    def to_csv(self, path: str | PathLike[str]) -> Path:
        """Write this table for a spreadsheet, with ISO dates and points' coordinates but no polygons.

        Text that a spreadsheet would run as a formula, such as ``=1+1``, gets a leading apostrophe.
        """
        return write_csv(self._data, path)

    def to_geopackage(self, path: str | PathLike[str], *, stations: Model | None = None) -> Path:
        """Write this table as a GeoPackage's layer ``results``, and a model's stations as its layer ``stations``.

        An earlier file is replaced, with all its layers, only once the new one is whole.
        """
        if stations is None:
            return write_geopackage({"results": self._data}, path)
        return write_geopackage({"results": self._data, "stations": _checked(stations, "stations=").stations}, path)


def _checked(model: Model, argument: str = "The first argument") -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"{argument} must be a Model, not {type(model).__name__}. Get one from data.nscov.fit().")
    return model


def _joined(features: gpd.GeoDataFrame, result: xr.Dataset, dimension: str, times: pd.Index | None) -> gpd.GeoDataFrame:
    """Repeat each feature for each time, and add the results as columns."""
    count = 1 if times is None else len(times)
    columns: dict[str, Any] = {}
    if times is not None:
        columns["time"] = times[np.tile(np.arange(count), len(features))].array
    for name, values in _quantities(result).items():
        columns[name] = values.broadcast_like(result["prediction"]).transpose(dimension, ...).to_numpy().ravel()
    return with_columns(features.iloc[np.repeat(np.arange(len(features)), count)], columns, _SUFFIX)


def _quantities(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Split quantiles and exceedances into a quantity for each level and threshold."""
    quantities: dict[str, xr.DataArray] = {}
    for name, values in result.data_vars.items():
        if values.dims[0] in ("level", "threshold"):
            quantities |= {f"{name}_{float(each[values.dims[0]]):.15g}": each for each in values}
        else:
            quantities[str(name)] = values
    return quantities
