"""Putting the sections together as HTML."""

import warnings
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2

from xr_nscov.messages import NscovWarning, warn
from xr_nscov.report.cross_validation import cross_validate_model
from xr_nscov.report.formatting import time_labels
from xr_nscov.report.panels import page_style
from xr_nscov.report.sections.covariance import covariance_section
from xr_nscov.report.sections.fit import fit_section
from xr_nscov.report.sections.maps import krige_views, maps_section
from xr_nscov.report.sections.network import network_section, stations_section
from xr_nscov.report.sections.polygons import polygons_section
from xr_nscov.report.sections.screening import screening_section
from xr_nscov.report.sections.validation import suspects_section, validation_section
from xr_nscov.report.subject import Subject
from xr_nscov.report.verdict import reach_verdict


def make_page(
    subject: Subject, folds: int, title: str | None, progress: bool, fit_warnings: Sequence[str] | None
) -> str:
    """Compute everything, first what the user's arguments could make fail and last the slow cross-validation."""
    with page_style(), _noting_warnings() as raised:
        maps, polygons = krige_views(subject), polygons_section(subject, progress)
        covariance = covariance_section(subject)
        validation = cross_validate_model(subject.fitted, folds, progress)
        readings, pictured = [network_section(subject), screening_section(subject)], maps_section(subject, maps)
        checks = [validation_section(subject, validation, folds), suspects_section(subject, validation)]
    fit = fit_section(subject, fit_warnings, raised)
    return _render(
        title=f"{subject.quantity}: kriging report" if title is None else title,
        summary=_summary(subject),
        verdict=reach_verdict(subject, validation, maps, len(raised) + len(fit_warnings or ())),
        sections=[*readings, fit, covariance, *checks, pictured, polygons, stations_section(subject, validation)],
    )


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Give a list that ends up with our distinct warnings. The caller still gets them, and everyone else's."""
    ours: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NscovWarning)
        yield ours
    for each in caught:
        if not issubclass(each.category, NscovWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif str(each.message) not in ours:
            ours.append(str(each.message))
            warn(ours[-1])


def _summary(subject: Subject) -> dict[str, str]:
    times = subject.fitted.network.times
    labels = ["One snapshot"] if times is None else time_labels(times)
    return {
        "Quantity": subject.heading(subject.quantity),
        "Network": subject.size,
        "Record": " to ".join(dict.fromkeys([labels[0], labels[-1]])),
        "Method": subject.method,
        "Made": f"{date.today()}, xr-nscov {version('xr-nscov')}",
    }


def _render(**content: Any) -> str:
    folder = files("xr_nscov.report") / "templates"
    template, style = ((folder / name).read_text(encoding="utf-8") for name in ("report.html", "report.css"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda element: type(element).__name__
    # The page's security policy allows the one style sheet that has this digest.
    digest = b64encode(sha256(style.encode()).digest()).decode()
    return environment.from_string(template).render(style=style, style_digest=digest, **content)
