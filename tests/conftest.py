import signal
from pathlib import Path

import pytest

import snowstan

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure():
    # A shell starts background jobs with SIGINT ignored, which the tests' children would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the real cores are other people's data, kept outside this repository")
    return REAL_DATA


@pytest.fixture(scope="session")
def small_fit_path():
    """A fit of ten simulated sites, in format 1. It is never remade: every version must open it."""
    return Path(__file__).parent / "fits" / "simulated_format1.nc"


@pytest.fixture(scope="session")
def small_fit(small_fit_path):
    return snowstan.load(small_fit_path)
