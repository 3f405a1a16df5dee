"""The warning for results far outside everything that was measured."""

import numpy as np
import pytest
import shapely
import synthetic

import xr_nscov as ns

FIELD = synthetic.network(stations=20, times=20, gaps=0, seed=4)
WHERE = synthetic.points(synthetic.places(40, seed=9))
FAR = synthetic.points(synthetic.ORIGIN - np.array([[2 * synthetic.SIDE, 0]]))


def warnings_of(call, match):
    with pytest.warns(ns.NscovWarning, match=f"far outside the readings.*{match}") as caught:
        call()
    return len(caught)


def test_a_kept_gross_reading_is_named_once_when_a_map_is_computed():
    data = 7 * np.exp(0.3 * FIELD)
    data[10:, 5], data[15, 5] = 3000, 3500
    model = data.nscov.fit(covariance=ns.Matern(sill=25, range=50_000), transform="log", mean="constant")
    maps, cause = model.krige(resolution=10_000, chunks=8, quantiles=[0.5]), "3500 at 'S005' on 2001-01-16"
    assert warnings_of(maps.compute, cause) == 1
    assert warnings_of(lambda: model.predict(WHERE), cause) == 1
    assert warnings_of(lambda: model.block_average(synthetic.polygons(shapely.box(-1, -1, 1, 1))), cause) == 1


def test_a_logarithm_with_a_huge_error_is_named_and_its_median_is_sound():
    data = np.exp(FIELD / 2)
    model = data.nscov.fit(covariance=ns.Matern(sill=30, range=2e6), transform="log", mean="constant")
    model.predict(WHERE)
    with pytest.warns(ns.NscovWarning, match=r"back-transform of the logarithm.*quantiles=\[0.5\]"):
        median = model.predict(FAR, quantiles=[0.5])["quantiles"]
    assert data.min() < median.min() < median.max() < data.max()


def test_an_extrapolated_covariate_is_named():
    height = np.random.default_rng(0).uniform(0, 2, 20)
    model = (FIELD - 6 * height).assign_coords(height=("station", height)).nscov.fit("stationary", covariates="height")
    model.predict(WHERE.assign(height=2.5))
    with pytest.warns(ns.NscovWarning) as caught:
        model.predict(WHERE.assign(height=np.linspace(0, 40, 40)))
    assert sum("The likely cause is a covariate ('height')" in str(each.message) for each in caught) == 1


def test_a_dry_day_draws_no_warning(models, rain):
    assert models["sqrt"].with_data(0 * rain[:1]).predict(WHERE)["prediction"].max() > 0
