import contextlib
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from ato_advisor.loading.line import load_line
from sim_harness.bench.commands import timed_command
from sim_harness.bench.waits import end_to_end
from tests.support.audit import read_rows
from tests.support.commands import advisor, advisor_json, sim_json
from tests.support.wire import eventually


def test_help_imports_no_numerics():
    code = (
        "import sys, ato_advisor.cli.main, sim_harness.cli.main; print({'numpy', 'numba', 'pydantic'} & "
        "set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("check", "nowhere"), "the examples are changping"),
        (("check", "."), "is not a file"),
        (("serve", "guangzhou-7", "--broker", "localhost"), "mqtt://HOST:PORT"),
        (("serve", "guangzhou-7", "--broker", "mqtt://127.0.0.1:1", "--peak-kw", "S99=3"), "no such substation"),
        (("trajectory",), "either a LINE"),
        (("trajectory", "guangzhou-7", "--time", "nan"), "--time"),
        (("trajectory", "guangzhou-7", "--start-position", 1100, "--start-speed", 20), "too fast to stop"),
    ],
)
@pytest.mark.slow
def test_bad_input_exits_with_2(arguments, cause):
    done = advisor(*arguments, status=2)
    assert cause in done.stderr and done.stdout == ""


def test_trajectory_of_a_line_with_its_split_curve_table_and_plot(tmp_path, line_file):
    outputs = "--csv", tmp_path / "run.csv", "--plot", tmp_path / "run.html"
    result = advisor_json(
        "trajectory", line_file, "--from", "D", "--to", "A", "--split", "--curve", "--time", 300, *outputs
    )
    (run,), rows = result["runs"], read_rows(tmp_path / "run.csv")
    assert [leg["to"] for leg in run["legs"]] == ["C", "B", "A"] and run["time_s"] == pytest.approx(300, abs=0.01)
    assert (float(rows[0]["position_m"]), float(rows[-1]["position_m"])) == (3700, 0)
    assert float(rows[-1]["traction_wheel_kwh"]) == pytest.approx(run["energy_kwh"], abs=1e-4)
    assert all(float(row["speed_mps"]) <= float(row["limit_mps"]) + 1e-4 for row in rows)
    assert all(curve["points"][0]["energy_kwh"] > curve["points"][-1]["energy_kwh"] for curve in result["curves"])
    assert "Slope, with curves" in (tmp_path / "run.html").read_text()


def test_a_run_with_few_changes_of_mode_still_says_what_a_second_is_worth():
    runs = advisor_json("trajectory", "guangzhou-7", "--max-changes", 3, "--time", 89, "--time", 90, "--time", 91)
    less, middle, more = runs["runs"]
    slope_kwh_per_s = (less["energy_kwh"] - more["energy_kwh"]) / 2
    assert middle["legs"][0]["kwh_per_s"] == pytest.approx(slope_kwh_per_s, rel=0.1)


def descendants(pid):
    found = []
    for path in Path("/proc").glob(f"{pid}/task/*/children"):
        with contextlib.suppress(OSError):
            found += map(int, path.read_text().split())
    return found + [below for child in found for below in descendants(child)]


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_ctrl_c_in_the_demo_leaves_no_process_behind():
    command = [sys.executable, "-m", "sim_harness", "demo", "--to", "07:30"]
    at_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits SIG_IGN
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, start_new_session=True, preexec_fn=at_a_terminal) as demo:
        eventually(lambda: len(descendants(demo.pid)) >= 4, 400)  # broker, daemon, its optimiser and that one's tracker
        children = descendants(demo.pid)
        os.killpg(demo.pid, signal.SIGINT)
        assert b"Traceback" not in demo.communicate(timeout=60)[1] and demo.returncode != 0
    assert eventually(lambda: not any(map(alive, children)), 10)


@pytest.mark.slow
def test_the_benches_of_the_daemon_run_at_a_small_size(mosquitto):
    result = sim_json("bench", "service", "week", "--quick")
    assert all(figure["value"] is not None for part in result.values() for figure in part)
    assert result["service"][0]["value"] > 0 and result["week"][0]["note"].count(",") == 6


@pytest.mark.slow
def test_the_benches_of_waits_and_of_a_day_run_at_a_small_size():
    result = sim_json("bench", "waits", "day", "--quick")
    assert result["waits"][0]["note"].startswith("coordinated saves")
    assert [figure["unit"] for figure in result["day"]] == ["CPU s", "MB"]
    assert all(figure["value"] > 0 for part in result.values() for figure in part)


def test_a_line_is_repeated_end_to_end(tmp_path):
    (path := tmp_path / "long.yaml").write_text(end_to_end("guangzhou-7", 3))
    line = load_line(path)
    assert (len(line.stations), len(line.supply.substations), len(line.trips)) == (25, 25, 404)
    assert line.stations[-1].position_m == 3 * 17_508


@pytest.mark.slow
def test_the_bench_of_field_gives_a_saving():
    (figure,) = sim_json("bench", "field", "--quick")["field"]
    assert figure["name"] == "xian-two-trains, true sensors" and figure["value"] > 0


def test_a_command_s_memory_is_measured_apart_from_the_bench_s_own():
    ballast = b"x" * 200_000_000
    assert 5 < timed_command("ato_advisor", "--help")[1] < len(ballast) / 2e6


@pytest.mark.slow
def test_bench_agrees_with_its_peers(shared):
    pytest.importorskip("casadi", reason="needs the extra `bench`")
    result = sim_json("bench", "trajectory", "loadflow", "--quick", "--data", shared)
    figures = {figure["name"]: figure for part in result.values() for figure in part}
    assert figures["Energy error, worst"]["met"] and figures["IPOPT's energy differs, median"]["met"]
    assert figures["scipy Newton"]["note"].startswith("median of the 3 of 3") and figures["ngspice"]["value"] > 0
