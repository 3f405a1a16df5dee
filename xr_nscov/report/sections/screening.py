"""The section on the readings that were set aside."""

from xr_nscov.diagnostics.set_aside import MEANINGS
from xr_nscov.plot.screening import draw_screening, rows_drawn
from xr_nscov.report.elements import Element, Facts, Figure, Section, Table
from xr_nscov.report.formatting import span, time_labels
from xr_nscov.report.panels import chart_axes, panel
from xr_nscov.report.sections.network import MOST_STATIONS
from xr_nscov.report.subject import Subject
from xr_nscov.report.verdict import screening

_METHOD = (
    "Before anything was fitted, each reading was compared with those of its neighbours. What the rest of the network "
    "contradicts is set aside, and reaches neither the fit nor the maps. An extreme that the neighbours share stays."
)


def screening_section(subject: Subject) -> Section:
    """Count, list and draw what was set aside, or say that nothing was."""
    options, counts = subject.fitted.options, subject.set_aside
    elements: list[Element] = [_METHOD, screening(subject).text]
    if not options.screens:
        cause = "a fixed covariance" if options.covariance is not None else "outliers='keep'"
        elements = [
            f"The model has {cause}, so the readings were not screened. A faulty one reaches the maps as it is."
        ]
    elif len(counts):
        elements += [
            _table(subject),
            Facts({reason.capitalize(): MEANINGS[reason] for reason in counts["reason"].unique()}),
            _figure(subject),
            "A reason is the likeliest cause, and no proof. If these readings are real, fit with outliers='keep' "
            "(--outliers keep). model.screening (--screening FILE.csv) lists every one.",
        ]
    return Section("screening", "Screening", elements)


def _table(subject: Subject) -> Table:
    counts, times = subject.set_aside[:MOST_STATIONS], subject.fitted.readings.times
    columns = {
        subject.noun.capitalize(): [str(each) for each in counts["station"]],
        "Reason": list(counts["reason"]),
        "Set aside": [f"{row.set_aside:,} of {row.readings:,}" for row in counts.itertuples()],
        subject.heading("Their values"): [span([row.lowest, row.highest]) for row in counts.itertuples()],
    }
    if times is not None:
        labels = time_labels(times)
        columns |= {end.capitalize(): [labels[row] for row in counts[end]] for end in ("first", "last")}
    caption = f"Readings set aside, by {subject.noun} and reason, the most first."
    if len(counts) < len(subject.set_aside):
        caption += f" The first {len(counts)} of {len(subject.set_aside):,} rows are shown."
    return Table(caption, columns, words=["Reason"])


def _figure(subject: Subject) -> Figure:
    fitted, noun = subject.fitted, subject.noun
    if len(fitted.readings.values) == 1:
        ax, alt = chart_axes(4.2), f"Map of the {noun}s, with those that were set aside coloured by the reason."
    else:
        ax = chart_axes(1.9 + 0.16 * rows_drawn(fitted))
        alt = f"A row along time for each {noun} that lost readings, which are coloured by the reason."
    return Figure("What was set aside, and why.", [panel(draw_screening(fitted, ax), alt)])
