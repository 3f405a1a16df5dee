import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

WHERE = synthetic.points(synthetic.places(40, seed=9))


@pytest.mark.parametrize(
    ("inverse", "name"),
    [
        (lambda y: y + 30, "none, floored"),
        (lambda y: y.clip(min=-0.5) + 0.5, "none, floored"),
        (lambda y: (y + 1).clip(min=0) ** 2, "square root"),
        (np.exp, "log"),
    ],
)
def test_the_transform_that_made_the_data_is_chosen(inverse, name):
    data = inverse(synthetic.network(stations=40, times=60, seed=2))
    assert f"transform {name}" in " ".join(repr(data.nscov.fit("stationary")).split())


def test_non_negative_data_give_no_negative_prediction(rain):
    model = rain.nscov.fit()
    everywhere = [
        model.predict(WHERE, quantiles=[0.01], target="measurement"),
        model.krige(resolution=4000, time=rain.time[:6], quantiles=[0.01]),
        model.block_average(WHERE[:3].buffer(30_000), quantiles=[0.01]),
    ]
    for result in everywhere:
        assert result["prediction"].min() >= 0
        assert result["quantiles"].min() == 0


def test_the_chance_of_rain_is_calibrated():
    rain = synthetic.network(stations=120, times=60, gaps=0, seed=3).clip(min=0) ** 2
    model, held = rain[:, :60].nscov.fit("stationary", transform="sqrt"), rain[:, 60:]
    result = model.predict(synthetic.points(np.c_[held.x, held.y]), target="measurement", exceed=[0])
    chance = result["exceedance"].values[0]
    for low in (0, 1 / 3, 2 / 3):
        alike = (low <= chance) & (chance <= low + 1 / 3)
        assert np.mean(held.values[alike] > 0) == pytest.approx(chance[alike].mean(), abs=0.06)
    assert result["prediction"].values.mean() == pytest.approx(held.values.mean(), rel=0.1)


def test_quantiles_and_exceedance_agree(each_model):
    result = each_model.predict(WHERE[:1], time="2001-01-03", quantiles=[0.99])
    back = each_model.predict(WHERE[:1], time="2001-01-03", exceed=result["quantiles"].values.ravel())
    assert_allclose(back["exceedance"], 0.01, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"quantiles": [5, 95]}, "between 0 and 1"), ({"exceed": [1, 1]}, "distinct"), ({"target": "truth"}, "'field'")],
)
def test_bad_requests_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.predict(WHERE, **arguments)
