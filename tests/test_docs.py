"""The commands of the README and the tutorial are run as they stand, but on our own free ports."""

import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
import typer.main

from ato_advisor.cli.main import app as advisor_app
from ato_advisor.formats.trial_files import read_schedule
from ato_advisor.loading.line import load_line
from sim_harness.cli.main import app as sim_app
from sim_harness.links.processes import child, free_port
from sim_harness.runs.runner import Scenario, run_in_process
from tests.formats.test_gtfs import feed, trip_rows
from tests.harness.test_calibration import write_log
from tests.support.commands import advisor, command, sim
from tests.support.wire import Peer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PACKAGES = {"ato-advisor": "ato_advisor", "ato-sim": "sim_harness"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    return [shlex.split(row, comments=True) for block in blocks(page, "sh") for row in block.splitlines()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def recipe(target):
    done = subprocess.run(
        ["make", "-n", "--no-print-directory", target], cwd=ROOT, capture_output=True, text=True, check=True
    )
    first, *rest = done.stdout.splitlines()[-1].split()
    return [Path(first).name, *rest]


def write_feed(folder):
    names = {f"t{n}": ("ABCD"[:: 1 - n % 2 * 2], 8 * 3600 + 100 * n) for n in range(4)}
    (folder / "feed").mkdir()
    feed(
        folder / "feed",
        "".join(trip_rows(name, *trip) for name, trip in names.items()),
        routes="route_id,route_type,route_long_name\nRED,1,Red\n",
        trips="route_id,service_id,trip_id\n" + "".join(f"RED,wk,{name}\n" for name in names),
    )
    shutil.make_archive(folder / "feed", "zip", folder / "feed")


def write_positions(path, line_file, header):
    trace = run_in_process(Scenario(load_line(line_file)), None).trace
    rows = zip(trace.time_s, trace.train, trace.position_m, strict=True)
    path.write_text(header + "\n" + "".join(f"{t},{train},{m}\n" for t, train, m in rows))


def serve_one_train(arguments, broker, log):
    with Peer(broker.address, "red") as peer, child([sys.executable, "-m", "ato_advisor", *arguments], log) as process:
        peer.expect_state("online")
        peer.report("T", 0.0)
        peer.expect("train/T/advice")
        time.sleep(1.5)  # for a tick to be recorded
        process.terminate()
        assert process.wait(20) == 0


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.slow
def test_the_commands_run(tmp_path, monkeypatch, mosquitto, page):
    monkeypatch.chdir(tmp_path)
    write_feed(tmp_path)
    ours = {"mqtt://127.0.0.1:1883": mosquitto.url, "8080": str(free_port())}
    for program, *arguments in commands(ROOT / page):
        arguments = [ours.get(argument, argument) for argument in arguments]
        if program == "make":  # one of these is running now, and the other has the test below
            assert recipe(*arguments)[:2] in (["ato-sim", "demo"], ["pytest", "-n"])
        elif program == "pip":
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            assert re.fullmatch(r"\.\[(\w+)\]", arguments[1])[1] in extras
        elif arguments[0] == "serve":
            serve_one_train(arguments, mosquitto, tmp_path / "log")
        else:
            if "positions.csv" in arguments:
                names = "Unit,Chainage" if "--column" in arguments else "train_id,position_m"
                write_positions(tmp_path / "positions.csv", "red.yaml", f"time,{names}")
            if "power.csv" in arguments:
                write_log(tmp_path / "power.csv", run_in_process(Scenario(load_line("red.yaml")), None).trace)
            if "readings.csv" in arguments:
                arms = read_schedule(tmp_path / "schedule.csv")
                rows = (f"{day},{1000 - 50 * on + day.day % 3}\n" for day, on in arms.items())
                (tmp_path / "readings.csv").write_text("date,kWh\n" + "".join(rows))
            if arguments[0] == "sumo":
                pytest.importorskip("libsumo", reason="the last command needs the extra `sumo`")
            assert (sim if program == "ato-sim" else advisor)(*arguments).stdout.strip()
            assert "--out" not in arguments or Path(arguments[arguments.index("--out") + 1]).exists()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_demo_prints_the_savings():
    program, *arguments = recipe("demo")
    rows = command(PACKAGES[program], *arguments, "--broker", "embedded").stdout.splitlines()
    savings = {tuple(cells[:2]): cells for cells in map(str.split, rows)}
    eco, coordinated = savings["eco", "cruise"], savings["coordinated", "eco"]
    assert (float(eco[3]), float(coordinated[3])) == pytest.approx((-3.0, 7.7), abs=1) and coordinated[-1] == "yes"


def test_the_python_example_prints_what_the_page_says(capsys):
    page = ROOT / "docs/python-api.md"
    exec(blocks(page, "python")[0], {})
    assert capsys.readouterr().out == blocks(page, "text")[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_link_that_is_named_exists(page):
    text = page.read_text(encoding="utf-8")
    for program, rest in re.findall(r"`(ato-advisor|ato-sim) ([^`]+)`", text):
        group, words = typer.main.get_command(advisor_app if program == "ato-advisor" else sim_app), rest.split()
        while words and hasattr(group, "commands"):
            group = group.commands[words.pop(0)]
        known = {flag for option in group.params for flag in (*option.opts, *option.secondary_opts)}
        assert set(re.findall(r"--[a-z0-9-]+", rest)) <= known
    for path, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", text):
        target = page.parent / (path or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)
