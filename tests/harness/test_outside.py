"""Beside other programs: SUMO, a Dask cluster, and a simulator in plain paho."""

import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest

from ato_advisor.loading.line import load_line
from ato_advisor.planning.identification import AtoKey
from ato_advisor.store.plans import stored_parameters
from protocols.documents import asyncapi, message_schemas
from sim_harness.links.processes import child, free_port
from tests.support.audit import audit
from tests.support.commands import sim_json
from tests.support.lines import write_line
from tests.support.wire import Peer, daemon, log_lines


@pytest.mark.skipif(not find_spec("libsumo"), reason="needs the extra `sumo`")
@pytest.mark.slow
def test_sumo_moves_the_trains_as_our_own_plant_does(tmp_path, line, line_file):
    result = sim_json("sumo", line_file, "--to", "07:12", "--out", tmp_path)
    energies = {
        plant: [mode["substation_kwh"]["mean"] for mode in result[plant]["modes"].values()]
        for plant in ("sumo", "own_plant")
    }
    assert energies["sumo"][0] > energies["sumo"][1] > energies["sumo"][2]
    assert (
        energies["sumo"] == pytest.approx(energies["own_plant"], rel=0.03) and energies["sumo"] != energies["own_plant"]
    )
    assert audit(line, tmp_path / "coordinated")["plant"] == "sumo"


@pytest.mark.skipif(not find_spec("distributed"), reason="needs the extra `dask`")
@pytest.mark.slow
@pytest.mark.exhaustive
def test_twenty_seeds_give_the_same_numbers_on_a_dask_cluster(tmp_path):
    address, dask = f"tcp://127.0.0.1:{free_port()}", [sys.executable, "-m"]
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [*dask, "distributed.cli.dask_scheduler", "--host", address, *quiet]
    worker = [
        *dask,
        "distributed.cli.dask_worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        1,
        "--no-nanny",
        *quiet,
    ]
    compare = "compare", "xian-two-trains", "--seeds", 20, "--mode", "eco,optimised"
    study = "study", "mpga", "--quick", "--set", "generations=5", "--out", tmp_path
    with child(scheduler, tmp_path / "s"), child(worker, tmp_path / "w"), child(worker, tmp_path / "w"):
        local = sim_json(*compare)
        assert sim_json(*compare, "--scheduler", address) == local and local["modes"]["eco"]["substation_kwh"]["sd"] > 0
        here, there = (sim_json(*study, *more)["mpga"] for more in ((), ("--scheduler", address)))
        assert (here["tables"], here["energy_ratio"]) == (there["tables"], there["energy_ratio"])
    assert (tmp_path / "s").read_text().count("Register worker") == 2


@pytest.mark.slow
def test_the_paho_example_reaches_its_platform_and_every_message_fits_its_schema(tmp_path, mosquitto):
    example = Path(__file__).parents[2] / "examples/paho_simulator.py"
    line_file = write_line(tmp_path, timezone="Asia/Shanghai")  # noon there: its train has no trip to wait for
    with Peer(mosquitto.address) as peer, daemon(line_file, mosquitto.url, tmp_path / "log", "--clock", "messages"):
        peer.expect_state("online")
        done = subprocess.run(
            [sys.executable, example, str(mosquitto.address.port), "small"], capture_output=True, text=True, timeout=120
        )
        peer.expect("power/forecast")
        peer.command(id="1", kind="substation_out", substation="S1")
    assert "Stopped at B, 1200.0 m" in done.stdout or "Stopped at B, 1199.9 m" in done.stdout, done.stdout + done.stderr
    assert not log_lines(tmp_path / "log", "shed")
    schemas, document = message_schemas(), asyncapi()
    assert {topic.split("/")[-1] for topic, _ in peer.seen} == {"status", "advice", "forecast", "result", "orders"}
    for topic, body in peer.seen:
        name = topic.split("/")[-1]
        jsonschema.validate(body, schemas[name])
        jsonschema.validate(
            body, document["channels"][name]["messages"][name]["payload"] | {"components": document["components"]}
        )
    assert "#/$defs" not in json.dumps(document)


@pytest.mark.slow
def test_the_cbtc_example_runs_on_a_dwell_and_a_level_and_its_ato_is_kept_in_the_store(tmp_path, mosquitto):
    examples, store = Path(__file__).parents[2] / "examples", tmp_path / "p.db"
    options = "--clock", "messages", "--store", store
    with (
        Peer(mosquitto.address, "cbtc-line") as peer,
        daemon(examples / "cbtc-line.yaml", mosquitto.url, tmp_path / "log", *options),
    ):
        peer.expect_state("online")
        command = [sys.executable, examples / "cbtc_gateway.py", str(mosquitto.address.port)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    legs = re.findall(r"To (\w+): dwell (\d+) s, level ([1-4]); arrived (\S+) s", done.stdout)
    assert [leg[0] for leg in legs] == ["M", "C"], done.stdout + done.stderr
    assert not log_lines(tmp_path / "log", "shed")
    assert all(28 <= int(dwell_s) <= 43 and abs(float(off_s)) < 3 for _, dwell_s, _, off_s in legs), done.stdout
    assert AtoKey("levels", (0, 1), int(legs[0][2])) in stored_parameters(load_line(examples / "cbtc-line.yaml"), store)
