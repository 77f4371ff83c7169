from dataclasses import replace

import pytest

from ato_advisor.railway.line import default_trip
from sim_harness.studies.ours import usual_drives
from sim_harness.studies.workings import alike, regular


@pytest.fixture(scope="session")
def plain(line):
    return regular(line)


@pytest.fixture(scope="session")
def few(plain, plan_for):
    """Gives the line and the working of some trips, each as its direction and first departure."""

    def build(*starts):
        trips = tuple(
            default_trip(plain, f"t{i}", (0, 3)[::sign], 1000.0 + leave_s) for i, (sign, leave_s) in enumerate(starts)
        )
        return replace(plain, trips=trips), alike(trips, usual_drives(plain, plan_for("eco").library))

    return build
