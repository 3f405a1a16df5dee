"""``model.plot``. Matplotlib is slow to import, so each picture imports it on first use."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xr_nscov.docstrings import PLOTTING, PREDICTION, RASTER, documented
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Bounds
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.rasters import MapLayout, krige_raster
from xr_nscov.predict.results import Request

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plots:
    """Pictures of a model, each of which returns its matplotlib axes.

    Maps are in kilometres in the model's CRS, whatever its own unit. Those of the covariance hold any covariates
    at the stations' mean.
    """

    _fitted: FittedModel

    def __repr__(self) -> str:
        return f"<xr_nscov plots: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"

    @documented(PLOTTING, RASTER, PREDICTION)
    def prediction(
        self,
        time: Any = None,
        *,
        resolution: float | None = None,
        bounds: Bounds | None = None,
        mask: Features | None = None,
        covariates: Covariates = None,
        target: Literal["field", "measurement"] = "field",
        outlines: Features | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Map one time's prediction and its standard error.

        Parameters
        ----------
        time
            The time to map, as for ``.sel(time=...)``. A model of one time needs none.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            The prediction's axes, then the standard error's.
        """
        from xr_nscov.plot.maps import draw_prediction

        chosen = TimeSelection.of(self._fitted.network.times, time)
        if chosen.labels is not None and len(chosen.labels) > 1:
            raise ValueError(
                f"A picture shows one time, not {len(chosen.labels):,}. "
                f"Choose it with time=, from {chosen.labels[0]} to {chosen.labels[-1]}."
            )
        area, single = (
            MapLayout(resolution, None, bounds, mask, None),
            TimeSelection(chosen.rows, chosen.labels, single=True),
        )
        maps = krige_raster(self._fitted, area, covariates, single, Request.of(target, None, None))
        return draw_prediction(self._fitted, maps, int(chosen.rows[0]), outlines, ax)

    @documented(PLOTTING)
    def correlation(
        self, site: Any, *, common: bool = True, outlines: Features | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Map contours of the field's correlation with one place.

        Parameters
        ----------
        site
            A station's id, or a GeoSeries or GeoDataFrame of one point.
        common
            False takes out the signal common to all places, as the local range does.

        Returns
        -------
        matplotlib.axes.Axes
            The map.
        """
        from xr_nscov.plot.maps import draw_correlation

        return draw_correlation(self._fitted, site, common, outlines, ax)

    @documented(PLOTTING)
    def ellipses(self, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Map the local range and anisotropy as ellipses, long in the direction of strongest correlation.

        Returns
        -------
        matplotlib.axes.Axes
            The map.
        """
        from xr_nscov.plot.maps import draw_ellipses

        return draw_ellipses(self._fitted, outlines, ax)

    @documented(PLOTTING)
    def deformed_grid(self, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a square grid on the deformed plane. Cells grow where the correlation falls off quickly.

        Returns
        -------
        matplotlib.axes.Axes
            The deformed plane.
        """
        from xr_nscov.plot.deformation import draw_deformed_grid

        return draw_deformed_grid(self._fitted, outlines, ax)

    @documented(PLOTTING)
    def biorthogonal_grid(self, *, outlines: Features | None = None, ax: "Axes | None" = None) -> "Axes":
        """Map the curves along which the deformation stretches most and least (Sampson and Guttorp 1992).

        Returns
        -------
        matplotlib.axes.Axes
            The map.
        """
        from xr_nscov.plot.deformation import draw_biorthogonal_grid

        return draw_biorthogonal_grid(self._fitted, outlines, ax)

    @documented(PLOTTING)
    def dispersions(self, *, ax: Any = None) -> np.ndarray:
        """Draw the dispersions of pairs of stations against their distance: at most 12,000 pairs, taken at random.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Two axes: distance on the map, then on the deformed plane.
        """
        from xr_nscov.plot.deformation import draw_dispersions

        return draw_dispersions(self._fitted, ax)

    @documented(PLOTTING)
    def principal_axes(self, site: Any, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the directions of most and least stretch at one place, under each draw of a Bayesian deformation.

        Parameters
        ----------
        site
            A station's id, or a GeoSeries or GeoDataFrame of one point.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, each as long as its stretch (Damian, Sampson and Guttorp 2001, Figure 5).
        """
        from xr_nscov.plot.posterior import draw_principal_axes

        return draw_principal_axes(self._fitted.alone, site, ax)

    @documented(PLOTTING)
    def posterior_dispersions(self, station: Any, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a Bayesian model's dispersions between one station and its 40 nearest, and the empirical ones.

        Parameters
        ----------
        station
            Its id.

        Returns
        -------
        matplotlib.axes.Axes
            Box plots, on the transformed scale and with the nugget (Damian, Sampson and Guttorp 2001, Figure 9).
        """
        from xr_nscov.plot.posterior import draw_posterior_dispersions

        return draw_posterior_dispersions(self._fitted.alone, station, ax)

    @documented(PLOTTING)
    def posterior_parameters(self, sites: Any, *, outlines: Features | None = None, ax: Any = None) -> np.ndarray:
        """Map a Bayesian convolution's sill, range and smoothness, and draw their densities at some places.

        They are those of the structure ``"local"`` in ``model.parameters`` (Fuentes and Smith, Figures 2 and 3).

        Parameters
        ----------
        sites
            Up to ten stations' ids, or a GeoSeries or GeoDataFrame of so many points.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Six axes: the maps of the three posterior medians, then the densities.
        """
        from xr_nscov.plot.posterior import draw_posterior_parameters

        return draw_posterior_parameters(self._fitted.alone, sites, outlines, ax)

    @documented(PLOTTING)
    def point_variograms(self, variograms: xr.Dataset, *, stations: Any = None, ax: Any = None) -> np.ndarray:
        """Draw some stations' point variograms, with their bands and fitted curves.

        Parameters
        ----------
        variograms
            The Dataset that ``data.nscov.point_variogram()`` gives.
        stations
            Their ids. By default six, or one for each of ``ax``, from the lowest semivariances to the highest.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            One for each station.
        """
        from xr_nscov.plot.variograms import draw_point_variograms

        return draw_point_variograms(variograms, stations, ax)

    @documented(PLOTTING)
    def screening(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw which readings were set aside, coloured by the reason. ``model.screening`` has the numbers.

        Each station that lost readings has a row along time, the worst first; beyond 20, the rest share a row.
        A model of one time gets a map of its stations instead. If nothing was set aside, the title says so.

        Returns
        -------
        matplotlib.axes.Axes
            The chart, or the map.
        """
        from xr_nscov.plot.screening import draw_screening

        return draw_screening(self._fitted, ax)

    @documented(PLOTTING)
    def cross_validation(self, result: xr.Dataset, *, ax: Any = None) -> np.ndarray:
        """Draw held-out predictions and their errors, for the readings that the scores count.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Two axes: predictions against readings, then errors over time, or by station for a snapshot.
        """
        from xr_nscov.plot.validation import draw_cross_validation

        return draw_cross_validation(result, ax)

    @documented(PLOTTING)
    def coverage(self, result: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how often the held-out prediction intervals hold the readings, over time.

        Returns
        -------
        matplotlib.axes.Axes
            The chart.
        """
        from xr_nscov.plot.validation import draw_coverage

        return draw_coverage(result, ax)
