"""The sections on cross-validation and on the stations that it casts doubt on."""

import numpy as np
import xarray as xr

from xr_nscov.diagnostics.monitors import ALL_READINGS, SCORES
from xr_nscov.messages import counted
from xr_nscov.plot.validation import draw_calibration, draw_coverage, draw_cross_validation
from xr_nscov.report.cross_validation import LEVEL, CrossValidation
from xr_nscov.report.elements import Element, Figure, Heading, Omission, Section, Table
from xr_nscov.report.formatting import column, number, percent, span
from xr_nscov.report.panels import chart_axes, panel
from xr_nscov.report.sections.network import MOST_STATIONS, held_out_by_station, station_columns
from xr_nscov.report.subject import Subject
from xr_nscov.report.verdict import comparison, intervals


def validation_section(subject: Subject, validation: CrossValidation | Omission, folds: int) -> Section:
    """Score the model beside the stationary one, and check its intervals."""
    if isinstance(validation, Omission):
        return Section("validation", "Cross-validation", [validation])
    noun, result = subject.noun, validation.scored
    fewer = f", one for each place rather than the {folds} asked for" if validation.folds < folds else ""
    elements: list[Element] = [
        f"The {noun}s were split at random into {validation.folds} folds{fewer}. Each fold's readings were predicted "
        f"by a model fitted afresh, with the same settings, to the other folds: "
        f"{int(validation.result['observed'].count()):,} predictions in all. This tests interpolation between {noun}s, "
        "not extrapolation beyond them.",
        *_on_screening(subject, validation),
        _scores(subject, validation),
        comparison(validation).text,
        _errors(subject, result),
        Heading("Calibration"),
        intervals(validation).text,
        _calibration(result),
        _coverage_by_size(subject, result),
    ]
    return Section("validation", "Cross-validation", elements)


def _on_screening(subject: Subject, validation: CrossValidation) -> list[str]:
    if not subject.fitted.options.screens:
        return []
    text = f"Each of those fits screened its own {subject.noun}s, without a sight of the held-out readings."
    if not validation.left_out:
        return [f"{text} Every reading is scored."]
    return [
        f"{text} The scores and figures leave out {counted(validation.left_out, 'reading')} that a screening of the "
        "whole network sets aside. If those are real, the column “With all readings” is the fair one."
    ]


def _scores(subject: Subject, validation: CrossValidation) -> Table:
    aims = {
        subject.heading("Root mean squared error, RMSE"): "low",
        subject.heading("Continuous ranked probability score, CRPS"): "low",
        subject.heading("Bias, prediction less reading"): "0",
        f"Readings inside their {LEVEL:.0%} interval": f"{LEVEL:.0%}",
        "Root mean squared standardised error": "1",
        "Skill: squared error removed, against the plain mean": "high",
    }

    def cells(result: xr.Dataset, ending: str = "") -> list[str]:
        *sizes, coverage, ratio, skill = (float(result[name + ending]) for name in SCORES)
        return [*column(sizes, validation.score("crps"), digits=3), f"{coverage:.1%}", f"{ratio:.2f}", percent(skill)]

    columns = {"Score": list(aims), f"This model ({subject.method})": cells(validation.result)}
    caption = "Scores of the held-out predictions. CRPS rewards honest intervals as well as small errors."
    if validation.reference is not None:
        columns["Stationary model"] = cells(validation.reference)
        caption += " Both models had the same folds."
    if validation.left_out:
        columns["With all readings"] = cells(validation.result, ALL_READINGS)
        caption += " “With all readings” is this model, scored on those that were set aside too."
    return Table(caption, columns | {"Ideal": list(aims.values())})


def _errors(subject: Subject, result: xr.Dataset) -> Figure:
    scatter, errors = chart_axes(), chart_axes()
    draw_cross_validation(result, [scatter, errors])
    along = "at each time" if "time" in result.dims else f"at each {subject.noun}"
    errors.set_title(f"Error {along}", fontsize="medium")
    size = number(result["rmse"]) + subject.units
    panels = [
        panel(scatter, f"Held-out predictions against readings, with a root mean squared error of {size}."),
        panel(errors, f"The size of the errors {along}, beside the size that the model expected."),
    ]
    return Figure("This model's held-out predictions. Perfect ones would lie on the diagonal.", panels)


def _calibration(result: xr.Dataset) -> Figure:
    draw_calibration(result, ax := chart_axes())
    ratio = f"{float(result['standardised_rmse']):.2f}"
    panels = [panel(ax, f"The errors made against the standard errors stated. Overall their ratio is {ratio}.")]
    if result.sizes.get("time", 1) > 1:
        draw_coverage(result, ax := chart_axes())
        shares = span(100 * result["coverage_by_time"])
        panels.append(panel(ax, f"The share of readings inside their intervals at each time: {shares}%."))
    return Figure(
        "Whether the stated uncertainty holds. Points above the diagonal are errors larger than stated.", panels
    )


def _coverage_by_size(subject: Subject, result: xr.Dataset) -> Table:
    """Split the readings by their prediction: split by the readings themselves, even true intervals would miss."""
    held = result[["prediction", "observed", "lower", "upper"]].to_dataframe().dropna(subset="observed")
    held = held.sort_values("prediction")
    thirds = [held.iloc[rows] for rows in np.array_split(np.arange(len(held)), 3)]
    columns = {
        "Group": ["Lowest third", "Middle third", "Highest third"],
        subject.heading("Predicted"): [span(each["prediction"]) for each in thirds],
        "Reading below": [f"{(each['observed'] < each['lower']).mean():.1%}" for each in thirds],
        "Inside": [f"{each['observed'].between(each['lower'], each['upper']).mean():.1%}" for each in thirds],
        "Reading above": [f"{(each['observed'] > each['upper']).mean():.1%}" for each in thirds],
    }
    tail = f"{(1 - LEVEL) / 2:.0%}"
    return Table(f"Readings against their {LEVEL:.0%} intervals. Ideally {tail} fall below and {tail} above.", columns)


def suspects_section(subject: Subject, validation: CrossValidation | Omission) -> Section:
    """List the stations whose readings the others cannot account for."""
    noun = subject.noun
    title = f"Suspect {noun}s"
    if isinstance(validation, Omission):
        return Section("suspects", title, [Omission("Finding them needs cross-validation, which was not done.")])
    rule = (
        f"A flag marks {noun}s whose held-out readings are much higher, lower or more erratic than the model "
        "and the rest of the network lead one to expect."
    )
    if subject.fitted.options.screens:
        rule += " It also marks those that lose over a tenth of their readings to the screening."
    result = validation.result
    flagged = result["suspect_reason"][result["suspect"]].to_series()
    if flagged.empty:
        return Section("suspects", title, [f"{rule} None of the {result.sizes['station']:,} is flagged."])
    shown = held_out_by_station(subject, result)["ratio"].loc[flagged.index].nlargest(MOST_STATIONS).index
    columns = station_columns(subject, validation, subject.fitted.readings.stations.get_indexer(shown))
    name = next(iter(columns))
    columns = {name: columns.pop(name), "Flag": list(flagged.loc[shown])} | columns
    caption = f"{counted(len(flagged), noun)} flagged, the furthest out first. Bias is prediction less reading."
    if len(shown) < len(flagged):
        caption += f" The first {len(shown)} are shown."
    advice = (
        "It asks for a look and proves nothing: an unusual site is flagged as well as a faulty one, and so may be "
        "a faulty one's neighbour. A flag removes nothing from the model and its maps; only the screening does."
    )
    return Section("suspects", title, [f"{rule} {advice}", Table(caption, columns, words=["Flag"])])
