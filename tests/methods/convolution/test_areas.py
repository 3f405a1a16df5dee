import geopandas as gpd
import numpy as np
import pytest
import shapely
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.covariance.base import Footprints, Sites, block_covariance
from xr_nscov.covariance.convolution import NodeGrid
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import Block
from xr_nscov.methods.convolution import neighbour_basis
from xr_nscov.methods.convolution.node_parameters import VARIATIONS, ConvolutionFamily
from xr_nscov.methods.convolution.penalised_likelihood import BlockLikelihood

XY = synthetic.places(20)
EVERYONE = np.arange(len(XY))


def squares(widths):
    """Sites of 3 × 3 nodes, or of one where the width is zero."""
    steps = np.indices((3, 3)).reshape(2, -1).T / 3 - 1 / 3
    weights = np.where(widths[:, None] > 0, 1 / 9, np.eye(9)[0])
    return Sites(XY, np.empty((len(XY), 0)), Footprints(XY[:, None] + widths[:, None, None] * steps, weights))


def family_and_parameters(widths):
    rng, grid = np.random.default_rng(1), NodeGrid.over(XY, (2, 5))
    sample = Replicates(squares(np.resize(widths, len(XY))), rng.standard_normal((3, len(XY))), 1, np.zeros(len(XY)))
    family = ConvolutionFamily(sample, grid, neighbour_basis(grid))
    prior = family.prior(dict.fromkeys(VARIATIONS, 0.5))
    return family, prior, prior.pack(prior.centre) + 0.4 * rng.standard_normal(len(prior.spreads))


@pytest.mark.parametrize(("widths", "tolerance"), [([0, 60e3, 150e3], 1e-6), ([0, 5e3, 15e3, 90e3], 2e-3)])
def test_the_covariance_of_areas_is_the_mean_of_that_of_their_nodes(widths, tolerance):
    family, prior, vector = family_and_parameters(widths)
    covariance, sites = family.covariance(prior.unpack(vector)), family.sample.stations
    expected = sites.average(sites.average(covariance.between(sites.nodes, sites.nodes)).T)
    assert_allclose(block_covariance(covariance, sites, sites), expected, atol=tolerance)
    assert_allclose(block_covariance(covariance, sites[:7], sites), expected[:7], atol=tolerance)
    assert_allclose(block_covariance(covariance, Sites.at(XY[:1]), sites), expected[:1], atol=tolerance)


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
    assert_allclose(gradient, np.subtract(*np.transpose(values)) / 2e-4, rtol=1e-3, atol=1e-3)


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
