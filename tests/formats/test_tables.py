import zipfile
from datetime import time, timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ato_advisor.formats.cells import parse_number
from ato_advisor.formats.csv_output import write_csv
from ato_advisor.formats.sheets import open_sheet
from ato_advisor.runtime.errors import InputError
from tests.support.commands import advisor, advisor_json
from tests.support.lines import SMALL, changed_line, write_line

GRADIENTS = "from_m,permille\n0,0\n1400,12.5\n1900,-8\n2500,0\n"
NAMES = ["Conceição", "Zürich Süd", "Châtelet", "Étoile"]
CHINESE = ["广州南站", "石壁", "谢村", "钟村"]


def with_table(folder, key, content, options=None, **changes):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return changed_line(folder, **{key: {"file": "table.csv", **options} if options else "table.csv"}, **changes)


def refusal(*arguments, **options):
    with pytest.raises(InputError) as caught:
        with_table(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    "content",
    [
        GRADIENTS,
        GRADIENTS.encode("utf-8-sig"),
        GRADIENTS + "\0" * 64,
        GRADIENTS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        GRADIENTS.replace("\n", "\r"),
        GRADIENTS.replace(",", ";").replace(".", ","),
        "sep=|\n" + GRADIENTS.replace(",", "|"),
        "Gradients, surveyed 2021\n\n From (m) , PERMILLE \n\n0 , 0\n,\n1400, 12.5\n1900, −8\n2500,0\n\n",
        'from_m,permille\n0,0\n"1,400",12.5\n"1,900",-8\n"2,500",0\n',
        "from_m;permille\n0;0\n1.400;12,5\n1 900;-8\n2.500,0;0\n",
        "from_m,permille\nK0+000,0\nDK1+400,12.5\nk1 + 900,-8\n2+500.0,0\n",
        "from_m,permille,to_m\n0,0,1400\n1400,12.5,1900\n1900,-8,2500\n2500,0,3700\n",
        "from_m,permille,to_m\n3700,0,2500\n2500,-8,1900\n1900,12.5,1400\n1400,0,0\n",
    ],
)
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, line, content):
    assert with_table(tmp_path, "gradients", content) == line


@pytest.mark.parametrize(
    ("names", "encoding"), [(NAMES, "cp1252"), (CHINESE, "gbk"), (CHINESE, "utf-8"), (CHINESE, "utf-16-le")]
)
def test_names_survive_their_encoding(tmp_path, names, encoding):
    rows = "".join(f"{s['id']},{name},{s['position_m']}\n" for s, name in zip(SMALL["stations"], names, strict=True))
    line = with_table(tmp_path, "stations", f"id,name,position_m\n{rows}".encode(encoding))
    assert [station.name for station in line.stations] == names


@pytest.mark.parametrize(
    "content", ["Зари Гебапе".encode("cp1251"), "Mévî-Doçlämö".encode() + b"\xe9x", "Châtelet".encode("cp1252")]
)
def test_an_encoding_that_is_not_utf8_is_named(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(b"id,name,position_m\nA," + content + b",0\nB,Birch,1200\n")
    done = advisor("check", write_line(tmp_path, stations="table.csv", service__load_t=None))
    assert done.stderr.count("table.csv: is read as ") == 1 and "--encoding" in done.stderr


def test_the_user_s_encoding_beats_the_guess_but_leaves_unicode_alone(tmp_path):
    (tmp_path / "table.csv").write_bytes("id,name,position_m\nA,Křižíkova,0\nB,Můstek,1200\n".encode("cp1250"))
    (tmp_path / "hills.csv").write_bytes(GRADIENTS.encode("utf-16"))
    path = write_line(tmp_path, name="Anděl", stations="table.csv", gradients="hills.csv", service__load_t=None)
    found = advisor_json("check", path, "--encoding", "cp1250")
    assert [found["name"], *(each["name"] for each in found["stations"])] == ["Anděl", "Křižíkova", "Můstek"]
    assert found["warnings"] == [f"{tmp_path / 'hills.csv'}: is read as utf-16"]


@pytest.mark.parametrize("encoding", ["utf-8", "gbk", "utf-16-le"])
def test_a_long_table_is_not_judged_by_half_a_character(tmp_path, encoding):
    for padding in ("", "x", "xx"):
        (tmp_path / "long.csv").write_bytes(
            (f"id,name{padding}\n" + f"1,{''.join(CHINESE) * 20}\n" * 2600).encode(encoding)
        )
        with open_sheet(tmp_path / "long.csv", 10**7, warn=lambda _: None) as sheet:
            assert [next(sheet.rows) for _ in "12"][1][1] == ["1", "".join(CHINESE) * 20]


def test_own_headers_are_mapped(tmp_path, line):
    content = GRADIENTS.replace("from_m,permille", "起点里程,坡度(‰)").encode("gbk")
    assert "columns: {from_m: its header}" in refusal(tmp_path, "gradients", content)
    assert (
        with_table(tmp_path, "gradients", content, {"columns": {"from_m": "起点里程", "permille": "坡度(‰)"}}) == line
    )


def test_falling_chainage_is_measured_from_the_first_station(tmp_path, line):
    def flipped(rows):
        return [
            {key: 9000 - value if key in ("position_m", "from_m", "to_m") else value for key, value in row.items()}
            for row in rows
        ]

    changes = {key: flipped(SMALL[key]) for key in ("stations", "speed_limits", "gradients", "curves", "tunnels")}
    assert (
        changed_line(
            tmp_path, chainage="falling", supply__substations=flipped(SMALL["supply"]["substations"]), **changes
        )
        == line
    )
    assert changed_line(tmp_path, chainage="rising", stations=SMALL["stations"][::-1]) == line


def test_track_between_listed_curves_is_straight(tmp_path):
    line = with_table(tmp_path, "curves", "from_m,radius_m,to_m\n500,400,700\n2700,-250,2900\n")
    assert line.track.curvatures_per_m == ((499, 0), (500, 1 / 400), (700, 0), (2700, 1 / 250), (2900, 0))


@pytest.mark.parametrize(
    ("content", "place", "cause"),
    [
        ("from_m;permille\n0;0\n1,400;12\n", "row 3, column from_m", "could be 1.400 or 1400"),
        ("from_m,permille\n0,0\n1400,12,5\n", "row 3", "more cells than the header"),
        ("from_m,permille\n0,0\n1400,steep\n", "row 3, column permille", "not a number"),
        ("from_m,permille\n0,0\n1400,\n", "row 3, column permille", "is missing"),
        ("from_m,permille,to_m\n0,0,1000\n1400,5,2000\n", "row 2, column to_m", "no row covers the 400 m"),
        ("from_m,permille,to_m\n0,0,1500\n1400,5,2000\n", "row 2, column to_m", "overlaps"),
        ("from_m,permille,permille\n0,0,1\n", "row 1", "two columns"),
        ("from_m,permille\n" + "0,0\n" * 200_001, "row 200002", "limit of 200,000 rows"),
        ("from_m,permille,note\n0,0,Привет мир\n".encode("cp1251"), "table.csv", "name its encoding"),
    ],
    ids=lambda value: str(value)[:24],
)
@pytest.mark.slow
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, place, cause):
    message = refusal(tmp_path, "gradients", content)
    assert "table.csv" in message and place in message and cause in message


def test_a_column_that_was_probably_meant_is_not_ignored(tmp_path):
    assert "'dwell' meant as dwell_s" in refusal(tmp_path, "stations", "id,position_m,dwell\nA,0,20\nB,900,20\n")


def test_a_workbook_with_several_sheets_and_times_past_midnight(tmp_path, line):
    book = openpyxl.Workbook()
    book.active.title = "Gradients"
    for row in (["Survey"], [], ["from_m", "permille"], [0, 0], [1400, 12.5], ["K1+900", -8], [2500, 0]):
        book.active.append(row)
    trips = book.create_sheet("Runs")
    for row in (
        ["trip_id", "station", "departure"],
        [7, "A", time(23, 59)],
        [None, "B", timedelta(hours=24, minutes=1)],
    ):
        trips.append(row)
    book.save(tmp_path / "line.xlsx")
    read = changed_line(
        tmp_path, gradients="line.xlsx", service__periods=None, service__trips={"file": "line.xlsx", "sheet": "runs"}
    )
    assert read.track == line.track
    assert [(trip.id, trip.departure_s) for trip in read.trips] == [("7", (86340, 86460))]
    with pytest.raises(InputError, match="say which one"):
        changed_line(tmp_path, curves="line.xlsx")


def test_a_workbook_that_would_explode_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(50_000_000))
    with pytest.raises(InputError, match="would expand"):
        changed_line(tmp_path, gradients="bomb.xlsx")


def test_a_formula_is_written_as_text_and_read_back_as_it_was(tmp_path):
    names = ["=1+1", "@x", "-y", "'=z"]
    write_csv(tmp_path / "s.csv", ["id", "position_m"], [[name, 1200 * i - 5] for i, name in enumerate(names)])
    assert (tmp_path / "s.csv").read_text().splitlines()[1:3] == ["'=1+1,-5", "'@x,1195"]
    assert [station.id for station in changed_line(tmp_path, stations="s.csv").stations] == names


@given(
    st.integers(-(10**9), 10**9),
    st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("\u202f", ",")]),
)
def test_numbers_read_back_in_each_country_s_spelling(hundredths, marks):
    text = f"{hundredths / 100:_.2f}".replace(".", marks[1]).replace("_", marks[0])
    assert parse_number(text, None, point_is_usual=False) == hundredths / 100


def test_a_row_of_totals_is_no_station(tmp_path):
    (tmp_path / "stations.csv").write_text("id,position_m\nA,0\nB,1200\nC,2200\nD,3700\nTotal,7100\n")
    done = advisor("check", write_line(tmp_path, stations="stations.csv", service__load_t=None))
    assert "4 stations" in done.stdout and "row 6: is left out as a row of totals" in done.stderr
