import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from xr_nscov.geo.coverage import coverage

SHAPES = {
    "holed": shapely.Point(6, 5).buffer(5.3).difference(shapely.Point(7, 5).buffer(2.2)),
    "on the lines": shapely.Polygon([(3, 2), (9, 2), (9, 8), (6, 5), (3, 8)]),
    "islets": shapely.MultiPoint([(4.5, 4.5), (4.9, 4.1), (8, 3)]).buffer(0.01),
    "hairline": shapely.LineString([(0, 1), (14, 8)]).buffer(1e-3),
    "beside": shapely.box(0, 0, 2, 9),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shares_are_those_of_an_overlay(name):
    y, x = np.mgrid[1:9, 2:12]
    expected = shapely.area(shapely.intersection(SHAPES[name], shapely.box(x, y, x + 1, y + 1)))
    for shape in (SHAPES[name], SHAPES[name].reverse()):
        assert_allclose(coverage(shape, range(1, 9), range(2, 12)), expected, atol=1e-12)
