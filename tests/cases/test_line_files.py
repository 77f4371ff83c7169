"""Line files with values in the wrong unit, files of other formats, and load flows in which nothing flows."""

import json
import zipfile

import pytest

from ato_advisor.formats.line.file import example_ids, read_draft
from ato_advisor.formats.line.writer import PRESETS, starter_text
from tests.support.commands import advisor, advisor_json
from tests.support.lines import SHORT_TRAIN, SMALL, write_line


@pytest.mark.parametrize(
    ("name", "key", "advice"),
    [
        ("milliohm", "supply.track_resistance_ohm_per_km", "mΩ/km? Then write 0.04"),
        ("ohm-per-m", "supply.track_resistance_ohm_per_km", "Ω/m? Then write 0.04"),
        ("davis-per-tonne", "train.resistance.a_kn", "daN/t or N/kN? Then write 2.79"),
    ],
)
def test_a_resistance_in_another_unit_is_warned_of(cases, name, key, advice):
    (warning,) = advisor_json("check", cases / f"check-resistance-units/{name}.yaml")["warnings"]
    assert key in warning and warning.endswith(advice)


@pytest.mark.parametrize(
    ("changes", "key", "advice"),
    [
        ({"train__auxiliary_kw": 0.08}, "train.auxiliary_kw", "MW? Then write 80"),
        ({"train__max_traction_kn": 26}, "train.max_traction_kn", "tonnes-force? Then write 255.1"),
        ({"train__max_speed_kmh": 22}, "train.max_speed_kmh", "m/s? Then write 79.2"),
        ({"train__service_decel_mps2": 2.7}, "train.service_decel_mps2", "km/h/s? Then write 0.75"),
        ({"train__resistance": {"a_kn": 4, "c_kn_per_kmh2": 0.9}}, "c_kn_per_kmh2", "N per (km/h)²? Then write 0.0009"),
        ({"train_types": [SHORT_TRAIN | {"max_traction_kw": 1.5}]}, "train_types[0]", "MW? Then write 1500"),
        ({"speed_limits": [{"from_m": 0, "kmh": 20}]}, "speed_limits[0].kmh", "m/s? Then write 72"),
        ({"service__load_t": [400, 900, 600]}, "service.load_t[0]", "passengers? Then write 28. The same goes"),
        ({"service__min_turnaround_s": 3}, "service.min_turnaround_s", "minutes? Then write 180"),
        (
            {"supply__substations": [s | {"internal_resistance_ohm": 30} for s in SMALL["supply"]["substations"]]},
            "substations[0].internal_resistance_ohm",
            "mΩ? Then write 0.03",
        ),
    ],
)
def test_other_values_in_the_wrong_unit_are_warned_of_once(tmp_path, changes, key, advice):
    (warning,) = read_draft(write_line(tmp_path, **changes)).faults.warnings
    assert key in warning.place and advice in warning.cause


def test_the_unit_is_named_beside_the_fault_that_it_causes(tmp_path):
    said = advisor("check", write_line(tmp_path, train__max_traction_kn=0.26), status=2).stderr
    assert "MN? Then write 260" in said and "cannot start" in said


def test_real_lines_and_presets_get_no_warning(tmp_path, shared):
    for voltage_v in PRESETS:
        (tmp_path / f"{voltage_v}.yaml").write_text(starter_text(voltage_v), encoding="utf-8")
    for line in (*example_ids(), *tmp_path.iterdir(), *(shared / "lines").glob("*.yaml")):
        assert read_draft(line).faults.warnings == []


@pytest.mark.parametrize(("file", "name"), [("line.railml.xml", "railML"), ("infra.json", "RailJSON")])
def test_other_formats_are_refused_by_name(cases, tmp_path, file, name):
    path = cases / "other-formats" / file
    (tmp_path / "wide").write_bytes(path.read_text().encode("utf-16") + bytes(21_000_000))
    for command in (
        ("check", path),
        ("check", tmp_path / "wide"),
        ("check", write_line(tmp_path, gradients=str(path))),
        ("import", "gtfs", path),
    ):
        (said,) = advisor(*command, status=2).stderr.splitlines()
        assert f"is {name}, which is not read" in said and "tables" in said


def test_zipped_railml_is_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "line.railmlx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("line.railml", '<railml version="2.4"/>')
    assert "is railML" in advisor("check", tmp_path / "line.railmlx", status=2).stderr


def test_an_idle_substation_is_at_its_no_load_voltage(cases, tmp_path):
    path = cases / "powerflow-idle-substation/case.json"
    (found,) = advisor_json("powerflow", path)
    assert [(s["voltage_v"], s["current_a"]) for s in found["substations"]] == [(790, 0)] * 2
    assert (found["trains"][0]["delivered_power_kw"], found["trains"][0]["curtailed_power_kw"]) == (0, 300)

    case = json.loads(path.read_text())[0]["case"]
    (first, second), (train,) = case["substations"], case["trains"]
    others = [
        {"trains": [train | {"position_m": 100, "requested_power_kw": -300}]},  # it raises its own section alone
        {
            "trains": [train | {"requested_power_kw": 0}],
            "insulators": [],
            "substations": [first, second | {"no_load_voltage_v": 810}],
        },
        {"trains": [], "substations": [first, second | {"in_service": False}]},
    ]
    (tmp_path / "others.json").write_text(json.dumps([case | changes for changes in others]))
    found = advisor_json("powerflow", tmp_path / "others.json")
    volts = [[round(device["voltage_v"]) for device in each["substations"] + each["trains"]] for each in found]
    assert volts == [[950, 790, 950], [810, 810, 810], [790, 0]]
