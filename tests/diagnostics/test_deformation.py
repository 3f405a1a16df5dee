"""A deformation from a dispersion matrix alone."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist

from xr_nscov import NscovWarning
from xr_nscov.diagnostics.deformation import deform
from xr_nscov.methods import Deformation

XY = 1e5 * np.random.default_rng(0).uniform(-1, 1, (14, 2))
BENT = XY * [1.3, 0.8] + 1e4 * np.sin(XY[:, ::-1] / 6e4)
NAMES = list("abcdefghijklmn")
POINTS = gpd.GeoDataFrame(index=NAMES, geometry=gpd.points_from_xy(*(XY + np.array([0, 2e6])).T), crs=5070)
EXACT = Deformation(dimensions=2, smoothing=0)
AFFINE = Deformation(dimensions=2, smoothing=np.inf)


def table(positions=BENT):
    values = 2 * (1.1 - np.exp(-cdist(positions, positions, "sqeuclidean") / 4e10)) * (1 - np.eye(len(XY)))
    return pd.DataFrame(values, NAMES, NAMES)


def changed(value, *cells):
    values = table()
    for cell in cells:
        values.iloc[cell] = value
    return values


def test_recovers_positions_and_variogram(tmp_path):
    result = deform(table(), POINTS, options=EXACT, crs=5070)
    np.testing.assert_allclose(result["x"], XY[:, 0], atol=1e-3)
    assert procrustes(BENT, result["deformed"])[2] < 1e-3
    assert result["nugget"] == pytest.approx(0.1, rel=0.1)
    assert result["residual_sd"] < result["map_residual_sd"] / 10
    assert not result["folds"]
    curve = result["sill"] * (1 - np.exp(-((result["deformed_distance"] / result["range"]) ** 2)))
    pairs = ~np.eye(len(XY), dtype=bool)
    fitted = result["fitted_dispersion"].to_numpy()[pairs]
    np.testing.assert_allclose(fitted, 2 * (result["nugget"] + curve.sum("term")).to_numpy()[pairs])
    assert result["residual_sd"] == pytest.approx(np.sqrt(np.mean((fitted - table().to_numpy()[pairs]) ** 2)))
    result.to_netcdf(tmp_path / "deformation.nc")


def test_matches_labels_or_positions():
    expected, shuffled = deform(table(), POINTS, options=AFFINE), table().iloc[::-1, np.roll(range(len(XY)), 3)]
    for form in (shuffled, xr.DataArray(shuffled), table().to_numpy(), xr.DataArray(table().to_numpy())):
        xr.testing.assert_allclose(deform(form, POINTS, options=AFFINE), expected)


def test_unknown_pairs_are_predicted():
    result = deform(changed(np.nan, (0, 1), (1, 0)), POINTS, options=EXACT)
    assert result["fitted_dispersion"][0, 1] == pytest.approx(table().iloc[0, 1], rel=0.1)


def test_reports_a_fold_at_the_callers_line():
    with pytest.warns(NscovWarning, match="folds") as caught:
        result = deform(table(BENT[[1, 0, *range(2, len(XY))]]), POINTS, options=EXACT)
    assert result["folds"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("dispersions", "message"),
    [
        (table().iloc[1:], "a row and a column for each"),
        (table().reset_index(), "must all be numbers"),
        (table().rename(columns={"c": "z"}), "no column for 'c'"),
        (changed(9, (0, 1)), "symmetric"),
        (changed(np.nan, (0, 1)), "symmetric"),
        (changed(-1, (0, 1), (1, 0)), "negative"),
        (changed(np.inf, (0, 1), (1, 0)), "finite"),
        (changed(1, (2, 2)), "zero on the diagonal"),
        (changed(np.nan, np.s_[0, 2:], np.s_[2:, 0]), "fewer for 'a'"),
        (0 * table(), "all zero"),
    ],
)
def test_refuses_bad_dispersions(dispersions, message):
    with pytest.raises(ValueError, match=message):
        deform(dispersions, POINTS)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (POINTS.iloc[:0], "no points"),
        (POINTS.iloc[:4], "6 or more"),
        (POINTS.rename(index={"b": "a"}), "repeats 'a'"),
        (POINTS.buffer(1), "Point geometry"),
        (POINTS.geometry.where(POINTS.index != "b"), "no geometry for 'b'"),
        (POINTS.set_crs(None, allow_override=True), "No CRS"),
    ],
)
def test_refuses_bad_points(points, message):
    with pytest.raises(ValueError, match=message):
        deform(table(), points)


def test_refuses_other_options():
    with pytest.raises(TypeError, match="options must be"):
        deform(table(), POINTS, options="deformation")
