import geopandas as gpd
import numpy as np
import pytest
import shapely
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Footprints, Sites, block_covariance
from xr_nscov.covariance.convolution import KernelConvolution, NodeGrid
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import Block
from xr_nscov.methods.convolution import neighbour_basis
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import BlockLikelihood

XY = synthetic.places(20)
EVERYONE = np.arange(len(XY))


def squares(widths, side=3):
    """Sites of so many nodes a side, or of one where the width is zero."""
    steps = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5
    weights = np.where(widths[:, None] > 0, 1 / side**2, np.eye(side**2)[0])
    return Sites(XY, np.empty((len(XY), 0)), Footprints(XY[:, None] + widths[:, None, None] * steps, weights))


def family_and_parameters(widths):
    rng, grid = np.random.default_rng(1), NodeGrid.over(XY, (2, 5))
    sample = Replicates(squares(np.resize(widths, len(XY))), rng.standard_normal((3, len(XY))), 1, np.zeros(len(XY)))
    family = ConvolutionFamily(sample, grid, neighbour_basis(grid))
    prior = family.prior(dict.fromkeys(VARIATIONS, 0.5))
    return family, prior, prior.pack(prior.centre) + 0.4 * rng.standard_normal(len(prior.spreads))


@pytest.mark.parametrize("widths", [[0, 2e3, 8e3], [0, 30e3, 60e3]])
def test_the_covariance_of_areas_is_the_mean_of_that_of_their_points(widths):
    family, prior, vector = family_and_parameters(widths)
    covariance = family.covariance(prior.unpack(vector))
    sites, fine = (squares(np.resize(widths, len(XY)), side)[:9] for side in (5, 14))
    expected = fine.average(fine.average(covariance.between(fine.nodes, fine.nodes)).T)
    tolerance = 0.02 * np.max(covariance.variance(sites) - expected.diagonal())
    assert_allclose(block_covariance(covariance, sites, sites), expected, atol=tolerance)
    assert_allclose(block_covariance(covariance, sites[:7], sites), expected[:7], atol=tolerance)
    assert_allclose(block_covariance(covariance, Sites.at(XY[:1]), sites)[0, ::3], expected[0, ::3], atol=1e-6)


def test_four_nodes_give_the_variogram_within_a_cell():
    cells = synthetic.raster(lambda xy: xy[..., 0], cells=14, margin=0)
    fitted = cells.nscov.fit(covariance=ns.Matern(sill=1, range=1e5), support="cell", crs=synthetic.CRS)._fitted
    sites = fitted.frame.record(fitted.network).stations
    assert sites.footprints.weights.shape == (196, 4)
    one, far = np.ones(1), 1e3 * abs(cells.rio.resolution()[0])
    linear = KernelConvolution(NodeGrid.over(sites.xy, 1), one, far * one, one / 2, 0 * one, np.eye(2), 0, far, 0)
    # The mean distances within a unit square, and between two that share a side.
    assert_allclose(1e3 * (1 - block_covariance(linear, sites[:1], sites[:2])[0]), [0.5214, 1.0881], atol=0.015)


def test_nested_structures_on_four_nodes_have_the_matrix_and_gradient_of_their_covariance():
    rng, sites = np.random.default_rng(0), squares(np.resize([0, 40e3], len(XY)), 2)
    family = AdaptiveFamily.of(Replicates(sites, np.zeros((1, len(XY))) + XY[:, 0], 1, np.zeros(len(XY))), 4)
    prior, weights = family.prior(0.3), np.cov(rng.standard_normal((len(XY), 30)))
    vector, step = prior.pack(prior.centre) + 0.2 * rng.standard_normal(len(prior.spreads)), 1e-6
    (matrix, chain_rule), direction = family.matrix(prior.unpack(vector), EVERYONE), rng.standard_normal(len(vector))
    expected = block_covariance(family.covariance(prior.unpack(vector)), sites, sites)
    assert_allclose(matrix[1::2], expected[1::2], rtol=1e-9)
    above, below = (family.matrix(prior.unpack(vector + s * direction), EVERYONE)[0] for s in (step, -step))
    assert prior.pack(chain_rule(weights)) @ direction == pytest.approx(np.vdot(weights, above - below) / (2 * step))


def test_the_fitted_matrix_is_that_of_the_covariance_and_areas_have_no_nugget():
    family, prior, vector = family_and_parameters([0, 10e3, 90e3])
    estimate, sites = family.estimate(prior.unpack(vector)), family.sample.stations
    expected = block_covariance(estimate.covariance, sites, sites) + np.diag(estimate.station_noise)
    assert_allclose(family.matrix(prior.unpack(vector), EVERYONE)[0], expected, rtol=1e-8)
    assert estimate.station_noise[~sites.are_points].max() < 1e-5 < estimate.station_noise[sites.are_points].min()


@pytest.mark.parametrize("widths", [[10e3], [0, 10e3, 90e3]])
def test_the_gradient_matches_finite_differences(widths):
    family, prior, vector = family_and_parameters(widths)
    likelihood = BlockLikelihood(family, Block(EVERYONE)).negative_log_likelihood
    values = [[likelihood(prior.unpack(vector + s * step))[0] for s in (1e-4, -1e-4)] for step in np.eye(len(vector))]
    gradient = prior.pack(likelihood(prior.unpack(vector))[1])
    assert_allclose(gradient, np.subtract(*np.transpose(values)) / 2e-4, atol=1e-4 * np.abs(gradient).max())


def test_cells_show_where_the_field_is_rough_and_its_intervals_hold_on_both_sides(tmp_path):
    grid = synthetic.raster(lambda xy: 0 * xy[..., 0], cells=42, margin=0)
    xy = synthetic.cell_points(grid).get_coordinates().values
    eastward = (xy[:, 0] - xy[:, 0].min()) / np.ptp(xy[:, 0])
    fine = 4**eastward * synthetic.draw(synthetic.exponential(xy, xy), 1, np.random.default_rng(0))[0]
    cells = grid.copy(data=fine.reshape(42, 42)).coarsen(x=3, y=3).mean().rename("level")
    cells.nscov.fit(ns.Convolution(nodes=3), support="cell", crs=synthetic.CRS).save(tmp_path / "model.nc")
    monitors = gpd.GeoDataFrame({"level": fine}, geometry=shapely.points(xy), crs=synthetic.CRS)
    inside = ns.load_model(tmp_path / "model.nc").check_monitors(monitors)["inside"].values
    assert 0.84 < inside[eastward < 1 / 3].mean() < 0.96
    assert 0.84 < inside[eastward > 2 / 3].mean() < 0.96
