from dataclasses import dataclass, replace

import dask
import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import xr_nscov as ns
from xr_nscov.covariance.adaptive import AdaptiveCovariance, RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.covariance.matern import MaternMixture, MaternTerm
from xr_nscov.kriging.process import ScalePrior
from xr_nscov.predict.local_parameters import local_parameters
from xr_nscov.predict.rasters import MapLayout

STATIONS = Sites.at(np.random.default_rng(0).uniform(-2e5, 2e5, (20, 2)))


@dataclass(frozen=True)
class Known(MaternMixture):
    """A Matérn field with its long axis along a bearing, under a common signal that varies in size."""

    range: float = 5e4
    ratio: float = 1.0
    bearing: float = 0.0
    smoothness: float = 0.5
    common: float = 0.0
    growth: float = 0.0

    def terms(self, sites):
        place = sites.xy @ [1, 1j]
        if self.growth:
            place = np.exp(np.clip(self.growth * place.real, -30, 30) + 1j * self.growth * place.imag) / self.growth
        place = place * np.exp(1j * np.radians(self.bearing)) / self.range
        coordinates = np.column_stack([place.real * self.ratio**0.5, place.imag / self.ratio**0.5])
        loadings = self.common * (2 + np.tanh(sites.xy[:, :1] / 2e5))
        return loadings, [MaternTerm(np.ones(len(sites)), coordinates, self.smoothness)]

    def noise(self, sites):
        return np.full(len(sites), 0.25)


def fit(**arguments):
    ozone = ns.datasets.midwest_ozone()[:3, ::8].dropna("station")
    ozone = ozone.assign_coords(height=ozone["lat"].drop_attrs() ** 2)
    covariance = ns.Matern(sill=270, range=150_000, nugget=30)
    return ozone.nscov.fit(covariance=covariance, transform=None, **arguments)


@pytest.fixture(scope="module")
def fitted():
    return fit()._fitted


def with_covariance(fitted, covariance, level=1.0):
    anomalies = replace(fitted.process.anomalies, covariance=covariance)
    return replace(fitted, process=replace(fitted.process, anomalies=anomalies, scale_prior=ScalePrior(10, level)))


def warped(stations):
    rng, basis = np.random.default_rng(0), RadialBasis.around(stations.xy, 5)
    functions, covariates = basis(stations).shape[1], stations.covariates.shape[1]
    return AdaptiveCovariance(
        basis=basis,
        smoothness=np.array([1.5]),
        displacement=rng.normal(0, 0.2, (functions, 2)),
        stretch=np.array([[[6.0, 1], [1, 3]]]),
        covariate_stretch=np.ones((1, covariates)),
        levels=np.array([2.0, 1, 0]),
        variation=rng.normal(0, 0.3, (functions, 3)),
        slopes=np.ones(covariates),
    )


def maps(fitted, covariates=None, *, resolution=5e4, like=None, bounds=None, mask=None, chunks=None):
    return local_parameters(fitted, MapLayout(resolution, like, bounds, mask, chunks), covariates)


def test_a_fixed_exponential_gives_back_its_parameters(fitted):
    result = maps(fitted).compute()
    for name, value in {"variance": 270, "nugget": 30, "range": 150_000, "anisotropy": 1}.items():
        assert_allclose(result[name], value, rtol=1e-6)
    assert result["direction"].isnull().all()
    assert result["variance"].attrs["units"] == "(ppb)^2"


@pytest.mark.parametrize("common", [0, 30])
@pytest.mark.parametrize("scale", [300, 5e4, 5e6])
@pytest.mark.parametrize(("ratio", "bearing"), [(1.5, 20), (8, 105)])
def test_a_common_signal_does_not_hide_the_ellipse(common, scale, ratio, bearing):
    found = LocalCorrelation.of(Known(scale, ratio, bearing, common=common), STATIONS).ellipses(STATIONS.xy[:3])
    assert_allclose(np.transpose(found), [[scale, ratio, bearing]] * 3, rtol=1e-4)


def test_a_smooth_field_has_the_range_of_the_exponential_with_its_contour():
    found = LocalCorrelation.of(Known(ratio=3, bearing=60, smoothness=1.5), STATIONS).ellipses(STATIONS.xy[:1])
    distance = 5e4 * brentq(lambda h: (1 + h) * np.exp(-h) - 0.8, 0, 5) / -np.log(0.8)
    assert_allclose(np.ravel(found), [distance, 3, 60], rtol=0.02)


def test_the_range_follows_the_local_scale_of_a_warp():
    found = LocalCorrelation.of(Known(range=1e4, growth=4e-6), STATIONS).smooth_ellipses(STATIONS.xy)
    assert_allclose(found.range, 1e4 * np.exp(-4e-6 * STATIONS.xy[:, 0]), rtol=0.01)
    assert_allclose(found.anisotropy, 1, rtol=0.01)


def test_the_lattice_agrees_with_direct_measurement():
    geometry = LocalCorrelation.of(warped(STATIONS), STATIONS)
    assert_allclose(geometry.smooth_ellipses(STATIONS.xy)[:2], geometry.ellipses(STATIONS.xy)[:2], rtol=0.02)


def test_a_warped_mixture_is_isotropic_on_its_deformed_plane():
    covariance = replace(warped(STATIONS), variation=np.zeros((5, 3)))
    plane = Sites.at(covariance.deform(STATIONS))
    matern = ns.Matern(sill=np.exp(2), range=covariance.basis.radius / np.sqrt(17), smoothness=1.5)
    assert_allclose(covariance.between(STATIONS, STATIONS), np.exp(4) + matern.between(plane, plane))


def test_maps_are_lazy_masked_independent_of_chunks_and_exportable(fitted, tmp_path):
    fitted = with_covariance(fitted, warped(fitted.process.anomalies.stations))
    disc = gpd.GeoSeries([shapely.Point(0, 0).buffer(1.5e5)], crs=fitted.frame.plane.crs)
    layout = {"resolution": 2e4, "bounds": (-2e5, -2e5, 4e5, 2e5)}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        masked = maps(fitted, mask=disc, chunks=10, **layout)
    whole = maps(fitted, **layout).compute()
    masked.nscov.to_geotiff(tmp_path)
    xr.testing.assert_allclose(masked, whole.where(np.hypot(whole["y"], whole["x"]) < 1.5e5), rtol=1e-9)
    with rioxarray.open_rasterio(tmp_path / "range.tif", masked=True) as written:
        assert_allclose(written[0], masked["range"], rtol=1e-6)


def test_variances_follow_the_covariates_and_the_usual_scale():
    fitted = fit(covariates="height")._fitted
    fitted = with_covariance(fitted, warped(fitted.process.anomalies.stations), level=3)
    template = maps(fit()._fitted, bounds=(0, 0, 2e5, 2e5))["range"]
    height = template.copy(data=np.linspace(1400, 1900, 16).reshape(4, 4))
    height[0, 0] = np.nan
    result = maps(fitted, {"height": height}, resolution=None, like=template, chunks=3).compute()
    point = gpd.GeoSeries.from_xy(result["x"][[2]], result["y"][[1]], crs=result.rio.crs)
    assert_allclose(result["variance"][1, 2], ns.Model(fitted).covariance(point, covariates={"height": height}).item())
    assert (result.to_dataarray().isnull() == height.isnull()).all()
    with pytest.raises(ValueError, match="needs a raster"):
        maps(fitted)


def test_ranges_are_metres_in_a_crs_in_feet():
    assert_allclose(maps(fit(crs="EPSG:3435")._fitted, bounds=(1e6, 1e6, 1.3e6, 1.3e6))["range"], 150_000, rtol=1e-6)


def test_direction_is_from_the_north_of_the_maps_own_grid(fitted):
    template = xr.DataArray(np.zeros((2, 2)), {"y": [40.0, 40.1], "x": [-80.0, -79.9]}).rio.write_crs("EPSG:4326")
    result = maps(with_covariance(fitted, Known(ratio=2, bearing=30)), resolution=None, like=template)
    start, end = fitted.frame.plane.project([-80, -80], [39.99, 40.01], template.rio.crs)
    north = np.degrees(np.arctan2(*(end - start)))
    assert north < -3
    assert_allclose(result["direction"][0, 0], 30 - north, rtol=1e-4)
