import numpy as np
import pytest
import shapely
from shapely import LineString, MultiPolygon, Point, box

from xr_nscov.geo.quadrature import quadrature


def islands(count, side):
    x, y = 1000.0 * np.array(np.divmod(np.arange(count), 70))
    return list(shapely.box(x, y, x + side, y + side))


def wavy_disc(vertices):
    angle = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    radius = 1e4 * (1 + 0.2 * np.sin(7 * angle) + 0.02 * np.sin(301 * angle))
    return shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))


SHAPES = {
    "tiny": box(1e6, 1e6, 1e6 + 1, 1e6 + 1),
    "diagonal": LineString([(0, 0), (1e5, 9e4)]).buffer(0.5),
    "holed": Point(0, 0).buffer(100).difference(Point(20, 0).buffer(60)),
    "hairline ring": Point(0, 0).buffer(1e4).exterior.buffer(1),
    "far apart": MultiPolygon([box(0, 0, 10, 10), box(1e6, 1e6, 1e6 + 20, 1e6 + 10)]),
    "archipelago": MultiPolygon(islands(5000, 100)),
    "mainland and islets": MultiPolygon([box(-6e4, 0, -1e4, 5e4), *islands(1000, 5)]),
    "many vertices": wavy_disc(100_000),
}


def polar_moment(polygon, centre):
    """Integrate the squared distance from a centre by Green's theorem."""
    total = 0.0
    for ring in shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygon))):
        points = shapely.get_coordinates(ring) - centre
        start, end = points[:-1], points[1:]
        cross = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
        total += cross @ (start**2 + start * end + end**2).sum(axis=1) / 12
    return total


@pytest.mark.parametrize("count", [64, 600])
@pytest.mark.parametrize("name", SHAPES)
def test_nodes_reproduce_the_moments(name, count):
    polygon = SHAPES[name]
    nodes = quadrature(polygon, count)
    centre = shapely.get_coordinates(polygon.centroid)[0]
    assert 0.6 * count <= len(nodes.area) <= 1.5 * count
    assert nodes.area.sum() == pytest.approx(polygon.area, rel=1e-8)
    np.testing.assert_allclose(np.average(nodes.xy, axis=0, weights=nodes.area), centre, rtol=0, atol=1e-3)
    moment = nodes.area @ ((nodes.xy - centre) ** 2).sum(axis=1)
    assert moment == pytest.approx(polar_moment(polygon, centre), rel=2 / count)
    assert nodes.area.max() < 4 * polygon.area / count


@pytest.mark.parametrize("name", SHAPES)
def test_samples_lie_inside_and_cover_every_node(name):
    nodes = quadrature(SHAPES[name], 64)
    xy, node = nodes.samples()
    shapely.prepare(SHAPES[name])
    assert shapely.dwithin(SHAPES[name], shapely.points(xy), 1e-6).all()
    np.testing.assert_array_equal(np.unique(node), np.arange(len(nodes.area)))


def test_samples_of_a_merged_node_follow_area():
    nodes = quadrature(MultiPolygon([box(0, 0, 9, 10), box(10, 0, 11, 10)]), 1)
    xy, _ = nodes.samples(per_side=10)
    assert np.mean(xy[:, 0] > 10) == pytest.approx(0.1, abs=0.01)


def test_an_empty_polygon_is_refused():
    with pytest.raises(ValueError, match="without area"):
        quadrature(shapely.Polygon(), 64)
