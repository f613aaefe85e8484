import json

import numpy as np
import pytest

from snowstan.base.errors import InputError
from snowstan.sampler.stan_json import write_data


def test_values_survive_exactly_in_strict_json(tmp_path):
    reals = np.frombuffer(np.random.default_rng(1).bytes(8 * 3000)).reshape(3, 10, 100)
    reals = np.where(np.isfinite(reals), reals, 0.1)
    data = {"x": reals, "n": np.int64(3), "on": True, "odd": [np.nan, np.inf, -np.inf, 1]}
    write_data(tmp_path / "d.json", data | {"wide": np.ones((0, 2)), "tall": np.ones((2, 0))})
    read = json.loads((tmp_path / "d.json").read_text(), parse_constant=pytest.fail)
    assert np.array_equal(read.pop("x"), reals)
    assert json.dumps(read) == (
        '{"n": 3, "on": 1, "odd": ["NaN", "Inf", "-Inf", 1.0], "wide": [], "tall": [[], []]}'
    )


@pytest.mark.parametrize("kind", ["f4", ">f8", "f2", "u1", ">i4", "?"])
def test_any_type_and_layout_of_array_keeps_its_values(tmp_path, kind):
    values = np.random.default_rng(1).uniform(0, 3, (4, 6)).astype(kind)
    data = {"all": values, "turned": values.T, "some": values[::2, ::-1], "one": values[0, 0]}
    write_data(tmp_path / "d.json", data)
    text = (tmp_path / "d.json").read_text()
    assert json.loads(text) == {name: value.tolist() for name, value in data.items()}
    assert "true" not in text and ("." in text) == ("f" in kind)


@pytest.mark.parametrize("value", ["a", None, [[1], [1, 2]], 2**31, [-(2**31) - 1], 1j])
def test_what_stan_cannot_read_is_refused(tmp_path, value):
    with pytest.raises(InputError, match="data bad"):
        write_data(tmp_path / "d.json", {"bad": value})
    assert not list(tmp_path.iterdir())
