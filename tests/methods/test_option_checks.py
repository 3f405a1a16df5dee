import numpy as np
import pytest

import xr_nscov as ns

OPTIONS = [
    (ns.Deformation, "smoothing"),
    (ns.Extension, "shrinkage"),
    (ns.PointVariogram, "bandwidth"),
    (ns.Convolution, "flexibility"),
    (ns.BayesianDeformation, "bending"),
]


@pytest.mark.parametrize(("method", "name"), OPTIONS)
def test_an_option_takes_any_kind_of_number_but_not_a_switch_or_text(method, name):
    for value in 1, np.int64(1), np.float32(0.5), None:
        assert getattr(method(**{name: value}), name) == value
    for value in True, "1", np.nan:
        with pytest.raises(ValueError, match=f"{name} must be .*, or None, not {value!r}"):
            method(**{name: value})
