"""What the numbers say, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.messages import counted, listed
from xr_nscov.plot.canvas import KILOMETRE
from xr_nscov.report.cross_validation import LEVEL, CrossValidation
from xr_nscov.report.elements import Omission
from xr_nscov.report.formatting import number, percent
from xr_nscov.report.subject import Subject

# A long record shows misses of coverage that are too small to matter.
_COVERAGE_TOLERANCE = 0.03
# A model that removes less than this share of a plain mean's squared error is as good as all nugget.
_LEAST_SKILL = 0.05
# The usual rule of thumb for the fewest stations that determine a variogram.
_FEW_STATIONS = 30
# Cross-validation tests distances from a station up to this quantile of the held-out stations' own.
_TESTED_SHARE = 0.95
# Corners and edges always lie beyond that, so only a larger share of the map draws a caution.
_MOST_UNTESTED = 0.25
# A smaller share of the CRPS is of no use, however sure it is.
_LEAST_GAIN = 0.005
# A network that loses a larger share of its readings to the screening is in poor repair, or is being misjudged.
_MOST_SET_ASIDE = 0.05


class Grade(IntEnum):
    """How a check came out. The worst sets the headline."""

    PASS = 0
    NOTE = 1
    CAUTION = 2
    FAIL = 3


@dataclass(frozen=True)
class Finding:
    """The outcome of a check, the anchor of its section, and any clause for the headline."""

    grade: Grade
    topic: str
    anchor: str
    text: str
    concern: str = ""


@dataclass(frozen=True)
class Verdict:
    """A sentence, and the findings behind it."""

    grade: Grade
    headline: str
    findings: list[Finding]


def reach_verdict(
    subject: Subject, validation: CrossValidation | Omission, maps: Sequence[xr.Dataset] | Omission, warned: int
) -> Verdict:
    """Grade each check, and sum them up."""
    if isinstance(validation, Omission):
        findings = [Finding(Grade.CAUTION, "Accuracy", "validation", validation.text)]
    else:
        findings = [_accuracy(subject, validation), intervals(validation), comparison(validation)]
        findings.append(_suspects(subject, validation))
    findings.append(screening(subject))
    if isinstance(maps, Omission):
        findings.append(Finding(Grade.NOTE, "Maps", "maps", maps.text))
    elif isinstance(validation, CrossValidation) and not subject.fitted.network.areal.any():
        findings.append(_reach(subject, validation, maps[0]))
    if (subject.stations["readings"] > 0).sum() < _FEW_STATIONS:
        text = f"With only {subject.size}, the fit and these checks are rough."
        findings.append(Finding(Grade.CAUTION, "Network", "network", text, "the network is small"))
    if warned:
        text = f"Read the {counted(warned, 'warning')} raised."
        findings.append(Finding(Grade.CAUTION, "Warnings", "fit", text, "there are warnings"))
    grade = max(finding.grade for finding in findings)
    return Verdict(grade, _headline(grade, findings, isinstance(validation, CrossValidation)), findings)


def _headline(grade: Grade, findings: list[Finding], validated: bool) -> str:
    if not validated:
        return "The model has not been checked against held-out readings, so its accuracy is unknown."
    concerns = "; ".join(finding.concern for finding in findings if finding.concern and finding.grade == grade)
    if grade == Grade.FAIL:
        return f"Do not rely on this model as it stands: {concerns}."
    if grade == Grade.CAUTION:
        return f"Use this model with care: {concerns}."
    return f"Held-out readings support this model and its standard errors{', though ' * bool(concerns)}{concerns}."


def _accuracy(subject: Subject, validation: CrossValidation) -> Finding:
    skill, error = validation.score("skill"), number(validation.score("rmse")) + subject.units
    text = f"Readings at held-out {subject.noun}s are predicted with a root mean squared error of {error}"
    plain = f"the plain mean of the other {subject.noun}s"
    if skill > _LEAST_SKILL:
        gain = percent(1 - np.sqrt(1 - skill))
        return Finding(Grade.PASS, "Accuracy", "validation", f"{text}, {gain} less than that of {plain}.")
    text += f", {'hardly' if skill > 0 else 'no'} better than {plain}. The maps' patterns are not supported."
    return Finding(Grade.FAIL, "Accuracy", "validation", text, "it predicts little or no better than a plain mean")


def intervals(validation: CrossValidation) -> Finding:
    """Judge whether the intervals hold as many readings as they claim."""
    coverage, error = validation.score("coverage"), validation.coverage_error
    miss = coverage - LEVEL
    concern = f"its {LEVEL:.0%} intervals hold {percent(coverage)} of the readings"
    if abs(miss) <= _COVERAGE_TOLERANCE:
        grade, meaning, concern = Grade.PASS, "That is close to what they claim.", ""
    elif abs(miss) <= 2 * error:
        grade = Grade.CAUTION if miss < 0 else Grade.NOTE
        meaning = "That misses their claim, but by no more than chance could."
    elif miss < 0:
        grade, meaning = Grade.FAIL, "They are too narrow: the standard errors understate the uncertainty."
    elif (
        zeros := float((validation.scored["observed"] == 0).sum() / validation.scored["observed"].count())
    ) > 1 - LEVEL:
        grade = Grade.NOTE
        meaning = f"That is more than they claim, but {percent(zeros)} of the readings are zero, on an interval's edge."
    else:
        grade, meaning = Grade.CAUTION, "They are too wide: the standard errors overstate the uncertainty."
    text = f"{LEVEL:.0%} intervals hold {coverage:.1%} of held-out readings (standard error {100 * error:.1f} points)."
    return Finding(grade, "Intervals", "validation", f"{text} {meaning}", concern)


def comparison(validation: CrossValidation) -> Finding:
    """Judge the model against the stationary one, by two standard errors of their difference."""
    if validation.gain is None:
        return Finding(Grade.NOTE, "Comparison", "validation", "This is the stationary model; no other was tried.")
    gain, error = validation.gain
    if gain > max(2 * error, _LEAST_GAIN):
        grade, relation = Grade.PASS, "better than"
    elif gain < -max(2 * error, _LEAST_GAIN):
        grade, relation = Grade.CAUTION, "worse than"
    else:
        grade, relation = Grade.NOTE, "no better than"
    text = (
        f"The model does {relation} the stationary model, which has one covariance everywhere: its error score "
        f"(CRPS) is {abs(gain):.1%} {'lower' if gain >= 0 else 'higher'} (standard error {100 * error:.1f} points)"
        f"{', which chance could explain' * (abs(gain) <= 2 * error)}."
    )
    concern = "" if grade == Grade.PASS else f"it does {relation} the stationary model"
    return Finding(grade, "Comparison", "validation", text, concern)


def screening(subject: Subject) -> Finding:
    """Say how much the model sets aside."""
    fitted, counts = subject.fitted, subject.set_aside
    if not fitted.options.screens:
        return Finding(Grade.NOTE, "Screening", "screening", "The readings were not screened: all count as given.")
    total, aside = int(np.isfinite(fitted.readings.values).sum()), int(counts["set_aside"].sum())
    if not aside:
        return Finding(Grade.PASS, "Screening", "screening", f"None of the {total:,} readings was set aside.")
    stations = counts["station"].unique()
    text = (
        f"The model sets aside {aside:,} of {total:,} readings ({percent(aside / total)}) that the rest of the network "
        f"contradicts, at {counted(len(stations), subject.noun)}: {listed(stations)}."
    )
    grade = Grade.CAUTION if aside > _MOST_SET_ASIDE * total else Grade.NOTE
    return Finding(grade, "Screening", "screening", text, f"it sets aside {percent(aside / total)} of the readings")


def _suspects(subject: Subject, validation: CrossValidation) -> Finding:
    flagged, topic = validation.result["station"][validation.result["suspect"]].to_numpy(), f"Suspect {subject.noun}s"
    if not len(flagged):
        return Finding(Grade.PASS, topic, "suspects", f"No {subject.noun} stands out from its neighbours.")
    some = counted(len(flagged), subject.noun)
    text = f"The rest of the network cannot account for the readings of {some}: {listed(flagged)}."
    return Finding(Grade.CAUTION, topic, "suspects", text, f"{some} should be checked")


def _reach(subject: Subject, validation: CrossValidation, maps: xr.Dataset) -> Finding:
    """Find how much of the map is further from the stations than the held-out stations were."""
    fitted, used = subject.fitted, subject.stations["readings"].to_numpy() > 0
    # The folds also hold the stations that the model set aside.
    validated = fitted.readings.stations[np.isfinite(fitted.readings.values).any(axis=0)]
    folds = validation.result["fold"].to_numpy()[validated.isin(fitted.network.stations[used])]
    xy = fitted.positions[used]
    held_out = [KDTree(xy[folds != fold]).query(xy[folds == fold])[0] for fold in np.unique(folds)]
    tested = np.quantile(np.concatenate(held_out), _TESTED_SHARE)
    cells = np.stack(np.meshgrid(maps["x"], maps["y"]), axis=-1)[np.isfinite(maps["prediction"].to_numpy())]
    cells = fitted.frame.surface.project(cells[:, 0], cells[:, 1], fitted.frame.plane.crs)
    beyond = np.mean(KDTree(xy).query(cells)[0] > tested)
    text = (
        f"These checks reach about {number(tested / KILOMETRE, 2)} km from a station, and {percent(beyond)} of the "
        "mapped area lies further away."
    )
    if beyond > _MOST_UNTESTED:
        concern = f"{percent(beyond)} of the map is far from any station"
        return Finding(Grade.CAUTION, "Reach", "maps", f"{text} There the maps are little tested.", concern)
    return Finding(Grade.PASS, "Reach", "maps", text)
