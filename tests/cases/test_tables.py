"""Tables as engineers really keep them: the shared cases, and ours rewritten in the same ways."""

import json
import random

import openpyxl
import pytest

from ato_advisor.formats.line.file import read_draft
from ato_advisor.loading.line import complete, load_line
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import build_plan
from ato_advisor.runtime.errors import InputError
from tests.formats.test_tables import refusal, with_table
from tests.support.commands import advisor, advisor_json
from tests.support.lines import SMALL, changed_line, write_line
from tests.support.trains import NOON_S, Desk


def least_s(path):
    return Model(load_line(path)).course((0, 1)).fastest.time_s


def warnings_of(path):
    return " ".join(map(str, complete(read_draft(path))[1]))


@pytest.mark.parametrize("name", ["xpct", "pct", "pm"])
def test_a_gradient_s_unit_is_read(cases, name):
    assert load_line(cases / f"table-units/{name}.yaml").track == load_line(cases / "table-units/ref.yaml").track


def test_speeds_and_distances_have_their_units_read(cases):
    assert load_line(cases / "table-units/mph.yaml").track.limits_mps[0][1] == pytest.approx(45 * 0.44704)
    assert load_line(cases / "table-units/ft.yaml").stations[-1].position_m == pytest.approx(2400, abs=0.01)
    assert least_s(cases / "table-units/km.yaml") == pytest.approx(107.5, abs=0.1)


@pytest.mark.parametrize("name", ["long", "short"])
def test_a_chainage_equation_is_refused_with_why(cases, name):
    with pytest.raises(InputError, match="Chainage must be continuous"):
        load_line(cases / f"table-chainage-equation/{name}.yaml")


def test_limits_by_direction(cases):
    line = load_line(cases / "table-per-direction/dir.yaml")
    kmh = [[(m, round(v * 3.6)) for m, v in track.limits_mps] for track in (line.track, line.track_down)]
    assert kmh == [[(0, 80), (900, 60)], [(0, 70), (1500, 80)]]


def test_a_hill_is_the_same_whichever_way_the_chainage_runs(cases):
    folder, leg = cases / "table-falling-gradient-sign", ("--from", "Hilltop", "--to", "Valley", "--time", 105)
    runs = [advisor_json("trajectory", folder / f"{way}.yaml", *leg)["runs"][0] for way in ("rising", "falling")]
    assert runs[0]["energy_kwh"] == pytest.approx(runs[1]["energy_kwh"]) == pytest.approx(3.3, abs=0.05)
    assert "climbing from 0 to 1500 m" in warnings_of(folder / "falling.yaml")


def test_a_run_that_arrives_early_says_why(cases):
    done = advisor("trajectory", cases / "trajectory-time-missed/down.yaml", "--time", 400, "--json")
    (run,) = json.loads(done.stdout)["runs"]
    assert f"arrives {400 - run['time_s']:.1f} s early" in run["note"] and run["note"] in done.stderr
    mid_run = "--start-position", 1300, "--start-speed", 19, "--time", 25, "--time", 120
    runs = advisor_json("trajectory", cases / "trajectory-time-missed/flat.yaml", *mid_run)["runs"]
    assert all("needs no traction" in run["note"] for run in runs)


LENGTHS = [
    ("from_m", "{:.3f} km".format, 1000),
    ("From (km)", "{:.3f}".format, 1000),
    ("FromFeet", "{:.6f}".format, 0.3048),
    ("from [mi]", "{:.9f}".format, 1609.344),
    ("From (ft)", lambda ft: f"{ft // 100:.0f}+{ft % 100:09.6f}", 0.3048),
    ("from_km", lambda m: f"K{m // 1000:.0f}+{m % 1000:03.0f}", 1),
]
SLOPES = [
    ("permille", "{:g}‰".format, 1),
    ("permille", "{:g} %".format, 10),
    ("Gradient (%)", "{:g}".format, 10),
    ("grade_pct", "{:g}".format, 10),
    ("permille", lambda permille: f"1 in {1000 / permille:g}" if permille else "level", 1),
    ("Slope (1 in N)", lambda permille: f"{1000 / permille if permille else 0:g}", 1),
    ("slope, m/m", "{:g}".format, 1000),
]


@pytest.mark.parametrize("seed", range(14))
def test_our_own_gradients_in_other_units_read_back_the_same(tmp_path, line, seed):
    ways, separator = (LENGTHS[seed % len(LENGTHS)], SLOPES[seed % len(SLOPES)]), random.Random(seed).choice(";\t|")
    cells = [
        [write(value / unit) for value, (_, write, unit) in zip(row.values(), ways, strict=True)]
        for row in SMALL["gradients"]
    ]
    text = "\n".join(map(separator.join, [[header for header, _, _ in ways], *cells]))
    read = with_table(tmp_path, "gradients", text, {"decimal": "."}).track.gradients
    assert [each for row in read for each in row] == pytest.approx([e for r in line.track.gradients for e in r], 1e-6)


def test_a_unit_is_read_from_a_row_under_the_header_and_from_a_cell_s_format(tmp_path):
    limits = with_table(tmp_path, "speed_limits", "from_m,kmh\nkm,mph\n0,50\n1.5,25\n").track.limits_mps
    assert limits == ((0, pytest.approx(22.352)), (1500, pytest.approx(11.176)))
    book = openpyxl.Workbook()
    for row in (["from_m", "permille"], [0, 1.5], [0.5, 0.02], [900, 80]):
        book.active.append(row)
    for cell, shown in {"B2": '0.0"%"', "A3": '0.000" km"', "B3": "0.0%", "A4": '"K"0"+"000', "B4": '"1 in "0'}.items():
        book.active[cell].number_format = shown
    book.save(tmp_path / "t.xlsx")
    assert changed_line(tmp_path, gradients="t.xlsx").track.gradients == ((0, 0.015), (500, 0.02), (900, 0.0125))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("from_m,permille\n0+00,0\n12+50,5\n", None, "could be 12050 m, or 1250 m or feet"),
        ("from_m,permille\n0,0\n900,5 mph\n", None, "is in mph, which is not a unit of gradient"),
        ("from_m,V (km/h)\n0,0\n", {"columns": {"permille": "V (km/h)"}}, "is in km/h, but permille is a gradient"),
    ],
)
def test_a_notation_that_is_in_doubt_is_refused(tmp_path, content, options, cause):
    assert cause in refusal(tmp_path, "gradients", content, options)


def test_kilometres_and_too_few_digits_still_open_but_are_warned_of(tmp_path):
    path = write_line(tmp_path, tunnels=[{"from_m": "K1+30", "to_m": "K2+100"}])
    assert "'K1+30' is read as 1030 m" in warnings_of(path)


def test_time_runs_on_past_midnight_in_a_line_file(tmp_path):
    stops = [{"station": "A", "departure": "23:59"}, {"station": "B", "arrival": "00:01"}]
    trips = [{"id": "x", "stops": stops}, {"id": "y", "direction": "down", "departure": "00:20"}]
    periods = [{"from": "23:00", "to": "00:30", "headway_s": 2700}]
    line = changed_line(tmp_path, service__periods=periods, service__trips=trips)
    assert [t.departure_s[0] / 60 for t in line.trips] == [1380, 1380, 1425, 1425, 1439, 1460]
    assert line.trips[4].arrival_s[-1] == 86460
    early = [
        {"id": name, "direction": "up", "departure": at}
        for name, at in zip("abc", ("0:10", "23:00", "0:40"), strict=True)
    ]
    assert changed_line(tmp_path, service__periods=None, service__trips=early).trips[1].departure_s[0] == 2400


def test_departures_are_checked_against_the_least_headway(tmp_path):
    path = write_line(tmp_path, service__trips=[{"id": "twin", "direction": "down", "departure": "07:03"}])
    assert "down-070300 and twin leave D 0 s apart at 07:03:00; is one a duplicate?" in warnings_of(path)


FALLING = {
    "chainage": "falling",
    "stations": [s | {"position_m": 9000 - s["position_m"]} for s in SMALL["stations"]],
    "supply__substations": [s | {"position_m": 9000 - s["position_m"]} for s in SMALL["supply"]["substations"]],
    "gradients": [{"from_m": 5300, "to_m": 9000, "permille": 10}],
    **dict.fromkeys(("speed_limits", "curves", "tunnels")),
}


def test_commands_take_a_falling_chainage_as_the_file_has_it(tmp_path):
    path = write_line(tmp_path, **FALLING, gradient_sign="up", service__periods=None)
    assert load_line(path).track.gradients == ((0, 0.01),) and not warnings_of(path)
    mid_run = "--start-position", 8000, "--start-speed", 0
    assert advisor_json("trajectory", path, *mid_run)["min_time_s"] == pytest.approx(2 * 200**0.5, abs=0.7)
    desk = Desk(line := load_line(path), build_plan(line, "eco"))
    result, _ = desk.command(NOON_S, kind="restrict", from_m=8100, to_m=8300, speed_kmh=25)
    assert result.reason == "25 km/h from 700 to 900 m, which is chainage 8300 to 8100 m"


def test_the_encoding_of_any_file_is_named(tmp_path, cases):
    path = write_line(tmp_path, name="广州南站 石壁")
    path.write_bytes(path.read_text(encoding="utf-8").encode("gbk"))
    found = advisor_json("check", path)
    assert found["name"] == "广州南站 石壁" and "line.yaml: is read as gb18030" in found["warnings"][0]
    (tmp_path / "case.json").write_bytes((cases / "powerflow-idle-substation/case.json").read_text().encode("utf-16"))
    assert advisor("powerflow", tmp_path / "case.json").stderr == f"warning: {tmp_path}/case.json: is read as utf-16\n"


def test_a_line_file_can_be_told_its_encoding(tmp_path):
    path = write_line(tmp_path, name="Сокольническая линия")
    path.write_bytes(path.read_text(encoding="utf-8").encode("cp1251"))
    assert "--encoding" in advisor("check", path, status=2).stderr
    assert advisor_json("check", path, "--encoding", "cp1251")["name"] == "Сокольническая линия"
