"""The section of maps with their standard errors."""

from collections.abc import Sequence

import xarray as xr

from xr_nscov.messages import listed
from xr_nscov.plot import canvas
from xr_nscov.plot.maps import draw_raster, raster_box
from xr_nscov.predict.rasters import krige_raster
from xr_nscov.predict.results import Request
from xr_nscov.report.elements import Element, Figure, Omission, Section
from xr_nscov.report.formatting import span
from xr_nscov.report.panels import map_axes, panel
from xr_nscov.report.subject import Subject, View


def krige_views(subject: Subject) -> list[xr.Dataset] | Omission:
    """Compute the (y, x) maps of each view."""
    if absent := subject.without_rasters(subject.fitted.frame.covariates):
        return Omission(
            f"The model uses {listed(absent)}, so its maps need a raster of each, and none was given (covariates=)."
        )
    request = Request.of("field", None, None)
    maps = [
        krige_raster(subject.fitted, subject.area, subject.covariates, view.selection, request).compute()
        for view in subject.views
    ]
    if not all(each["prediction"].count() for each in maps):
        return Omission(
            "A map would be empty: the polygons are too small for its cells, or a covariate's raster has no data there."
        )
    return maps


def maps_section(subject: Subject, maps: Sequence[xr.Dataset] | Omission) -> Section:
    """Draw each view beside its standard error."""
    if isinstance(maps, Omission):
        return Section("maps", "Maps", [maps])
    cell = (subject.area.resolution or 0) / canvas.KILOMETRE
    elements: list[Element] = [
        f"The maps show the field itself, without the nugget, kriged at points {cell:g} km apart. "
        "Their kriging standard errors leave the nugget out too, so they are smaller than those of a reading. "
        f"Each map has its own colour scale. {subject.remark}".strip()
    ]
    elements += [_figure(subject, view, each) for view, each in zip(subject.views, maps, strict=True)]
    return Section("maps", "Maps", elements)


def _figure(subject: Subject, view: View, maps: xr.Dataset) -> Figure:
    fitted, panels = subject.fitted, []
    reporting = fitted.stations_xy[subject.reporting(view)]
    for name, texts, ramp in (
        ("prediction", (view.title, "prediction"), "viridis"),
        ("std_error", ("Standard error", "standard error"), "magma"),
    ):
        draw_raster(fitted, maps[name], texts, subject.paths, ax := map_axes(raster_box(fitted, maps)), cmap=ramp)
        canvas.draw_stations(ax, reporting)
        canvas.mark_set_aside(ax, fitted, view.selection.rows)
        alt = f"Map of the {texts[1]} of {subject.quantity}{view.phrase}: {span(maps[name])}{subject.units}."
        panels.append(panel(ax, alt))
    caption = (
        f"{subject.quantity}{view.phrase}. Predictions run from {span(maps['prediction'])}{subject.units}, and "
        f"standard errors from {span(maps['std_error'])}{subject.units}."
    )
    dots = f" Dots mark the {subject.noun}s that reported." * canvas.can_mark(len(reporting))
    return Figure(caption + dots, panels)
