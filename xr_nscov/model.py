"""The fitted model that users hold."""

from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.diagnostics.monitors import check_monitors
from xr_nscov.fitted.fit import with_network
from xr_nscov.fitted.state import LAYOUT, FittedModel, check_arguments, check_whole_number
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.summary import summarise
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import POLYGON_TYPES, Features, checked_geometry
from xr_nscov.geo.grid import Bounds
from xr_nscov.network_design import DesignCriterion, Weights, propose_stations, rank_stations
from xr_nscov.performance import single_threaded
from xr_nscov.plot.plots import Plots
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.dask_graph import Chunks
from xr_nscov.predict.local_parameters import local_parameters
from xr_nscov.predict.points import covariance_between, predict_points, simulate_points
from xr_nscov.predict.polygons import average_polygons, polygon_covariance, simulate_polygons
from xr_nscov.predict.posterior import over_draws, posterior_tree
from xr_nscov.predict.rasters import MapLayout, krige_raster, simulate_raster
from xr_nscov.predict.results import Request
from xr_nscov.report import write_report
from xr_nscov.stations import as_readings
from xr_nscov.storage.model_file import read_model, write_model

# The fewest that give 95% limits.
_DRAWS_FOR_MAPS = 39


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable fitted model, from ``data.nscov.fit()`` or `load_model`.

    Results hold ``prediction`` and ``std_error`` in the data's units. These arguments mean the
    same in every method that takes them:

    time
        Selects as ``.sel(time=...)`` does; by default, every time.
    period
        Averages the selected times over each period, as ``.resample(time=period)`` groups them:
        ``"MS"`` for months, ``"QS-DEC"`` for seasons, or ``"all"``.
    target
        ``"field"`` leaves out the nugget; ``"measurement"`` is what a new instrument would read.
    quantiles
        Probabilities, which add ``quantiles`` along ``level``.
    exceed
        Thresholds, which add ``exceedance``, the probability of a higher value, along ``threshold``.
    covariates
        Maps the names of the model's covariates to rasters in any CRS, with a time dimension if
        they vary in time. Points and polygons may carry them as columns instead.
    """

    _fitted: FittedModel

    def __repr__(self) -> str:
        return summarise(self._fitted)

    @property
    def crs(self) -> pyproj.CRS:
        """The CRS in which distances are measured and maps are laid out."""
        return self._fitted.frame.plane.crs

    @property
    def stations(self) -> gpd.GeoDataFrame:
        """The stations by id, in the data's CRS: ``readings``, ``first``, ``last``, ``mean`` and fixed covariates."""
        return station_table(self._fitted)

    @property
    def posterior(self) -> xr.DataTree:
        """A Bayesian model's chains, in the groups ``posterior`` and ``sample_stats`` that ArviZ reads."""
        return posterior_tree(self._fitted)

    @property
    def plot(self) -> Plots:
        """Pictures of the model, such as ``model.plot.prediction(time)`` and ``model.plot.ellipses()``."""
        return Plots(self._fitted)

    @single_threaded()
    def predict(
        self,
        points: Features,
        *,
        time: Any = None,
        period: str | None = None,
        target: str = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
    ) -> xr.Dataset:
        """Krige at points in any CRS, giving a (time, point) Dataset labelled by their index."""
        request = Request.of(target, quantiles, exceed)
        return predict_points(self._fitted, points, covariates, self._select(time, period), request)

    def krige(
        self,
        *,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        covariates: Covariates = None,
        chunks: Chunks = None,
        support: str = "point",
        time: Any = None,
        period: str | None = None,
        target: str = "field",
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Krige onto a raster, giving a lazy, georeferenced (time, y, x) Dataset.

        Parameters
        ----------
        resolution
            The side of a cell in metres; by default, a round number that gives about 500 a side.
        like
            A template raster in any CRS, in place of ``resolution`` and ``bounds``.
        bounds
            ``(xmin, ymin, xmax, ymax)`` in the units of `crs`, or features to cover. By default,
            the mask's extent, or else the stations'.
        mask
            Polygons; cells whose centres lie outside them are NaN.
        chunks
            Cells a side, or sizes by dimension such as ``{"time": 30, "y": 512, "x": 512}``.
        support
            ``"point"`` predicts at the cells' centres, ``"cell"`` the means over the cells.
        """
        area, request = MapLayout(resolution, like, bounds, mask, chunks), Request.of(target, quantiles, exceed)
        return krige_raster(self._fitted, area, covariates, self._select(time, period), request, support)

    @single_threaded()
    def block_average(
        self,
        polygons: Features,
        *,
        time: Any = None,
        period: str | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        covariates: Covariates = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Krige the field's mean over polygons, giving a (time, polygon) Dataset labelled by their index.

        It adds ``area`` in m², and ``total`` and ``total_std_error``, which are the mean's times the area.
        """
        request = Request.of("field", quantiles, exceed)
        return average_polygons(self._fitted, polygons, covariates, self._select(time, period), request, progress)

    @single_threaded()
    def block_covariance(self, polygons: Features, *, time: Any = None, covariates: Covariates = None) -> xr.DataArray:
        """Return the (time, polygon_a, polygon_b) covariance of `block_average`'s errors, for sums and contrasts."""
        return polygon_covariance(self._fitted, polygons, covariates, self._select(time))

    @single_threaded()
    def simulate(
        self,
        features: Features | None = None,
        *,
        realisations: int = 1,
        seed: int = 0,
        time: Any = None,
        covariates: Covariates = None,
        resolution: float | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        chunks: Chunks = None,
    ) -> xr.Dataset:
        """Draw fields that agree with the stations, as ``simulation`` along ``realisation``.

        Parameters
        ----------
        features
            Points to draw at, or polygons to average over. Without them, the result is a lazy
            raster, laid out as by `krige`.
        seed
            One seed and realisation are one field, wherever and in whatever chunks it is evaluated.
        """
        check_whole_number("realisations", realisations, least=1)
        check_whole_number("seed", seed, least=0)
        area, selection = MapLayout(resolution, like, bounds, mask, chunks), self._select(time)
        if features is None:
            return simulate_raster(self._fitted, area, covariates, selection, realisations, seed)
        if any(option is not None for option in vars(area).values()):
            raise ValueError("Give either features or the layout of a raster. To clip a raster, pass them as mask=.")
        polygonal = checked_geometry(features, "features").geom_type.isin(POLYGON_TYPES).any()
        simulate = simulate_polygons if polygonal else simulate_points
        return simulate(self._fitted, features, covariates, selection, realisations, seed)

    def covariance(
        self,
        a: Features,
        b: Features | None = None,
        *,
        covariates: Covariates = None,
        quantiles: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Return the anomalies' covariance between two sets of points, as (point_a, point_b).

        It is that of a typical time, on the transformed scale and without the nugget. ``b`` defaults to ``a``.
        With a Bayesian model, ``quantiles`` gives credible limits along ``level`` instead.
        """
        return over_draws(
            self._fitted, lambda fitted: covariance_between(fitted, a, a if b is None else b, covariates), quantiles
        )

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
        """Map the anomalies' ``variance``, ``nugget``, ``range``, ``anisotropy`` and ``direction``, lazily.

        The raster is laid out as by `krige`. With a Bayesian model, ``quantiles`` gives credible limits along
        ``level`` instead, of all but the direction.
        """
        area = MapLayout(resolution, like, bounds, mask, chunks)
        maps = over_draws(
            self._fitted, lambda fitted: local_parameters(fitted, area, covariates), quantiles, _DRAWS_FOR_MAPS
        )
        return maps if quantiles is None else area.grid(self._fitted).georeference(maps.drop_vars("direction"))

    def with_data(self, data: Any, **layout: Any) -> "Model":
        """Return this model for other readings from some or all of its stations, without refitting.

        ``data`` replaces the model's record. ``layout`` takes the arguments of ``fit`` that describe it.
        """
        check_arguments("with_data", layout, LAYOUT)
        if self._fitted.network.areal.all() and isinstance(data, xr.DataArray | xr.Dataset):
            layout.setdefault("support", "cell")
        return Model(with_network(self._fitted, as_readings(data, covariates=self._fitted.frame.varying, **layout)))

    def check_monitors(self, monitors: Any, *, level: float = 0.9, **layout: Any) -> xr.Dataset:
        """Tell whether other stations' readings fall inside the model's intervals for them, and score it.

        The result is laid out as ``cross_validate``'s. ``layout`` takes the arguments of ``fit`` that
        describe the monitors, their ``measurement_error`` among them.
        """
        check_arguments("check_monitors", layout, (*LAYOUT, "measurement_error"))
        network = as_readings(monitors, covariates=self._fitted.frame.covariates, **layout)
        return check_monitors(self._fitted, network, level)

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
    ) -> gpd.GeoDataFrame:
        """Find the places for ``count`` new stations that lower the average error variance most.

        Each row has its ``order``, the share of the present variance that it removes after those before it
        (``reduction``) and with them (``total_reduction``), and the ``variance`` left, on the transformed scale.

        Parameters
        ----------
        region
            Polygons to average over; by default, the stations' convex hull.
        candidates
            Points to choose from, whose index and columns are kept; by default, a lattice in the region.
        weights
            A raster of weight per unit area, or the column of ``region`` with each polygon's whole weight.
        time
            The network is the stations that report at any of these times.
        """
        return propose_stations(
            self._fitted, count, candidates, DesignCriterion(region, weights, covariates, self._select(time))
        )

    @single_threaded()
    def rank_stations(
        self,
        *,
        region: Features | None = None,
        weights: Weights = None,
        covariates: Covariates = None,
        time: Any = None,
    ) -> gpd.GeoDataFrame:
        """List `stations` in the ``order`` in which closing them raises the average error variance least.

        ``rise_alone`` is the relative rise without that station only; ``total_rise`` and ``variance`` are without
        those before it too. The arguments are those of `propose_stations`.
        """
        return rank_stations(self._fitted, DesignCriterion(region, weights, covariates, self._select(time)))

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
        """Write one HTML page on which a reviewer can judge the model, and return its path.

        ``polygons``, named by their column ``label``, are averaged over and outline the maps. Cross-validation refits
        this model and the stationary one for each of the ``folds``; 0 skips it.
        """
        shown: dict[str, Any] = {"polygons": polygons, "label": label, "time": time, "covariates": covariates}
        return write_report(self._fitted, path, **shown, folds=folds, title=title, progress=progress)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model and its record to one NetCDF file, which every later release can load."""
        write_model(self._fitted, path)

    def _select(self, time: Any, period: str | None = None) -> TimeSelection:
        selection = TimeSelection.of(self._fitted.network.times, time).in_periods(period)
        if period is not None and self._fitted.process.autoregression is None:
            raise ValueError("The model was fitted to one time, so it cannot tell how errors last. Fit several.")
        return selection


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote."""
    return Model(read_model(path))
