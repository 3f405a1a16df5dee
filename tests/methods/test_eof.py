import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

import xr_nscov as ns
from xr_nscov.methods.eof import leading_eofs

PLAIN = {"transform": None, "crs": synthetic.CRS}
XY = synthetic.places(260)
PATTERNS = 1.5 * np.sin(XY @ [[1, 0.4], [0.3, -1]] / 45e3).T


@pytest.fixture(scope="module")
def readings():
    matrix = PATTERNS.T @ PATTERNS + 0.2 * synthetic.exponential(XY, XY, 2e5) + 0.3 * np.eye(len(XY))
    return synthetic.draw(matrix, 120, np.random.default_rng(0))


@pytest.fixture(scope="module")
def network(readings):
    return synthetic.series(synthetic.with_gaps(readings[:, :60], 0.2, np.random.default_rng(1)), XY[:60])


@pytest.fixture(scope="module")
def fitted(network):
    return network.nscov.fit("eof", **PLAIN)


def test_eofs_are_the_principal_components_of_what_the_drift_leaves():
    rng = np.random.default_rng(0)
    values, drift = rng.standard_normal((30, 12)), np.vander(rng.random(12), 2)
    _, sizes, axes = np.linalg.svd(values - (drift @ np.linalg.lstsq(drift, values.T)[0]).T)
    assert_allclose(np.abs(leading_eofs(values.T @ values, drift, 3)), np.abs(sizes[:3, None] * axes[:3]))
    assert not leading_eofs(-np.eye(12), drift[:, :0], 2).any()


def test_known_patterns_their_number_and_the_nugget_are_recovered(fitted, readings):
    found = fitted.parameters.sortby("station")
    assert found["eof"].sizes == {"mode": 2, "station": 60}
    assert np.degrees(subspace_angles(found["eof"].values.T, PATTERNS[:, :60].T)).max() < 10
    drawn = np.linalg.lstsq(PATTERNS.T, readings.T)[0].T @ PATTERNS[:, :60]
    assert (found["eof"] ** 2).sum() == pytest.approx(drawn.var(axis=0).sum(), rel=0.25)
    assert_allclose(found["nugget"], 0.3, rtol=0.15)


def test_it_beats_a_stationary_fit_with_intervals_that_cover(fitted, network, readings):
    targets, truth, baseline = synthetic.points(XY[60:]), readings[:, 60:], network.nscov.fit("stationary", **PLAIN)
    assert synthetic.held_out_crps(fitted, targets, truth) < 0.95 * synthetic.held_out_crps(baseline, targets, truth)
    lower, upper = fitted.predict(targets, target="measurement", quantiles=[0.05, 0.95])["quantiles"].values
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.95


def test_far_from_the_stations_the_eofs_fade_but_their_variance_stays(fitted, network):
    far = fitted.covariance(synthetic.points(XY[:1] + 5 * synthetic.SIDE)).item()
    assert far > 0.7 * network.var("time").mean()


def test_filled_gaps_do_not_make_eofs_of_a_stationary_field():
    assert "0, so stationary" in repr(synthetic.network(gaps=0.35, seed=2).nscov.fit("eof", **PLAIN))


@pytest.mark.parametrize(
    ("part", "method", "message"),
    [
        (np.s_[:1], "eof", "at least 10 times with enough readings, and has 1. Use method='moving-window'"),
        (np.s_[:, :9], "eof", "at least 10 places, and has 9"),
        (np.s_[:12], ns.EOF(modes=5), "12 times at 30 places cannot support 5 EOFs. Pass at most modes=4"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_too_little_data_is_refused(data, part, method, message):
    with pytest.raises(ValueError, match=message):
        data[part].nscov.fit(method, **PLAIN)


@pytest.mark.parametrize("modes", [0, 1.5, True, "2"])
def test_modes_are_counted(modes):
    with pytest.raises(ValueError, match="modes must be a whole number from 1 up"):
        ns.EOF(modes=modes)
