"""The five studies, and how some of them are run together and written out."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_origin

from pydantic import ValidationError

from ato_advisor.railway.line import Line
from ato_advisor.runtime.errors import Fault, InputError, refuse
from protocols.faults import cause_of
from sim_harness.report.page import write_report
from sim_harness.runs.files import write_json
from sim_harness.runs.runner import Scenario, refuse_unless_plain
from sim_harness.studies.finding import Parameters, Setting, Study, report_of, summary_of
from sim_harness.studies.integrated.study import STUDY as INTEGRATED
from sim_harness.studies.mpga.study import STUDY as MPGA
from sim_harness.studies.overlap.study import STUDY as OVERLAP
from sim_harness.studies.storage.study import STUDY as STORAGE
from sim_harness.studies.two_trains.study import STUDY as TWO_TRAINS
from sim_harness.studies.workings import regular

STUDIES = {study.name: study for study in (INTEGRATED, TWO_TRAINS, MPGA, OVERLAP, STORAGE)}
_WITH_TIMETABLE = (INTEGRATED, OVERLAP, STORAGE)
_QUICK_TRIPS = 8


@dataclass(frozen=True)
class StudyRequest:
    names: Sequence[str]
    line: Line | None
    window_s: tuple[float, float]
    seed: int
    changes: Mapping[str, str]  # of parameters, as the user wrote them
    quick: bool


def _parameters(study: Study, request: StudyRequest) -> Parameters:
    fields = study.parameters.model_fields
    changes = {
        name: text.split(",") if get_origin(fields[name].annotation) is tuple else text
        for name, text in request.changes.items()
        if name in fields
    }
    try:
        return study.parameters.model_validate({**(study.quick if request.quick else {}), **changes})
    except ValidationError as error:
        raise InputError(
            Fault("--set", f"{each['loc'][0]} of {study.name}", cause_of(each)) for each in error.errors()
        ) from None


def _line(study: Study, request: StudyRequest) -> tuple[Line, bool]:
    papers = study.papers_line()
    line = request.line.of_day(request.line.busiest_day) if request.line else papers
    refuse_unless_plain(line, "a published method")
    if study in _WITH_TIMETABLE:
        line = replace(line, trips=tuple(Scenario(line, *request.window_s).trips(None)))
        usable = {trip.id for trip in regular(line).trips[:_QUICK_TRIPS]}
        line = replace(line, trips=tuple(trip for trip in line.trips if trip.id in usable)) if request.quick else line
    return line, line == papers


def prepare(request: StudyRequest) -> list[tuple[Study, Line, bool, Parameters]]:
    """Checks a request and prepares its studies, so that any fault is reported before a long run begins."""
    if unknown := [name for name in request.names if name not in (*STUDIES, "all")]:
        raise refuse("", "", f"{', '.join(unknown)}: not among {', '.join(STUDIES)}, all")
    studies = [study for name, study in STUDIES.items() if {name, "all"} & set(request.names)]
    known = dict.fromkeys(name for study in studies for name in study.parameters.model_fields)
    if unknown := [name for name in request.changes if name not in known]:
        raise refuse("--set", ", ".join(unknown), f"there is no such parameter; they are {', '.join(known)}")
    return [(study, *_line(study, request), _parameters(study, request)) for study in studies]


def run_studies(
    prepared: Sequence[tuple[Study, Line, bool, Parameters]],
    seed: int,
    out: Path,
    pool: Executor,
    progress: Callable[[float], None],
) -> dict[str, dict[str, Any]]:
    """Each study hands its jobs to the one pool from a thread of its own, and is written out as soon as it ends."""

    def run(study: Study, line: Line, papers_own: bool, parameters: Parameters) -> dict[str, Any]:
        setting = Setting(line, papers_own, seed, pool)
        found = study, setting, parameters, study.run(setting, parameters)
        summary = summary_of(*found)
        write_json(out / study.name / "summary.json", summary)
        write_report(out / study.name, report_of(*found))
        return summary

    threads = ThreadPoolExecutor(len(prepared))
    try:
        jobs = {each[0].name: threads.submit(run, *each) for each in prepared}
        for done, job in enumerate(as_completed(jobs.values()), 1):
            job.result()
            progress(done / len(jobs))
    finally:
        threads.shutdown(wait=False)  # after an error or Ctrl-C, they end when the caller stops the pool
    return {name: job.result() for name, job in jobs.items()}
