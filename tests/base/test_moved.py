import importlib
import pickle

import pytest

import snowstan
from snowstan.base.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_a_released_path_gives_the_very_module(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_a_class_pickled_under_its_released_path_is_found():
    assert pickle.loads(b"csnowstan.cores\nCores\n.") is snowstan.Cores
