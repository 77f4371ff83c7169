"""What the optimised timetable moved, and what the planner expects of it."""

from typing import Any

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.planning.ato_models import runs_on_offer
from ato_advisor.planning.dayplan import JUDGING_SEEDS, START_LAGS_S, Day, eco_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.pricing import Pricer
from ato_advisor.planning.timetabling.check import headways_s, trains_needed
from ato_advisor.railway.line import Line


def _expected(day: Day) -> dict[str, float]:
    day.start_lags_s = START_LAGS_S
    day.lay_all(JUDGING_SEEDS[0])
    supplied_w, service = day.power_w(), day.service()
    figures = supplied_w.sum() / J_PER_KWH, np.percentile(supplied_w, 95) / 1e3, service.late_s, service.run_s
    return {
        key: round(float(figure), 1)
        for key, figure in zip(("substation_kwh", "p95_kw", "mean_late_s", "mean_run_s"), figures, strict=True)
    }


def summarise_changes(line: Line, published: Plan, optimised: Plan) -> dict[str, Any]:
    if not line.trips:
        return {"trips_moved": 0, "moved": {}, "expected": {}}
    pairs, allowed = list(zip(line.trips, optimised.day.trips, strict=True)), line.timetable
    changes_s = {
        "run": [new.run_s(i) - old.run_s(i) for old, new in pairs for i in range(len(old.legs))],
        "dwell": [new.dwell_s(i) - old.dwell_s(i) for old, new in pairs for i in range(1, len(old.legs))],
        "headway": [new_s - old_s for _, old_s, new_s in headways_s(line, line.trips, optimised.day.trips)],
        "shift": [new.departure_s[0] - old.departure_s[0] for old, new in pairs],
    }
    model, dwells = Model(line), Dwells(len(line.stations))
    offer = runs_on_offer(model, published.library, published.identified)
    expected = {"eco": _expected(eco_day(model, offer, dwells))}
    for plan in (published, optimised):
        day = Day(Pricer(model, plan.peaks), offer, dwells, plan.day.trips)
        day.policies = list(plan.day.policies)
        expected[plan.mode] = _expected(day)
    return {
        "trips_moved": sum(old != new for old, new in pairs),
        "trains_needed": {
            "published": trains_needed(line, line.trips),
            "optimised": trains_needed(line, optimised.day.trips),
        },
        "moved": {
            name: {
                "least_s": min(s),
                "mean_s": round(float(np.mean(s)), 2) + 0.0,
                "most_s": max(s),
                "allowed_s": getattr(allowed, f"{name}_s"),
            }
            for name, s in changes_s.items()
            if s
        },
        "expected": expected,
    }
