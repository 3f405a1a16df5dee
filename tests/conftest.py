import numpy as np
import pytest
import synthetic
from threadpoolctl import threadpool_limits

import xr_nscov  # noqa: F401 (registers the accessors)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' own small matrices are quicker on one thread."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    return synthetic.network()


@pytest.fixture(scope="session")
def model(data):
    return data.nscov.fit(crs=synthetic.CRS)


@pytest.fixture(scope="session")
def rain():
    """About half zeros, and the square of a Gaussian field elsewhere."""
    return np.square(synthetic.network(seed=1).clip(min=0))


@pytest.fixture(scope="session")
def models(model, data, rain):
    """A model for each kind of transform."""
    options = {"method": "stationary", "crs": synthetic.CRS}
    return {
        "none": model,
        "sqrt": rain.nscov.fit(transform="sqrt", **options),
        "log": np.exp(0.7 * data).nscov.fit(transform="log", **options),
        "log with zeros": rain.nscov.fit(transform="log", **options),
    }


@pytest.fixture(params=["none", "sqrt", "log", "log with zeros"])
def each_model(request, models):
    return models[request.param]
