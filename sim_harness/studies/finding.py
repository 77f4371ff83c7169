"""What a study is given and what it finds, and how that becomes a summary and a report."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from ato_advisor.railway.line import Line
from sim_harness.report.page import Card, Report, ReportSection, ReportTable, Verdict
from sim_harness.report.terms import assumptions
from sim_harness.report.verdict import energy_and_share, kwh

SIDES = ("Published", "Reproduced", "Ours")
_RELEASED_KEYS = {"Rheostatic loss": "Burnt", "Rheostatic loss kWh": "Burnt kWh"}  # in summary.json, by heading
Share = Annotated[float, Field(ge=0, le=1)]


class Parameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True)
class Setting:
    line: Line
    papers_own: bool  # whether the line and its trips are the paper's, so that the published figures apply
    seed: int
    pool: Executor


class Effort(NamedTuple):
    energy_kwh: float
    took_s: float


class ComparedFigure(NamedTuple):
    quantity: str
    published: float | None
    reproduced: float | None
    ours: float | None


@dataclass(frozen=True)
class Finding:
    measure: str  # what the two energies are
    method: Effort
    ours: Effort
    side_by_side: Sequence[ComparedFigure]
    terms: Sequence[str]  # the problem, and what had to be assumed
    gaps: Sequence[str]  # why the published figures differ, on the paper's own line
    sections: Sequence[ReportSection]


@dataclass(frozen=True)
class Study:
    name: str
    paper: str
    papers_line: Callable[[], Line]
    parameters: type[Parameters]
    quick: Mapping[str, object]  # parameters for a small size
    run: Callable[[Setting, Any], Finding]


def _rounded(value: object) -> object:
    return round(value, 4) + 0.0 if isinstance(value, float) else value


def _gaps(setting: Setting, finding: Finding) -> Sequence[str]:
    return finding.gaps if setting.papers_own else ["The published figures are for another line, or for other trips."]


def summary_of(study: Study, setting: Setting, parameters: Parameters, finding: Finding) -> dict[str, Any]:
    method, ours = finding.method, finding.ours
    return {
        "format": "ato-study/1",
        "study": study.name,
        "paper": study.paper,
        "line": setting.line.id,
        "seed": setting.seed,
        "parameters": parameters.model_dump(),
        "measure": finding.measure,
        "method": {key: _rounded(value) for key, value in method._asdict().items()},
        "ours": {key: _rounded(value) for key, value in ours._asdict().items()},
        "energy_ratio": _rounded(ours.energy_kwh / method.energy_kwh),
        "time_ratio": _rounded(ours.took_s / method.took_s),
        "side_by_side": [
            {key: _rounded(value) for key, value in row._asdict().items()} for row in finding.side_by_side
        ],
        "terms": list(finding.terms),
        "gaps": list(_gaps(setting, finding)),
        "tables": {
            table.name: [
                {
                    _RELEASED_KEYS.get(title, title): _rounded(cell)
                    for title, cell in zip(table.header, row, strict=True)
                }
                for row in table.rows
            ]
            for section in finding.sections
            for table in section.tables
            if table.caption
        },
    }


def _verdict(finding: Finding) -> Verdict:
    ours_kwh, method_kwh = finding.ours.energy_kwh, finding.method.energy_kwh
    amount = energy_and_share(method_kwh - ours_kwh, below_pct(ours_kwh, method_kwh))
    measure = finding.measure[0].lower() + finding.measure[1:]
    return Verdict(
        f"Our method uses {amount} {'less' if ours_kwh <= method_kwh else 'more'} than the published method.",
        [
            f"Both solve the paper's problem on one model. What is compared is the {measure}.",
            "These are planned runs, so this figure does not show whether service is kept under disturbances. "
            "ato-sim compare shows that.",
        ],
        "good" if ours_kwh <= method_kwh else "bad",
    )


def report_of(study: Study, setting: Setting, parameters: Parameters, finding: Finding) -> Report:
    method, ours = finding.method, finding.ours
    chosen = ", ".join(f"{name}={_rounded(value)}" for name, value in parameters)
    return Report(
        f"{study.name}: {setting.line.name}",
        f"{study.paper}.",
        _verdict(finding),
        [
            Card(kwh(ours.energy_kwh), "with our method", [f"{kwh(method.energy_kwh)} with the published method"]),
            Card(
                f"{ours.took_s:,.2f} s",
                "of computing for our method, without compiling",
                [f"{method.took_s:,.2f} s for the published method"],
            ),
        ],
        [
            ReportSection(
                "Published, reproduced and ours",
                " ".join(_gaps(setting, finding)),
                tables=[ReportTable("side-by-side", ["Quantity", *SIDES], finding.side_by_side, "Side by side")],
            ),
            *finding.sections,
        ],
        [*finding.terms, *assumptions(setting.line), f"The seed is {setting.seed}, and the parameters are {chosen}."],
    )


def below_pct(value: float, baseline: float) -> float:
    return 100 * (1 - value / baseline) if baseline else 0.0
