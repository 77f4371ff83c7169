"""The parts of a report, and their rendering. All text is escaped by the template."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from ato_advisor.formats import charts
from ato_advisor.formats.csv_output import write_csv, writing
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.line import Line


@dataclass(frozen=True)
class ReportTable:
    """Written as tables/NAME.csv. It is shown on the page too if it has a caption."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Plot:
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
    train_picker: bool = False


@dataclass(frozen=True)
class Headline:
    figure: str
    meaning: str
    details: Sequence[str] = ()
    warning: str = ""


@dataclass
class Report:
    title: str
    subtitle: str
    headlines: list[Headline] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sections: list[ReportSection] = field(default_factory=list)
    trains: list[dict[str, Any]] = field(default_factory=list)  # for the charts that follow the selected train


def axes(x_title: str, y_title: str, **layout: Any) -> dict[str, Any]:
    x_axis, y_axis = layout.pop("xaxis", {}), layout.pop("yaxis", {})
    return {"xaxis": {"title": {"text": x_title}, **x_axis}, "yaxis": {"title": {"text": y_title}, **y_axis}, **layout}


def clock_axis(from_s: float, to_s: float) -> dict[str, Any]:
    """For times of day in milliseconds; it opens on this span."""
    return {"type": "date", "tickformat": "%H:%M", "hoverformat": "%H:%M:%S", "range": [1000 * from_s, 1000 * to_s]}


def station_axis(line: Line) -> dict[str, Any]:
    """Each branch follows the main line, and a loop ends with its first station again."""
    drawing, names = Drawing(line), [charts.label(station.name[:20]) for station in line.stops.distinct]
    again = [(drawing.stations_m[0] + line.layout.loop_m, names[0])] if line.layout.loop_m else []
    again = [each for each in again if each[0] <= drawing.branches[0][2] + 1]
    ticks_m, labels = zip(*sorted([*zip(drawing.stations_m, names, strict=True), *again]), strict=True)
    return {"tickvals": ticks_m, "ticktext": labels}


def branch_marks(line: Line, axis: Literal["x", "y"]) -> dict[str, Any]:
    """For a chart's layout: each branch shaded, and named."""
    other, branches = "y" if axis == "x" else "x", Drawing(line).branches[1:]
    across = {f"{other}ref": "paper", f"{other}0": 0, f"{other}1": 1, "fillcolor": "#f1f4f7", "layer": "below"}
    label = {"textposition": "top left", "font": {"color": charts.GREY}}
    return {
        "shapes": [
            {"type": "rect", f"{axis}0": from_m, f"{axis}1": to_m, "line": {"width": 0}, **across}
            | {"label": {"text": charts.label(f"Branch {name}"), **label}}
            for name, from_m, to_m in branches
        ]
    }


def _cell(value: object) -> str:
    return f"{value:,.1f}" if isinstance(value, float) else "" if value is None else str(value)


def write_report(folder: Path, report: Report) -> None:
    assets = files("sim_harness.report")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = _cell
    plots = {
        plot.name: {"data": plot.data, "layout": plot.layout} for section in report.sections for plot in section.plots
    }
    page = environment.from_string(assets.joinpath("report.html.j2").read_text(encoding="utf-8")).render(
        report=report,
        style=Markup(assets.joinpath("report.css").read_text(encoding="utf-8")),
        library=Markup(charts.plotly_js()),
        data=Markup(charts.script_json({"plots": plots, "trains": report.trains, "palette": charts.PALETTE})),
        script=Markup(assets.joinpath("report.js").read_text(encoding="utf-8")),
    )
    with writing(folder / "report.html"):
        (folder / "report.html").write_text(page, encoding="utf-8")
    for section in report.sections:
        for table in section.tables:
            write_csv(
                folder / "tables" / f"{table.name}.csv",
                [title.replace("\n", " ") for title in table.header],
                table.rows,
            )
