"""The signatures that repeat another call's options stay in step with it, and pass them on."""

import inspect
from dataclasses import fields
from typing import get_args

import pytest
import synthetic
import xarray as xr

import xr_nscov as ns
from xr_nscov import accessors
from xr_nscov.accessors import GeoDataFrameAccessor, MethodName, StationAccessor
from xr_nscov.fitted.state import FitOptions
from xr_nscov.methods import METHODS


def options(call, without=()):
    parameters = inspect.signature(call).parameters
    return {name: (each.annotation, each.default) for name, each in parameters.items() if name not in without}


FIT = options(StationAccessor.fit)
ABOUT_MODEL = [field.name for field in fields(FitOptions)]


@pytest.mark.parametrize(
    ("call", "original", "without"),
    [
        (StationAccessor.cross_validate, StationAccessor.fit, []),
        (StationAccessor.compare, StationAccessor.fit, ["method"]),
        (StationAccessor.krige, StationAccessor.fit, ["covariates", "time"]),
        (StationAccessor.krige, ns.Model.krige, []),
        (StationAccessor.dispersions, StationAccessor.fit, [*ABOUT_MODEL, "progress", "secondary"]),
        (StationAccessor.test_stationarity, StationAccessor.dispersions, []),
        (StationAccessor.point_variogram, StationAccessor.dispersions, ["resamples", "block", "seed"]),
        (
            ns.Model.check_monitors,
            StationAccessor.fit,
            [*ABOUT_MODEL, "progress", "covariates", "categorical", "secondary"],
        ),
        (ns.Model.with_data, ns.Model.check_monitors, ["monitors", "level", "measurement_error", "support"]),
        (GeoDataFrameAccessor.predict, ns.Model.predict, ["points"]),
        (GeoDataFrameAccessor.block_average, ns.Model.block_average, ["polygons"]),
    ],
)
def test_repeated_options_have_the_same_types_and_defaults(call, original, without):
    expected = options(original, without)
    assert {name: options(call).get(name) for name in expected} == expected


def test_every_option_of_fit_is_passed_on():
    assert set(FIT) == {"self", "progress", "secondary", *accessors._ABOUT_DATA, *ABOUT_MODEL}
    assert {name: FIT[name][1] for name in ABOUT_MODEL} == vars(FitOptions())


def test_editors_are_offered_every_method():
    assert get_args(MethodName) == tuple(method.name for method in METHODS)


def test_krige_shares_its_arguments_between_the_fit_and_the_map(data, capsys):
    for_fit = {"covariance": ns.Matern(sill=1, range=1e5, nugget=0.1), "mean": "constant", "crs": synthetic.CRS}
    for_map = {"resolution": 1e5, "time": data.time[2].values, "target": "measurement"}
    maps = data.nscov.krige(**for_fit, **for_map, progress=True)
    assert "Fitting" in capsys.readouterr().err
    xr.testing.assert_identical(maps, data.nscov.fit(**for_fit).krige(**for_map))


@pytest.mark.parametrize("call", ["fit", "krige", "cross_validate", "compare", "dispersions", "point_variogram"])
def test_a_misspelt_option_is_named(data, call):
    with pytest.raises(TypeError, match=rf"{call}\(\) got an unexpected keyword argument 'staton'"):
        getattr(data.nscov, call)(staton="id")
