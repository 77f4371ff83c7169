"""A program written against a release keeps working: the surface only grows, but for the changes listed here."""

import json

import pytest

from tests.release.stored import RELEASE
from tests.release.surface import PARTS, breaks, describe, http

RELEASED = json.loads((RELEASE / "surface.json").read_text())
# Each of these has an upgrade step in the changelog.
DELIBERATE = {
    "commands": [
        "ato-sim compare: lost --days-per-year VALUE",
        "ato-sim compare: lost --days-per-year default 365",
        "ato-sim compare: lost --disturbance default typical",
        "ato-sim replay: lost --days-per-year VALUE",
        "ato-sim replay: lost --days-per-year default 365",
        "ato-sim run: lost --days-per-year VALUE",
        "ato-sim run: lost --days-per-year default 365",
    ]
}


@pytest.mark.parametrize("part", sorted(RELEASED.keys() - {"http"}))
@pytest.mark.slow
def test_nothing_released_is_gone(tmp_path, part):
    assert breaks(RELEASED[part], describe(PARTS[part], tmp_path)) == DELIBERATE.get(part, [])


@pytest.mark.slow
def test_no_route_metric_or_fault_code_is_gone(tmp_path, mosquitto):
    """What the live view asks of its own daemon is in no document, so it may change."""
    released = {key: facts for key, facts in RELEASED["http"].items() if not key.startswith("/view/")}
    assert breaks(released, describe(http, tmp_path, mosquitto)) == []


def test_additions_pass_but_losses_and_new_demands_do_not():
    released = {"f": ["a at 0", "needs a"]}
    assert breaks(released, {"f": ["a at 0", "a default 1", "b at 1"], "g": ["needs c"]}) == []
    assert breaks(released, {"f": ["b at 0", "a at 1", "needs b"]}) == ["f: lost a at 0", "f: now needs b"]
    assert breaks(released, {}) == ["f: is gone"]
