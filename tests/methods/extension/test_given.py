"""A user's own matrix and centres, and no shrinkage."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtr

import xr_nscov as ns

XY = synthetic.places(64)
IDS = [f"S{number:03}" for number in range(24)]
STATIONS, NEW = synthetic.points(XY[:24]).set_axis(IDS), synthetic.points(XY[24:])
EAST = ndtr((XY[:, 0] - XY[:, 0].mean()) / 50_000)
TRUTH = sum(
    np.sqrt(np.outer(share, share)) * synthetic.exponential(XY, XY, range_)
    for share, range_ in ((EAST, 100_000), (1 - EAST, 400_000))
)
MATRIX = pd.DataFrame(TRUTH[:24, :24], IDS, IDS)
FIELD = synthetic.draw(TRUTH, 80, np.random.default_rng(0))
DATA = synthetic.series(FIELD[:, :24] + np.random.default_rng(1).normal(0, 0.3, (80, 24)), XY[:24])
CENTRES = synthetic.points(synthetic.ORIGIN + synthetic.SIDE * np.array([[0.2, 0.5], [0.8, 0.5]]))
GIVEN = ns.Extension(matrix=MATRIX.iloc[::-1, np.roll(range(24), 5)], centres=CENTRES)


def changed(value, *cells):
    matrix = MATRIX.copy()
    for cell in cells:
        matrix.iloc[cell] = value
    return matrix


@pytest.fixture(scope="module")
def model():
    return DATA.nscov.fit(GIVEN, crs=synthetic.CRS)


def test_the_matrix_is_reproduced_and_extended_from_the_given_centres(model):
    assert_allclose(model.covariance(STATIONS), MATRIX, rtol=1e-4)
    assert_allclose(model._fitted.process.anomalies.covariance.centres, CENTRES.get_coordinates(), atol=0.01)
    own, plain = (abs(each.covariance(NEW) - TRUTH[24:, 24:]).mean() for each in (model, DATA.nscov.fit("stationary")))
    assert own < 0.7 * plain
    assert model.parameters["nugget"].median() == pytest.approx(0.3**2, rel=0.25)
    result = model.predict(NEW)
    assert 0.85 < np.mean(abs(result["prediction"] - FIELD[:, 24:]) < 1.645 * result["std_error"]) < 0.95


@pytest.mark.slow
def test_it_survives_screening_saving_and_folds(tmp_path):
    spoilt = DATA.copy()
    spoilt[:, 3] = 500 + 100 * np.random.default_rng(0).standard_normal(80)
    with pytest.warns(ns.NscovWarning, match="S003"):
        spoilt.isel(station=slice(None, None, -1)).nscov.fit(GIVEN).save(tmp_path / "model.nc")
    again, kept = ns.load_model(tmp_path / "model.nc"), STATIONS.index.drop("S003")
    assert set(again.stations.index) == set(kept)
    assert_allclose(again.covariance(STATIONS.loc[kept]), MATRIX.loc[kept, kept], rtol=1e-4)
    # The saved options are what a report's folds refit with.
    scores = DATA.nscov.cross_validate(again._fitted.options.method, folds=2)
    assert 0.85 < scores["coverage"] < 0.95


def test_a_snapshot_is_kriged_with_the_matrix():
    model = DATA.isel(time=0).nscov.fit(ns.Extension(matrix=xr.DataArray(MATRIX)))
    assert_allclose(model.covariance(STATIONS), MATRIX, rtol=1e-4)


def test_a_singular_matrix_with_noise_in_it_is_reproduced_and_gives_honest_errors():
    few = DATA[:20]
    model = few.nscov.fit(ns.Extension(matrix=few.to_pandas().cov()), crs=synthetic.CRS)
    assert_allclose(model.covariance(STATIONS), np.cov(few.T), atol=1e-4)
    result = model.predict(NEW, quantiles=[0.05, 0.95])["quantiles"]
    assert 0.85 < np.mean((result[0] < FIELD[:20, 24:]) & (FIELD[:20, 24:] < result[1])) < 0.95
    raster = model.krige(resolution=2000, time=few.time[0]).compute()
    near = raster.sel(x=xr.DataArray(XY[:24, 0]), y=xr.DataArray(XY[:24, 1]), method="nearest")
    exact = model.predict(synthetic.points(np.column_stack([near.x, near.y])), time=few.time[0])
    for name in ("prediction", "std_error"):
        assert np.all(abs(near[name].values - exact[name].values) < 1e-3 * exact["std_error"].values)


def test_stations_at_one_place_share_a_field_and_keep_their_difference_as_noise():
    order = [0, *range(12)]
    matrix = pd.DataFrame(TRUTH[np.ix_(order, order)] + 0.2 * np.eye(13), IDS[:13], IDS[:13])
    data = synthetic.series(synthetic.draw(matrix.values, 60, np.random.default_rng(0)), XY[order])
    model = data.nscov.fit(ns.Extension(matrix=matrix))
    noise = pd.Series(model._fitted.process.anomalies.noise, model.stations.index)
    assert_allclose(noise[IDS[:2]] - noise[IDS[2]], 0.2)


def test_a_matrix_in_other_units_draws_a_warning():
    with pytest.warns(ns.NscovWarning) as caught:
        (10 * DATA[:20, :12]).nscov.fit(ns.Extension(matrix=MATRIX))
    assert "not correlations" in str(caught[0].message)


@pytest.mark.parametrize("times", [15, 80])
def test_without_shrinkage_the_matrix_is_the_sample_covariance(times):
    data = synthetic.series(FIELD[:times, :24], XY[:24])
    model, shrunk = (data.nscov.fit(ns.Extension(shrinkage=each, centres=1), transform=None) for each in (0, 1))
    assert "0 toward a stationary fit, as given" in repr(model)
    # What is left is the nugget that was taken out.
    own, plain = (abs(each.covariance(STATIONS) - np.cov(data.T, bias=True)).mean() for each in (model, shrunk))
    assert own < plain / 5


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX.to_numpy(), "labelled by station"),
        (MATRIX.iloc[0], "labelled by station"),
        (MATRIX.iloc[1:], "only one has 'S000'"),
        (MATRIX.reset_index(), "same stations along both axes"),
        (MATRIX.rename(index={"S001": "S000"}), "repeats 'S000'"),
        (MATRIX.astype(str) + "x", "only numbers"),
        (changed(np.nan, (0, 1), (1, 0)), "no value for 'S000' and 'S001'"),
        (changed(0.01, (0, 1)), "must be symmetric"),
        (changed(1.5, (0, 1), (1, 0)), "positive semidefinite"),
        (2 - 2 * MATRIX.round(9), "for dispersions, use"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        ns.Extension(matrix=matrix)


def test_what_does_not_match_the_data_is_refused():
    with pytest.raises(ValueError, match="labelled '0', '1' and 22 more, and has no row for"):
        DATA[:10].nscov.fit(ns.Extension(matrix=pd.DataFrame(MATRIX.to_numpy())))
    with pytest.raises(ValueError, match="longitude comes first"):
        DATA[:10].nscov.fit(ns.Extension(centres=[(40, -89), (41, -88)]))
    with pytest.raises(ValueError, match="points with a CRS"):
        ns.Extension(centres=gpd.GeoSeries.from_xy([0, 1], [0, 1]))
