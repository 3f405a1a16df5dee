import sys
from dataclasses import replace

import numpy as np
import pytest
import synthetic
from scipy.linalg import null_space
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import xr_nscov
from xr_nscov import Matern, NscovWarning
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.deformation import thin_plate_kernel
from xr_nscov.estimation.autocorrelation import times_per_replicate
from xr_nscov.estimation.convergence import worst_mixing
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.whitening import Whitening
from xr_nscov.methods import BayesianDeformation
from xr_nscov.methods.bayesian_deformation.laplace import (
    SMOOTHNESSES,
    LogPosterior,
    choose_bending,
    choose_smoothness,
    find_mode,
)
from xr_nscov.methods.bayesian_deformation.warp_parameters import DeformedMaternFamily, PrincipalWarps
from xr_nscov.solvers.likelihood import ExactLikelihood

HASTY = BayesianDeformation(bending=0.2, smoothness=0.5, chains=2, draws=12, warmup=10, progress=False)


def sample_of(values, xy, drift_terms=0):
    covariates = np.random.default_rng(1).standard_normal((len(xy), max(drift_terms - 1, 0)))
    return Replicates(Sites(xy, covariates), values, drift_terms, np.zeros(len(xy)))


def gappy(drift_terms=0, stations=9):
    rng, xy = np.random.default_rng(0), synthetic.places(stations)
    xy[1] = xy[0]
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.1 * np.eye(stations), 40, rng)
    values = synthetic.with_gaps(values, 0.2, rng)
    values[3], values[5:12, 2], values[20, 1:] = np.nan, np.nan, np.nan
    return sample_of(values, xy, drift_terms)


def density_of(sample, bending=0.5, variation=0.3, smoothness=0.5, weight=1.0):
    xy = sample.stations.xy
    family = DeformedMaternFamily(sample, PrincipalWarps.of(xy, 50), RadialBasis.around(xy, 5), smoothness)
    return LogPosterior(
        family, family.prior(bending, variation), ExactLikelihood.of(sample.values, sample.drift), weight
    )


def some_point(density, seed=0):
    return np.random.default_rng(seed).standard_normal(len(density.prior.spreads))


def pilot_for(sample):
    return CovarianceEstimate(Matern(sill=1, range=120_000), np.full(len(sample.stations), 0.1))


def damian(seed):
    rng, xy = np.random.default_rng(seed), 0.75 * synthetic.places(10, seed + 100)
    deformed = xy @ np.array([[0.8, -0.6], [0.6, 0.8]]) * [2.3, 0.9]
    truth = synthetic.exponential(deformed, deformed, 1000 / 0.003)
    return sample_of(synthetic.draw(truth, 400, rng), xy), truth


@pytest.mark.parametrize("drift_terms", [0, 1, 2])
def test_the_likelihood_is_that_of_each_rows_contrasts(drift_terms):
    sample = gappy(drift_terms)

    def dense(matrix):
        total = 0
        for row in sample.values[np.isfinite(sample.values).sum(axis=1) > drift_terms]:
            seen = np.isfinite(row)
            contrasts = null_space(sample.drift[seen].T) if drift_terms else np.eye(seen.sum())
            covariance = contrasts.T @ matrix[np.ix_(seen, seen)] @ contrasts
            total += multivariate_normal(cov=covariance).logpdf(row[seen] @ contrasts)
        return total

    xy, likelihood = sample.stations.xy, ExactLikelihood.of(sample.values, sample.drift)
    one, other = synthetic.exponential(xy, xy) + 0.1 * np.eye(9), 2 * synthetic.exponential(xy, xy, 5e4) + np.eye(9)
    assert likelihood.negative_log(other)[0] - likelihood.negative_log(one)[0] == pytest.approx(
        dense(one) - dense(other)
    )


@pytest.mark.parametrize(("smoothness", "drift_terms"), [(0.5, 0), (1.5, 2), (2.5, 0)])
def test_the_gradient_matches_differences(smoothness, drift_terms):
    density = density_of(gappy(drift_terms), smoothness=smoothness, weight=0.7)
    point = some_point(density)
    differences = [density(point + step)[0] - density(point - step)[0] for step in 1e-5 * np.eye(len(point))]
    assert density(point)[1] == pytest.approx(np.array(differences) / 2e-5, rel=1e-4, abs=1e-4)


def test_the_prior_of_the_warps_is_the_bending_energy_of_their_interpolant():
    xy = synthetic.places(12)
    warps, weights = PrincipalWarps.of(xy, 50), np.random.default_rng(0).standard_normal(9)
    standard = (xy - xy.mean(axis=0)) / np.sqrt(xy.var(axis=0).sum())
    plane = np.column_stack([np.ones(12), standard])
    energy = np.linalg.inv(np.block([[thin_plate_kernel(standard, standard), plane], [plane.T, np.zeros((3, 3))]]))
    moved = warps(xy) @ weights
    assert moved @ energy[:12, :12] @ moved == pytest.approx(weights @ weights)


def test_a_draw_is_the_matrix_that_was_sampled_and_holds_two_stations():
    density = density_of(replace(gappy(), known_noise=np.linspace(0, 1, 9)))
    family, parameters, stations = density.family, density.parameters(some_point(density)), gappy().stations
    covariance, noise = family.covariance(parameters), family.station_noise(parameters) + np.linspace(0, 1, 9)
    assert covariance.between(stations, stations) + np.diag(noise) == pytest.approx(family.matrix(parameters)[0])
    ends = list(np.unravel_index(cdist(stations.xy, stations.xy).argmax(), (9, 9)))
    assert covariance.deform(stations)[ends] == pytest.approx(stations.xy[ends])


def test_a_draw_is_a_covariance_everywhere_and_its_features_average_to_it():
    density, rng = density_of(gappy(), bending=2), np.random.default_rng(0)
    covariance = density.family.covariance(density.parameters(some_point(density)))
    sites = Sites.at(np.vstack([synthetic.places(20, 5), synthetic.ORIGIN + 1e8 * rng.standard_normal((5, 2))]))
    matrix = covariance.between(sites, sites)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert covariance.variance(sites) == pytest.approx(matrix.diagonal())
    features = np.hstack([covariance.features(sites, rng) for _ in range(200)])
    assert features @ features.T / 200 == pytest.approx(matrix, abs=0.05 * matrix.max())


def test_the_mode_ignores_units_and_the_order_of_stations():
    def fitted(sample):
        density = density_of(sample)
        return density.family.matrix(find_mode(density, density.prior.centre).parameters)[0]

    sample = gappy()
    other = sample_of(1e4 * sample.values[:, ::-1], sample.stations.xy[::-1] / 1000 + 7)
    assert fitted(other)[::-1, ::-1] / 1e8 == pytest.approx(fitted(sample), abs=1e-3)


@pytest.mark.parametrize("persistence", [0, 0.7])
def test_autocorrelated_times_count_for_less(persistence):
    rng, xy = np.random.default_rng(0), synthetic.places(10)
    values = lfilter([1], [1, -persistence], synthetic.draw(synthetic.exponential(xy, xy), 1500, rng), axis=0)
    sample = sample_of(synthetic.with_gaps(values, 0.02, rng), xy)
    expected = (1 + persistence**2) / (1 - persistence**2)
    assert times_per_replicate(sample, pilot_for(sample)) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("curve", "smoothness"), [(0, 1.5), (2, 0.5)])
def test_the_evidence_finds_the_smoothness_and_bends_only_when_needed(curve, smoothness):
    xy = synthetic.places(15)
    unit = (xy - synthetic.ORIGIN) / synthetic.SIDE
    deformed = unit + curve * unit**2 * [1, 0]
    truth = 4 + synthetic.matern(cdist(deformed, deformed) * 3 * smoothness, smoothness) + 0.02 * np.eye(15)
    density = density_of(sample_of(synthetic.draw(truth, 600, np.random.default_rng(0)), xy), 0, 0)
    mode = choose_bending(choose_smoothness(density, SMOOTHNESSES))[0]
    assert mode.density.family.smoothness == smoothness
    assert (mode.density.prior.spread["warps"] > 0.2) == bool(curve)
    assert mode.density.family.covariance(mode.parameters).common == pytest.approx(4, rel=0.5)


def test_the_posterior_of_damians_simulation_covers_the_truth_over_many_data_sets():
    """Laplace's approximation stands in for the chains, which the next test and the benchmark run."""
    covered = []
    for seed in range(20):
        sample, truth = damian(seed)
        density = density_of(sample, bending=0.06, variation=0)
        mode = density.point(find_mode(density, density.prior.centre).parameters)
        root = Whitening.from_curvature(density, mode).root
        centre, *moved = (density.family.matrix(density.parameters(mode + step))[0] for step in [0, *(1e-4 * root.T)])
        error = np.linalg.norm((np.array(moved) - centre) / 1e-4, axis=0)
        covered.append(np.abs(centre - truth) < 1.96 * error)
    assert 0.9 < np.mean(covered) < 0.99


def test_the_chains_recover_damians_simulation():
    sample, truth = damian(0)
    method = BayesianDeformation(smoothness=0.5, variation=0, chains=2, draws=300, warmup=100, progress=False)
    estimate = method.estimate(sample, pilot_for(sample), np.random.default_rng(0))
    traces, draws = estimate.posterior.traces, estimate.posterior.draws
    assert max(worst_mixing(trace)[0] for trace in traces.values()) < 1.05
    for name, value in ("stretch_ratio", 2.3 / 0.9), ("variance", 1):
        low, high = np.quantile(traces[name].values, [0.005, 0.995])
        assert low < value < high < 1.7 * low
    matrices = np.array([draw.covariance.between(sample.stations, sample.stations) for draw in draws])
    assert np.mean(np.abs(matrices.mean(axis=0) - truth) < 3 * matrices.std(axis=0)) > 0.95
    assert traces["position"].values.shape == (2, 300, 10, 2)


@pytest.mark.parametrize("mean", ["stations", "constant"])
def test_a_hasty_fit_warns_then_saves_and_maps_without_the_sampler(mean, tmp_path, monkeypatch):
    options = {"mean": mean} if mean == "constant" else {}
    with pytest.warns(NscovWarning, match="have not converged"):
        model = synthetic.network(15).nscov.fit(HASTY, transform=None, crs=synthetic.CRS, **options)
    assert "NOT CONVERGED" in repr(model)
    model.save(tmp_path / "model.nc")
    for module in "mici", "arviz_stats", "arviz_stats.base":
        monkeypatch.setitem(sys.modules, module, None)
    maps = xr_nscov.load_model(tmp_path / "model.nc").krige(resolution=40_000, time="2001-01-02").compute()
    exact, inside = model.predict(synthetic.cell_points(maps), time="2001-01-02"), maps["prediction"].notnull().values
    for name in "prediction", "std_error":
        assert maps[name].values[inside] == pytest.approx(exact[name].values.ravel()[inside.ravel()], abs=2e-3)


@pytest.mark.parametrize(
    ("values", "xy", "message"),
    [
        (np.ones((1, 9)), synthetic.places(9), "10 or more times"),
        (np.full((30, 9), np.nan), synthetic.places(9), "these data have 0"),
        (np.outer(np.arange(30), np.ones(9)), synthetic.places(9), "same anomalies"),
        (np.zeros((30, 9)), synthetic.places(9), "same anomalies"),
        (np.ones((30, 3)), synthetic.places(3), "distinct places"),
        (np.ones((30, 9)), np.outer(np.arange(9), [1e4, 2e4]), "one line"),
    ],
)
def test_too_little_data_is_refused(values, xy, message):
    sample = sample_of(values, xy)
    with pytest.raises(ValueError, match=message):
        HASTY.estimate(sample, pilot_for(sample), np.random.default_rng(0))


@pytest.mark.parametrize(
    "options", [{"bending": -1}, {"bending": np.inf}, {"smoothness": 1}, {"variation": None}, {"chains": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        BayesianDeformation(**options)
