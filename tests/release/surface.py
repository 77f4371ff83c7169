"""Describes the public surface as facts, which a later release may add to but not take from.

A part of it maps each subject to its facts. `python -m tests.release.surface FILE` writes them all.
"""

import csv
import inspect
import json
import os
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import typer
import yaml
from pydantic import BaseModel, TypeAdapter
from typer.testing import CliRunner

import ato_advisor
import protocols
from ato_advisor.cli.main import app as advisor_app
from ato_advisor.service.configuration import configure
from sim_harness.cli.main import app as sim_app
from sim_harness.links.brokers import local_broker
from sim_harness.links.processes import free_port
from tests.release.stored import LINE, RECORDING, STORE, unpack
from tests.support.wire import Peer, daemon, get

APPS = {"ato-advisor": advisor_app, "ato-sim": sim_app}
NEEDS = "needs "  # the one kind of fact that may go, and may not come
ROUTES = ("/", "/healthz", "/readyz", "/metrics", "/view/line", "/view/state")
VIEW_FILES = ("plotly.js", "view.css", "view.js", "strip.js", "charts.js")
SETTINGS = {
    **dict.fromkeys(("line", "broker", "store", "http", "record", "username"), "x"),
    **dict.fromkeys(("ca_file", "cert_file", "key_file", "password_file"), "x"),
    **dict.fromkeys(("peak_kw", "record_file_mb", "record_files"), "7"),
    "clock": "messages",
    "mode": "eco",
    "log_level": "debug",
    "optimiser": "false",
    "shadow": "true",
    "standby": "true",
}
_COUNTED_BY_NAME = ("troubles", "rows_dropped", "differences")  # what these hold depends on the run


def breaks(released, present):
    """All that would stop a program written against `released`."""
    found = [f"{subject}: is gone" for subject in released if subject not in present]
    for subject in released.keys() & present.keys():
        was, now = set(released[subject]), set(present[subject])
        found += [f"{subject}: lost {fact}" for fact in was - now if not fact.startswith(NEEDS)]
        found += [f"{subject}: now {fact}" for fact in now - was if fact.startswith(NEEDS)]
    return sorted(found)


def _signature(function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self":
            continue
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{each.name} at {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{each.name} by name"
        if each.default is not each.empty:
            yield f"{each.name} default {each.default!r}"
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield NEEDS + each.name


def _attributes(value, *names):
    return [name for name in names if hasattr(value, name)]


def _methods(kind):
    return {
        f"{kind.__name__}.{name}": _signature(method)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name == "__init__" or not name.startswith("_")
    }


def _schema(root, name):
    """Subjects go by their path, since the names of the models inside are not part of any file or message."""
    facts = defaultdict(list)

    def walk(node, subject, key):
        if "$ref" in node:
            walk(root["$defs"][node["$ref"].rpartition("/")[2]], subject, key)
        for choice in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            walk(choice, subject, key)
        for item in (*node.get("prefixItems", ()), *([node["items"]] if "items" in node else ())):
            walk(item, subject, f"{key}[]")
        if key and "type" in node:
            facts[subject].append(f"{key}: {node['type']}")
        facts[subject] += [f"{key} = {value}" for value in node.get("enum", [node["const"]] if "const" in node else ())]
        if "default" in node:
            facts[subject].append(f"{key} default {json.dumps(node['default'])}")
        inner = f"{subject}.{key}" if key else subject
        for field, part in node.get("properties", {}).items():
            facts[inner] += [NEEDS + field] if field in node.get("required", ()) else []
            walk(part, inner, field)

    walk(root, name, "")
    return facts


def _keys(document, name):
    facts = defaultdict(list)

    def walk(value, subject):
        for item in value if isinstance(value, list) else ():
            walk(item, f"{subject}[]")
        for key, part in value.items() if isinstance(value, dict) else ():
            facts[subject].append(key)
            if key not in _COUNTED_BY_NAME:
                walk(part, f"{subject}.{key}")

    walk(document, name)
    return facts


def _output(program, words, *arguments):
    """In this process, because starting one for each command would take most of the time."""
    result = CliRunner().invoke(APPS[program], [*words.split(), *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def python_api(folder):
    try:
        ato_advisor.load_line(folder / "absent.yaml")
    except ato_advisor.InputError as error:
        fault = error.faults[0]
    line = ato_advisor.load_line(folder / LINE)
    return {
        "ato_advisor": _attributes(ato_advisor, *ato_advisor.__all__),
        "load_line": _signature(ato_advisor.load_line),
        "Line": _attributes(line, "id", "name"),
        "Advisor": _attributes(ato_advisor.Advisor(line, store=folder / STORE), "troubles"),
        **_methods(ato_advisor.Advisor),
        "InputError.__init__": _signature(ato_advisor.InputError.__init__),
        "InputError.faults[]": _attributes(fault, "file", "place", "cause"),
    }


def messages(_):
    topics = protocols.Topics("L")
    values = {name: getattr(topics, name) for name in dir(topics) if not name.startswith("_")}
    facts = {
        "protocols": _attributes(protocols, *protocols.__all__),
        "parse_command": _signature(protocols.parse_command),
        "Command": list(TypeAdapter(protocols.Command).json_schema()["discriminator"]["mapping"]),
        "Topics": [
            *(f"{name} = {value}" for name, value in values.items() if isinstance(value, str)),
            f"position(T) = {topics.position('T')}",
            f"advice(T) = {topics.advice('T')}",
        ],
        **_methods(protocols.Topics),
        "schema messages": list(_output("ato-advisor", "schema messages")),
    }
    for name in protocols.__all__:
        if inspect.isclass(model := getattr(protocols, name)) and issubclass(model, BaseModel):
            facts |= _schema(model.model_json_schema(), name)
    document = _output("ato-advisor", "schema asyncapi")
    for name, channel in document["channels"].items():
        mqtt = document["operations"][name]["bindings"]["mqtt"]
        facts[f"channel {name}"] = [channel["address"], f"qos {mqtt['qos']}", f"retain {mqtt['retain']}"]
    return facts


def _choices(hint):
    return get_args(hint) if get_origin(hint) is Literal else [c for part in get_args(hint) for c in _choices(part)]


def _parameters(command):
    place, hints = 0, get_type_hints(command.callback) if command.callback else {}
    for each in command.params:
        if each.param_type_name == "argument":
            name, place = f"argument {place}", place + 1
            yield name
        else:
            name = each.opts[0]
            yield from (flag if each.is_flag else f"{flag} VALUE" for flag in (*each.opts, *each.secondary_opts))
        yield from (f"{name} = {choice}" for choice in _choices(hints.get(each.name)))
        if each.multiple or each.nargs == -1:
            yield f"{name} repeats"
        if each.envvar:
            yield f"{name} from {each.envvar}"
        if each.required:
            yield NEEDS + name
        elif each.default is not None:
            yield f"{name} default {each.default}"


def commands(_):
    def walk(command, name):
        yield name, _parameters(command)
        for word, below in getattr(command, "commands", {}).items():
            yield from walk(below, f"{name} {word}")

    return {name: facts for program, app in APPS.items() for name, facts in walk(typer.main.get_command(app), program)}


def settings(folder):
    """Those that take effect."""
    facts, file = defaultdict(list), folder / "settings.yaml"
    with mock.patch.dict(os.environ, clear=True):
        usual = configure({})
        for name, value in SETTINGS.items():
            file.write_text(f"{name}: {value}\n")
            facts["--config"] += [name] if configure({}, file) != usual else []
            with mock.patch.dict(os.environ, {f"ATO_{name.upper()}": value}):
                facts["environment"] += [f"ATO_{name.upper()}"] if configure({}) != usual else []
    facts["defaults"] = [f"{name} = {value}" for name, value in usual if value is not None]
    return facts


def line_file(_):
    return _schema(_output("ato-advisor", "schema line"), "line")


def outputs(folder):
    facts, line, store = {}, folder / LINE, ("--store", folder / STORE)

    def note(name, program, words, *arguments, out=None):
        document = _output(program, words, *arguments, *(("--out", folder / out) if out else ()), "--json")
        facts.update(_keys(document, name))
        if out:
            facts[f"{name} --out"] = [file.name for file in (folder / out).iterdir()]
            # It has the keys of --json, which need not be listed twice.
            saved = json.loads((folder / out / "summary.json").read_text(encoding="utf-8"))
            facts[f"{name} summary.json"] = ["as --json"] if saved == document else []
            facts[f"{name} format"] = [saved["format"]]

    supply = yaml.safe_load(line.read_text(encoding="utf-8"))["supply"]
    train = {"id": "T", "track": 0, "position_m": 300, "requested_power_kw": 1000}
    (folder / "cases.json").write_text(json.dumps([supply | {"trains": [train]}]))
    feed, trace = folder / "feed.zip", folder / "run" / "trace.csv"

    note("check", "ato-advisor", "check", line)
    note("plan", "ato-advisor", "plan", line, *store, "--csv", folder / "timetable.csv", "--gtfs", feed)
    note("plans", "ato-advisor", "plans", *store)
    note("restore", "ato-advisor", "restore --version 2", line, *store)
    note("trajectory", "ato-advisor", "trajectory --time 66 --curve", line, "--csv", folder / "trajectory.csv")
    note("powerflow", "ato-advisor", "powerflow", folder / "cases.json")
    note("import gtfs", "ato-advisor", "import gtfs", feed)
    note("import gtfs --route", "ato-advisor", "import gtfs --route tiny", feed, "--out", folder / "imported.yaml")
    note("run", "ato-sim", "run --mode coordinated --no-baselines --to 07:04", line, *store, out="run")
    note("powerflow --line", "ato-advisor", "powerflow", trace, "--line", line)
    note("compare", "ato-sim", "compare --workers 1 --to 07:01", line, *store, out="compare")
    note("replay", "ato-sim", "replay", line, folder / RECORDING, out="replay")
    note("replay of operations", "ato-sim", "replay", line, trace, out="operations")
    for table in (trace, folder / "run" / "stops.csv", folder / "timetable.csv", folder / "trajectory.csv"):
        header = next(csv.reader(table.read_text(encoding="utf-8-sig").splitlines()))
        facts[table.name] = [f"{column} at {place}" for place, column in enumerate(header)]
    return facts


def http(folder, broker):
    port = free_port()
    options = "--store", folder / STORE, "--no-optimiser", "--http", port
    with Peer(broker.address, "tiny") as peer, daemon(folder / LINE, broker.url, folder / "log", *options):
        peer.expect_state("online")
        answers = {route: get(port, route) for route in (*ROUTES, *(f"/view/{name}" for name in VIEW_FILES))}
    metrics = answers["/metrics"][1]
    facts = {
        "routes": [route for route, (status, _) in answers.items() if status == 200],
        "metrics": [" ".join(pair) for pair in re.findall(r"^# TYPE (ato_\w+(?<!_created)) (\w+)", metrics, re.M)],
        "fault codes": re.findall(r'^ato_troubles_total\{.*?code="(\w+)"', metrics, re.M),
    }
    for route in ("/healthz", "/readyz", "/view/line"):
        facts |= _keys(json.loads(answers[route][1]), route)
    # What lies deeper depends on the moment.
    return facts | {"/view/state": list(json.loads(answers["/view/state"][1]))}


PARTS = {part.__name__: part for part in (python_api, messages, commands, settings, line_file, outputs)}


def describe(part, folder, *more):
    return {subject: sorted(set(facts)) for subject, facts in part(unpack(folder), *more).items()}


def write_snapshot(path):
    with tempfile.TemporaryDirectory() as folder, local_broker("mosquitto") as broker:
        parts = {name: describe(part, Path(folder, name)) for name, part in PARTS.items()}
        parts["http"] = describe(http, Path(folder, "http"), broker)
    blocks = (
        f'"{name}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part)) + "\n}"
        for name, part in parts.items()
    )
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    write_snapshot(Path(sys.argv[1]))
