"""From a model and the user's arguments to a file."""

from collections.abc import Hashable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from xr_nscov.atomic import atomic_path
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.features import Features
from xr_nscov.messages import check_whole_number
from xr_nscov.predict.covariates import Covariates


def write_report(
    fitted: FittedModel,
    path: str | PathLike[str],
    *,
    polygons: Features | None = None,
    label: Hashable | None = None,
    time: Any = None,
    covariates: Covariates = None,
    folds: int = 5,
    title: str | None = None,
    progress: bool = False,
    fit_warnings: Sequence[str] | None = None,
) -> Path:
    """Write the report as one HTML file, and return its path.

    Parameters
    ----------
    polygons
        To average over. They also mask and outline the maps.
    label
        Their column of names; by default one called ``name``, or else the index.
    time
        What the maps and the table show, selected as by ``.sel``; by default the whole record. Over three
        times are shown as their mean and the time with the highest network mean.
    covariates
        Rasters of the model's covariates, which the maps need.
    folds
        Of the cross-validation; 0 skips it.
    fit_warnings
        What reading and fitting the data warned of, if that is known.
    """
    # Matplotlib and Jinja are slow to import.
    from xr_nscov.report.page import make_page
    from xr_nscov.report.subject import Subject

    check_whole_number("folds", folds, least=0)
    if folds == 1:
        raise ValueError("folds=1 leaves no station to fit. Use 2 or more, or 0 to skip cross-validation.")
    subject = Subject.of(fitted, polygons, label, time, covariates)
    # A path that cannot be written is refused before the slow work.
    with atomic_path(path) as temporary:
        temporary.touch()
        page = make_page(subject, folds, title, progress, fit_warnings)
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace", newline="\n")
    return Path(path).expanduser()
