"""What the live view shows. The advisor's thread draws one frame a second, however many views are open."""

import json
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import astuple
from itertools import product

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.estimate.health import is_overdue
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.forecast.power import Flow, section_demand_kw
from ato_advisor.advisory.regulate.orders import restrictions_of
from ato_advisor.advisory.snapshot import Snapshot
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.planning.plan import line_key
from ato_advisor.railway.layout import BRANCH_M
from ato_advisor.railway.line import Line
from ato_advisor.railway.schematic import Schematic
from ato_advisor.railway.timetable import DIRECTION_NAME
from ato_advisor.service.broker.orders_listing import listing
from ato_advisor.service.monitoring.view.journal import Journal
from ato_advisor.service.monitoring.view.trains import Json, detail, summary
from protocols import PowerForecast, Restrict

PAST_S = 600
_WATCHED_WALL_S = 15.0
_LEAST_FLOW_KW = 100.0
_LEAST_COUNTED_S = 1800.0


def describe(line: Line) -> Json:
    """What does not change. Every position in the view is a place, which the lanes turn into a point."""
    supply, feeding, schematic = line.supply, line.feeding, Schematic(line)
    substations = supply.substations
    return {
        "name": line.name,
        "timezone": line.timezone,
        "branch_m": BRANCH_M,
        "falls_from_m": line.falls_from_m,
        "lanes": [lane._asdict() for lane in schematic.lanes],
        "joins": line.layout.joins,
        "routes": [
            [(from_m - shift_m, to_m - shift_m) for from_m, to_m, shift_m in route.pieces]
            for route in line.layout.routes
        ],
        "stations": [
            {"id": s.id, "name": s.name, "place_m": s.place_m(), "direction": DIRECTION_NAME.get(s.serves)}
            for s in line.stops.distinct
        ],
        "substations": [{"id": substations[i].id, "place_m": substations[i].position_m} for i in feeding.order],
        "sections": [f"{substations[a].id}–{substations[b].id}" for a, b in feeding.sections],
        "cuts": [  # the dead sections, and the insulators
            {"id": name, "from_m": from_m, "to_m": to_m, "track": track}
            for name, from_m, to_m, track in (
                *map(astuple, supply.dead_sections),
                *((i.id, i.position_m, i.position_m, i.track) for i in supply.insulators),
            )
        ],
        "knee_v": supply.limits.knee_v,
        "max1_v": supply.limits.max1_v,
        "faults": {t.code: {"effect": t.effect.name.lower(), "meaning": t.effect.value} for t in Trouble},
    }


def _restricted_m(line: Line, order: Restrict) -> list[tuple[float, float]]:
    own = restrictions_of(order, line.layout)
    cut = ((max(r.from_m, low_m), min(r.to_m, high_m)) for r in own for low_m, high_m in line.extents_m)
    return [(from_m, to_m) for from_m, to_m in cut if from_m < to_m]


def _saving(seen: Snapshot) -> Json | None:
    """Over less than half an hour, it says more about chance than about the advice."""
    if seen.counted_s < _LEAST_COUNTED_S:
        return None
    return {"kwh": round(seen.saved_j / J_PER_KWH), "pct": round(100 * seen.saved_share, 1), "over_s": seen.counted_s}


def _flows(
    advisor: AdvisoryCore, trains_now: Mapping[str, TrainState], trains: list[Json], fed_kw: float
) -> list[Json]:
    """Pairs braking trains with the nearest that draw power, up to what the load flow says is fed to the line."""
    spare = {train["id"]: abs(train["power_kw"]) for train in trains}
    braking, motoring = (
        [train for train in trains if sign * train["power_kw"] > 2 * _LEAST_FLOW_KW] for sign in (-1, 1)
    )
    flows = []
    place_m, between_m = {name: t.place_m for name, t in trains_now.items()}, advisor.line.layout.between_m
    for source, sink in sorted(
        product(braking, motoring), key=lambda p: abs(between_m(*(place_m[t["id"]] for t in p)))
    ):
        kw = min(spare[source["id"]], spare[sink["id"]], fed_kw)
        if kw > _LEAST_FLOW_KW:
            flows.append({"from": source["id"], "to": sink["id"], "kw": round(kw)})
            spare[source["id"]], spare[sink["id"]], fed_kw = (
                spare[source["id"]] - kw,
                spare[sink["id"]] - kw,
                fed_kw - kw,
            )
    return flows


class Frames:
    def __init__(self, line: Line) -> None:
        self._past: deque[tuple[float, str]] = deque(maxlen=PAST_S)  # already JSON, so that a view costs a join
        self._power: deque[tuple[float, str]] = deque(maxlen=PAST_S)
        self._details: dict[str, str] = {}
        self._selected: dict[str, float] = {}
        self._watched_s = float("-inf")
        self.heard_wall_s: float | None = None  # when the last report came
        self.show(line)

    def show(self, line: Line) -> None:
        """An open view asks for the line again when the edition changes."""
        self.line_json, self._frame = json.dumps(describe(line)), "null"
        self._edition = line_key(line)[:8]
        self._start_again()

    def _start_again(self) -> None:
        self._journal = Journal()
        self._past.clear()
        self._power.clear()

    def remember(self, advisor: AdvisoryCore, flow: Flow, now_s: float, sending: bool) -> None:
        """Each second of the advisor's clock, however fast that runs."""
        if self._past and now_s < self._past[-1][0]:  # a simulator started again
            self._start_again()
        seen = advisor.snapshot().trains
        self._journal.note(advisor, seen, now_s, sending)
        trains = {t.id: (round(t.place_m), round(t.reported_mps, 1)) for t in seen.values() if not is_overdue(t, now_s)}
        self._past.append((now_s, json.dumps([now_s, trains])))
        total_kw = round(float(flow.substation_w[0].sum()) / 1e3)
        self._power.append((now_s, json.dumps([now_s, total_kw, [kw[0] for kw in section_demand_kw(flow)]])))

    def draw(self, advisor: AdvisoryCore, flow: Flow, forecast: PowerForecast) -> None:
        now_s = forecast.issued_s
        sections = forecast.sections
        total_kw = (flow.substation_w.sum(axis=1) / 1e3).round().tolist()
        wall_s = time.monotonic()
        if wall_s - self._watched_s > _WATCHED_WALL_S:
            self._frame = "null"
            return
        seen = advisor.snapshot()
        known = {name: advisor.train_snapshot(name, now_s) for name in seen.trains}
        trains = [summary(advisor, own, self._journal.legs.get(name, ()), now_s) for name, own in known.items()]
        now = slice(0, flow.loads.first[1])
        voltages = [
            *zip(
                flow.loads.place_m[now].round().tolist(),
                flow.flows.train_v[now].round().tolist(),
                flow.loads.track[now].tolist(),
                strict=True,
            )
        ]
        frame = {
            "now_s": now_s,
            "trains": trains,
            "flows": _flows(advisor, seen.trains, trains, sum(s.regeneration_kw[0] - s.burnt_kw[0] for s in sections)),
            "substations": [{"kw": s.demand_kw[0], "voltage_v": s.voltage_v[0]} for s in forecast.substations],
            "out_of_service": [s.id for s in advisor.model.supply.substations if not s.in_service],
            "train_voltages": voltages,
            "forecast": {
                "start_s": forecast.start_s,
                "total_kw": total_kw,
                "sections_kw": [s.demand_kw[::2] for s in sections],
            },
            "threshold_kw": forecast.peak_threshold_kw,
            "restricted": [
                {"direction": order.direction, "places_m": _restricted_m(advisor.line, order)}
                for order in advisor.orders.restrictions.values()
            ],
            "orders": listing(advisor.orders, advisor.line, now_s).model_dump(),
            "regulation": advisor.regulation.in_words,
            "targeted": sum(any(target.source == "ats" for target in own.targets[:1]) for own in known.values()),
            "forgotten": {name: cause for name, cause in advisor.orders.silent.items() if name not in known},
            "estimated_saving": _saving(seen),
            "advising": advisor.advising,
        }
        self._selected = {
            name: at_s
            for name, at_s in self._selected.copy().items()
            if wall_s - at_s < _WATCHED_WALL_S and name in known
        }
        self._details = {
            name: json.dumps(detail(advisor, known[name], self._journal.legs.get(name, ())))
            for name in self._selected.copy()
            if name in known
        }
        self._frame = json.dumps(frame)

    def state_json(self, health: Json, since_s: float, train_id: str) -> str:
        """For the event loop: the newest frame, and the past since the view's last request."""
        self._watched_s = time.monotonic()
        if train_id and len(self._selected) < 100:
            self._selected[train_id] = self._watched_s
        past, power = (
            ",".join(text for at_s, text in each.copy() if at_s > since_s) for each in (self._past, self._power)
        )
        selected = self._details.get(train_id, "null")
        present = f'"edition":"{self._edition}","health":{json.dumps(health)},"frame":{self._frame},"detail":{selected}'
        quiet_s = self.heard_wall_s and round(self._watched_s - self.heard_wall_s)
        return f'{{{present},"quiet_s":{json.dumps(quiet_s)},"past":[{past}],"power":[{power}]}}'
