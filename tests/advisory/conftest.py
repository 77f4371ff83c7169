import pytest

from ato_advisor import Advisor, load_line
from tests.support.scenes import FIVE_STATIONS


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("scenes") / "plans.db"


@pytest.fixture(params=["eco", "coordinated"])
def advisor(request, store):
    """On five-stations.yaml, through the public API."""
    return Advisor(load_line(FIVE_STATIONS), mode=request.param, store=store)
