"""Pictures of a posterior, with draws set by hand so that the answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid
from xr_nscov.covariance.deformation import DeformedMatern, DeviationField, ThinPlateSpline
from xr_nscov.kriging.process import Draw, Posterior

XY = synthetic.places(12)
MATERN = ns.Matern(sill=1, range=120_000, nugget=0.1)


def axes(count=1):
    return Figure(dpi=30).subplots(1, count)


@pytest.fixture(scope="module")
def plain():
    values = synthetic.draw(synthetic.exponential(XY, XY, 120_000) + 0.1 * np.eye(12), 2000, np.random.default_rng(0))
    return synthetic.series(values, XY).nscov.fit(covariance=MATERN, transform=None, crs=synthetic.CRS)


def with_draws(model, covariances):
    posterior, fitted = Posterior(tuple(Draw(each, np.full(12, 0.1)) for each in covariances), {}, {}), model._fitted
    return ns.Model(replace(fitted, process=replace(fitted.process, posterior=posterior)))


def stretched(bearing):
    """Stretch threefold along a bearing, and then turn the plane, which must change nothing."""
    east, north = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    shape = np.array([[east, north], [north, -east]]) * [3, 1] @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    spline = ThinPlateSpline(XY[0], 1.0, XY[:1], np.vstack([[0, 0], shape]), np.zeros((1, 2)))
    basis = RadialBasis.around(XY, 3)
    deviation = DeviationField(basis, 0.0, np.zeros(len(basis.centres)))
    return DeformedMatern(spline=spline, deviation=deviation, range=1e5, smoothness=0.5, common=0.0, nugget=0.1)


def test_principal_axes_have_the_draws_directions_and_stretches_even_across_north(plain):
    ax = with_draws(plain, map(stretched, [175, 185, 5, 15])).plot.principal_axes(plain.stations.index[0], ax=axes())
    assert "5° from north, ± 10°" in ax.get_title()
    assert_allclose(np.abs(ax.lines[3].get_xydata()[0]), 3 * np.sin(np.radians([15, 75])), rtol=1e-5)
    assert_allclose(np.hypot(*ax.lines[5].get_xydata()[0]), 1, rtol=1e-5)


def test_posterior_dispersions_under_the_truth_match_the_empirical_ones(plain):
    model = with_draws(plain, [replace(MATERN, sill=sill) for sill in (0.9, 1, 1.1)])
    ax = model.plot.posterior_dispersions(plain.stations.index[3], ax=axes())
    medians = [line.get_ydata()[0] for line in ax.lines if line.get_color() != "black"]
    assert len(medians) == 11
    assert medians == sorted(medians)
    assert_allclose(ax.collections[0].get_offsets()[:, 1], medians, rtol=0.12)


def test_posterior_dispersions_are_on_the_scale_of_the_reported_covariance(plain):
    fitted = with_draws(plain, [MATERN])._fitted
    rough = replace(fitted.process, scale_prior=replace(fitted.process.scale_prior, mean=2.0))
    model = ns.Model(replace(fitted, process=rough))
    ax = model.plot.posterior_dispersions(model.stations.index[0], ax=axes())
    medians = [line.get_ydata()[0] for line in ax.lines if line.get_color() != "black"]
    covariances = model.covariance(model.stations).values[0]
    assert_allclose(medians, np.sort(2 * (covariances[0] + 2 * MATERN.nugget - covariances[1:])))


def test_posterior_parameters_show_the_median_and_densities_of_unit_area(plain):
    grid, one = NodeGrid.over(XY, (1, 2)), np.ones(2)
    draws = [
        KernelConvolution(grid, factor * np.array([1, 4]), factor * 5e4 * one, one, one, np.eye(2), 1.0, 1e5, 0.0)
        for factor in np.exp(np.linspace(-0.2, 0.2, 21))
    ]
    shown = with_draws(plain, draws).plot.posterior_parameters(synthetic.points(XY[:2]), ax=axes(6))
    sills, ranges = (each.collections[0].get_array() for each in shown[:2])
    assert_allclose([sills[0, 0], sills[0, -1], ranges.mean()], [1, 4, 50], rtol=0.05)
    assert np.trapezoid(*shown[4].lines[1].get_data()[::-1]) == pytest.approx(1, abs=0.03)
    shown[0].figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        ("principal_axes", "draws of 'bayesian-deformation'"),
        ("posterior_parameters", "draws of 'bayesian-convolution'"),
        ("posterior_dispersions", "no posterior"),
    ],
)
def test_a_model_without_such_draws_is_refused(plain, picture, message):
    with pytest.raises(ValueError, match=message):
        getattr(plain.plot, picture)(plain.stations.index[0])


def test_an_unknown_station_is_refused(plain):
    with pytest.raises(KeyError, match="nowhere"):
        with_draws(plain, [MATERN]).plot.posterior_dispersions("nowhere")
