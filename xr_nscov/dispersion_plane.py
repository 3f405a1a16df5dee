"""What can be done with a deformation that was fitted to dispersions alone."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.column_names import with_columns
from xr_nscov.diagnostics.deformation import dispersions_left_out, entropy_design, restored
from xr_nscov.docstrings import PLOTTING, documented
from xr_nscov.geo.features import Features, project_points
from xr_nscov.geo.projection import Plane
from xr_nscov.messages import check_whole_number, counted, listed
from xr_nscov.performance import single_threaded
from xr_nscov.predict.results import empty_result
from xr_nscov.stations import check_dense_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from xr_nscov.plot.deformation import DeformedMap


class DispersionPlane:
    """Sampson and Guttorp's D plane: the result of `deform`, carried to places that have no station.

    Parameters
    ----------
    result
        The Dataset that `deform` gives, or the same read back from a file.

    Examples
    --------
    >>> import geopandas as gpd
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> points = gpd.GeoSeries.from_xy(ozone["lon"], ozone["lat"], index=ozone["station"].values, crs=4326)
    >>> result = ns.deform(ozone.nscov.dispersions()["dispersion"], points, options=ns.Deformation(dimensions=2))
    >>> cities = gpd.GeoSeries.from_xy([-87.63, -86.16], [41.88, 39.77], crs=4326)
    >>> ns.DispersionPlane(result).dispersions(cities, points).dims
    ('point_a', 'point_b')
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._dispersions, self._complexity, self._model = restored(result)
        self._result, self._plane = result, Plane(pyproj.CRS(result.attrs["crs"]))

    def __repr__(self) -> str:
        stations, axes = self._result["deformed"].shape
        return f"<xr_nscov.DispersionPlane of {counted(stations, 'station')}, in {axes} dimensions>"

    def positions(self, points: Features) -> xr.DataArray:
        """Carry places to the deformed plane by the thin-plate spline.

        Parameters
        ----------
        points
            A GeoDataFrame or GeoSeries of points, in any CRS.

        Returns
        -------
        xarray.DataArray
            Metres, over (point, axis).
        """
        coords = {"point": points.index.to_numpy(), "axis": self._result["axis"].to_numpy()}
        return xr.DataArray(self._deformed(points), coords, ("point", "axis"), "deformed", {"units": "m"})

    def dispersions(self, a: Features, b: Features | None = None) -> xr.DataArray:
        """Return the variance of the difference between instruments at any two places.

        Parameters
        ----------
        a
            A GeoDataFrame or GeoSeries of points, in any CRS.
        b
            Other points. By default ``a``, and the diagonal is then zero.

        Returns
        -------
        xarray.DataArray
            Over (point_a, point_b), with the nugget.
        """
        others = a if b is None else b
        rows, columns = self._deformed(a), self._deformed(others)
        values = empty_result((len(a), len(others)), f"{len(a):,} by {len(others):,} dispersions", "Pass fewer points.")
        values[:] = self._model.mixture.dispersion(cdist(rows, columns, out=values))
        if b is None:
            values[np.diag_indices_from(values)] *= 0
        coords = {"point_a": a.index.to_numpy(), "point_b": others.index.to_numpy()}
        return xr.DataArray(values, coords, ("point_a", "point_b"), "dispersion")

    @single_threaded()
    def leave_one_out(self) -> xr.DataArray:
        """Predict each station's dispersions by a fit without it, at the same dimensions and smoothing.

        Where they are far from the observed ones, the station shows something that its neighbours do not.

        Returns
        -------
        xarray.DataArray
            Over (station, other_station), with a row for each fit. It is NaN on the diagonal, and for a station
            without which too little is left.
        """
        values = dispersions_left_out(self._dispersions, self._complexity)
        return self._result["dispersion"].copy(data=values).rename("predicted_dispersion")

    @single_threaded()
    def propose_stations(self, count: int, candidates: Features) -> gpd.GeoDataFrame:
        """Choose new stations by entropy: each is the place whose reading the stations before it predict worst.

        Parameters
        ----------
        count
            How many stations to add.
        candidates
            Points to choose from, whose index and columns are kept.

        Returns
        -------
        geopandas.GeoDataFrame
            A row for each new station: its ``order``, and the ``entropy`` in nats that its reading adds.
        """
        check_whole_number("count", count, least=1)
        xy = project_points(candidates, self._plane)
        check_dense_size(len(xy), "Design by entropy", "Pass fewer candidates.")
        usable = np.flatnonzero(np.isfinite(xy[:, 0]))
        if count > len(usable):
            raise ValueError(f"count is {count}, but there are only {counted(len(usable), 'candidate')}. Add some.")
        order, entropy = entropy_design(self._model, self._dispersions.xy, xy[usable], count)
        table = candidates.to_frame("geometry") if isinstance(candidates, gpd.GeoSeries) else candidates
        return with_columns(table.iloc[usable[order]], {"order": np.arange(1, count + 1), "entropy": entropy}, "_nscov")

    @documented(PLOTTING)
    def plot_variograms(self, station: Hashable | None = None, *, ax: Any = None) -> np.ndarray:
        """Draw the dispersions against distance, and the fitted variogram.

        Parameters
        ----------
        station
            The id of a station whose pairs are to be marked.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Two axes: distance on the map, then on the deformed plane.
        """
        from xr_nscov.plot.dispersion_plane import draw_variograms

        marked = None if station is None else self._position(station)
        return draw_variograms(self._result, self._model.mixture, marked, ax)

    @documented(PLOTTING)
    def plot_deformed_grid(self, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a square grid on the deformed plane.

        Returns
        -------
        matplotlib.axes.Axes
            The deformed plane.
        """
        from xr_nscov.plot.deformation import deformed_grid_on

        return deformed_grid_on(self._map(outlines), ax)

    @documented(PLOTTING)
    def plot_biorthogonal_grid(self, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Map the curves along which the deformation stretches most and least.

        Returns
        -------
        matplotlib.axes.Axes
            The map.
        """
        from xr_nscov.plot.deformation import biorthogonal_grid_on

        return biorthogonal_grid_on(self._map(outlines), ax)

    @documented(PLOTTING)
    def plot_contours(self, station: Hashable, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Map contours of the dispersion with one station.

        Parameters
        ----------
        station
            Its id.

        Returns
        -------
        matplotlib.axes.Axes
            The map.
        """
        from xr_nscov.plot.dispersion_plane import draw_contours

        xy = self._dispersions.xy[self._position(station)]
        return draw_contours(self._map(outlines), self._model.mixture, xy, station, ax)

    def _deformed(self, points: Features) -> Floats:
        return self._model.spline(project_points(points, self._plane))

    def _map(self, outlines: Features | None) -> "DeformedMap":
        from xr_nscov.plot.canvas import paths_on
        from xr_nscov.plot.deformation import DeformedMap

        return DeformedMap(self._model.spline, self._dispersions.xy, paths_on(self._plane, outlines))

    def _position(self, station: Hashable) -> int:
        ids: pd.Index = self._result.get_index("station")
        station = station.item() if isinstance(station, xr.DataArray) else station
        if station not in ids:
            raise KeyError(f"station must be an id such as {ids.tolist()[0]!r}. There is no {listed([station])}.")
        return int(ids.get_loc(station))
