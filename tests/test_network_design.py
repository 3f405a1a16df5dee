"""Proposing and ranking stations, as a user calls them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
from numpy.testing import assert_allclose
from synthetic import CRS, ORIGIN, SIDE

import xr_nscov as ns
from xr_nscov import network_design

FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None, "crs": CRS}
SQUARE = synthetic.polygons(shapely.box(0, 0, 1, 1))
CELLS = synthetic.cell_points(synthetic.raster(lambda xy: xy[..., 0], cells=20, margin=0))
SITES = synthetic.points(synthetic.places(15, seed=3), owner=list("abcdefghijklmno")).set_axis(range(100, 115))


def height(xy):
    return np.sin((xy[..., 0] - ORIGIN[0]) / 90_000)


def on_square(features):
    return (features.to_crs(CRS).get_coordinates().to_numpy() - ORIGIN) / SIDE


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    """Over the square, the nodes are then the `CELLS`."""
    for name, value in {"_FEWEST_NODES": 400, "_MOST_NODES": 400, "_SAMPLES": 6400}.items():
        monkeypatch.setattr(network_design.weights, name, value)
    monkeypatch.setattr(network_design.region, "_FEWEST_PLACES", 100)


@pytest.fixture(scope="module")
def readings():
    return synthetic.network(stations=12, times=24, gaps=0)


@pytest.fixture(scope="module")
def plain(readings):
    return readings.nscov.fit(**FIXED)


@pytest.fixture(scope="module")
def seasonal():
    """A model with three layers, a transform, and covariates of both kinds. Station S000 closes half way."""
    rng, xy = np.random.default_rng(0), synthetic.places(14)
    covariance, wind = synthetic.exponential(xy, xy) + 0.05 * np.eye(14), rng.standard_normal((36, 14))
    level, amplitude = synthetic.draw(covariance, 2, rng)
    season = np.cos(np.arange(36) * np.pi / 6)[:, None] * (4 + amplitude)
    values = synthetic.draw(covariance, 36, rng) + level + season + height(xy) + wind
    values[18:, 0] = np.nan
    data = synthetic.series(np.exp(values / 4), xy, freq="MS", height=height(xy), wind=wind)
    model = data.nscov.fit("stationary", transform="log", covariates=["height", "wind"], measurement_error=0.1, crs=CRS)
    assert len(model._fitted.process.mean_fields) == 2
    return model


LATE = {"region": SQUARE, "time": slice("2003-01", "2003-04"), "covariates": {"height": synthetic.raster(height, 300)}}


def dense_variance(model, added=None, without=()):
    """Krige every layer afresh at each of the `LATE` times."""
    fitted, rows = model._fitted, np.arange(24, 28)
    process, ids = fitted.process, fitted.network.stations

    def sites(xy):
        return fitted.frame.without_varying().targets(xy, {"height": height(xy)}, 1).sites

    new = np.empty((0, 2)) if added is None else added.get_coordinates().to_numpy()
    old, nodes = process.anomalies.stations.xy, sites(CELLS.get_coordinates().to_numpy())
    both, total = sites(np.vstack([old, new])), 0
    level, seasons = np.split(process.seasons(process.phases[rows]) ** 2, [1], axis=1)
    for layer, squares in zip([process.anomalies, *process.mean_fields], [None, level, seasons], strict=True):
        covariance, passing = layer.covariance, squares is None
        noise = np.r_[layer.noise, covariance.noise(sites(new)) + passing * process.measurement_variance]
        present = np.r_[np.where(ids.isin([*without, *["S000"] * passing]), np.nan, 0), np.zeros(len(new))]
        drifts = (np.c_[np.ones(len(each)), each.covariates][:, : layer.drift_terms] for each in (both, nodes))
        matrix, cross = covariance.between(both, both) + np.diag(noise), covariance.between(nodes, both)
        errors = synthetic.dense_kriging(matrix, cross, covariance.variance(nodes), present, *drifts)[1]
        total += np.mean(layer.scales[rows] if passing else squares @ layer.scales) * errors.diagonal().mean()
    return total


def test_proposals_count_the_anomalies_and_the_mean(seasonal):
    found = seasonal.propose_stations(3, candidates=SITES, **LATE)
    expected = np.array([dense_variance(seasonal, found[:count]) for count in range(4)])
    assert_allclose([found.attrs["variance"], *found["variance"]], expected, rtol=1e-4)
    assert_allclose(found["reduction"], -np.diff(expected) / expected[0], rtol=1e-3)
    assert_allclose(found["total_reduction"], 1 - expected[1:] / expected[0], rtol=1e-3)


def test_ranks_count_the_anomalies_and_the_mean(seasonal):
    found, before = seasonal.rank_stations(**LATE), dense_variance(seasonal)
    assert set(seasonal.stations.index) - set(found.index) == {"S000"}
    alone = [dense_variance(seasonal, without=[station]) / before - 1 for station in found.index]
    assert_allclose(found["rise_alone"], alone, rtol=1e-3)
    in_turn = np.array([dense_variance(seasonal, without=found.index[:count]) for count in range(1, 13)])
    assert_allclose(found["variance"][:12], in_turn, rtol=1e-3)
    assert_allclose(found["total_rise"][:12], in_turn / before - 1, rtol=1e-3)
    assert found["variance"].iloc[-1] == np.inf


def entropies(others, places):
    """Return the entropy of a reading at each place given some stations', by ordinary kriging under `FIXED`."""
    others, places = (each.get_coordinates().to_numpy() for each in (others, places))
    matrix, cross = (
        synthetic.exponential(others, others) + 0.05 * np.eye(len(others)),
        synthetic.exponential(places, others),
    )
    drifts = np.ones((len(others), 1)), np.ones((len(places), 1))
    variances = synthetic.dense_kriging(matrix, cross, 1.05, np.zeros(len(others)), *drifts)[1].diagonal()
    return np.log(2 * np.pi * np.e * variances) / 2


def test_entropy_opens_the_site_that_is_predicted_worst(plain):
    found = plain.propose_stations(4, candidates=SITES, region=SQUARE, criterion="entropy")
    for turn in range(4):
        each = entropies(pd.concat([plain.stations.geometry, found.geometry[:turn]]), SITES)
        assert (found.index[turn], found["entropy"].iloc[turn]) == (
            SITES.index[each.argmax()],
            pytest.approx(each.max()),
        )
    by_variance = plain.propose_stations(4, candidates=found[["geometry"]], region=SQUARE)
    assert found["variance"].iloc[-1] == pytest.approx(by_variance["variance"].iloc[-1])


def test_entropy_closes_the_station_that_is_predicted_best(plain):
    found = plain.rank_stations(region=SQUARE, criterion="entropy")
    for turn in range(9):
        left = found[turn:]
        each = [entropies(left.drop(station), left.loc[[station]]).item() for station in left.index]
        assert (np.argmin(each), each[0]) == (0, pytest.approx(left["entropy"].iloc[0]))
    assert found["entropy"].iloc[-1] == np.inf
    assert found["total_rise"].iloc[0] == pytest.approx(found["rise_alone"].iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"criterion": "mean"}, "must be one of"), ({"criterion": "entropy", "weights": "a"}, "no weights")],
)
def test_a_criterion_that_cannot_be_met_is_refused(plain, options, message):
    with pytest.raises(ValueError, match=message):
        plain.rank_stations(**options)


@pytest.fixture(scope="module")
def areal():
    boxes = synthetic.polygons(*(shapely.box(x, y, x + 0.5, y + 0.5) for x in (0, 0.5) for y in (0, 0.5)))
    return boxes.assign(level=[1.0, 2, 3, 5]).nscov.fit(value="level", **FIXED)


@pytest.mark.parametrize("kind", ["model", "areal", "snapshot"])
def test_the_variance_is_that_of_predictions(kind, request, readings):
    model = readings.isel(time=0).nscov.fit(**FIXED) if kind == "snapshot" else request.getfixturevalue(kind)
    when = {"time": "2001-01-05"} if kind == "model" else {}
    expected = float((model.predict(CELLS, **when)["std_error"] ** 2).mean())
    region = None if kind == "areal" else SQUARE
    for found in (model.propose_stations(1, region=region, **when), model.rank_stations(region=region, **when)):
        assert_allclose(found.attrs["variance"], expected, rtol=1e-3)


def test_stations_that_seem_closed_are_named(seasonal):
    with pytest.warns(ns.NscovWarning, match=r"1 station that may have closed: 'S000'.*slice\('2002-12-01"):
        assert "S000" in seasonal.rank_stations(**LATE | {"time": None}).index


def test_twins_are_each_redundant_but_not_both():
    xy = ORIGIN + SIDE * np.array([[0.8, 0.8], [0.8, 0.8], [0.1, 0.1], [0.1, 0.3], [0.3, 0.1], [0.3, 0.3]])
    found = synthetic.series(xy[None, :, 0] + np.arange(6), xy).nscov.fit(**FIXED).rank_stations(region=SQUARE)
    assert set(found["rise_alone"].nsmallest(2).index) == {"S000", "S001"}
    first, second = sorted(found.loc[["S000", "S001"], "order"])
    assert first == 1
    assert second >= 5


def test_the_order_of_stations_and_the_units_do_not_matter(readings, plain):
    options = FIXED | {"covariance": ns.Matern(sill=1e-12, range=120_000, nugget=5e-14)}
    other = (1e-6 * readings.isel(station=slice(None, None, -1))).nscov.fit(**options)
    for call in (lambda model: model.propose_stations(3), ns.Model.rank_stations):
        one, two = call(plain), call(other)
        assert list(one.geometry) == list(two.geometry)
        assert_allclose(1e-12 * one["variance"], two["variance"])


def test_candidates_keep_their_index_columns_and_crs(plain, tmp_path):
    given = SITES.to_crs("EPSG:4326").assign(Order=7)
    given.loc[101, "geometry"] = None
    with pytest.warns(ns.NscovWarning, match="order_nscov"), pytest.warns(match="1 candidate with no geometry: '101'"):
        found = plain.propose_stations(2, candidates=given)
    pd.testing.assert_frame_equal(found[given.columns], given.loc[found.index])
    assert list(found.index) == list(plain.propose_stations(2, candidates=SITES.geometry.drop(101)).index)
    found.to_file(tmp_path / "sites.gpkg")


@pytest.mark.parametrize("most", [2500, 30])
def test_the_lattice_stays_in_a_thin_region(plain, monkeypatch, most):
    monkeypatch.setattr(network_design.region, "_MOST_PLACES", most)
    ring = synthetic.polygons(shapely.Point(0.5, 0.5).buffer(0.4).exterior.buffer(0.002))
    assert plain.propose_stations(4, region=ring.to_crs("EPSG:4326")).distance(ring.geometry[0]).max() < 1


def test_a_raster_of_weights_draws_stations_to_its_corner(plain):
    weights = synthetic.raster(lambda xy: 1.0 * np.all(xy > ORIGIN + 0.75 * SIDE, axis=-1))
    found = plain.propose_stations(3, region=SQUARE, weights=weights.rio.reproject("EPSG:4326"))
    assert on_square(found).min() > 0.7
    assert on_square(plain.propose_stations(3, region=SQUARE)).min() < 0.5


def test_a_city_in_one_fine_cell_of_counts_draws_a_station(plain):
    people = synthetic.raster(lambda xy: np.full(xy.shape[:2], 1e-3), cells=1200)
    people[300, 817] = 1e6
    (found,) = plain.propose_stations(1, region=SQUARE, weights=ns.PerCell(people)).geometry
    assert found.distance(shapely.Point(people.x[817], people.y[300])) < 0.05 * SIDE


def test_a_column_gives_each_polygon_its_whole_weight(plain):
    parts = synthetic.polygons(shapely.box(0, 0, 1, 0.8), shapely.box(0.9, 0.9, 0.9001, 0.9001)).assign(people=[1, 3])
    each = [plain.rank_stations(region=parts.iloc[[row]]).attrs["variance"] for row in range(2)]
    found = plain.rank_stations(region=parts, weights="people").attrs["variance"]
    assert_allclose(found, np.average(each, weights=[1, 3]), rtol=0.01)


def test_covariates_may_be_columns(seasonal):
    halves = synthetic.polygons(shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)).assign(height=[-1, 2])
    steps = synthetic.raster(lambda xy: np.where(xy[..., 0] < ORIGIN[0] + SIDE / 2, -1, 2))
    by_column = seasonal.rank_stations(region=halves, time=LATE["time"])
    by_raster = seasonal.rank_stations(**LATE | {"covariates": {"height": steps, "wind": steps}})
    assert_allclose(by_column["variance"], by_raster["variance"])


def test_missing_weights_and_covariates_are_reported(seasonal):
    west = synthetic.raster(lambda xy: np.where(xy[..., 0] < ORIGIN[0] + SIDE / 2, 1, np.nan))
    with pytest.warns(ns.NscovWarning, match="weights have no data for 50%"):
        seasonal.rank_stations(weights=west, **LATE)
    with pytest.warns(ns.NscovWarning, match="covariates have no values for 50"):
        assert on_square(seasonal.propose_stations(2, **LATE | {"covariates": {"height": west}}))[:, 0].max() < 0.5
    with pytest.raises(ValueError, match=r"fitted with 'height'.*covariates="):
        seasonal.rank_stations()


def test_stations_go_to_the_rough_side():
    xy = ORIGIN + SIDE * (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6
    stretched = xy.copy()
    stretched[:, 0] = SIDE * ((xy[:, 0] - ORIGIN[0]) / SIDE) ** 3
    stretched[:, 1] = (xy[:, 1] - ORIGIN[1] - SIDE / 2) * (xy[:, 0] - ORIGIN[0]) / SIDE
    values = synthetic.draw(
        synthetic.exponential(stretched, stretched) + 0.01 * np.eye(36), 150, np.random.default_rng(0)
    )
    model = synthetic.series(values, xy).nscov.fit(mean="constant", transform=None, crs=CRS)
    assert on_square(model.propose_stations(4, region=SQUARE))[:, 0].min() > 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "whole number"),
        ({"count": 10**9}, "limit is 500"),
        ({"count": 16, "candidates": SITES}, "only 15 usable candidates"),
        ({"candidates": SITES[:0]}, "only 0 usable candidates"),
        ({"candidates": SITES.sample(5001, replace=True, random_state=0)}, "limit is 5,000"),
        ({"candidates": SQUARE}, "must have Point geometry"),
        ({"region": SITES}, "must have Polygon geometry"),
        ({"region": SQUARE[:0]}, "no area"),
        ({"region": gpd.GeoSeries([shapely.box(0, 0, 1, 1)])}, "No CRS"),
        ({"weights": "people"}, "region= must be a GeoDataFrame"),
        ({"weights": "people", "region": SQUARE.assign(homes=1)}, "no numeric column 'people'.*'homes'"),
        ({"weights": "people", "region": SQUARE.assign(people=np.nan)}, "missing, infinite or negative"),
        ({"weights": "people", "region": SQUARE.assign(people=0)}, "zero or missing"),
        ({"weights": synthetic.raster(height)}, "not negative"),
        ({"weights": [1, 2]}, "must be a raster"),
        ({"covariates": {"height": synthetic.raster(height)}}, "no covariate 'height'"),
    ],
)
def test_bad_arguments_are_explained(plain, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plain.propose_stations(**{"count": 1} | arguments)


def test_a_network_needs_readings_and_an_area(readings, plain):
    with pytest.raises(ValueError, match="readings from 0 stations"):
        plain.with_data(readings.where(readings.time > readings.time[0])).rank_stations(time="2001-01-01")
    with pytest.raises(ValueError, match="on a line"):
        readings.assign_coords(y=readings.x + 1.6e6).nscov.fit(**FIXED).rank_stations()
