"""The format ato-recording/1: JSON lines in numbered files, each of which starts with all that a replay needs.

A record has a `kind`: `start` (the format, and which line), `plan`, `orders` (taken up from elsewhere), `kept` (the
orders in force), `in` and `out` (messages), `tick`, `forecast`, `readvise`, `forget`, `arm` (of a trial), `step`
(of the clock), `new_run` (of a simulator) or `numbered` (up to where other daemons may have numbered advice). Together
they are every call to the advisory core, in order, with the time that it was given.
"""

import base64
import json
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ato_advisor.formats.text import MB, check_size
from ato_advisor.planning.library import Library, build_library
from ato_advisor.planning.plan import Plan
from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import refuse
from ato_advisor.store.encoding import decode, encode

FORMAT = "ato-recording/1"
PATTERN = "recording-*.jsonl"
MAX_RECORD_BYTES = 100 * MB

Record = dict[str, Any]


def plan_record(plan: Plan) -> Record:
    """Returns a plan's record. It omits the library, which follows from the line and the conditions."""
    settings, policies = encode(plan)
    return {
        "kind": "plan",
        "version": plan.version,
        "mode": plan.mode,
        "service_day": plan.service_day,
        "settings": settings,
        "policies": base64.b64encode(policies).decode(),
    }


def plan_of(record: Record, line: Line, kept: Library | None) -> Plan:
    parts = record["mode"], record["version"], record["settings"], base64.b64decode(record["policies"])
    try:
        day = record.get("service_day", "")
        return replace(decode(line.of_day(day), *parts, partial(build_library, kept=kept)), service_day=day)
    except zlib.error as error:
        raise ValueError(str(error)) from None


def is_recording(path: Path) -> bool:
    if path.is_dir():
        return any(path.glob(PATTERN))
    check_size(path, 2**63)
    with path.open("rb") as file:
        return b'"ato-recording/' in file.read(200)


def read_records(path: Path, warnings: list[str]) -> Iterator[tuple[Path, int, Record]]:
    """Yields the records of a file or a folder, each with its file and line. A truncated file is read up to the cut."""
    for file in sorted(path.glob(PATTERN)) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            for number, text in enumerate(iter(lambda: stream.readline(MAX_RECORD_BYTES), b""), 1):
                if len(text) >= MAX_RECORD_BYTES:
                    raise refuse(file, f"line {number}", f"is longer than the limit of {MAX_RECORD_BYTES // MB} MB")
                if not text.strip():
                    continue
                try:
                    record = json.loads(text)
                    kind = record["kind"]
                except (ValueError, KeyError, TypeError, RecursionError):
                    if text.endswith(b"\n") and stream.peek(1):
                        raise refuse(file, f"line {number}", "is not a record") from None
                    warnings.append(f"{file}: line {number}: the recording is cut off here; it is read up to the cut")
                    break
                if number == 1 and (kind != "start" or record.get("format") != FORMAT):
                    raise refuse(file, "line 1", f"this version reads {FORMAT}, not {record.get('format')}")
                yield file, number, record
