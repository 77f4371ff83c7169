"""Makes the pictures of the docs again, or those that are named. It needs Chromium and the extra `test`."""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from ato_advisor.formats import charts
from ato_advisor.loading.line import load_line
from ato_advisor.planning.plan import PeakSettings, build_plan
from ato_advisor.planning.pricing import Pricer
from ato_advisor.railway.line import Allowance, LiveTolerances
from protocols import Advice
from protocols.messages import PlainReport
from sim_harness.links.brokers import local_broker
from sim_harness.links.in_process import InProcessLink
from sim_harness.links.processes import LOOPBACK, free_port
from sim_harness.plant.disturbances import DISTURBANCES, FIELD
from sim_harness.runs.assumptions import shifted
from sim_harness.runs.outcome import Outcome
from sim_harness.runs.remote import Remote, reach_daemon
from sim_harness.runs.runner import Scenario, drive, run_in_process

IMAGES = Path(__file__).parent / "images"
EIGHT_S, LATER_S = 8 * 3600, 20  # the second train of xian-two-trains is due 60 s after the first, and this


def _power(outcome: Outcome, train: int, name: str, colour: str, dash: str = "solid") -> charts.Chart:
    own = outcome.trace.train == train
    at = {"x": (outcome.trace.time_s[own] - EIGHT_S).tolist(), "y": (outcome.trace.asked_w[own] / 1e6).tolist()}
    return {"name": name, "line": {"color": colour, "dash": dash}, **at}


def decision(page: Page, folder: Path) -> None:
    line = load_line("xian-two-trains")
    line = replace(line, trips=shifted(line.trips, LATER_S), live=LiveTolerances(15, 1, 10))
    line = replace(line, allowance=Allowance(10.0, 5.0))  # two legs are too few to share the usual one
    scenario, plan = (
        Scenario(line, disturbance=DISTURBANCES["none"]),
        build_plan(line, "coordinated", PeakSettings(False)),
    )
    link, railway, seen = InProcessLink(line, plan), scenario.railway(plan), []

    def exchange(now_s: float, reports: list[PlainReport]) -> list[Advice]:
        advice = link.exchange(now_s, reports)
        for each in (each for each in advice if each.next_station == "W" and each.depart_s):
            if (chosen := link.advisor.train_snapshot(each.train_id, now_s).decision) and chosen.prices:
                seen.append((chosen.prices, each))
        return advice

    advised, eco = drive(railway, exchange), run_in_process(scenario, build_plan(line, "eco"))
    (prices, advice), levels = seen[-1], Pricer(link.advisor.model, plan.peaks).levels
    seconds = prices.from_s - railway.midnight_s - EIGHT_S + np.arange(prices.watts.shape[1])
    price = {"x": seconds.tolist(), "y": (prices.watts[levels.idle + 1] / levels.step_w).tolist(), "yaxis": "y2"}
    data = [
        _power(advised, 0, "First train", charts.GREEN),
        _power(advised, 1, "Second train, as advised", charts.BLUE),
        _power(eco, 1, "Second train under eco", charts.ORANGE, "dot"),
        {"name": "Marginal substation energy of the second train", "line": {"color": "black"}, **price},
    ]
    layout = {
        "xaxis": {"title": {"text": "Seconds after the first train leaves"}, "range": [70, 140], "anchor": "y2"},
        "yaxis": {"title": {"text": "Power (MW); below 0, regenerated"}, "domain": [0.4, 1]},
        "yaxis2": {"title": {"text": "kW supplied for each kW"}, "domain": [0, 0.33], "rangemode": "tozero"},
        "legend": {"orientation": "h", "y": 1.1},
        "margin": {"t": 40, "r": 20},
    }
    (folder / "chart.html").write_text(charts.page("", {"data": data, "layout": layout}), encoding="utf-8")
    page.set_viewport_size({"width": 1000, "height": 600})
    page.goto((folder / "chart.html").as_uri())
    print(advice.reason, f"Leaves at {(advice.depart_s or 0) - railway.midnight_s - EIGHT_S:g} s.")
    print(*(f"{own.ledger.substation_kwh:.1f} kWh," for own in (eco, advised)), "under eco and as advised.")


def report(page: Page, folder: Path) -> None:
    hour = "--from", "07:00", "--to", "08:00", "--takes", "levels", "--mode", "unadvised,eco,solo,coordinated"
    subprocess.run([sys.executable, "-m", "sim_harness", "compare", "guangzhou-7", *hour, "--out", folder], check=True)
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-drawn=yes]")


def live_view(page: Page, _: Path) -> None:
    scenario = Scenario(load_line("guangzhou-7").taking("levels"), 7 * 3600, 8 * 3600, FIELD)
    view = f"{LOOPBACK}:{free_port()}"
    with local_broker() as broker:
        remote = Remote(
            broker.address, "guangzhou-7", "coordinated", PeakSettings(), None, ["--http", view], None, True
        )
        with reach_daemon(scenario.line, remote) as (link, plan):
            railway = scenario.railway(plan)
            for _second in range(2700):
                railway.step(link.exchange)
            page.goto(f"http://{view}/")
            for _second in range(15):
                railway.step(link.exchange)
                page.wait_for_timeout(400)
            page.screenshot(path=IMAGES / "live-view.png")


if __name__ == "__main__":
    makers = {"decision": decision, "report": report, "live-view": live_view}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])
        for name in sys.argv[1:] or makers:
            with tempfile.TemporaryDirectory() as scratch:
                makers[name](own := browser.new_page(viewport={"width": 1440, "height": 900}), Path(scratch))
                if name != "live-view":  # which is taken while its daemon runs
                    own.screenshot(path=IMAGES / f"{name}.png")
