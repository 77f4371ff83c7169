from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ato_advisor.cli.line_files import Force, check_replaceable, write_line_file
from ato_advisor.cli.peaks import PeakOption, peak_settings
from ato_advisor.cli.shell import DateOption, JsonFlag, LineArgument, day_of, open_line, print_json, print_table, say
from ato_advisor.runtime.errors import refuse

if TYPE_CHECKING:
    from ato_advisor.formats.charts import Chart
    from ato_advisor.planning.levels.design import Designed
    from ato_advisor.railway.line import Line
    from ato_advisor.railway.timetable import Leg


def _chart(line: "Line", designed: "Mapping[Leg, Sequence[Designed]]") -> "Chart":
    """Draws speed against position, with the up direction above and the down direction below."""
    from ato_advisor.formats import charts
    from ato_advisor.kernels.numeric import J_PER_KWH, KMH_PER_MPS
    from ato_advisor.motion import sweep
    from ato_advisor.motion.way import S
    from ato_advisor.railway.timetable import UP, sign_of

    traces: list[charts.Chart] = []
    # Each pair of neighbouring stations has a column, which its two directions share.
    pairs = list(dict.fromkeys(tuple(line.stations[i].id for i in sorted(leg)) for leg in designed))
    for leg, levels in designed.items():
        column, (from_m, to_m) = pairs.index(tuple(line.stations[i].id for i in sorted(leg))), sorted(line.marks_m(leg))
        for number, each in enumerate(levels, 1):
            run, name = each.profile.run, f"Level {number}"
            kwh = run.energy_j("wheel") / J_PER_KWH
            about = f"{line.leg_name(leg)}: {each.level.run_s:g} s, {kwh:.1f} kWh at the wheel"
            traces.append(
                {
                    "name": name,
                    "legendgroup": name,
                    "showlegend": all(trace["name"] != name for trace in traces),
                    "x": (column + (sign_of(leg) * run.grid[S] - from_m) / (to_m - from_m)).round(4).tolist(),
                    "y": (run.metered[sweep.SPEED] * KMH_PER_MPS).round(1).tolist(),
                    "yaxis": "y" if sign_of(leg) == UP else "y2",
                    "text": charts.label(about),
                    "hovertemplate": "%{y} km/h<br>%{text}",
                    "mode": "lines",
                    "line": {"color": charts.PALETTE[(number - 1) % len(charts.PALETTE)], "width": 1.5},
                }
            )
    ticks = {
        "tickvals": [n + 0.5 for n in range(len(pairs))],
        "ticktext": [charts.label("–".join(each)) for each in pairs],
    }
    layout = {
        "title": {"text": charts.label(f"Run levels of {line.name}")},
        "xaxis": {"anchor": "y2", "showgrid": False, **ticks},
        "yaxis": {"title": {"text": "Going up → (km/h)"}, "domain": [0.53, 1], "rangemode": "tozero"},
        "yaxis2": {"title": {"text": "← Going down (km/h)"}, "domain": [0, 0.47], "rangemode": "tozero"},
    }
    return {"data": traces, "layout": layout}


def levels(
    line: LineArgument,
    out: Annotated[
        Path, typer.Option(help="The line file to write. The table of levels and their plot are written beside it.")
    ],
    count: Annotated[
        int, typer.Option(min=1, max=20, help="The number of run levels that the ATO holds for each leg.")
    ] = 5,
    mode: Annotated[
        Literal["unadvised", "solo", "coordinated"],
        typer.Option(
            help="How the trains will be run: without advice (unadvised), with advice that ignores other trains "
            "(solo), or with the daemon's usual advice (coordinated)."
        ),
    ] = "coordinated",
    peak_kw: PeakOption = None,
    on: DateOption = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Design the ATO's run levels so that the day's service uses the least energy."""
    from ato_advisor.cli.pages import write_page
    from ato_advisor.formats.csv_output import write_csv
    from ato_advisor.formats.level_files import rows_of, with_levels
    from ato_advisor.formats.line.file import locate
    from ato_advisor.planning.levels.design import design_levels

    loaded = open_line(line)
    loaded = loaded.of_day(day_of(loaded, on))
    if not loaded.trips:
        raise refuse(line, "service", "the line has no trips to design levels for; give it periods or trips")
    check_replaceable(out, force)
    designed = design_levels(loaded, count, peak_settings(loaded, peak_kw), mode)
    rows = rows_of(loaded, {leg: [each.level for each in own] for leg, own in designed.items()})
    table, plot = (out.with_name(f"{out.stem}-levels.{suffix}") for suffix in ("csv", "html"))
    write_line_file(out, with_levels(locate(line), loaded, rows, out.parent), force)
    write_csv(table, list(rows[0]), [list(row.values()) for row in rows])
    write_page(plot, "Run levels", _chart(loaded, designed))
    if as_json:
        print_json({"line_file": str(out), "table": str(table), "plot": str(plot), "levels": rows})
        return
    times_s = [[loaded.leg_name(leg), *(f"{each.level.run_s:.1f}" for each in own)] for leg, own in designed.items()]
    print_table(["Leg", *(f"Level {n} s" for n in range(1, count + 1))], times_s)
    say(f"Wrote {out}, the supplier's table {table} and the plot {plot}.")
    say(f"To measure the levels, run this on both line files: ato-sim compare FILE --mode {mode}")
