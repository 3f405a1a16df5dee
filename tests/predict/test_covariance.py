"""``model.covariance`` is the covariance that predictions use."""

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose

import xr_nscov as ns

METHODS = ["adaptive", "stationary", ns.Deformation(dimensions=2), "extension", "point-variogram"]
METHODS += [ns.MovingWindow(window=12), ns.EOF(modes=2)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: getattr(method, "name", method))
def test_textbook_kriging_with_it_gives_the_models_own_errors(method):
    data, targets = synthetic.network(stations=16, times=30, gaps=0), synthetic.points(synthetic.places(8, seed=5))
    model = data.nscov.fit(method, mean="constant", transform=None, outliers="keep", crs=synthetic.CRS)
    process, stations = model._fitted.process, model.stations
    matrix = model.covariance(stations).values + np.diag(process.scale_prior.typical * process.anomalies.noise)
    cross, prior = model.covariance(targets, stations).values, model.covariance(targets).values
    first = data.sel(station=stations.index).values[0]
    mean, errors = synthetic.dense_kriging(matrix, cross, prior, first, np.ones((16, 1)), np.ones((8, 1)))

    result = model.predict(targets)
    assert_allclose(result["prediction"][0], mean, atol=1e-6)
    assert_allclose((result["std_error"] ** 2).mean("time"), errors.diagonal(), rtol=0.01)
    nested = model.parameters["sill"].sum("structure") + model.parameters["common_variance"]
    if method != "extension":
        assert_allclose(nested, model.covariance(stations).values.diagonal())
