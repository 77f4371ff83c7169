"""The profiles of `trajectory` as a table and as a plot."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ato_advisor.cli.pages import write_page
from ato_advisor.cli.trajectory_job import Job, Solution
from ato_advisor.formats import charts
from ato_advisor.formats.csv_output import write_csv
from ato_advisor.kernels.numeric import J_PER_KWH, KMH_PER_MPS
from ato_advisor.motion import sweep
from ato_advisor.motion.phases import MODE, MODE_NAMES, UNTIL
from ato_advisor.motion.way import CEILING, SLOPE, S

_HEADER = (
    "run",
    "position_m",
    "time_s",
    "speed_mps",
    "limit_mps",
    "slope_permille",
    "force_kn",
    "mode",
    "traction_wheel_kwh",
)


def _rows(job: Job, solution: Solution) -> Iterator[tuple[float, float, float, float, float, float, str, float]]:
    """Yields a row for each node of the grid. Its slope, force and mode apply up to the next node."""
    before_s = before_j = 0.0
    for course, run in zip(job.courses, solution.runs, strict=True):
        grid, metered, phases = run.grid, run.metered, job.phases(run)
        modes = phases[:, MODE].take(np.searchsorted(phases[:, UNTIL], grid[S] + 0.01), mode="clip")
        for k in range(grid.shape[1]):
            yield (
                round(course.sign * grid[S, k], 3) + 0.0,
                round(before_s + metered[sweep.TIME, k], 4),
                round(metered[sweep.SPEED, k], 4),
                round((2 * grid[CEILING, k]) ** 0.5, 4),
                round(grid[SLOPE, k] * 1e3, 3) + 0.0,
                round(metered[sweep.FORCE, k] / 1e3, 3) + 0.0,
                MODE_NAMES[int(modes[k])],
                round((before_j + metered[sweep.PULL, k]) / J_PER_KWH, 5),
            )
        before_s, before_j = before_s + run.time_s, before_j + run.energy_j("wheel")


def write_profiles(path: Path, job: Job, solutions: list[Solution]) -> None:
    write_csv(path, _HEADER, ((i, *row) for i, solution in enumerate(solutions) for row in _rows(job, solution)))


def write_plot(path: Path, job: Job, solutions: list[Solution]) -> None:
    position_m, _, _, limit_mps, slope, *_ = zip(*_rows(job, job.fastest()), strict=True)
    traces: list[charts.Chart] = [
        {
            "name": "Limit",
            "x": position_m,
            "y": [v * KMH_PER_MPS for v in limit_mps],
            "line": {"color": "black", "dash": "dash"},
        },
        {
            "name": "Slope, with curves",
            "x": position_m[:-1],
            "y": slope[:-1],
            "yaxis": "y2",
            "fill": "tozeroy",
            "line": {"color": charts.GREY, "shape": "hv"},
        },
    ]
    for solution in solutions:
        rows, totals = list(_rows(job, solution)), job.describe(solution)
        name = f"{totals['time_s']:.1f} s, {totals['energy_kwh']:.2f} kWh"
        traces.append(
            {
                "name": name,
                "x": [r[0] for r in rows],
                "y": [r[2] * KMH_PER_MPS for r in rows],
                "text": [r[6] for r in rows],
            }
        )
    layout = {
        "colorway": charts.PALETTE,
        "xaxis": {"title": {"text": "Position (m)"}, "anchor": "y2", "range": [position_m[0], position_m[-1]]},
        "yaxis": {"title": {"text": "Speed (km/h)"}, "domain": [0.28, 1], "rangemode": "tozero"},
        "yaxis2": {"title": {"text": "Uphill (‰)"}, "domain": [0, 0.22]},
    }
    chart = {"data": [trace | {"mode": "lines"} for trace in traces], "layout": layout}
    write_page(path, "Speed profiles", chart)
