import numpy as np
import pytest
import synthetic
import xarray as xr

import xr_nscov as ns

WHERE = synthetic.points(synthetic.places(8, seed=9))


def test_the_same_readings_give_the_same_predictions(data, model):
    some_days = data.isel(time=[3, 4, 20], station=slice(None, None, -1))
    xr.testing.assert_allclose(
        model.with_data(some_days).predict(WHERE), model.predict(WHERE, time=some_days.time.values)
    )


def test_zeros_are_imputed_as_in_the_fit(rain, models):
    fitted, again = models["sqrt"].predict(WHERE), models["sqrt"].with_data(rain).predict(WHERE)
    assert abs(again - fitted)["prediction"].mean() < 0.1 * fitted["std_error"].mean()


def test_new_dates_are_mapped_with_honest_errors():
    data = synthetic.network(stations=80, times=100, seed=6)
    model, new = data[:50, :40].nscov.fit("stationary"), data[50:]
    later = model.with_data(new[:, 5:40])
    result = later.predict(synthetic.points(np.c_[data.x, data.y][40:]), target="measurement")
    assert (result.time == new.time).all()
    assert np.nanstd((result["prediction"] - new.values[:, 40:]) / result["std_error"]) == pytest.approx(1, abs=0.15)
    assert "2001-02-20 to 2001-04-10" in repr(later)
    assert "2001-01-01 to 2001-02-19" in repr(model)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("none", lambda data: data.assign_coords(x=data.x + 5000), "another place"),
        ("none", lambda data: data.assign_attrs(units="ppm"), "'ppb'.*'ppm'"),
        ("log", lambda data: data.drop_attrs(deep=False), "negative"),
        ("log", lambda data: data.clip(min=0), "zeros"),
    ],
)
def test_readings_that_do_not_suit_the_model_are_refused(data, models, kind, change, message):
    with pytest.raises(ValueError, match=message):
        models[kind].with_data(change(data))


def test_a_stuck_station_is_left_out_as_in_a_fit(data, model):
    stuck = data.where(data.station != "S004", 0)
    with pytest.warns(ns.NscovWarning, match="S004"):
        result = model.with_data(stuck).predict(WHERE)
    xr.testing.assert_allclose(result, model.with_data(data.drop_sel(station="S004")).predict(WHERE))


def test_options_that_need_a_fit_are_refused(data, model):
    with pytest.raises(TypeError, match="unexpected keyword argument 'measurement_error'"):
        model.with_data(data, measurement_error=5)
