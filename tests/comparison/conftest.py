import pytest
from canned_fits import CannedFits

import snowstan


@pytest.fixture
def fits(monkeypatch):
    return CannedFits(monkeypatch)


@pytest.fixture(scope="session")
def cores():
    return snowstan.simulate(3, sites=8, measurements=200).cores
