"""The live view in headless Chromium, served by the real daemon."""

import contextlib
import json
import re
import socket
import threading
import time
from datetime import datetime
from itertools import accumulate, combinations, pairwise
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from sim_harness.links.processes import free_port
from tests.pages.conftest import MARKUP, NAMES
from tests.support.lines import SMALL, write_line
from tests.support.wire import Peer, daemon, get

SEVEN_S = datetime(2026, 3, 2, 7, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
LABELS = """() => [...document.querySelectorAll(
        'svg text:not(.station), tspan, h1, header > span, #legend span, th, td, li > *')]
    .map((e) => [e.closest('section, header').id, e.textContent, e.getBoundingClientRect().toJSON()])
    .filter(([, text, box]) => text && box.width)"""


@contextlib.contextmanager
def reporting(peer):
    done = threading.Event()

    def run():
        started = time.time()
        while not done.wait(0.5):
            gone_m = 3 * (time.time() - started) % 900
            peer.report(MARKUP, 100 + gone_m, 3.0, seq=int(time.time() * 10))
            peer.report("列车", 3700.0, direction="down", seq=int(time.time() * 10))

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
def test_the_live_view(tmp_path, page, mosquitto, hostile_line):
    port = free_port()
    arguments = (
        hostile_line,
        mosquitto.url,
        tmp_path / "log",
        "--http",
        port,
        "--store",
        tmp_path / "p.db",
        "--no-optimiser",
    )
    with Peer(mosquitto.address) as peer, reporting(peer):
        with daemon(*arguments):
            peer.expect_state("online")
            page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator(".train")).to_have_count(2)
            moving = page.locator(f".train[data-id='{MARKUP}']")
            expect(moving).not_to_have_attribute("transform", moving.get_attribute("transform"))
            page.select_option("#train", label="列车")
            expect(page.locator("#reason")).to_contain_text(f"at {NAMES[2]} ")
            moving.dispatch_event("pointerdown")
            expect(page.locator("#reason")).to_contain_text(f"At {NAMES[1]} ")
            page.wait_for_function("() => document.getElementById('speed').data?.[1].x.at(-2) === 1200")
            peer.command(id="r7", kind="restrict", from_m=3000.123456, to_m=3100, speed_kmh=25)
            expect(page.locator("#orders li > *")).to_have_text(
                ["r7", "25 km/h from 3,000 m to 3,100 m, until it is lifted"]
            )
            expect(page.locator("h1")).to_have_text(MARKUP)
            assert page.locator("#time-distance .ytick").all_text_contents() == [
                name.replace("%{", "%\u200b{") for name in NAMES
            ]
            assert page.locator("img, b").count() == 0 and page.errors == []
            with socket.create_connection(("127.0.0.1", port)) as stalled:
                stalled.sendall(b"GET /view/plotly.js HTTP/1.1\r\nHost: x\r\n\r\n" * 5)
                peer.report("new", 2200.0)
                peer.expect("train/new/advice")
                expect(page.locator(".train")).to_have_count(3)
            assert get(port, "/view/../settings.py")[0] == 404
        expect(page.locator("#lost")).to_be_visible()
        with daemon(*arguments):
            expect(page.locator("#lost")).to_be_hidden()
            expect(page.locator("#health")).to_contain_text("online")
            expect(page.locator(".train")).to_have_count(2)
            expect(moving).not_to_have_attribute("transform", moving.get_attribute("transform"))
    assert all("net::ERR_" in error for error in page.errors)  # the browser's own, while the daemon was away
    assert all(url.startswith((f"http://127.0.0.1:{port}/", "data:")) for url in page.requests)


def wait_for_port(port):
    for _ in range(600):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)


class Scene:
    """A daemon on the messages' clock, which stands still between steps."""

    def __init__(self, peer, port):
        self.peer, self.port, self.now_s = peer, port, SEVEN_S + 200

    def step(self, trains):
        # After a pause the reports would move the clock, and a frame could show the new time with half the trains.
        self.peer.sync(self.now_s)
        self.now_s += 1
        for name, report in trains.items():
            self.peer.report(name, seq=int(self.now_s), time_s=self.now_s, **report)
        self.peer.sync(self.now_s, len(trains))

    def shown(self, page):
        """The trains by id, once the page has caught up."""
        clock = datetime.fromtimestamp(self.now_s, ZoneInfo("Europe/Berlin"))
        expect(page.locator("#clock")).to_have_text(f"{clock:%H:%M:%S}")
        return {train["id"]: train for train in json.loads(get(self.port, "/view/state")[1])["frame"]["trains"]}


@pytest.fixture
def scene(tmp_path, page, mosquitto):
    names = ["Alder International Airport", "Birch Street Interchange", "Cedar Park and Ride", "Damson Town Hall"]
    stations = [
        station | {"name": name, "position_down_m": station["position_m"] - 100 * (0 < i < 3)}
        for i, (station, name) in enumerate(zip(SMALL["stations"], names, strict=True))
    ]
    trips = [{"id": f"u{i}", "direction": "up", "departure": f"07:0{i}"} for i in (0, 4)]
    line_file = write_line(tmp_path, stations=stations, service__periods=None, service__trips=trips)
    port = free_port()
    options = "--http", port, "--store", tmp_path / "p.db", "--no-optimiser", "--clock", "messages"
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "log", *options):
        peer.expect_state("online")
        page.goto(f"http://127.0.0.1:{port}/")
        yield Scene(peer, port)
        assert page.locator("img, b").count() == 0 and page.errors == []


def overlap(a, b):
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    return across > 0.5 and min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) > 0.5


def assert_labels_are_apart(page):
    for width in (390, 1440):
        page.set_viewport_size({"width": width, "height": 900})
        page.evaluate("document.querySelector('#strip text').id = 'old'")
        expect(page.locator("#old")).to_have_count(0)  # drawn again, at this width
        labels = page.evaluate(LABELS)
        assert [(width, a[:2], b[1]) for a, b in combinations(labels, 2) if a[0] == b[0] and overlap(a[2], b[2])] == []
        strip = page.locator("#strip").bounding_box()
        for _, text, box in (label for label in labels if label[0] == "line"):
            assert strip["x"] - 1 <= box["left"] and box["right"] <= strip["x"] + strip["width"] + 1, text
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def assert_goes_forward(train, now_s):
    sign, points = 1 if train["direction"] == "up" else -1, [(now_s, round(train["place_m"])), *train["planned"]]
    assert all(a[0] < b[0] and sign * a[1] <= sign * b[1] for a, b in pairwise(points)), train


@pytest.mark.slow
def test_a_control_room_can_tell_what_is_wrong(page, scene):
    def cell(name, column):
        return page.locator(f"#rows tr[data-id='{name}'] .{column}")

    def marker(name):
        return page.locator(f".train[data-id='{name}']")

    def run(seconds, **others):
        for _ in range(seconds):
            gone_s = scene.now_s - SEVEN_S - 200
            scene.step(
                {
                    "punctual": {"position_m": 0, "trip_id": "u4"},
                    "late": {"position_m": 1300 + 12 * gone_s, "speed_mps": 12, "trip_id": "u0"},
                    "held": {"position_m": 2100, "direction": "down"},
                    "stalled": {"position_m": 3000, "direction": "down"},
                    "untrusted": {"position_m": 900 - 3 * gone_s, "speed_mps": 15, "direction": "down"},
                    "crossed": {"position_m": 3200 + 5 * gone_s, "speed_mps": 5, "track": 1},
                    "turning": {"position_m": 3700},
                    "depot": {"position_m": -9000, "in_service": False},
                    **others,
                }
            )

    scene.peer.report(MARKUP, 100, "fast")
    alarm = page.locator("#alarm-list li", has_text="rejected: malformed")
    expect(alarm).to_contain_text("speed_mps: should be a number (found 'fast')")
    expect(alarm.locator("button")).to_have_text(MARKUP)
    assert json.loads(get(scene.port, "/view/state")[1])["frame"] is None

    run(2, silent={"position_m": 1100, "direction": "down"})
    assert scene.peer.command(id="h", kind="hold", train_id="held")["accepted"]
    assert scene.peer.command(id="l", kind="hold", train_id="late")["accepted"]
    run(12)
    run(1, unadvised={"position_m": 3115, "speed_mps": 20, "direction": "down"})  # too close to stop
    trains = scene.shown(page)
    order = page.locator("#rows .id").all_text_contents()
    assert order[:7] == ["untrusted", "silent", "stalled", "held", "unadvised", "crossed", "late"]
    assert order[-2:] == ["turning", "depot"]
    for name in order[:5]:
        expect(cell(name, "state")).to_contain_text(name)
    signs = [marker(name).locator("text").text_content() for name in (*order[:5], "punctual", *order[-2:])]
    assert len(set(signs)) == len(signs)  # told apart without colour
    expect(page.locator("#stale")).to_have_text("Not reporting: silent")
    expect(page.locator("#alarm-list li[data-id='silent']")).to_contain_text("last heard at 1100 m")
    expect(page.locator("#health")).not_to_have_class(re.compile("well"))
    expect(page.locator("#counts")).to_contain_text("7 running, 5 advised")
    expect(cell("depot", "state")).to_contain_text("out of service")
    expect(cell("held", "state")).to_contain_text("held, at Cedar Park and Ride")
    expect(cell("held", "next")).to_have_text("Birch Street Interchange")
    expect(cell("late", "state")).to_contain_text("to be held")
    expect(cell("late", "trip")).to_have_text("u0")
    expect(cell("late", "lateness")).to_contain_text("+1:")
    assert abs(trains["punctual"]["lateness_s"]) < 15 and trains["held"]["lateness_s"] is None
    expect(cell("punctual", "advised")).to_have_text("Yes")
    expect(cell("unadvised", "advised")).to_have_text("No: no run keeps clear of the train ahead")
    expect(cell("untrusted", "advised")).to_have_text("No: its speed does not agree with how far it moves")
    expect(page.locator("#alarm-list li[data-id='stalled']")).to_contain_text("stands between stations")
    level = {name: marker(name).get_attribute("transform").split()[1] for name in ("crossed", "held", "late")}
    assert level["crossed"] == level["held"] != level["late"]

    for train in trains.values():
        assert_goes_forward(train, scene.now_s)
    assert trains["late"]["planned"][-1][1] == 2200  # its hold waits for the next platform
    assert {m for _, m in trains["stalled"]["planned"]} == {3000}
    cell("held", "state").click()
    expect(page.locator("#reason")).to_have_text("Held by the ATS until it is released.")
    drawn = page.evaluate("document.getElementById('time-distance').data[3]")
    assert set(drawn["y"]) == {1.9, None} and drawn["x"][:-1] == [scene.now_s, scene.now_s + 120]
    assert_labels_are_apart(page)

    until_s = scene.now_s + 600
    assert scene.peer.command(id="t", kind="hold", train_id="held", until_s=until_s)["accepted"]
    run(1)
    held = scene.shown(page)["held"]
    assert_goes_forward(held, scene.now_s)
    assert held["planned"][0][0] >= until_s and held["planned"][0][1] == 2100
    assert [m for _, m in held["planned"]].count(1100) >= 2  # it dwells at the down mark
    expect(cell("held", "state")).to_contain_text("held until 07:13:35")


@pytest.mark.slow
def test_a_hundred_ids_stay_apart(page, scene):
    odd = [MARKUP, "W" * 127 + "1", "W" * 127 + "2", "列车" * 40, "\u202eabc", "__proto__", "﷽" * 9, "%{x}"]
    names = [*odd, *(f"train-{i:04}" for i in range(100 - len(odd)))]
    for count in (30, 100):
        places_m = [0 if i % 5 == 0 else 37 * i for i in range(count)]  # with a crowd at the terminus
        scene.step(
            {
                name: {"position_m": places_m[i], "direction": ("up", "down")[i % 2]}
                for i, name in enumerate(names[:count])
            }
        )
        scene.shown(page)
        assert sorted(page.locator("#rows .id").all_text_contents()) == sorted(names[:count])
        assert len(set(page.locator(".tag text:first-of-type").all_text_contents())) == count
        assert_labels_are_apart(page)
    page.locator(".tag[data-id='train-0042']").dispatch_event("pointerdown")
    expect(page.locator("tr.chosen .id")).to_have_text("train-0042")


@pytest.mark.slow
def test_a_train_s_window_advice_and_run_stay_on_the_page_until_the_line_falls_silent(page, scene):
    start_s = scene.now_s
    target = {"station": "A", "depart_s": start_s + 3, "arrive_s": start_s + 93}
    others = {"other": {"position_m": 3700, "direction": "down", "takes": "nothing"}}
    speeds_mps = [0] * 5 + [*range(1, 16)] + [15] * 65 + [*range(14, -1, -1)] + [0] * 6
    for gone_m, speed_mps in zip(accumulate(speeds_mps), speeds_mps, strict=True):
        position_m = gone_m - speed_mps / 2
        scene.step({"T": {"position_m": position_m, "speed_mps": speed_mps, "target": target}} | others)
    scene.shown(page)
    page.select_option("#train", label="T")
    page.reload()
    expect(page.locator("#train")).to_have_value("T")
    left = page.locator("#legs tr", has_text="Leaves Alder").locator("td")
    expect(left.nth(1)).to_have_text("07:03:23 to 03:38")
    expect(left.nth(3)).to_contain_text("07:03:2")
    expect(page.locator("#legs tr", has_text="Reaches Birch").locator("td").nth(3)).to_contain_text("07:05:0")
    assert page.evaluate("Math.max(...document.getElementById('speed').data[2].y)") == 54  # though it has arrived
    expect(page.locator("#rows tr[data-id='other']")).to_contain_text("No: its ATO takes no advice")
    expect(page.locator("#rows tr.problem")).to_have_count(0)
    expect(page.locator("#saving")).to_contain_text("once there is half an hour")
    for _ in range(65):
        scene.step(others)
    scene.shown(page)
    expect(page.locator("#reason")).to_have_text("T is not reporting.")
    expect(page.locator("#rows tr[data-id='T']")).to_contain_text("silent, last heard at 1200 m")
    expect(page.locator("#quiet")).to_contain_text("No report for")
    expect(page.locator("#health")).not_to_have_class(re.compile("well"))


@pytest.mark.slow
def test_a_standby_s_page_through_a_takeover_and_then_another_line_on_its_port(tmp_path, page, mosquitto, hostile_line):
    port, options = free_port(), ("--no-optimiser", "--mode", "eco")
    with Peer(mosquitto.address) as peer, reporting(peer), contextlib.ExitStack() as first:
        first.enter_context(daemon(hostile_line, mosquitto.url, tmp_path / "first", *options))
        peer.expect_state("online")
        peer.command(id="r", kind="restrict", from_m=3000, to_m=3100, speed_kmh=25)
        with daemon(hostile_line, mosquitto.url, tmp_path / "second", "--standby", "--http", port, *options):
            wait_for_port(port)
            page.goto(f"http://127.0.0.1:{port}/")
            advised = page.locator("#rows tr[data-id='列车'] .advised")
            expect(advised).to_have_text("Not sent: this daemon is a standby")
            expect(page.locator("#saving")).to_contain_text("No saving")
            first.close()
            expect(advised).to_have_text("Yes")
            expect(page.locator("#orders li")).to_have_count(1)
    with daemon(
        write_line(tmp_path, id="other"),
        mosquitto.url,
        tmp_path / "third",
        "--http",
        port,
        "--clock",
        "messages",
        *options,
    ):
        expect(page.locator("h1")).to_have_text("Small line")
        expect(page.locator("#lost")).to_be_hidden()
        expect(page.locator("#clock")).to_be_empty()
        assert page.locator("#orders li, #rows tr, #legs tr, .train, .chart svg").count() == 0
