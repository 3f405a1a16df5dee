"""What ``.nscov`` offers on station data, whatever holds them."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.column_names import with_columns
from xr_nscov.covariance.matern import Matern
from xr_nscov.diagnostics.cross_validation import ValidationPlan, compare, cross_validate
from xr_nscov.diagnostics.dispersions import dispersions
from xr_nscov.diagnostics.point_variogram import point_variograms
from xr_nscov.diagnostics.stationarity import stationarity_test
from xr_nscov.docstrings import BOOTSTRAP, FITTING, PREDICTION, RASTER, STATION_DATA, VALIDATION, documented
from xr_nscov.estimation.inputs import Method
from xr_nscov.export import write_csv, write_geopackage, write_geotiffs, write_netcdf, write_zarr
from xr_nscov.fitted.fit import fit_network
from xr_nscov.fitted.periods import BOUNDS
from xr_nscov.fitted.state import LAYOUT, FitOptions, Limits
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Bounds
from xr_nscov.geo.weights import RasterWeights
from xr_nscov.kriging.statistics import Statistic
from xr_nscov.methods import PointVariogram
from xr_nscov.model import Duplicates, MeasurementError, Model, StationData, Support, Target, among
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.dask_graph import Chunks
from xr_nscov.stations import Network, as_readings, usable_stations
from xr_nscov.stations.secondary import with_secondary

MethodName: TypeAlias = Literal[
    "adaptive",
    "stationary",
    "deformation",
    "extension",
    "point-variogram",
    "convolution",
    "moving-window",
    "eof",
    "bayesian-deformation",
    "bayesian-convolution",
]
FitCovariates: TypeAlias = str | Sequence[str] | Mapping[Any, xr.DataArray | None]
Outliers: TypeAlias = Literal["auto", "keep"]
SolverName: TypeAlias = Literal["auto", "dense", "vecchia"]
Mean: TypeAlias = Literal["auto", "constant", "spline"]
Transform: TypeAlias = Literal["auto", "none", "sqrt", "log"] | None

# Arguments are passed on by name. A new option of `fit` needs a field in FitOptions, an entry in docstrings.py,
# and a line in the signatures of fit, krige, cross_validate and compare.
_ABOUT_DATA = (*LAYOUT, "covariates", "categorical", "measurement_error", "detection_limit")
_ABOUT_MODEL = tuple(field.name for field in fields(FitOptions))

_SUFFIX = "_nscov"


class StationAccessor:
    """Fitting and validation on a DataArray, a Dataset or a long GeoDataFrame."""

    def __init__(self, data: Any) -> None:
        self._data = data

    @documented(FITTING, STATION_DATA)
    def fit(
        self,
        method: MethodName | Method = "adaptive",
        *,
        covariance: Matern | None = None,
        mean: Mean = "auto",
        transform: Transform = "auto",
        crs: Any = None,
        seed: int = 0,
        autoregressive: bool = False,
        outliers: Outliers = "auto",
        solver: SolverName = "auto",
        limits: Limits | None = None,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        secondary: Mapping[str, StationData] | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
        progress: bool = False,
    ) -> Model:
        """Estimate the mean and the covariance from the whole record.

        Returns
        -------
        Model
            The fitted model, which holds the readings too. Print it to see what was fitted.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.isel(station=slice(0, None, 8)).nscov.fit(transform=None)

        Textbook ordinary kriging, with a covariance of your own:

        >>> exponential = ns.Matern(sill=270, range=150_000, nugget=30)
        >>> model = ozone.nscov.fit(covariance=exponential, mean="constant", transform=None)
        >>> model.covariance(model.stations[:1]).round().item()
        270.0
        """
        options, network = _options(locals()), self._network(locals())
        return Model(fit_network(network, options, progress))

    @documented(RASTER, PREDICTION, FITTING, STATION_DATA)
    def krige(
        self,
        *,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        chunks: Chunks = None,
        support: Support = "point",
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        target: Target = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
        categorical: str | Sequence[str] = (),
        method: MethodName | Method = "adaptive",
        covariance: Matern | None = None,
        mean: Mean = "auto",
        transform: Transform = "auto",
        crs: Any = None,
        seed: int = 0,
        autoregressive: bool = False,
        outliers: Outliers = "auto",
        solver: SolverName = "auto",
        limits: Limits | None = None,
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        areas: StationData | None = None,
        secondary: Mapping[str, StationData] | None = None,
        value: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
        progress: bool = False,
    ) -> xr.Dataset:
        """Fit and map in one step: `fit`, then `Model.krige`.

        Parameters
        ----------
        time
            Selects times as ``.sel(time=...)`` does, unless it is the name of the data's dimension or column of times.
        covariates
            Maps names to rasters, in any CRS. The stations' values are sampled from those, unless the data have a
            coordinate, variable or column of that name.
        progress
            Whether to show the fit's progress bar.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``std_error`` over (time, y, x), in the data's units: georeferenced dask arrays.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> maps = ozone.nscov.krige(resolution=20_000, covariance=ns.Matern(sill=270, range=150_000, nugget=30))
        >>> list(maps.data_vars), maps.sizes["time"]
        (['prediction', 'std_error'], 89)
        """
        if not isinstance(covariates, Mapping | None):
            raise TypeError("covariates must map names to rasters, such as {'elevation': raster}.")
        for_map = among(locals(), _arguments_of(Model.krige))
        for_fit = among(locals(), _arguments_of(StationAccessor.fit) - for_map.keys())
        if isinstance(time, str) and time in getattr(self._data, "coords", self._data):
            for_fit["time"] = for_map.pop("time")
        return self.fit(covariates={str(name): each for name, each in (covariates or {}).items()}, **for_fit).krige(
            **for_map
        )

    @documented(VALIDATION, FITTING, STATION_DATA)
    def cross_validate(
        self,
        method: MethodName | Method = "adaptive",
        *,
        folds: int | pd.Series | xr.DataArray = 5,
        by: Literal["station", "block"] = "station",
        level: float = 0.9,
        covariance: Matern | None = None,
        mean: Mean = "auto",
        transform: Transform = "auto",
        crs: Any = None,
        seed: int = 0,
        autoregressive: bool = False,
        outliers: Outliers = "auto",
        solver: SolverName = "auto",
        limits: Limits | None = None,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        secondary: Mapping[str, StationData] | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
        progress: bool = False,
    ) -> xr.Dataset:
        """Predict each station's readings from a model fitted without it, and score the predictions.

        Returns
        -------
        xarray.Dataset
            Over (time, station): ``observed``, ``prediction``, ``std_error``, the interval's ``lower`` and ``upper``
            ends, ``inside``, ``standardised_error`` and ``reading_crps``. The scores ``rmse``, ``crps``, ``bias``,
            ``coverage``, ``standardised_rmse`` and ``skill``: overall, and as ``rmse_by_station``, ``rmse_by_time``,
            ``rmse_by_season`` and so on. By station: ``suspect``, ``suspect_reason`` and ``fold``.
            Unless ``outliers="keep"`` or the covariance is fixed, the scores leave out the readings that the whole
            network's screening sets aside, which have a ``weight`` of 0 and a ``reason``. ``rmse_all_readings`` and
            its like count them too.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 5))
        >>> exponential = ns.Matern(sill=270, range=150_000, nugget=30)
        >>> scores = ozone.nscov.cross_validate(covariance=exponential, mean="constant", folds=3)
        >>> round(scores["rmse"].item())
        12
        """
        options, network = _options(locals()), self._network(locals())
        return cross_validate(network, options, ValidationPlan(folds, by, level, progress))

    @documented(VALIDATION, FITTING, STATION_DATA)
    def compare(
        self,
        methods: Iterable[MethodName | Method] = ("adaptive", "stationary"),
        *,
        folds: int | pd.Series | xr.DataArray = 5,
        by: Literal["station", "block"] = "station",
        level: float = 0.9,
        covariance: Matern | None = None,
        mean: Mean = "auto",
        transform: Transform = "auto",
        crs: Any = None,
        seed: int = 0,
        autoregressive: bool = False,
        outliers: Outliers = "auto",
        solver: SolverName = "auto",
        limits: Limits | None = None,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        secondary: Mapping[str, StationData] | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
        progress: bool = False,
    ) -> xr.Dataset:
        """Cross-validate several methods on the same folds.

        Parameters
        ----------
        methods
            Their names, or their options objects.

        Returns
        -------
        xarray.Dataset
            The overall scores of `cross_validate` along ``method``, the lowest CRPS first. ``crps_behind`` is each
            one's CRPS less the best, and ``crps_behind_std_error`` tells whether that could be chance.
        """
        options, network = _options(locals()), self._network(locals())
        return compare(network, methods, options, ValidationPlan(folds, by, level, progress))

    @documented(FITTING, STATION_DATA)
    def point_variogram(
        self,
        options: PointVariogram | None = None,
        *,
        level: float = 0.95,
        crs: Any = None,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
    ) -> xr.Dataset:
        """Estimate each station's variogram against all the others, with confidence bands and a fitted curve.

        Parameters
        ----------
        options
            An ``ns.PointVariogram``, which chooses the curve and the spline means. Its bandwidth plays no part.
        level
            The bands' confidence, for each pair on its own.

        Returns
        -------
        xarray.Dataset
            Over (station, other): ``distance``, ``semivariance`` of the standardised residuals, ``lower``, ``upper``,
            ``overlap``, ``degrees_of_freedom`` and ``collocated``. Over (station, lag): ``fitted``. By station:
            ``nugget``, ``sill``, ``spline_size``, ``standard_deviation`` and, for Matérn curves, ``range`` and
            ``smoothness``.
        """
        return point_variograms(self._network(locals()), options=options, level=level, crs=crs)

    @documented(BOOTSTRAP, FITTING, STATION_DATA)
    def dispersions(
        self,
        *,
        resamples: int = 499,
        block: int | None = None,
        crs: Any = None,
        seed: int = 0,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
    ) -> xr.Dataset:
        """Estimate ``var(Z(s) − Z(u))``, twice the semivariance, for each pair of stations.

        Returns
        -------
        xarray.Dataset
            Over (station, other): ``distance`` in metres, ``dispersion``, its block-bootstrap ``std_error``, and the
            ``count`` of times that the two have in common.
        """
        return dispersions(self._network(locals()), resamples=resamples, block=block, crs=crs, seed=seed)

    @documented(BOOTSTRAP, FITTING, STATION_DATA)
    def test_stationarity(
        self,
        *,
        resamples: int = 499,
        block: int | None = None,
        crs: Any = None,
        seed: int = 0,
        covariates: FitCovariates = (),
        categorical: str | Sequence[str] = (),
        measurement_error: MeasurementError = None,
        detection_limit: float | str | None = None,
        support: Support = "point",
        areas: StationData | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
    ) -> xr.Dataset:
        """Test whether one covariance, with geometric anisotropy, suits the whole network.

        Returns
        -------
        xarray.Dataset
            A small ``p_value`` says that it does not. ``statistic`` is the root mean square misfit of the log
            dispersions, and ``bootstrap_statistic`` what sampling error alone makes of it in each resample. ``block``
            and ``pairs`` say what was used.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 5))
        >>> ozone.nscov.test_stationarity(resamples=99)["p_value"].item() < 0.05
        True
        """
        return stationarity_test(self._network(locals()), resamples=resamples, block=block, crs=crs, seed=seed)

    def _network(self, arguments: Mapping[str, Any]) -> Network:
        network, secondary = (
            usable_stations(as_readings(self._data, **among(arguments, _ABOUT_DATA))),
            arguments.get("secondary"),
        )
        return network if secondary is None else with_secondary(network, secondary, arguments)


@xr.register_dataarray_accessor("nscov")
@xr.register_dataset_accessor("nscov")
class XarrayAccessor(StationAccessor):
    """Fitting on station data, and export of results."""

    @documented()
    def to_geotiff(self, folder: str | PathLike[str], *, cog: bool = False, progress: bool = False) -> list[Path]:
        """Stream maps into a folder: a GeoTIFF and a QGIS style for each quantity, with a band for each time.

        Parameters
        ----------
        folder
            Where to write. Files from an earlier call are replaced only once all the new ones are whole.
        cog
            Whether to make Cloud Optimized GeoTIFFs, to be read over the web.

        Returns
        -------
        list of pathlib.Path
            The GeoTIFFs.

        Examples
        --------
        >>> import tempfile
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> exponential = ns.Matern(sill=270, range=150_000, nugget=30)
        >>> maps = ozone.nscov.krige(resolution=50_000, time="1987-06-18", covariance=exponential, mean="constant")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in maps.nscov.to_geotiff(folder)]
        ['prediction.tif', 'std_error.tif']
        """
        return write_geotiffs(self._dataset(), folder, cog=cog, progress=progress)

    @documented()
    def to_netcdf(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a compressed CF NetCDF file that keeps its CRS. Times with a zone are stored in UTC.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return write_netcdf(self._dataset(), path, progress=progress)

    @documented()
    def to_zarr(self, path: str | PathLike[str], *, progress: bool = False) -> Path:
        """Stream a result into a local Zarr store, with the contents that `to_netcdf` gives.

        Parameters
        ----------
        path
            The store to write. An earlier one is replaced only once the new one is whole, and a folder of other
            files never is.

        Returns
        -------
        pathlib.Path
            The store.
        """
        return write_zarr(self._dataset(), path, progress=progress)

    def block_average(self, *_: object, **__: object) -> NoReturn:
        """Refuse: a raster does not hold what the standard error of an area's mean needs.

        Raises
        ------
        TypeError
            Always. Use `Model.block_average`.
        """
        raise TypeError(
            "A raster cannot be averaged with a right standard error, as it does not record how its cells' errors "
            "go together. Use model.block_average(polygons), or polygons.nscov.block_average(model)."
        )

    def _dataset(self) -> xr.Dataset:
        data = self._data
        return data.to_dataset(name=data.name or "values") if isinstance(data, xr.DataArray) else data


# geopandas has no hook of its own, so this lands on every DataFrame and checks the type.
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

    @documented(PREDICTION)
    def predict(
        self,
        model: Model,
        *,
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        target: Target = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
    ) -> gpd.GeoDataFrame:
        """Krige at these points, as `Model.predict` does, giving a table.

        Returns
        -------
        geopandas.GeoDataFrame
            The points with their columns and CRS, a row for each point and ``time``, with ``prediction`` and
            ``std_error``. Quantiles and exceedances are columns such as ``quantiles_0.05`` and ``exceedance_70``.
        """
        result = _checked(model).predict(self._data, **among(locals(), _arguments_of(Model.predict)))
        return _joined(self._data, result, "point", model._select(time, period))

    @documented(PREDICTION)
    def block_average(
        self,
        model: Model,
        *,
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
        weights: RasterWeights | None = None,
        progress: bool = False,
    ) -> gpd.GeoDataFrame:
        """Estimate the mean over these polygons, as `Model.block_average` does, giving a table.

        Returns
        -------
        geopandas.GeoDataFrame
            The polygons with their columns and CRS, a row for each polygon and ``time``, with ``prediction``,
            ``std_error``, ``area``, ``total`` and ``total_std_error``. Quantiles and exceedances are columns such as
            ``quantiles_0.05`` and ``exceedance_70``. With ``weights`` there is their sum, ``weight``.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> states = ns.datasets.us_states().set_index("code").loc[["IL", "IN"]]
        >>> states.nscov.block_average(model, time="1987-06-18")["prediction"].round().to_dict()
        {'IL': 81.0, 'IN': 79.0}
        """
        result = _checked(model).block_average(self._data, **among(locals(), _arguments_of(Model.block_average)))
        return _joined(self._data, result, "polygon", model._select(time, period))

    @documented()
    def to_csv(self, path: str | PathLike[str]) -> Path:
        """Write this table for a spreadsheet, with ISO dates and points' coordinates but no polygons.

        Text that a spreadsheet would run as a formula, such as ``=1+1``, gets a leading apostrophe.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return write_csv(self._data, path)

    @documented()
    def to_geopackage(self, path: str | PathLike[str], *, stations: Model | None = None) -> Path:
        """Write this table as a GeoPackage's layer ``results``. An earlier file loses all its layers.

        Parameters
        ----------
        stations
            A model, whose stations become the layer ``stations``.

        Returns
        -------
        pathlib.Path
            The file.
        """
        if stations is None:
            return write_geopackage({"results": self._data}, path)
        return write_geopackage({"results": self._data, "stations": _checked(stations, "stations=").stations}, path)


def _options(arguments: Mapping[str, Any]) -> FitOptions:
    return FitOptions(**among(arguments, _ABOUT_MODEL))


def _arguments_of(method: Callable[..., object]) -> set[str]:
    return set(inspect.signature(method).parameters) - {"self"}


def _checked(model: Model, argument: str = "The first argument") -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"{argument} must be a Model, not {type(model).__name__}. Get one from data.nscov.fit().")
    return model


def _joined(
    features: gpd.GeoDataFrame, result: xr.Dataset, dimension: str, selection: TimeSelection
) -> gpd.GeoDataFrame:
    """Repeat each feature for each time, and add the results as columns."""
    count, times = len(selection), selection.result_labels
    steps = np.tile(np.arange(count), len(features))
    columns: dict[str, Any] = {} if times is None else {"time": times[steps].array}
    for name, values in _quantities(result).items():
        columns[name] = values.broadcast_like(result["prediction"]).transpose(dimension, ...).to_numpy().ravel()
    if selection.bounds is not None:
        columns |= {name: side[steps].array for name, side in zip(BOUNDS, selection.bounds, strict=True)}
    if "statistic" in result.attrs:
        columns["statistic"] = np.full(len(steps), result.attrs["statistic"], dtype=object)
    table = with_columns(features.iloc[np.repeat(np.arange(len(features)), count)], columns, _SUFFIX)
    if "weights" in result.attrs:
        table.attrs |= {"weights": result.attrs["weights"], "weight_units": result["weight"].attrs["units"]}
    return table


def _quantities(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Split quantiles and exceedances into a quantity for each level and threshold."""
    quantities: dict[str, xr.DataArray] = {}
    for name, values in result.data_vars.items():
        if values.dims[0] in ("level", "threshold"):
            quantities |= {f"{name}_{float(each[values.dims[0]]):.15g}": each for each in values}
        else:
            quantities[str(name)] = values
    return quantities
