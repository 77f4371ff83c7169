import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ato_advisor.formats.line.file import draft_of, example_ids, read_draft
from ato_advisor.formats.yaml_document import parse_yaml
from ato_advisor.loading.line import complete, load_line
from ato_advisor.runtime.errors import InputError
from tests.support.commands import advisor, advisor_json
from tests.support.lines import SMALL, changed_line, line_data, write_line


def faults_of(path):
    with pytest.raises(InputError) as caught:
        load_line(path)
    return str(caught.value)


def test_the_examples_have_their_published_trips():
    assert {name: len(load_line(name).trips) for name in example_ids()} == {
        "changping": 260,
        "guangzhou-7": 404,
        "xian-two-trains": 2,
    }


@pytest.mark.parametrize("name", ["guangzhou-7", "changping", "xian-two-trains", "yizhuang", "mbta-blue"])
def test_each_shared_line_passes_check(shared, name):
    path = shared / "lines" / f"{name}.yaml"
    result = advisor_json("check", path)
    assert [s["id"] for s in result["stations"]] == [s["id"] for s in yaml.safe_load(path.read_text())["stations"]]
    assert all(leg["min_run_s"] <= leg["run_s"] for leg in result["legs"])
    assert name not in example_ids() or load_line(name) == load_line(path)


def test_down_mirrors_up_unless_it_has_its_own_run_times(tmp_path):
    line = changed_line(tmp_path, service__run_s=[100, 101, 130])
    assert [line.run_s[leg] for leg in ((3, 2), (2, 1), (1, 0))] == [130, 101, 100]
    assert line.mass_kg((2, 1)) == 240e3
    line = changed_line(tmp_path, service__run_s=[100, 101, 130], service__run_s_down=[131, 102, 99])
    assert [line.run_s[leg] for leg in ((2, 3), (3, 2), (1, 0))] == [130, 131, 99]


def test_a_period_sends_trips_from_both_ends_up_to_but_not_at_its_end(tmp_path):
    periods = [{"from": "23:50", "to": "24:10", "headway_s": 600}]
    line = changed_line(tmp_path, service__periods=periods, service__down_offset_s=45, service__run_s=[100, 100, 130])
    assert [(trip.sign, trip.departure_s[0]) for trip in line.trips] == [
        (1, 85800),
        (-1, 85845),
        (1, 86400),
        (-1, 86445),
    ]
    assert line.trips[0].arrival_s[1:] == (85900, 86030, 86185)


def test_listed_trips_may_cover_part_of_the_line_and_pass_stations(tmp_path):
    stops = [{"station": "D", "departure": "9:00"}, {"station": "B", "arrival": "09:03:20"}]
    trips = [{"id": "short", "from": "B", "to": "C", "departure": "08:30"}, {"id": "express", "stops": stops}]
    line = changed_line(tmp_path, service__periods=None, service__trips=trips)
    assert [(trip.stations, trip.departure_s[0]) for trip in line.trips] == [((1, 2), 30600), ((3, 1), 32400)]


def test_one_run_names_every_fault_with_its_place(tmp_path):
    stations = [*SMALL["stations"][:3], {"id": "D", "position_m": 2000}]
    gradients = [{"from_m": 0, "permille": 0}, {"from_m": 1400, "permille": 150}, {"from_m": 1700, "permille": 0}]
    path = write_line(
        tmp_path,
        stations=stations,
        gradients=gradients,
        train__colour="red",
        supply__substations=[],
        service__run_s=[40, 100, 100],
    )
    message = advisor("check", path, status=2).stderr
    text = path.read_text().splitlines()
    for place, cause, source in [
        ("train.colour", "unknown key", "colour"),
        ("stations[3].position_m", "out of order", "2000"),
        ("service.run_s[0]", "below the minimum", "40"),
        ("gradients[1]", "cannot start on the slope of 150.0", "1400"),
        ("supply.substations", "no substation", "substations"),
    ]:
        fault = next(line for line in message.splitlines() if f", {place}: " in line)
        assert str(path) in fault and cause in fault
        assert source in text[int(fault.split("line ")[1].split(",")[0]) - 1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": "ato-line/2"}, "reads ato-line/1"),
        ({"timezone": "Mars/Olympus"}, "not a time zone"),
        ({"id": "a/b"}, "cannot be part of a topic"),
        ({"train__mass_t": float("nan")}, "train.mass_t"),
        ({"train__mas_t": 3}, "did you mean mass_t"),
        ({"service__run_s": [100]}, "lists 1 legs, but the line has 3"),
        ({"service__periods": [{"from": "09:00", "to": "08:00", "headway_s": 600}]}, "is not after"),
        ({"service__trips": [{"id": "x", "from": "A", "to": "Z", "departure": "9:00"}]}, "no station 'Z'"),
        ({"stations": SMALL["stations"][:1]}, "2 to 200 stations"),
        ({"stations": SMALL["stations"][::-1]}, "chainage: falling"),
        ({"speed_limits": SMALL["speed_limits"][::-1]}, "out of order"),
        ({"supply": None}, "no substation"),
    ],
)
def test_a_fault_is_named(tmp_path, changes, cause):
    assert cause in faults_of(write_line(tmp_path, **changes))


def test_yaml_does_not_turn_times_and_ids_into_other_things(tmp_path):
    path = write_line(tmp_path)
    path.write_text(
        path.read_text()
        .replace("id: A", "id: NO")
        .replace("id: B", "id: 007")
        .replace("07:00", "7:00")
        .replace("'", "")
    )
    line = load_line(path)
    assert [station.id for station in line.stations[:2]] == ["NO", "007"]
    assert line.trips[0].departure_s[0] == 7 * 3600


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "gbk"])
def test_a_line_file_reads_the_same_in_any_usual_encoding(tmp_path, encoding):
    path = write_line(tmp_path, name="广州地铁七号线")
    clean = load_line(path)
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_line(path) == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("- 1", "not a line file"),
        ("a: 1\na: 2", "given twice"),
        ("a:\n\tb: 1", "not tabs"),
        ("a: " + "[" * 100_000, "nest"),
        ("a: " + "[" * 30 + "]" * 30, "nested more than 20 deep"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "with aliases expanded",
        ),
        ("a: &a [*a]", "no finished anchor"),
        ("#" * 21_000_000, "the limit is 20 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_broken_or_hostile_yaml_is_refused(tmp_path, text, cause):
    (tmp_path / "bad.yaml").write_text(text)
    assert cause in faults_of(tmp_path / "bad.yaml")


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text("abc019:+.-", max_size=6),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["id", "from_m", "file", "kmh", "to"]), inner, max_size=3)
    ),
    max_leaves=6,
)
KEYS = [
    *SMALL,
    "tolerances",
    "service__trips",
    *(f"{part}__{key}" for part in ("train", "supply", "service") for key in SMALL[part]),
]


@given(st.sampled_from(KEYS), VALUES)
@pytest.mark.slow
def test_any_value_anywhere_is_read_or_refused_with_a_place(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "line.yaml"
    try:
        draft = draft_of(parse_yaml(yaml.safe_dump(line_data(**{key: value})), path), path)
        faults = draft.faults.found
        assert draft.line is not None or faults
    except InputError as error:
        faults = error.faults
    assert all(fault.file and fault.cause for fault in faults)


def test_down_marks_and_sections_are_read_from_tables_and_follow_a_falling_chainage(tmp_path):
    (tmp_path / "sections.csv").write_text("id;from_m;to_m\n007;K4+500;K4+000\n")
    stations = [{"id": "A", "position_m": 5000, "position_down_m": 5100}, {"id": "B", "position_m": 3800}]
    bare = dict.fromkeys(("speed_limits", "gradients", "curves", "tunnels", "service"))
    line = changed_line(tmp_path, chainage="falling", stations=stations, sections="sections.csv", **bare)
    assert line.marks_m((0, 1)) == (0, 1200) and line.marks_m((1, 0)) == (1200, -100)
    assert [(each.id, each.from_m, each.to_m) for each in line.sections] == [("007", 500, 1000)]
    assert line.run_s[1, 0] > line.run_s[0, 1] + 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stations": [*SMALL["stations"][:3], SMALL["stations"][3] | {"position_down_m": -100}]}, "not an offset"),
        (
            {
                "stations": [
                    *SMALL["stations"][:2],
                    SMALL["stations"][2] | {"position_down_m": 1210},
                    SMALL["stations"][3],
                ]
            },
            "down mark of B",
        ),
        ({"sections": [{"id": "a", "from_m": 5, "to_m": 5}]}, "no direction"),
        ({"sections": [{"id": "a", "from_m": 0, "to_m": 5}] * 2}, "twice"),
    ],
)
def test_a_wrong_down_mark_or_section_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        changed_line(tmp_path, **changes)


@pytest.mark.parametrize(
    ("stops", "said"),
    [
        ({"A": "07:01:40", "D": "07:05:30"}, "express passes local at Birch"),
        ({"A": "07:01:40", "B": "07:03:15", "D": "07:06:00"}, "express passes local at Birch"),
        ({"A": "07:01:40", "D": "07:14:00"}, None),  # it follows all the way, though not at an even speed
        ({"D": "07:01:40", "A": "07:05:30"}, None),
    ],
)
def test_a_trip_that_overtakes_another_is_warned_of(tmp_path, stops, said):
    local = [("A", "07:00", "07:00"), ("B", "07:01:40", "07:08"), ("C", "07:09:30", "07:10"), ("D", "07:12", "07:12")]
    trips = [
        {"id": "local", "stops": [dict(zip(("station", "arrival", "departure"), row, strict=True)) for row in local]},
        {"id": "express", "stops": [{"station": name, "departure": time} for name, time in stops.items()]},
    ]
    warnings = complete(read_draft(write_line(tmp_path, service__periods=None, service__trips=trips)))[1]
    assert [said in warning.cause for warning in warnings] == [True] * bool(said)
