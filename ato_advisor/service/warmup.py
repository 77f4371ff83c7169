"""Runs every kernel once, so that the first train does not wait for a compiler."""

from typing import get_args

import numpy as np

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.kernels.compiling import compile_beside
from ato_advisor.loading.line import load_line
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import Plan, build_plan
from ato_advisor.planning.policy import arrival_j
from ato_advisor.planning.pricing import PeakLimits, PricedPath, Pricer
from ato_advisor.planning.traffic import empty_traffic, loads_of
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import solve_series
from ato_advisor.railway.layout import MAIN, chainage_m
from ato_advisor.railway.line import Line
from protocols import PositionReport
from protocols.messages import Takes

_SOME_TIME_S = 1_767_585_600.0


def warm_up(line: Line, plan: Plan) -> None:
    """Runs a temporary advisor through one leg, with a second train standing in the way for a while."""
    for takes in get_args(Takes):
        _run_a_leg(AdvisoryCore(line, plan), takes)


def _run_a_leg(advisor: AdvisoryCore, takes: Takes) -> None:
    line = advisor.line
    leg = line.stops.legs[0]
    (first_m, second_m), route = line.marks_m(leg), line.layout.routes[0]
    position_m, speed_mps = first_m, 0.0
    for second in range(0, int(line.run_s[leg]) + 30, 2):
        now_s = _SOME_TIME_S + second
        trains = [("ahead", second_m, 0.0)] * (second < 10) + [("own", position_m, speed_mps)]
        for name, at_m, at_mps in trains:
            report = PositionReport(
                train_id=name,
                seq=second,
                time_s=now_s,
                direction="up",
                position_m=chainage_m(route.place_m(at_m)),
                branch=MAIN,
                speed_mps=at_mps,
                ready=True,
                takes=takes,
            )
            advisor.on_report(report, now_s)
        if second == 10:
            advisor.forget("ahead")
        advisor.on_tick(now_s)
        if decision := advisor.train_snapshot("own", now_s).decision:
            position_m, speed_mps = decision.trajectory.at(now_s + 2)
    advisor.forecast(_SOME_TIME_S + second)


def compile_kernels() -> None:
    """Fills numba's cache, as when an image is built. It begins with the load flow, which a command needs later."""
    line = load_line("xian-two-trains")
    traffic, rows, model = empty_traffic(1, 1), np.zeros(0, dtype=np.int64), Model(line)
    solve_series(model.network, loads_of(traffic, rows, 0, 1), initial_soc(line.supply))
    Pricer(model, PeakLimits()).table(traffic, rows, PricedPath(0, 0.0, 0, np.zeros(1)))
    warm_up(line, build_plan(line, "coordinated"))


def start_compiling() -> None:
    """Starts compiling in another process on a first run, so that a second core shares the work."""
    compile_beside(compile_kernels, arrival_j)
