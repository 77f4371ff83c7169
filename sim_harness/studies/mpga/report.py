"""Paper 3's table 10 and its figures 10 to 12."""

from collections.abc import Sequence

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, KMH_PER_MPS
from ato_advisor.motion import sweep
from ato_advisor.motion.runs import Run
from ato_advisor.motion.way import CEILING, S
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Leg
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.studies import figures
from sim_harness.studies.evolution import Evolved

# By leg: the optimised time, and the energy on the practical and on the optimised time.
_PUBLISHED = (
    (369, 26.2, 14.96),
    (181, 13.85, 12.65),
    (223, 21.98, 23.72),
    (124, 14.2, 17.85),
    (121, 11.93, 13.24),
    (331, 33.67, 31.91),
)


def _table_10(line: Line, legs: Sequence[Leg], papers_own: bool, runs: Sequence[Sequence[Run]]) -> ReportTable:
    sides = [
        [
            (new.time_s, *(run.energy_j("wheel") / J_PER_KWH for run in (old, new)))
            for old, new in zip(*pair, strict=True)
        ]
        for pair in (runs[:2], runs[2:])
    ]
    numbers = np.column_stack([[line.run_s[leg] for leg in legs], *[np.array(_PUBLISHED)] * papers_own, *sides])
    rows = [
        [line.leg_name(leg), line.mass_kg(leg) / 1e3, *row] for leg, row in zip(legs, numbers.tolist(), strict=True)
    ]
    header = [
        f"{side} {what}"
        for side in ["Published"] * papers_own + ["Reproduced", "Our"]
        for what in ("Ts s", "Ep kWh", "Es kWh")
    ]
    total = ["Total", None, *numbers.sum(axis=0).tolist()]
    return ReportTable("table-10", ["Leg", "Mass t", "Tp s", *header], [*rows, total], "Table 10: times and energies")


def sections(
    line: Line, legs: Sequence[Leg], papers_own: bool, runs: Sequence[Sequence[Run]], evolved: Evolved
) -> list[ReportSection]:
    """`runs` holds the paper's method on the practical times and on its optimised times, and then ours on both."""
    train = line.train
    speed_mps = np.linspace(0, train.max_speed_mps, 51)
    forces_n = {
        "Traction": train.traction.at(speed_mps),
        "Electric brake": train.regen.at(speed_mps),
        "Resistance": np.polyval(train.davis[::-1], speed_mps),
    }
    grid = np.hstack([run.grid for run in runs[1]])
    speeds = [
        figures.curve("Limit", grid[S], np.sqrt(2 * grid[CEILING]) * KMH_PER_MPS, "black", dash="dash", width=1)
    ] + [
        figures.curve(
            name,
            np.hstack([run.grid[S] for run in own]),
            np.hstack([run.metered[sweep.SPEED] for run in own]) * KMH_PER_MPS,
            colour,
        )
        for name, own, colour in (("Reproduced", runs[1], figures.METHOD), ("Ours", runs[3], figures.OURS))
    ]
    plots = [
        Plot("speeds", "Figure 12: the optimal speed profile", speeds, axes("Position (m)", "Speed (km/h)"), wide=True),
        Plot(
            "forces",
            "Figure 10: forces",
            [figures.curve(name, speed_mps * KMH_PER_MPS, n / 1e3) for name, n in forces_n.items()],
            axes("Speed (km/h)", "Force (kN)"),
        ),
        figures.convergence("Figure 11: fitness", evolved, J_PER_KWH, "Energy and penalties (kWh)", type="log"),
    ]
    return [
        ReportSection(
            "Leg by leg",
            "T is a run time and E an energy. The suffix p marks the timetable in practice, and s the optimised one.",
            tables=[_table_10(line, legs, papers_own, runs)],
        ),
        ReportSection("Profiles", plots=plots, tables=figures.points_of(plots)),
    ]
