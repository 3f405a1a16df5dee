import numpy as np
import pytest
import synthetic

from xr_nscov.bisection import bisect, bisect_to_size


@pytest.mark.parametrize("count", [1, 2, 5, 16])
def test_groups_are_even_and_do_not_overlap(count):
    xy = synthetic.places(203)
    groups = bisect(xy, count)
    assert sorted(np.concatenate(groups)) == list(range(203))
    assert np.ptp([len(group) for group in groups]) <= 1
    assert sum(np.prod(np.ptp(xy[group], axis=0)) for group in groups) <= np.prod(np.ptp(xy, axis=0))


@pytest.mark.parametrize(("places", "groups"), [(0, 1), (50, 1), (51, 2), (101, 4)])
def test_halving_stops_at_the_size(places, groups):
    assert len(bisect_to_size(synthetic.places(places), 50)) == groups
