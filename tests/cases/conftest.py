import pytest


@pytest.fixture(scope="session")
def cases(shared):
    return shared / "cases"
