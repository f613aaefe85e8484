import numpy as np
import pytest

import snowstan
from snowstan.fits.labels import VARIABLES, label
from snowstan.model.specification import specify

SIZES = {"site": 4, "stage": 4, "transition": 3, "field": 12, "other_field": 12}


@pytest.mark.parametrize("name", ["k", "A", "E", "critical_depth", "V"])
@pytest.mark.parametrize(
    ("value", "kind"), [(0, "float32"), (1e30, "float32"), (1e50, "float64"), (1e-50, "float64")]
)
def test_no_draw_becomes_infinite_or_zero_to_save_space(name, value, kind):
    draws = np.ones((2, 3, *(SIZES[dim] for dim in VARIABLES[name][0])))
    draws[1, 2, 0, 0] = value
    spec = specify(snowstan.simulate(1, sites=4).cores)
    posterior, _ = label(spec, [{"lp__": np.zeros(3), name: chain} for chain in draws])
    assert posterior[name].dtype == kind
    np.testing.assert_allclose(posterior[name], draws, rtol=1e-6)
