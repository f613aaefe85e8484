import signal
from pathlib import Path

import pytest

import snowstan
from snowstan.base.files import cache_dir
from snowstan.toolchain import install

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


# Files that are slow, or compile. `make test` starts with them, and `make quick` leaves them out.
SLOW = [
    "test_docs.py",
    "test_notebook.py",
    "test_packaging.py",
    "comparison/test_real_fits.py",
    "comparison/test_validation.py",
    "drilling/test_planning.py",
    "fits/test_fitting.py",
    "fits/test_vecchia_fits.py",
    "model/test_outside_model.py",
    "prediction/test_maps.py",
    "reporting/test_demonstration.py",
    "reporting/test_page.py",
    "sampler/test_real_cmdstan.py",
    "stan/test_engines.py",
    "stan/test_functions.py",
]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip what is slow or needs CmdStan")


def pytest_ignore_collect(collection_path, config):
    slow = [Path(__file__).parent / name for name in SLOW]
    return (config.getoption("quick") and collection_path in slow) or None


def pytest_collection_modifyitems(items):
    """Run the slow files first, so that no worker ends alone on one."""
    slow = [Path(__file__).parent / name for name in SLOW]
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session", autouse=True)
def _no_cmdstan_when_quick(request):
    """Skip a test at the moment that it asks for the real CmdStan, so that none needs a marker."""
    installed, real_cache = install._installed, cache_dir()

    def installed_unless_real():
        if cache_dir() == real_cache:  # tests with a stand-in CmdStan have a cache of their own
            pytest.skip("needs CmdStan")
        return installed()

    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            patch.setattr(install, "_installed", installed_unless_real)
        yield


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


@pytest.fixture(scope="session")
def layered_fit():
    """A layered fit of six simulated sites, in format 2. It is never remade either."""
    return snowstan.load(Path(__file__).parent / "fits" / "simulated_format2.nc")
