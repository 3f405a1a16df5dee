import sys

import numpy as np
import pytest
from scipy import stats

from xr_nscov.estimation.mcmc import Chains, Whitening, check_convergence, run_chains
from xr_nscov.kriging.process import Trace
from xr_nscov.messages import NscovWarning


def run(log_density, start, seed=0, **options):
    options = {"chains": 4, "draws": 250, "warmup": 50, "progress": False} | options
    return run_chains(log_density, np.asarray(start, float), rng=np.random.default_rng(seed), **options)


def standard(point):
    return -point @ point / 2, -point


def chains_of(values, diverging=0.0):
    return Chains(values, {"diverging": Trace((), np.random.default_rng(0).random(values.shape[:2]) < diverging)})


def test_an_ill_conditioned_gaussian_takes_few_gradients():
    root = stats.ortho_group.rvs(30, random_state=0) * np.geomspace(1e-3, 1, 30)
    precision, calls = np.linalg.inv(root @ root.T), []

    def log_density(point):
        calls.append(1)
        return -(point - 2) @ precision @ (point - 2) / 2, -precision @ (point - 2)

    chains = run(log_density, np.full(30, 2.0))
    white = np.linalg.solve(root, chains.values.reshape(-1, 30).T - 2)
    assert chains.values.shape == (4, 250, 30)
    assert np.abs(white.mean(axis=1)).max() < 0.15
    assert white.var() == pytest.approx(1, abs=0.05)
    assert len(calls) < 10 * 4 * 300
    assert check_convergence({"all": Trace(("axis",), chains.values)}, chains).startswith("4 chains of 250 draws")


def test_a_skewed_density_has_the_right_quantiles():
    chains = run(lambda point: (np.sum(2 * point - np.exp(point)), 2 - np.exp(point)), np.zeros(4))
    levels = [0.05, 0.5, 0.95]
    assert stats.gamma(2).cdf(np.quantile(np.exp(chains.values), levels)) == pytest.approx(levels, abs=0.025)


def test_places_where_the_density_fails_are_avoided():
    def log_density(point):
        if point[0] > 1.5:
            raise np.linalg.LinAlgError
        return standard(point) if point[0] > -1.5 else (np.nan, point * np.nan)

    assert np.abs(run(log_density, [0, 0], chains=2, draws=20, warmup=10).values[..., 0]).max() <= 1.5


def test_a_seed_fixes_the_draws_and_chains_differ():
    one, same, other = (run(standard, [0, 0], seed, draws=10, warmup=10).values for seed in (1, 1, 2))
    assert np.array_equal(one, same)
    assert not np.array_equal(one, other)
    assert not np.array_equal(one[0], one[1])


@pytest.mark.parametrize("progress", [True, False])
def test_progress_is_shown_on_request(progress, capsys):
    run(standard, [0], draws=10, warmup=10, progress=progress)
    assert ("Sampling" in capsys.readouterr().err) == progress


def test_refining_finds_a_gaussian_from_few_draws():
    spreads = np.array([0.3, 1, 3])
    whites = np.random.default_rng(0).standard_normal((1000, 3)) * spreads
    root = Whitening(np.zeros(3), np.eye(3)).refined(whites, whites / spreads**2).root
    assert root @ root.T == pytest.approx(np.diag(spreads**2), rel=0.07, abs=0.01)


def test_thinning_takes_alike_from_every_chain():
    chains = chains_of(np.broadcast_to(np.arange(4.0)[:, None, None], (4, 50, 1)))
    assert np.bincount(chains.thinned(24)[:, 0].astype(int)).tolist() == [6] * 4
    assert len(chains.thinned(1000)) == 200


@pytest.mark.parametrize(
    ("spoil", "diverging", "message"),
    [
        (lambda values: values + np.arange(4)[:, None, None], 0, "R-hat is .* for 'sill'"),
        (lambda values: np.repeat(values[:, :10], 20, axis=1), 0, "'sill' has .* effective draws"),
        (lambda values: values, 0.1, "trajectories diverged"),
    ],
)
def test_unconverged_chains_warn(spoil, diverging, message):
    values = spoil(np.random.default_rng(0).standard_normal((4, 200, 1)))
    traces = {"fixed": Trace((), np.ones((4, 200))), "sill": Trace((), values[..., 0])}
    with pytest.warns(NscovWarning, match=message):
        assert check_convergence(traces, chains_of(values, diverging)).startswith("NOT CONVERGED")


@pytest.mark.parametrize("module", ["mici", "arviz_stats.base"])
def test_a_missing_library_names_the_extra(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install .*\[bayes\]"):
        run(standard, [0])
