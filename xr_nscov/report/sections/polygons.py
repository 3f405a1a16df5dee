"""The section of means over the user's polygons."""

import numpy as np
import shapely
import xarray as xr

from xr_nscov.geo.atlas import to_atlas
from xr_nscov.geo.features import Features, project_polygons
from xr_nscov.messages import listed
from xr_nscov.performance import single_threaded
from xr_nscov.predict.polygons import average_polygons
from xr_nscov.predict.results import Request
from xr_nscov.report.cross_validation import LEVEL
from xr_nscov.report.elements import Element, Omission, Section, Table
from xr_nscov.report.formatting import MISSING, column
from xr_nscov.report.subject import Subject, View

MOST_POLYGONS = 300
_TITLE = "Means over polygons"


@single_threaded()
def polygons_section(subject: Subject, progress: bool) -> Section:
    """Tabulate each polygon's mean and interval, for each view."""
    fitted, polygons = subject.fitted, subject.polygons
    if polygons is None:
        return Section("polygons", _TITLE, [Omission("No polygons were given (polygons=).")])
    if absent := _without_values(subject, polygons):
        reason = (
            f"The model uses {listed(absent)}, so the means need a raster of each, and none was given (covariates=)."
        )
        return Section("polygons", _TITLE, [Omission(reason)])
    shapes = project_polygons(polygons, fitted.frame.surface)
    places = shapely.points(to_atlas(fitted.positions, fitted.frame.surface))
    owners, stations = shapely.STRtree(places).query(shapes, predicate="intersects")
    request = Request.of("field", [(1 - LEVEL) / 2, (1 + LEVEL) / 2], None)
    elements: list[Element] = [
        "Each value is the mean of the field over the whole polygon, by block kriging. Its standard error allows for "
        "errors that cancel within the polygon. Cross-validation checks single places, so it bears on these "
        f"intervals only indirectly; take most care where a polygon has no {subject.noun}."
    ]
    for view in subject.views:
        means = average_polygons(fitted, polygons, subject.covariates, view.selection, request, progress)
        counts = np.bincount(owners[subject.reporting(view)[stations]], minlength=len(shapes))
        elements.append(_table(subject, view, means, counts))
    return Section("polygons", _TITLE, elements)


def _without_values(subject: Subject, polygons: Features) -> list[str]:
    """Return the covariates that have neither a raster nor a column that can stand for one."""
    frame = subject.fitted.frame
    one_time = len(subject.views) == 1 and len(subject.views[0].selection.rows) == 1
    columns = [name for name in getattr(polygons, "columns", ()) if one_time or name in frame.fixed]
    return [name for name in subject.without_rasters(frame.covariates) if name not in columns]


def _table(subject: Subject, view: View, means: xr.Dataset, counts: np.ndarray) -> Table:
    rows, caption = np.arange(len(counts)), f"{subject.quantity}{view.phrase}."
    if len(rows) > MOST_POLYGONS:
        caption += f" Only the {MOST_POLYGONS} highest of {len(rows):,} polygons are shown; block_average gives all."
        rows = np.argsort(-means["prediction"].to_numpy())[:MOST_POLYGONS]
    means = means.isel(polygon=rows)
    if means["prediction"].isnull().any():
        caption += f" {MISSING} marks a polygon without a value, for the reason given among the warnings."
    # The best known polygons set the rounding, so that no standard error shows as zero.
    error, area = means["std_error"].to_numpy(), means["area"].to_numpy() / 1e6
    finest = np.fmin.reduce(error)
    lower, upper = (column(each, finest) for each in means["quantiles"].to_numpy())
    columns = {
        "Polygon": [subject.names[row] for row in rows],
        subject.heading("Mean"): column(means["prediction"], finest),
        subject.heading("Standard error"): column(error, finest),
        subject.heading(f"{LEVEL:.0%} interval"): [
            MISSING if low == MISSING else f"{low} to {high}" for low, high in zip(lower, upper, strict=True)
        ],
        f"{subject.noun.capitalize()}s reporting": [f"{count:,}" for count in counts[rows]],
        "Area (km²)": column(area, np.fmin.reduce(area)),
    }
    return Table(caption, columns)
