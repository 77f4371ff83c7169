"""The parts of a report, and how they are written as a page. The template escapes all text.

A page has, in this order: one verdict, warnings, cards, sections of tables and charts, and notes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from ato_advisor.formats import charts
from ato_advisor.formats.csv_output import write_csv, writing

Basis = Literal["modelled", "measured"]


def number(value: float, decimals: int = 0, sign: bool = False) -> str:
    """With thousands separators, and never as -0."""
    return f"{round(value, decimals) + 0.0:{'+' * sign},.{decimals}f}"


@dataclass(frozen=True)
class Verdict:
    """The answer. A report has one, and the terminal prints the same sentences."""

    statement: str
    details: Sequence[str] = ()
    tone: Literal["good", "bad", "neutral"] = "neutral"
    basis: Basis | None = "modelled"

    @property
    def sentences(self) -> list[str]:
        return [self.statement, *self.details]


@dataclass(frozen=True)
class Card:
    """A figure that supports the verdict. It passes no judgement of its own."""

    figure: str
    meaning: str
    details: Sequence[str] = ()
    basis: Basis | None = None  # for a page that has both kinds of figure


@dataclass(frozen=True)
class ReportTable:
    """Written as tables/NAME.csv, and also shown on the page if it has a caption.

    Give numbers as numbers, so that a spreadsheet can read them. A line break in a heading puts its unit underneath.
    """

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    decimals: Mapping[str, int] = field(default_factory=dict)  # by heading; other floats are shown with one
    most_shown: int | None = None  # the CSV file has every row

    @property
    def is_text(self) -> list[bool]:
        """For each column."""
        return [any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.header))]

    @property
    def shown(self) -> list[list[str]]:
        """The rows as the page and the terminal show them."""

        def cell(title: str, value: object) -> str:
            if isinstance(value, int | float):
                return number(value, self.decimals.get(title, int(isinstance(value, float))))
            return "" if value is None else str(value)

        return [[cell(*pair) for pair in zip(self.header, row, strict=True)] for row in self.rows[: self.most_shown]]


@dataclass(frozen=True)
class Plot:
    """A plotly.js chart. Pass users' text in `data` and `layout` through `charts.label`."""

    name: str
    title: str
    data: list[charts.Chart]
    layout: dict[str, Any]
    wide: bool = False


@dataclass(frozen=True)
class ReportSection:
    title: str
    text: str = ""
    plots: Sequence[Plot] = ()
    tables: Sequence[ReportTable] = ()
    notes: Sequence[str] = ()  # shown under the tables
    basis: Basis | None = None  # for a page that has both kinds of figure
    train_picker: bool = False


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    verdict: Verdict
    cards: Sequence[Card] = ()
    sections: Sequence[ReportSection] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()  # reasons to doubt the verdict
    trains: Sequence[Mapping[str, Any]] = ()  # for the charts that follow the selected train


def axes(x_title: str, y_title: str, **layout: Any) -> dict[str, Any]:
    """A chart's layout. Each title names its unit."""
    x_axis, y_axis = layout.pop("xaxis", {}), layout.pop("yaxis", {})
    return {"xaxis": {"title": {"text": x_title}, **x_axis}, "yaxis": {"title": {"text": y_title}, **y_axis}, **layout}


def write_report(folder: Path, report: Report) -> None:
    """Writes report.html, and each table as a CSV file."""

    def asset(name: str) -> str:
        return files("sim_harness.report").joinpath(name).read_text(encoding="utf-8")

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    plots = {
        plot.name: {"data": plot.data, "layout": plot.layout} for section in report.sections for plot in section.plots
    }
    page = environment.from_string(asset("report.html.j2")).render(
        report=report,
        style=Markup(asset("report.css")),
        library=Markup(charts.plotly_js() if plots else ""),
        data=Markup(charts.script_json({"plots": plots, "trains": report.trains, "palette": charts.PALETTE})),
        script=Markup(asset("report.js")),
    )
    with writing(folder / "report.html"):
        (folder / "report.html").write_text(page, encoding="utf-8")
    for table in (table for section in report.sections for table in section.tables):
        header = [title.replace("\n", " ") for title in table.header]
        write_csv(folder / "tables" / f"{table.name}.csv", header, table.rows)
