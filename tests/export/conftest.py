import pytest
import synthetic

import xr_nscov as ns

# A script for QGIS's own Python.
collect_ignore = ["qgis_probe.py"]


@pytest.fixture(scope="session")
def small_model():
    covariance = ns.Matern(sill=1, range=1e5, smoothness=0.5, nugget=0.1)
    data = synthetic.network(12, 5).assign_attrs(units="µg m-3")
    return data.nscov.fit(covariance=covariance, transform=None, crs=synthetic.CRS)
