"""The fitted model that users hold."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import geopandas as gpd
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.diagnostics.monitors import check_monitors
from xr_nscov.docstrings import NETWORK_DESIGN, PREDICTION, RASTER, STATION_DATA, documented
from xr_nscov.fitted.new_data import with_network
from xr_nscov.fitted.parameters import parameters
from xr_nscov.fitted.screening import screening_dataset
from xr_nscov.fitted.secondary import source_datasets
from xr_nscov.fitted.spline_mean import mean_at_stations
from xr_nscov.fitted.state import LAYOUT, FittedModel
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.summary import summarise, summarise_as_html
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import POLYGON_TYPES, Features, checked_geometry
from xr_nscov.geo.grid import Bounds
from xr_nscov.geo.weights import RasterWeights, WeightRaster
from xr_nscov.kriging.statistics import Statistic
from xr_nscov.messages import check_whole_number
from xr_nscov.network_design import DesignCriterion, Weights, propose_stations, rank_stations
from xr_nscov.performance import single_threaded
from xr_nscov.plot.plots import Plots
from xr_nscov.predict.covariates import Covariates, as_fitted, rasters_for_other_times
from xr_nscov.predict.dask_graph import Chunks
from xr_nscov.predict.gaps import fill_gaps
from xr_nscov.predict.local_parameters import local_parameters
from xr_nscov.predict.points import covariance_between, predict_points, simulate_points
from xr_nscov.predict.polygons import average_polygons, polygon_covariance, simulate_polygons
from xr_nscov.predict.posterior import over_draws, posterior_tree
from xr_nscov.predict.rasters import MapLayout, krige_raster
from xr_nscov.predict.realisations import simulate_raster
from xr_nscov.predict.results import Request, check_realisations
from xr_nscov.predict.statistics import check_statistic
from xr_nscov.report import write_report
from xr_nscov.stations import Network, as_readings
from xr_nscov.stations.secondary import with_new_secondary
from xr_nscov.storage.model_file import read_model, write_model

StationData: TypeAlias = xr.DataArray | xr.Dataset | gpd.GeoDataFrame
MeasurementError: TypeAlias = float | str | pd.Series | xr.DataArray | None
Duplicates: TypeAlias = Literal["mean", "raise"]
Criterion: TypeAlias = Literal["variance", "entropy"]
Support: TypeAlias = Literal["point", "cell"]
Target: TypeAlias = Literal["field", "measurement"]

# The fewest posterior draws that give 95% limits.
_DRAWS_FOR_MAPS = 39


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable fitted model, from ``data.nscov.fit()`` or `load_model`.

    Print it to see what was fitted. `krige`, `predict` and `block_average` give ``prediction`` and ``std_error``, in
    the data's units, on a raster, at points and over polygons.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone()
    >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
    >>> len(model.stations)
    153
    """

    _fitted: FittedModel

    def __repr__(self) -> str:
        return summarise(self._fitted)

    def _repr_html_(self) -> str:
        return summarise_as_html(self._fitted)

    @property
    def parameters(self) -> xr.Dataset:
        """The fitted covariance as a nested variogram model at each station, and the drift.

        Variances are those of a typical time, as in `covariance`. They and the drift are on the transformed scale,
        which ``attrs["transform"]`` names. Each structure has its own range, as in gstat's ``vgm``, whereas
        `local_parameters` maps one effective range for them all. For ``convolution``, ``extension`` and
        ``point-variogram``, a station's numbers are a blend of the local fits around it.

        Returns
        -------
        xarray.Dataset
            Over (structure, station): the partial ``sill``; the ``range`` in metres along the major axis; the Matérn
            ``smoothness``; ``anisotropy``, the major range over the minor; and the major axis's ``direction``, in
            degrees clockwise from north. By station: ``nugget`` and ``common_variance``, which all places share.
            The drift is ``intercept`` and, per unit of each covariate, ``slope_<name>``. In time: shares such as
            ``field_white_share`` and ``noise_slow_share``, ``persistent_correlation`` and ``slow_correlation``. Each
            has ``units`` and a ``long_name``. With ``mean="spline"``, there is the ``mean`` over (time, station).

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> first = model.parameters.isel(station=0).sel(structure="matern")
        >>> first["sill"].item(), first["sill"].attrs["units"], first["range"].item()
        (270.0, '(ppb)^2', 150000.0)
        """
        return parameters(self._fitted.alone).assign(mean_at_stations(self._fitted.alone))

    @property
    def crs(self) -> pyproj.CRS:
        """The CRS in which maps are laid out and, unless the model is on the sphere, distances are measured.

        Returns
        -------
        pyproj.CRS
            A projected CRS: the one given to ``fit``, or an equal-area one fitted to the stations.
        """
        return self._fitted.frame.plane.crs

    @property
    def stations(self) -> gpd.GeoDataFrame:
        """The stations that the model is conditioned on.

        Returns
        -------
        geopandas.GeoDataFrame
            A row for each station id, in the data's CRS: the number of ``readings``, their ``first`` and ``last``
            time, their ``mean``, and the covariates that are fixed in time.
        """
        return station_table(self._fitted)

    @property
    def screening(self) -> xr.Dataset:
        """What became of each reading. Those that the rest of the network contradicts are set aside.

        Returns
        -------
        xarray.Dataset
            Over (time, station), for every station that the model was given: the ``reading``, its ``weight`` from 0
            to 1, which is NaN in gaps, and the ``reason`` for setting it aside, which is empty for the others.
        """
        return screening_dataset(self._fitted)

    @property
    def secondary(self) -> dict[str, xr.Dataset]:
        """What each secondary source is worth, and what was set aside of it.

        Returns
        -------
        dict of xarray.Dataset
            By name, and empty without ``secondary=``. ``worth`` is the share by which the source alone lowers the CRPS
            at held-out stations, with ``worth_std_error``, and ``used`` says whether predictions draw on it.
            ``weight``, ``reason`` and ``reading`` are as in `screening`.
        """
        return source_datasets(self._fitted)

    @property
    def posterior(self) -> xr.DataTree:
        """A Bayesian model's chains. For any other model it is an error.

        Returns
        -------
        xarray.DataTree
            The groups ``posterior`` and ``sample_stats``, as ArviZ reads them.
        """
        return posterior_tree(self._fitted)

    @property
    def plot(self) -> Plots:
        """Pictures of the model.

        Returns
        -------
        Plots
            Its methods draw them, as ``model.plot.prediction(time)`` and ``model.plot.ellipses()`` do.
        """
        return Plots(self._fitted)

    @documented(PREDICTION)
    @single_threaded()
    def predict(
        self,
        points: Features,
        *,
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        target: Target = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
    ) -> xr.Dataset:
        """Krige at points.

        Returns
        -------
        xarray.Dataset
            ``prediction``, the predictive mean, and ``std_error`` over (time, point), in the data's units. The points
            are labelled by their index.

        Examples
        --------
        >>> import geopandas as gpd
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> chicago = gpd.GeoSeries.from_xy([-87.63], [41.88], crs="EPSG:4326")
        >>> result = model.predict(chicago, time="1987-06-18", quantiles=[0.05, 0.95])
        >>> round(result["prediction"].item()), result["quantiles"].dims
        (105, ('level', 'point'))
        """
        request = Request.of(target, quantiles, exceed, statistic)
        return predict_points(self._fitted, points, covariates, self._select(time, period, request), request)

    @documented(RASTER, PREDICTION)
    def krige(
        self,
        *,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        covariates: Covariates = None,
        chunks: Chunks = None,
        support: Support = "point",
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        target: Target = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Krige onto a raster. Nothing is computed until values are asked for.

        Returns
        -------
        xarray.Dataset
            ``prediction``, the predictive mean, and ``std_error`` over (time, y, x), in the data's units:
            georeferenced dask arrays. ``.nscov.to_geotiff(folder)`` writes them.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> maps = model.krige(resolution=20_000, time=slice("1987-06-18", "1987-06-20"))
        >>> maps["prediction"].dims, maps.rio.resolution()
        (('time', 'y', 'x'), (20000.0, -20000.0))
        """
        area = MapLayout(resolution, like, bounds, mask, chunks)
        request = Request.of(target, quantiles, exceed, statistic)
        return krige_raster(self._fitted, area, covariates, self._select(time, period, request), request, support)

    @documented(PREDICTION)
    @single_threaded()
    def block_average(
        self,
        polygons: Features,
        *,
        time: Any = None,
        period: str | None = None,
        statistic: Statistic = "mean",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
        weights: RasterWeights | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Estimate the field's mean over polygons, by block kriging.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``std_error`` over (time, polygon), labelled by the polygons' index; ``area`` in m²;
            and ``total`` and ``total_std_error``, which are the mean's times the area or, with ``weights``, times their
            sum, ``weight``. A ``statistic`` is of the series of a polygon's means, and is not the mean over the polygon
            of each place's statistic.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> states = ns.datasets.us_states().set_index("code").loc[["IL", "IN"]]
        >>> model.block_average(states, time="1987-06-18")["prediction"].round().to_numpy()
        array([81., 79.])
        """
        request = Request.of("field", quantiles, exceed, statistic)
        selection = self._select(time, period, request)
        return average_polygons(self._fitted, polygons, covariates, selection, request, progress, _checked(weights))

    @documented(PREDICTION)
    @single_threaded()
    def block_covariance(
        self,
        polygons: Features,
        *,
        time: Any = None,
        covariates: Covariates = None,
        weights: RasterWeights | None = None,
    ) -> xr.DataArray:
        """Return the covariance of `block_average`'s errors, for sums and contrasts of polygons.

        Returns
        -------
        xarray.DataArray
            Over (time, polygon_a, polygon_b), in the data's units squared.
        """
        return polygon_covariance(self._fitted, polygons, covariates, self._select(time), _checked(weights))

    @documented(RASTER, PREDICTION)
    @single_threaded()
    def simulate(
        self,
        features: Features | None = None,
        *,
        realisations: int = 1,
        seed: int = 0,
        time: Any = None,
        covariates: Covariates = None,
        weights: RasterWeights | None = None,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        chunks: Chunks = None,
    ) -> xr.Dataset:
        """Draw fields that agree with the stations, by conditional simulation.

        Parameters
        ----------
        features
            Points to draw at, or polygons to average over. Without them, the result is a lazy raster, laid out
            as by `krige`.
        realisations
            How many fields to draw.
        seed
            One seed and realisation are one field, wherever and in whatever chunks it is evaluated.

        Returns
        -------
        xarray.Dataset
            ``simulation``, in the data's units, over realisation, time, and point, polygon or (y, x).

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> fields = model.simulate(resolution=50_000, time="1987-06-18", realisations=10)
        >>> fields["simulation"].dims
        ('realisation', 'y', 'x')
        """
        check_realisations(realisations)
        check_whole_number("seed", seed, least=0)
        area, selection = MapLayout(resolution, like, bounds, mask, chunks), self._select(time)
        polygonal = features is not None and checked_geometry(features, "features").geom_type.isin(POLYGON_TYPES).any()
        if weights is not None and not polygonal:
            raise ValueError("weights= is for means over polygons. Pass polygons as the features, or leave it out.")
        if features is None:
            return simulate_raster(self._fitted, area, covariates, selection, realisations, seed)
        if any(option is not None for option in vars(area).values()):
            raise ValueError("Give either features or the layout of a raster. To clip a raster, pass them as mask=.")
        if polygonal:
            return simulate_polygons(
                self._fitted, features, covariates, selection, realisations, seed, _checked(weights)
            )
        return simulate_points(self._fitted, features, covariates, selection, realisations, seed)

    @documented()
    @single_threaded()
    def fill_gaps(self) -> xr.Dataset:
        """Estimate what each station itself would have read in its gaps, from its neighbours and its other times.

        Returns
        -------
        xarray.Dataset
            ``prediction`` and ``std_error`` over (time, station), in the data's units. A reading stays as it is, with
            an error of zero, unless the screening set it aside.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> int(ozone.isnull().sum()), int(model.fill_gaps()["prediction"].isnull().sum())
        (495, 0)
        """
        return fill_gaps(self._fitted)

    @documented(PREDICTION)
    def covariance(
        self,
        a: Features,
        b: Features | None = None,
        *,
        lag: float = 0,
        covariates: Covariates = None,
        quantiles: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Return the anomalies' covariance between two sets of points.

        Parameters
        ----------
        a
            A GeoDataFrame or GeoSeries of points, in any CRS.
        b
            Other points; by default, ``a``.
        lag
            How many of the record's usual steps the two times are apart. The correlation in time is fitted to the
            differences between neighbours, and the weather of a whole region may last longer or less long.
        quantiles
            With a Bayesian model, probabilities at which to give credible limits instead, along ``level``.

        Returns
        -------
        xarray.DataArray
            Over (point_a, point_b): at a typical time, on the transformed scale and without the nugget.
        """
        return over_draws(
            self._fitted,
            lambda fitted: covariance_between(fitted, a, a if b is None else b, covariates, lag),
            quantiles,
        )

    @documented(RASTER, PREDICTION)
    def local_parameters(
        self,
        *,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        covariates: Covariates = None,
        chunks: Chunks = None,
        quantiles: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Map the anomalies' variance, nugget, effective range and anisotropy.

        Parameters
        ----------
        quantiles
            With a Bayesian model, probabilities at which to give credible limits instead, along ``level``, of
            all but the direction.

        Returns
        -------
        xarray.Dataset
            Lazy (y, x) maps of ``variance`` and ``nugget``, on the transformed scale; ``range``, in metres, of the
            exponential correlation that falls to 0.8 as soon; ``anisotropy``, the ratio of that contour's axes; and
            the long axis's ``direction``, in degrees clockwise from north. The convolution methods add the Matérn
            ``smoothness`` and, for a series, ``persistence``: the correlation between successive times.
        """
        area = MapLayout(resolution, like, bounds, mask, chunks)
        maps = over_draws(
            self._fitted.alone, lambda fitted: local_parameters(fitted, area, covariates), quantiles, _DRAWS_FOR_MAPS
        )
        return maps if quantiles is None else area.grid(self._fitted).georeference(maps.drop_vars("direction"))

    @documented(STATION_DATA)
    def with_data(
        self,
        data: StationData,
        *,
        covariates: Covariates = None,
        detection_limit: float | str | None = None,
        support: Support | None = None,
        areas: StationData | None = None,
        secondary: Mapping[str, StationData] | None = None,
        value: str | None = None,
        time: str | None = None,
        station: str | None = None,
        x: str | None = None,
        y: str | None = None,
        duplicates: Duplicates = "mean",
    ) -> "Model":
        """Condition the model on other readings, from its own stations or new ones, without refitting.

        Parameters
        ----------
        data
            Readings in any form that ``fit`` takes. They replace the model's record, and are matched to its
            stations by id. A new station's mean is kriged from the others', and learnt from its readings as far as
            they go.
        covariates
            Rasters of the covariates that vary in time, at the new times. They are sampled where the data have no
            value, and kept for the maps. New stations need the fixed covariates too, in the data or as rasters.
        detection_limit
            A number or a name, as in ``fit``; by default, the one that the fit was given.
        support
            ``"cell"`` takes a raster's values as averages over its cells, and is the default for a model of areas
            alone. Polygons are always averages.

        Returns
        -------
        Model
            A new model, with the same covariance and mean.

        Examples
        --------
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> august = model.with_data(ozone.sel(time="1987-08"))
        >>> august.krige(resolution=50_000).sizes["time"]
        30
        """
        if support is None:
            gridded = self._fitted.network.areal.all() and isinstance(data, xr.DataArray | xr.Dataset)
            support = "cell" if gridded else "point"
        if detection_limit is None:
            detection_limit = self._fitted.options.detection_limit
        layout = among(locals(), (*LAYOUT, "detection_limit"))
        frame, rasters = self._fitted.frame, rasters_for_other_times(self._fitted, covariates)

        def read(names: tuple[str, ...]) -> Network:
            return as_readings(data, **as_fitted(frame, names, rasters), **layout)

        network = with_new_secondary(read(frame.varying), secondary or {}, layout)
        return Model(with_network(self._fitted, network, lambda: read(frame.covariates)))

    @documented(STATION_DATA)
    def check_monitors(
        self,
        monitors: StationData,
        *,
        level: float = 0.9,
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
        """Score the model at other stations, and tell whether their readings fall inside its intervals.

        Parameters
        ----------
        monitors
            Readings that the model has not seen, in any form that ``fit`` takes. They are scored as given, unscreened.
        level
            The nominal coverage of the prediction intervals.

        Returns
        -------
        xarray.Dataset
            The predictions and scores that ``data.nscov.cross_validate`` gives, at the times that the monitors share
            with the model.
        """
        layout = among(locals(), (*LAYOUT, "measurement_error", "detection_limit"))
        frame, rasters = self._fitted.frame, self._fitted.network.rasters
        network = as_readings(monitors, **as_fitted(frame, frame.covariates, rasters), **layout)
        return check_monitors(self._fitted, network, level)

    @documented(NETWORK_DESIGN, PREDICTION)
    @single_threaded()
    def propose_stations(
        self,
        count: int,
        *,
        region: Features | None = None,
        candidates: Features | None = None,
        weights: Weights = None,
        covariates: Covariates = None,
        time: Any = None,
        criterion: Criterion = "variance",
    ) -> gpd.GeoDataFrame:
        """Find the places for new stations that lower the average kriging variance most.

        Parameters
        ----------
        count
            How many stations to add.
        candidates
            Points to choose from, whose index and columns are kept; by default, a lattice in the region.
        criterion
            ``"entropy"`` chooses instead the places whose readings the other stations predict worst, and adds the
            column ``entropy``, in nats.

        Returns
        -------
        geopandas.GeoDataFrame
            A row for each new station: its ``order``, the share of the present variance that it removes after those
            before it (``reduction``) and with them (``total_reduction``), and the ``variance`` left, on the
            transformed scale.
        """
        chosen = DesignCriterion(region, weights, covariates, self._select(time), criterion)
        return propose_stations(self._fitted, count, candidates, chosen)

    @documented(NETWORK_DESIGN, PREDICTION)
    @single_threaded()
    def rank_stations(
        self,
        *,
        region: Features | None = None,
        weights: Weights = None,
        covariates: Covariates = None,
        time: Any = None,
        criterion: Criterion = "variance",
    ) -> gpd.GeoDataFrame:
        """List the stations in the order in which closing them raises the average kriging variance least.

        Parameters
        ----------
        criterion
            ``"entropy"`` lists instead the stations whose readings the others predict best, and adds the column
            ``entropy``, in nats.

        Returns
        -------
        geopandas.GeoDataFrame
            The rows of `stations`, with their ``order``. ``rise_alone`` is the variance's relative rise without that
            station only; ``total_rise`` and ``variance`` are without those before it too.
        """
        return rank_stations(self._fitted, DesignCriterion(region, weights, covariates, self._select(time), criterion))

    @documented(PREDICTION)
    def report(
        self,
        path: str | PathLike[str],
        *,
        polygons: Features | None = None,
        label: Hashable | None = None,
        time: Any = None,
        covariates: Covariates = None,
        folds: int = 5,
        title: str | None = None,
        progress: bool = False,
    ) -> Path:
        """Write one HTML page on which a reviewer can judge the model.

        Parameters
        ----------
        polygons
            Polygons in any CRS, which are averaged over and outline the maps.
        label
            The column of ``polygons`` that names them.
        time
            Selects the times to map and average, as ``.sel(time=...)`` does.
        folds
            Cross-validation refits this model and the stationary one so many times; 0 skips it.
        title
            The page's heading.

        Returns
        -------
        pathlib.Path
            The page, which needs no other file and no network.
        """
        shown: dict[str, Any] = {"polygons": polygons, "label": label, "time": time, "covariates": covariates}
        return write_report(self._fitted, path, **shown, folds=folds, title=title, progress=progress)

    @documented()
    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and its record to one NetCDF file, which every later release can load.

        Returns
        -------
        None
            `load_model` reads the file.

        Examples
        --------
        >>> import tempfile
        >>> import xr_nscov as ns
        >>> ozone = ns.datasets.midwest_ozone()
        >>> model = ozone.nscov.fit(covariance=ns.Matern(sill=270, range=150_000, nugget=30), mean="constant")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/ozone.nc")
        ...     ns.load_model(f"{folder}/ozone.nc").crs == model.crs
        True
        """
        write_model(self._fitted, path)

    def _select(self, time: Any, period: str | None = None, request: Request | None = None) -> TimeSelection:
        selection = TimeSelection.of(self._fitted.network.times, time).in_periods(period)
        if period is not None and self._fitted.process.autoregression is None:
            raise ValueError("The model was fitted to one time, so it cannot tell how errors last. Fit several.")
        selection.warn_of_uneven_steps()
        if request is not None and not request.is_mean:
            check_statistic(request, selection)
        return selection


def load_model(path: str | PathLike[str]) -> Model:
    """Read a saved model.

    Parameters
    ----------
    path
        A file that `Model.save` wrote, in this release or an earlier one.

    Returns
    -------
    Model
        The model, with its record.
    """
    return Model(read_model(path))


def _checked(weights: RasterWeights | None) -> WeightRaster | None:
    return None if weights is None else WeightRaster.of(weights)


def among(arguments: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Pick some of a call's ``locals()`` to pass on, so that a long signature is not written out twice."""
    return {name: value for name, value in arguments.items() if name in names}
