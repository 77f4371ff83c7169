"""A branch and a loop in headless Chromium."""

import time

import pytest
from playwright.sync_api import expect

from sim_harness.links.processes import free_port
from tests.support.commands import advisor, sim
from tests.support.lines import FORK, LOOP, write_line
from tests.support.wire import Peer, daemon

# In one call, since the strip's elements are replaced each second.
LEFT_EDGES = """() => [...document.querySelectorAll('#strip .train, #strip .station')]
    .map((e) => [e.dataset.id ?? e.querySelector('title').textContent, e.getBoundingClientRect().x])"""


@pytest.mark.slow
def test_trains_on_two_branches_are_drawn_apart(tmp_path, page, mosquitto):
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
        left = dict(page.evaluate(LEFT_EDGES))
        assert left["main"] < left["Damson"] < left["north"]  # the branch is drawn after the main line's end
        expect(page.locator("table")).to_contain_text("Fir")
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
    assert page.errors == []
