import os
import uuid
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings
from ato_advisor.store.cache import plans_for
from sim_harness.links.brokers import find_mosquitto, local_broker
from tests.support.lines import write_line

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands have it
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_sessionfinish(session):
    """With ATO_NO_SKIPS set, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("ATO_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = 1


@pytest.fixture(scope="session", autouse=True)
def plan_cache(tmp_path_factory):
    """Not the user's; and one for all workers, so that a line is planned once."""
    base = tmp_path_factory.getbasetemp()
    os.environ["ATO_CACHE_DIR"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")


@pytest.fixture(scope="session", autouse=True)
def state_folder_of_fixtures(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(autouse=True)
def state_folder(state_folder_of_fixtures, monkeypatch):
    """Not the user's, and no other test's. It is made only if a daemon needs it."""
    folder = Path(os.environ["XDG_STATE_HOME"], uuid.uuid4().hex)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("ATO_REFERENCE_DATA")
    if not folder:
        pytest.skip("needs the outside reference data; set ATO_REFERENCE_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def line_file(tmp_path_factory):
    return write_line(tmp_path_factory.mktemp("line"))


@pytest.fixture(scope="session")
def line(line_file):
    return load_line(line_file)


@pytest.fixture(scope="session")
def plan_for(line):
    return cache(lambda mode: plans_for(line, [mode], PeakSettings(), None)[mode])


@pytest.fixture
def mosquitto():
    if not find_mosquitto():
        pytest.skip("needs Mosquitto")
    with local_broker("mosquitto") as broker:
        yield broker


@pytest.fixture(params=["mosquitto", "embedded"])
def broker(request):
    if request.param == "mosquitto":
        yield request.getfixturevalue("mosquitto")
    else:
        with local_broker("embedded") as started:
            yield started
