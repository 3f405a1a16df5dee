"""Skewed data of either sign, and floors and ceilings that the readings show."""

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns

WHERE = synthetic.points(synthetic.places(12, seed=9))
FIELD = synthetic.network(stations=30, times=24, seed=2)
DEPTH, RAIN = 5 * np.exp(FIELD), (4 * np.exp(FIELD) - 2).clip(min=0)
FIT = {"method": "stationary"}


def summary(model):
    return " ".join(repr(model).split())


@pytest.fixture(scope="module")
def rain_and_its_mirror_image():
    with pytest.warns(ns.NscovWarning, match=r"ceiling at 7, where \d+%.*limits=\(None, 7.0\).*instruments' scale"):
        return RAIN.nscov.fit(**FIT), (7 - RAIN).nscov.fit(**FIT)


@pytest.fixture(scope="module")
def levels():
    return (20 - DEPTH).nscov.fit(**FIT)


def test_every_result_is_the_mirror_image(rain_and_its_mirror_image):
    model, mirrored = rain_and_its_mirror_image
    assert "transform −" in summary(mirrored)
    assert "limits a ceiling at 7" in summary(mirrored)
    requests = [
        lambda each, top, **asked: each.predict(WHERE, **asked),
        lambda each, top, **asked: each.predict(WHERE, period="8D", **asked),
        lambda each, top, **asked: each.predict(WHERE, period="8D", statistic=top, **asked),
        lambda each, top, **asked: each.block_average(WHERE[:3].buffer(30_000), **asked),
        lambda each, top, **asked: each.krige(resolution=20_000, time=RAIN.time[:3], **asked),
    ]
    for request in requests:
        one, other = (
            request(model, "max", quantiles=[0.9], exceed=[2]),
            request(mirrored, "min", quantiles=[0.1], exceed=[5]),
        )
        tolerance = 0.1 * float(one["std_error"].mean())
        assert np.abs(one["prediction"] - (7 - other["prediction"])).mean() < tolerance
        assert np.abs(one["std_error"] - other["std_error"]).mean() < tolerance
        assert np.nanmean(np.abs(one["quantiles"].values - (7 - other["quantiles"].values))) < 2 * tolerance
        assert np.nanmean(np.abs(one["exceedance"].values - (1 - other["exceedance"].values))) < 0.03
    assert mirrored.simulate(WHERE, realisations=2).to_dataarray().max() == 7


@pytest.mark.parametrize(("sign", "shift"), [(-1, 0), (1, -5), (-1, 5), (-1, 1000), (1, 1000)])
def test_neither_the_sign_nor_the_datum_matters(sign, shift):
    depth = 5 * np.exp(synthetic.network(stations=60, times=24, gaps=0, seed=2))

    def crps(data):
        return float(data[:, :30].nscov.fit(**FIT).check_monitors(data[:, 30:])["reading_crps"].mean())

    assert crps(sign * depth + shift) == pytest.approx(crps(depth), rel=0.02)


def test_without_a_pile_no_value_is_impossible(levels):
    assert "linear above" in summary(levels)
    highest = float((20 - DEPTH).max())
    assert levels.predict(WHERE, quantiles=[1 - 1e-9])["quantiles"].max() > highest
    assert (21 - DEPTH).max() > 20
    rise = levels.with_data(21 - DEPTH).predict(WHERE)["prediction"] - levels.predict(WHERE)["prediction"]
    assert_allclose(rise.median(), 1, atol=0.2)
    with pytest.raises(ValueError, match=r"far above those to which the model's transform.*fit again"):
        levels.with_data(200 - DEPTH)


def test_new_readings_beyond_a_pile_are_noise_or_refused(rain_and_its_mirror_image):
    mirrored, day = rain_and_its_mirror_image[1], (7 - RAIN)[:1]
    with pytest.warns(ns.NscovWarning, match="a little above 7 as 7"):
        noisy = mirrored.with_data(day.where(day != 7, 7.01))
    assert noisy.predict(WHERE).identical(mirrored.with_data(day).predict(WHERE))
    with pytest.raises(ValueError, match=r"above the ceiling of 7.*transform=None"):
        mirrored.with_data(day + 10)


def test_a_pile_is_a_floor_unless_it_is_of_non_detects():
    readings = (FIELD + 10).clip(min=9.5)
    with pytest.warns(ns.NscovWarning, match="floor at 9.5.*detection_limit=9.5"):
        floored = readings.nscov.fit(**FIT)
    assert floored.predict(WHERE, quantiles=[0.01])["quantiles"].min() == 9.5
    assert floored.predict(WHERE).identical(readings.nscov.fit(limits=(9.5, None), **FIT).predict(WHERE))
    for remedy in ({"detection_limit": 9.5}, {"transform": None}):
        assert readings.nscov.fit(**FIT, **remedy).predict(WHERE, quantiles=[0.01])["quantiles"].min() < 9


def test_limits_detection_limits_and_known_errors_hold_under_a_reflection():
    humidity = (100 - DEPTH).clip(min=60)
    model = humidity.nscov.fit(limits=(0, 100), detection_limit=60, measurement_error=1.0, **FIT)
    assert "transform −" in summary(model)
    ends = model.predict(WHERE, quantiles=[1e-9, 1 - 1e-9])["quantiles"]
    assert (ends.min(), ends.max()) == (0, 100)
    assert model.with_data(humidity.where(humidity < 98, 100)).predict(WHERE)["prediction"].notnull().all()


def test_a_saved_model_keeps_its_transform(levels, tmp_path):
    levels.save(tmp_path / "model.nc")
    opened = ns.load_model(tmp_path / "model.nc")
    assert repr(opened) == repr(levels)
    assert opened.predict(WHERE).identical(levels.predict(WHERE))
