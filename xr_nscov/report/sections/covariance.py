"""The section on where the covariance varies."""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.diagnostics.dispersions import FEWEST_TIMES
from xr_nscov.diagnostics.stationarity import stationarity_test
from xr_nscov.fitted.summary import is_transformed, variance_units
from xr_nscov.messages import listed
from xr_nscov.plot import canvas
from xr_nscov.plot.maps import draw_ellipses, draw_raster, local_correlation, raster_box
from xr_nscov.predict.local_parameters import local_parameters
from xr_nscov.report.elements import Element, Figure, Heading, Omission, Panel, Section, Table
from xr_nscov.report.formatting import number, span
from xr_nscov.report.panels import map_axes, panel
from xr_nscov.report.subject import Subject

# The customary level of a test.
_SIGNIFICANCE = 0.05
# Parameters that differ by less than this share are the same to a reader.
_UNIFORM_WITHIN = 0.01


def covariance_section(subject: Subject) -> Section:
    """Show the local parameters, and test the readings themselves for stationarity."""
    subject = replace(subject, fitted=subject.fitted.alone) if subject.fitted.secondary else subject
    parameters = _at_stations(subject)
    levels = {"Lowest": 0, "Median": 0.5, "Highest": 1}
    columns = {name: [number(np.quantile(each, at)) for each in parameters.values()] for name, at in levels.items()}
    elements: list[Element] = [
        "A stationary model has one covariance everywhere; a nonstationary one lets it change from place to place. "
        "The effective range is that of the exponential correlation that falls off as quickly, and the anisotropy "
        "is the longest range over the shortest. The variance is that of the anomalies at a typical time: the sill, "
        "plus any variance common to all places. The nugget is the variance that no neighbour can predict.",
        Table(f"The fitted covariance at the {subject.noun}s.", {"Parameter": list(parameters)} | columns),
    ]
    if all(np.ptp(each) <= _UNIFORM_WITHIN * each.max() for each in parameters.values()):
        elements.append("The fitted covariance is the same throughout the network, so there is nothing to map.")
    else:
        elements += _maps(subject)
    return Section(
        "covariance", "Where the covariance varies", [*elements, Heading("Stationarity test"), _test(subject)]
    )


def _variance_units(subject: Subject) -> str:
    return "transformed scale" if is_transformed(subject.fitted) else variance_units(subject.fitted).strip()


def _at_stations(subject: Subject) -> dict[str, Floats]:
    fitted, units = subject.fitted, _variance_units(subject)
    covariance, level = fitted.process.anomalies.covariance, fitted.process.scale_prior.typical
    sites = fitted.frame.without_varying().targets(fitted.positions, fitted.network.covariates, 1).sites
    ellipses = local_correlation(fitted).smooth_ellipses(fitted.positions)
    return {
        "Effective range (km)": ellipses.range / canvas.KILOMETRE,
        "Anisotropy (ratio)": ellipses.anisotropy,
        canvas.with_units("Variance", units): level * covariance.variance(sites),
        canvas.with_units("Nugget", units): level * covariance.noise(sites),
    }


def _maps(subject: Subject) -> list[Element]:
    fitted = subject.fitted
    draw_ellipses(fitted, subject.polygons, ax := map_axes(canvas.network_box(fitted)))
    ellipses = panel(ax, "Map of ellipses that show the local range and the direction of strongest correlation.")
    caption = "The local covariance. An ellipse is long in the direction of the longest range."
    if absent := subject.without_rasters(fitted.frame.fixed):
        reason = f"Maps of the other parameters need a raster of {listed(absent)}, and none was given."
        return [Figure(caption, [ellipses]), Omission(reason)]
    rasters = _rasters(subject)
    if not rasters:
        return [Figure(caption, [ellipses]), Omission("No cell of the other parameters' maps has a value.")]
    return [Figure(caption, [ellipses, *rasters])]


def _rasters(subject: Subject) -> list[Panel]:
    fitted, panels = subject.fitted, []
    local = local_parameters(fitted, subject.area, subject.covariates).compute()
    if not local["variance"].count():
        return []
    layers = {
        "Effective range": (local["range"] / canvas.KILOMETRE, "range", "km"),
        "Variance": (local["variance"], "variance", _variance_units(subject)),
        "Nugget": (local["nugget"], "nugget", _variance_units(subject)),
    }
    for title, (raster, quantity, units) in layers.items():
        ax, norm = map_axes(raster_box(fitted, local)), canvas.parameter_scale(raster.to_numpy())
        draw_raster(fitted, raster.assign_attrs(units=units), (title, quantity), subject.paths, ax, norm=norm)
        canvas.draw_stations(ax, fitted.stations_xy)
        canvas.mark_set_aside(ax, fitted)
        panels.append(panel(ax, f"{title}: map of the {canvas.with_units(quantity, units)}, {span(raster)}."))
    return panels


def _test(subject: Subject) -> Element:
    fitted = subject.fitted
    if (times := len(fitted.network.values)) < FEWEST_TIMES:
        return Omission(f"The test needs {FEWEST_TIMES} times, and the record has {times}.")
    if fitted.network.areal.any():
        return Omission("The test compares readings at points, and these data include averages over areas.")
    reporting = fitted.network.take(np.flatnonzero(subject.stations["readings"]))
    try:
        test = stationarity_test(reporting, crs=fitted.frame.surface, seed=fitted.seed)
    except ValueError as refusal:
        # This is how the test refuses too few pairs of stations.
        return Omission(str(refusal))
    p_value, resamples = float(test["p_value"]), test.sizes["resample"]
    least = ", the least that the test can give" if p_value <= 1 / (resamples + 1) else ""
    figures = f"(p = {p_value:.2g}{least}; {int(test['pairs']):,} pairs of stations, {resamples} resamples)"
    if p_value > _SIGNIFICANCE:
        return f"The readings give no clear evidence against one covariance everywhere {figures}."
    return (
        f"The readings differ from one covariance everywhere by more than chance allows {figures}. One noisy "
        "instrument can cause that too, and a long record reveals departures too small to matter: cross-validation "
        "tells whether modelling them pays."
    )
