"""A coverage-guided fuzz of the project's own parsers: `make fuzz`. Anything but a clear refusal is a crash."""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["ato_advisor.formats", "protocols", "sim_harness.replay.samples", "ato_advisor.store.recording"]
):
    from ato_advisor.formats.gtfs.selection import list_trips, open_feed, read_trips
    from ato_advisor.formats.line.file import EXAMPLES, read_draft
    from ato_advisor.formats.powerflow_cases import read_cases
    from ato_advisor.formats.tables import TableOptions
    from ato_advisor.formats.ttobench import read_track, read_train
    from ato_advisor.store.recording import read_records
    from sim_harness.replay.intake import Intake
    from sim_harness.replay.samples import read_samples

from ato_advisor.runtime.errors import InputError
from tests.formats.test_gtfs import feed
from tests.support.lines import write_line

FOLDER = Path(tempfile.mkdtemp(prefix="ato-fuzz-"))
LINE = read_draft("xian-two-trains").line
TABLED, FILE = write_line(FOLDER, stations="input"), FOLDER / "input"
GTFS = feed(Path(tempfile.mkdtemp(dir=FOLDER)))
STOP_TIMES = (GTFS / "stop_times.txt").read_bytes()
(GTFS / "stop_times.txt").unlink()
(GTFS / "stop_times.txt").symlink_to(FILE)
TRACK = b'{"stops":{"unit":"m","values":[0,900]},'
TRACK += b'"speed limits":{"units":{"position":"m","velocity":"km/h"},"values":[[0,80]]}}'
TARGETS = [
    (lambda: read_draft(FILE), (EXAMPLES / "xian-two-trains.yaml").read_bytes()),
    (lambda: read_draft(TABLED), b"Title\nid;name;position_m\nA;x;K0+000\nB;y;1.200,5\n"),
    (lambda: read_trips(own := open_feed(GTFS), list_trips(own, ["R"]), frozenset(["wk"]), own.notes), STOP_TIMES),
    (lambda: read_track(FILE), TRACK),
    (lambda: read_train(FILE), b'{"mass":{"unit":"t","value":9},"max speed":{"unit":"km/h","value":80}}'),
    (lambda: read_cases(FILE), b'[{"nominal_voltage_v":750,"trains":[{"id":"T","track":0,"position_m":"K1+2"}]}]'),
    (
        lambda: list(read_samples(FILE, LINE, TableOptions(), Intake())),
        b"time,train,position_m\n2024-01-01T07:00:00Z,T,5\n7:00:01,T,6\n",
    ),
    (lambda: list(read_records(FILE, [])), b'{"kind":"start","format":"ato-recording/1"}\n{"kind":"tick"}\n'),
]


def one_input(data):
    FILE.write_bytes(data[1:])
    with contextlib.suppress(InputError):
        TARGETS[data[0] % len(TARGETS) if data else 0][0]()


if __name__ == "__main__":
    (FOLDER / "corpus").mkdir()
    for index, (_, seed) in enumerate(TARGETS):
        (FOLDER / "corpus" / str(index)).write_bytes(bytes([index]) + seed)
    atheris.Setup([*sys.argv, "-timeout=10", f"-artifact_prefix={FOLDER}/", str(FOLDER / "corpus")], one_input)
    atheris.Fuzz()
