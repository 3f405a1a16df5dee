import numpy as np
import pytest
import synthetic
from scipy.stats import norm

from xr_nscov.estimation.selection import CRPS_LEVELS, choose_transform, crps, random_folds, within_one_standard_error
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
