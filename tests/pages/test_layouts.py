"""A branch and a loop in headless Chromium."""

import time

import pytest
from playwright.sync_api import expect

from ato_advisor.cli.line_plot import line_chart
from ato_advisor.railway.schematic import Schematic
from sim_harness.links.processes import free_port
from tests.support.commands import advisor, sim
from tests.support.lines import FORK, LOOP, changed_line, write_line
from tests.support.wire import Peer, daemon

# In one call, since the strip's elements are replaced each second.
CENTRES = """() => [...document.querySelectorAll('#strip .train, #strip .station')]
    .map((e) => [e.dataset.id ?? e.dataset.name, e.getBoundingClientRect()])
    .map(([name, box]) => [name, [box.x + box.width / 2, box.y + box.height / 2]])"""


@pytest.mark.slow
def test_trains_on_two_branches_are_drawn_side_by_side(tmp_path, page, mosquitto):
    port, options = free_port(), ("--mode", "eco", "--no-optimiser")
    with (
        Peer(mosquitto.address) as peer,
        daemon(write_line(tmp_path, **FORK), mosquitto.url, tmp_path / "log", "--http", port, *options),
    ):
        peer.expect_state("online")
        page.goto(f"http://127.0.0.1:{port}/")
        for seq in range(1, 120):
            peer.report("main", 2200.0, seq=seq)
            peer.report("north", 900.0, seq=seq, branch="north")
            if page.locator(".train").count() == 2:
                break
            time.sleep(0.5)
        at = dict(page.evaluate(CENTRES))
        assert (at["main"][0], at["north"][0]) == pytest.approx((at["Cedar"][0], at["Elm"][0]), abs=3)
        assert at["Birch"][0] < at["north"][0] < at["Damson"][0] and at["main"][1] < at["north"][1]
        expect(page.locator("#rows")).to_contain_text("Fir")
    assert [error for error in page.errors if "ERR_" not in error] == []


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "last"), [(FORK, "Fir"), (LOOP, "Alder")])
@pytest.mark.exhaustive
def test_the_report_and_the_plot_of_the_line(tmp_path, page, layout, last):
    line = write_line(tmp_path, **layout)
    sim("compare", line, "--mode", "cruise,eco", "--to", "07:06", "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-drawn", "yes")
    assert page.locator("#time-distance .ytick").all_text_contents()[-1] == last
    advisor("check", line, "--plot", tmp_path / "line.html")
    page.goto((tmp_path / "line.html").as_uri())
    expect(page.locator("svg").get_by_text("Damson").first).to_be_visible()
    buttons = page.locator(".modebar-btn").evaluate_all("(all) => all.map((each) => each.dataset.title)")
    assert len(buttons) == 4 and "cloud" not in " ".join(buttons).lower() and page.locator("a[href]").count() == 0
    assert all(url.startswith(("file:", "data:", "blob:")) for url in page.requests)
    assert page.errors == []


def test_stations_are_evenly_spaced_and_a_branch_lies_beside_the_trunk(tmp_path):
    line = changed_line(tmp_path, **FORK)
    schematic = Schematic(line)
    at = {s.id: (schematic.x(s.place_m()), schematic.row(s.place_m())) for s in line.stops.distinct}
    assert at == {"A": (0, 0), "B": (1, 0), "C": (2, 0), "D": (3, 0), "E": (2.25, 1), "F": (3.25, 1)}
    loop = changed_line(tmp_path, **LOOP)
    assert [Schematic(loop).x(m) for m in (0, 3700, 4799.999)] == [0, 3, 3.5]


def test_the_plot_gives_the_file_s_positions_and_a_branch_starts_at_the_trunk_s_height(tmp_path):
    """The trunk has climbed 100 m at 12.5 permille where the branch leaves. That then falls 2 km at 5 permille."""
    traces = line_chart(changed_line(tmp_path, **FORK))["data"]
    (heights,) = (each for each in traces if each["yaxis"] == "y3" and each["name"].startswith("north"))
    assert (heights["y"][0], heights["y"][-1]) == (1.25, -8.75)
    assert (heights["customdata"][0], heights["customdata"][-1]) == ("0 m on north", "2,000 m on north")
    assert ["1,500 m on main", "0 m on north"] in [each["customdata"] for each in traces if each["name"] == "junction"]
