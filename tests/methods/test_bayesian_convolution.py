from dataclasses import replace

import numpy as np
import pytest
import synthetic
from scipy.spatial.distance import cdist
from scipy.stats import norm, rayleigh

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.messages import NscovWarning
from xr_nscov.methods.bayesian_convolution import likelihood
from xr_nscov.methods.bayesian_convolution.posterior import HierarchicalPosterior, find_mode
from xr_nscov.methods.bayesian_convolution.priors import effects_basis

SILLS, RANGES = np.array([0.5, 2, 0.5, 2]), np.array([25e3, 25e3, 75e3, 75e3])
PILOT = CovarianceEstimate(ns.Matern(sill=1, range=1e5), np.full(1, 0.1))
BRIEF = ns.BayesianConvolution(nodes=(2, 2), chains=2, draws=10, warmup=10, progress=False)
# Chains short enough for a test cannot reach the effective sample size that is asked of them.
short_chains = pytest.mark.filterwarnings("ignore:The chains have not converged")


def known_field(stations, times, gaps=0.0):
    rng, xy = np.random.default_rng(0), synthetic.places(stations)
    matrix = 0.3 + 0.05 * np.eye(stations)
    for weights, sill, range_ in zip(NodeGrid.over(xy, (2, 2)).weights(xy), SILLS, RANGES, strict=True):
        matrix += sill * np.outer(weights, weights) * synthetic.matern(cdist(xy, xy) / range_, 1)
    values = synthetic.with_gaps(synthetic.draw(matrix, times, rng), gaps, rng)
    return Replicates(Sites.at(xy), values, 0, np.zeros(stations))


@pytest.fixture(scope="module")
def penalised():
    sample = known_field(15, 20, gaps=0.1)
    fit = ns.Convolution(nodes=(2, 3)).choose(sample, PILOT).fit
    return replace(fit, family=replace(fit.family, weight=0.7))


@pytest.fixture(scope="module")
def chosen(penalised):
    return likelihood.likelihood_for(penalised)


@pytest.fixture(scope="module")
def mode(chosen):
    return find_mode(chosen.family, chosen.likelihood)


def test_the_gradient_matches_finite_differences(chosen, mode):
    density = HierarchicalPosterior(chosen.likelihood, mode)
    point = density.start + 0.3 * np.random.default_rng(0).standard_normal(len(density.start))
    slopes = [(density(point + step)[0] - density(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(density(point)[1], slopes, rtol=1e-5, atol=1e-5)


def test_without_data_the_density_is_the_stated_prior_in_new_coordinates(chosen, mode):
    family, prior = chosen.family, mode.prior
    density = HierarchicalPosterior(lambda packed: (0.0, 0 * packed), mode)
    np.testing.assert_allclose(prior.pack(density.parameters(density.start)), prior.pack(prior.centre) + mode.departure)
    spacing = np.median(np.sort(cdist(family.sample.stations.xy, family.sample.stations.xy))[:, 1])

    def natural(point):
        return np.append(prior.pack(density.parameters(point)), density.spreads(point))

    def stated(point):
        spreads, parameters = density.spreads(point), density.parameters(point)
        given, covariance = family.prior(dict(zip(family.varying, spreads, strict=True))), family.covariance(parameters)
        jacobian = [(natural(point + step) - natural(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
        return (
            norm.logpdf(prior.pack(parameters), prior.pack(prior.centre), given.spreads).sum()
            + rayleigh.logpdf(spreads, scale=0.4).sum()
            - np.sum(spacing**2 / (4 * covariance.smoothness * covariance.ranges**2))
            + np.linalg.slogdet(jacobian)[1]
        )

    points = np.random.default_rng(0).standard_normal((3, len(density.start)))
    assert np.ptp([density(point)[0] - stated(point) for point in points]) < 1e-4


def test_a_draw_is_the_matrix_that_was_sampled(chosen, mode):
    family, stations, prior = chosen.family, chosen.family.sample.stations, mode.prior
    parameters = prior.unpack(prior.pack(prior.centre) + prior.spreads * np.cos(np.arange(len(prior.spreads))))
    draw = family.estimate(parameters)
    matrix = draw.covariance.between(stations, stations) + np.diag(draw.station_noise)
    np.testing.assert_allclose(matrix, family.matrix(parameters, np.arange(15))[0], rtol=1e-7)


@short_chains
def test_a_noisy_station_gets_a_nugget_of_its_own():
    sample = known_field(15, 200)
    sample.values[:, 4] += 2 * np.random.default_rng(1).standard_normal(200)
    noise = BRIEF.estimate(sample, PILOT, np.random.default_rng(0)).station_noise
    assert noise[4] == pytest.approx(4, rel=0.3)
    assert np.median(noise) < 0.3


def test_nodes_in_a_row_or_column_are_more_alike_than_distance_explains():
    basis = effects_basis(NodeGrid(np.zeros(2), np.ones(2), 6, 6)).reshape(6, 6, -1)
    along_row, along_column, oblique = (np.sum((basis[0, 0] - basis[k]) ** 2) for k in [(0, 5), (5, 0), (3, 4)])
    assert (oblique - along_row, oblique - along_column) == pytest.approx((0.5, 0.5))


@short_chains
def test_a_known_field_of_sills_and_ranges_is_recovered():
    options = replace(BRIEF, draws=60, warmup=40)
    posterior = options.estimate(known_field(30, 2000, gaps=0.002), PILOT, np.random.default_rng(0)).posterior
    assert len(posterior.draws) == 119
    for name, truth in ("sill", SILLS), ("range", RANGES), ("smoothness", 1), ("nugget", 0.05):
        errors = np.log(posterior.traces[name].values.reshape(-1, 4) / truth)
        assert np.all(np.abs(errors.mean(axis=0)) < 3 * errors.std(axis=0))
        assert name == "nugget" or np.abs(errors.mean(axis=0)).max() < 0.3


def test_the_central_parameters_have_the_scale_of_the_data_wherever_the_draws_mean_lies(chosen, mode):
    density, sample = HierarchicalPosterior(chosen.likelihood, mode), chosen.family.sample
    astray = density.start + 0.25 * (np.arange(len(density.start)) == 0)

    def scale(parameters):
        distances, counts = sample.field(chosen.family.estimate(parameters)).solver().squared_mahalanobis(sample.values)
        return distances.sum() / counts.sum()

    assert scale(density.parameters(astray)) < 0.9
    assert scale(density.central(astray[None])) == pytest.approx(1, abs=1e-3)


@short_chains
@pytest.mark.slow
def test_laplaces_approximation_is_close_to_the_exact_posterior_of_a_long_record(monkeypatch):
    sample, options = known_field(30, 2000), replace(BRIEF, smoothness=1.0, draws=200, warmup=60)
    monkeypatch.setattr(likelihood, "_TIMES_FOR_NUGGET_FACTORS", np.inf)
    exact = options.estimate(sample, PILOT, np.random.default_rng(0))
    monkeypatch.setattr(likelihood, "can_be_sampled", lambda _: False)
    approximate = options.estimate(sample, PILOT, np.random.default_rng(0))
    assert "likelihood" not in exact.notes
    assert "Laplace" in approximate.notes["likelihood"]
    for name in "sill", "range":
        one, other = (np.log(each.posterior.traces[name].values.reshape(-1, 4)) for each in (exact, approximate))
        assert np.all(np.abs(other.mean(axis=0) - one.mean(axis=0)) < 0.5 * one.std(axis=0))
        np.testing.assert_allclose(other.std(axis=0), one.std(axis=0), rtol=0.3)


@short_chains
@pytest.mark.slow
def test_skewed_cells_are_reproduced_by_their_own_means():
    def field(xy):
        places = xy.reshape(-1, 2)
        return np.exp(synthetic.draw(synthetic.exponential(places, places), 1, np.random.default_rng(0))).reshape(
            30, 30
        )

    cells = synthetic.raster(field, cells=30).coarsen(x=2, y=2).mean().rio.write_crs(synthetic.CRS)
    model = cells.nscov.fit(BRIEF, support="cell", transform="log")
    assert "Laplace" in repr(model)
    assert "nugget" not in model.posterior["posterior"]
    some = cells[1:3, 1:3]
    np.testing.assert_allclose(model.krige(like=some, support="cell")["prediction"], some, rtol=0.1)


def test_very_gappy_records_are_sampled_at_the_expected_scatter_with_a_note(penalised, chosen, mode, monkeypatch):
    monkeypatch.setattr(likelihood, "_GAP_WORK", 0)
    monkeypatch.setattr(likelihood, "_GAP_FACTORISATIONS", 0)
    expected = likelihood.likelihood_for(penalised)
    assert (chosen.notes, list(expected.notes)) == ({}, ["gaps"])
    fields = penalised.family.fields(penalised.optimum.parameters)
    at_fit = mode.prior.pack(chosen.family.with_fields(mode.prior.centre | penalised.optimum.parameters, fields))
    gradients = [each.likelihood(at_fit)[1] for each in (chosen, expected)]
    assert np.abs(np.subtract(*gradients)).max() < 0.2 * np.abs(gradients[0]).max()


def test_short_chains_warn_and_a_seed_repeats_them():
    options, sample = replace(BRIEF, nodes=1, smoothness=0.5), known_field(8, 20)
    with pytest.warns(NscovWarning, match="not converged"):
        one, other = (options.estimate(sample, PILOT, np.random.default_rng(3)).posterior for _ in range(2))
    assert "smoothness" not in one.traces
    np.testing.assert_array_equal(one.traces["range"].values, other.traces["range"].values)


@short_chains
def test_standard_errors_from_a_snapshot_tend_to_exceed_plug_in_ones_and_survive_saving(tmp_path):
    sample = known_field(30, 1)
    snapshot = synthetic.series(sample.values, sample.stations.xy).isel(time=0, drop=True)
    methods = replace(BRIEF, draws=36, warmup=30), ns.Convolution(nodes=(2, 2))
    bayesian, plug_in = (snapshot.nscov.fit(each, transform=None, crs=synthetic.CRS) for each in methods)
    targets = synthetic.points(synthetic.places(100, seed=1))
    mixed = bayesian.predict(targets)["std_error"]
    widening = plug_in._fitted.process.scale_prior.variance_inflation**0.5
    assert np.mean(mixed > plug_in.predict(targets)["std_error"] / widening) > 0.75
    bayesian.save(tmp_path / "model.nc")
    loaded = ns.load_model(tmp_path / "model.nc")
    np.testing.assert_allclose(loaded.predict(targets)["std_error"], mixed)
    assert loaded.posterior["posterior"]["sill"].dims == ("chain", "draw", "node_row", "node_column")


@pytest.mark.parametrize("options", [{"nodes": 0}, {"smoothness": 0}, {"chains": 1}, {"draws": 2.5}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ns.BayesianConvolution(**options)
