from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from scipy.spatial.distance import cdist

from xr_nscov.fitted.state import FitOptions
from xr_nscov.report import cross_validation as gathering
from xr_nscov.report.cross_validation import CrossValidation, cross_validate_model
from xr_nscov.report.elements import Omission
from xr_nscov.report.subject import Subject
from xr_nscov.report.verdict import Grade, reach_verdict

STATIONS, TIMES = 40, 50


@pytest.fixture(scope="module")
def subject(fixed):
    return Subject.of(synthetic.network(STATIONS, 2, gaps=0).nscov.fit(**fixed)._fitted, None, None, None, None)


def held_out(coverage=0.9, crps=1.0, skill=0.5, seed=0):
    """Made-up results with these scores."""
    rng, dims = np.random.default_rng(seed), ("time", "station")
    scores = rng.gamma(9, size=(TIMES, STATIONS))
    inside = rng.permutation(TIMES * STATIONS).reshape(scores.shape) < coverage * scores.size
    readings = {"inside": 1.0 * inside, "reading_crps": crps * scores / scores.mean(), "observed": scores}
    overall = {
        "coverage": coverage,
        "crps": crps,
        "skill": skill,
        "rmse": 2,
        "suspect": ("station", [False] * STATIONS),
    }
    folds = {"fold": ("station", np.arange(STATIONS) % 2), "station": np.arange(STATIONS)}
    return xr.Dataset({name: (dims, values) for name, values in readings.items()} | overall, folds)


@pytest.mark.parametrize(
    ("scores", "grade", "words"),
    [
        ({"crps": 0.9}, Grade.NOTE, "support this model and its standard errors."),
        ({"crps": 0.999}, Grade.NOTE, "though it does no better than the stationary model"),
        ({"crps": 1.1}, Grade.CAUTION, "worse than the stationary model"),
        ({"coverage": 0.8}, Grade.FAIL, "intervals hold 80%"),
        ({"coverage": 0.98}, Grade.CAUTION, "intervals hold 98%"),
        ({"skill": -0.1}, Grade.FAIL, "no better than a plain mean"),
    ],
)
def test_the_headline_follows_the_numbers(subject, scores, grade, words):
    verdict = reach_verdict(subject, CrossValidation(held_out(**scores), held_out(seed=1)), Omission("No maps."), 0)
    assert verdict.grade == grade
    assert words in verdict.headline


def test_a_map_far_from_the_stations_is_called_untested(subject):
    maps = synthetic.raster(lambda xy: xy[..., 0], cells=30, margin=1).to_dataset(name="prediction")
    xy = subject.fitted.stations_xy
    apart, cells = cdist(xy[::2], xy[1::2]), synthetic.cell_points(maps).get_coordinates()
    beyond = np.mean(cdist(cells, xy).min(axis=1) > np.quantile([apart.min(axis=0), apart.min(axis=1)], 0.95))
    assert (
        f"{beyond:.0%} of the map is far"
        in reach_verdict(subject, CrossValidation(held_out(), None), [maps], 0).headline
    )


def test_the_gain_has_the_standard_error_of_the_stations_means():
    result, reference = held_out(crps=1.8), held_out(crps=2, seed=1)
    gains = (reference.reading_crps - result.reading_crps).mean("time").to_numpy() / 2
    assert CrossValidation(result, reference).gain == pytest.approx((0.1, gains.std(ddof=1) / np.sqrt(STATIONS)))


def test_each_model_is_validated_once(subject, monkeypatch):
    stationary = replace(subject.fitted, options=FitOptions("stationary"))
    calls = []
    monkeypatch.setattr(
        gathering, "cross_validate_screened", lambda _, options, design: calls.append((options, design))
    )
    cross_validate_model(subject.fitted, 3, False)
    (own, design), (other, same_design) = calls
    assert (own, design) == (replace(subject.fitted.options, solver="dense"), same_design)
    assert (other.method, other.covariance, other.transform, other.seed) == ("stationary", None, None, own.seed)
    cross_validate_model(stationary, 99, False)
    assert [design.folds for _, design in calls] == [3, 3, STATIONS]


def test_times_in_a_zone_are_validated(subject):
    network = replace(subject.fitted.network, times=xr.date_range("2001", periods=2, tz="Europe/Berlin"))
    fitted = replace(subject.fitted, network=network, options=FitOptions("stationary", transform=None))
    assert cross_validate_model(fitted, 2, False).result["prediction"].count() == 2 * STATIONS
