import numpy as np
import pytest
import synthetic
from scipy.stats import norm

from xr_nscov.estimation.selection import (
    CRPS_LEVELS,
    choose_transform,
    crps,
    random_folds,
    ridge_regression,
    within_one_standard_error,
)
from xr_nscov.kriging.distribution import CensoredIdentity, Log, SquareRoot


@pytest.mark.parametrize("seed", range(3))
def test_folds_hold_every_station_once_and_keep_twins_together(seed):
    xy = synthetic.places(12)[[*range(12), 3, 3, 7]]
    folds = random_folds(xy, 4, np.random.default_rng(seed))
    assert sorted(np.concatenate(folds)) == list(range(15))
    assert [len(np.unique(xy[fold], axis=0)) for fold in folds] == [3] * 4


def test_the_score_from_quantiles_is_the_gaussian_one():
    observed = np.random.default_rng(0).standard_normal(500)
    score = crps(norm.ppf(CRPS_LEVELS)[:, None], observed).mean()
    assert score == pytest.approx(synthetic.gaussian_crps(observed, 0, 1), rel=1e-3)


def test_a_gain_must_exceed_its_standard_error():
    noise = np.tile([-1.0, 1.0], 50)
    assert within_one_standard_error(noise + 0.09)
    assert not within_one_standard_error(noise + 0.11)


@pytest.mark.parametrize(("scores", "best"), [((1, 0.999, 1.1), 0), ((1, 0.99, 0.988), 1), ((1, 1.1, 0.9), 2)])
def test_a_transform_must_clearly_beat_the_plainer_ones(scores, best):
    assert choose_transform([CensoredIdentity(), SquareRoot(), Log(0)], scores)[0] == best


def test_the_ridge_is_the_one_that_refitting_without_each_station_prefers():
    rng = np.random.default_rng(0)
    functions, weights, ridges = rng.standard_normal((25, 8)), rng.uniform(0.2, 3, 25), np.geomspace(1e3, 1e-2, 11)
    target, weights = 5 + functions[:, 0] + rng.standard_normal(25), weights / weights.mean()
    design = np.column_stack([np.ones(25), functions])

    def fit(ridge, kept):
        rows = np.vstack([np.sqrt(weights * kept)[:, None] * design, np.sqrt(ridge) * np.eye(9)[1:]])
        return np.linalg.lstsq(rows, np.r_[np.sqrt(weights * kept) * target, np.zeros(8)])[0]

    def refitted_error(ridge):
        return sum(weights[i] * (target[i] - design[i] @ fit(ridge, np.arange(25) != i)) ** 2 for i in range(25))

    best = min(ridges, key=refitted_error)
    assert ridges[-1] < best < ridges[0]
    assert np.hstack(ridge_regression(functions, target, 7 * weights, ridges)) == pytest.approx(fit(best, 1))
