"""Means over polygons and cells of rough covariates, against the mean of the points at all of a raster's cells."""

import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

XY, DAYS, DAY = synthetic.places(60), 12, "2001-01-04"
# Whole cells of the rasters, which are 1 km wide.
BOXES = [(0.3, 0.3, 0.45, 0.45), (0.45, 0.3, 0.6, 0.45)]
SQUARES = synthetic.polygons(*(shapely.box(*box) for box in BOXES))


def ridges(xy, day=0):
    return 800 + 700 * np.sin(xy[..., 0] / 1700) * np.cos(xy[..., 1] / 2300)


def peaks(xy, day=0):
    return 300 * np.exp(np.sin(xy[..., 0] / 2100 + np.cos(xy[..., 1] / 5000)) + np.sin(xy[..., 1] / 1500))


def town(xy, day=0):
    return 1.0 * (np.sin(xy[..., 0] / 2900) + np.cos(xy[..., 1] / 1900) > 0.8)


def showers(xy, day=0):
    return np.exp(np.sin(xy[..., 0] / 2500 + day) * np.cos(xy[..., 1] / 3100 - 2 * day)) + ridges(xy) / 1500


# The covariates, their effect, and the transform.
KINDS = {
    "skewed": ({"height": ridges}, lambda height: height / 600, "log"),
    "peaked": ({"height": peaks}, lambda height: height / 900, "log"),
    "curved": ({"height": ridges}, lambda height: ((height - 800) / 400) ** 2, None),
    "classes": ({"town": town, "height": ridges}, lambda town, height: 1.5 * town + height / 1000, "log"),
    "varying": ({"height": ridges, "showers": showers}, lambda height, showers: height / 1000 + showers, "log"),
    "only varying": ({"showers": showers}, lambda showers: showers, "log"),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """Give a model, its rasters, and the centres of the rasters' cells in each square."""
    functions, effect, transform = KINDS[request.param]
    values = {
        name: np.array([each(XY, day) for day in range(DAYS)]) if each is showers else each(XY)
        for name, each in functions.items()
    }
    field = synthetic.draw(synthetic.exponential(XY, XY) + 0.02 * np.eye(len(XY)), DAYS, np.random.default_rng(0))
    latent = effect(**values) + 0.15 * field
    data = synthetic.series(np.exp(latent) if transform else latent, XY, **values)
    model = data.nscov.fit("stationary", covariates=list(values), transform=transform, crs=synthetic.CRS)
    rasters = {name: synthetic.raster(each, cells=480) for name, each in functions.items()}
    if "showers" in rasters:
        days = [synthetic.raster(lambda xy, day=day: showers(xy, day), cells=480) for day in range(DAYS)]
        rasters["showers"] = xr.concat(days, data.time.reset_coords(drop=True))
    centres = synthetic.cell_points(synthetic.raster(ridges, cells=480)[150:320, 150:350])
    return model, rasters, [centres[centres.within(square)] for square in SQUARES.geometry]


def template():
    """The two squares as cells, below two more."""
    x, y = synthetic.ORIGIN[:, None] + synthetic.SIDE * np.array([[0.375, 0.525], [0.525, 0.375]])
    return xr.DataArray(np.zeros((2, 2)), {"y": y, "x": x}).rio.write_crs(synthetic.CRS)


@pytest.mark.parametrize("period", [None, "W"])
def test_a_polygon_or_a_cell_has_the_mean_of_its_points(case, period):
    model, rasters, points = case
    options = {"covariates": rasters, "period": period}
    expected = np.column_stack([model.predict(each, **options)["prediction"].mean("point") for each in points])
    blocks = model.block_average(SQUARES, **options)
    cells = model.krige(like=template(), support="cell", **options).isel(y=1).compute()
    for result in (blocks, cells):
        assert_allclose(result["prediction"], expected, rtol=0.01)
        assert (abs(result["prediction"] - expected) < 0.25 * result["std_error"]).all()
    assert_allclose(cells["std_error"], blocks["std_error"], rtol=0.1)


@pytest.mark.parametrize("case", ["varying"], indirect=True)
def test_cell_means_do_not_depend_on_chunks_and_keep_gaps(case):
    model, rasters, _ = case
    holed = rasters | {"height": rasters["height"].where(rasters["height"].x < 430_000).chunk(50)}
    options = {"resolution": 20_000, "bounds": SQUARES, "support": "cell", "covariates": holed}
    whole = model.krige(**options).compute()
    xr.testing.assert_allclose(model.krige(**options, chunks={"time": 5, "x": 2}).compute(), whole, rtol=1e-6)
    assert (whole["prediction"].isnull() == (whole.x > 420_000)).all()


def test_a_realisation_of_a_polygon_is_the_mean_of_that_of_its_points(case):
    model, rasters, points = case
    options = {"covariates": rasters, "time": DAY, "realisations": 1}
    expected = model.simulate(points[0], **options)["simulation"].mean().item()
    assert model.simulate(SQUARES[:1], **options)["simulation"].item() == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["curved", "classes", "varying"], indirect=True)
def test_errors_are_those_of_the_mean_of_simulated_points(case):
    model, rasters, points = case
    # The errors' tails are heavy, so even this many leave a variance a tenth off.
    options = {"covariates": rasters, "time": DAY, "realisations": 600}
    of_points = np.column_stack([model.simulate(each[::7], **options)["simulation"].mean("point") for each in points])
    of_squares = model.simulate(SQUARES, **options)["simulation"].values
    blocks = model.block_average(SQUARES, covariates=rasters, time=DAY)
    covariance = model.block_covariance(SQUARES, covariates=rasters, time=DAY).values
    assert_allclose(of_squares.mean(axis=0), blocks["prediction"], atol=0.25 * blocks["std_error"].max().item())
    assert_allclose(of_squares.std(axis=0), of_points.std(axis=0), rtol=0.05)
    assert_allclose(blocks["std_error"], of_points.std(axis=0), rtol=0.15)
    assert_allclose(covariance, np.cov(of_points.T), atol=0.25 * covariance.max())
