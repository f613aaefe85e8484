import warnings

import pandas as pd
import pytest

import snowstan
from snowstan.base.errors import collected_warnings, warn


def inside_the_package(source):
    names = {"__name__": "snowstan.made_up", "warn": warn}
    exec(compile(source, "made_up.py", "exec"), names)
    return names


def test_a_warning_from_deep_in_the_package_points_at_the_users_line(small_fit):
    sites = pd.DataFrame({"lat": [-80.0], "lon": -120.0})
    with pytest.warns(snowstan.SnowstanWarning) as caught:
        small_fit.predict(sites, [400], draws=20, progress=False)
    assert len(caught) >= 3 and {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    ("source", "use"),
    [
        (
            "import functools\nclass A:\n x = functools.cached_property(lambda _: warn('w'))",
            "A().x",
        ),
        ("import contextlib\n@contextlib.contextmanager\ndef f(): yield warn('w')", "with f(): 0"),
        ("import pandas\ndef f(): pandas.Series(['w']).map(warn)", "f()"),
    ],
)
def test_so_does_one_that_passes_through_another_library(source, use):
    names = inside_the_package(source) | {"__name__": "users_script"}
    with pytest.warns(snowstan.SnowstanWarning) as caught:
        exec(compile(f"\n{use}", "users_script.py", "exec"), names)
    assert [(each.filename, each.lineno) for each in caught] == [("users_script.py", 2)]


def test_only_our_own_warnings_are_collected():
    with pytest.warns(RuntimeWarning) as shown, collected_warnings() as ours:
        for text in "a", "b", "a":
            warn(text)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    assert ours == ["a", "b"] and [str(each.message) for each in shown] == ["overflow"]
