"""What the live view shows. The advisor's thread draws one frame a second, however many views are open."""

import json
import time
from collections import deque

import numpy as np

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.faults import Trouble
from ato_advisor.advisory.forecasting.power import Flow, section_demand_kw
from ato_advisor.motion.way import build_way
from ato_advisor.planning.plan import line_key
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME, DOWN
from ato_advisor.service.view.trains import Json, detail, summary
from protocols import PowerForecast

PAST_S = 600
_WATCHED_WALL_S = 15.0
_LEAST_FLOW_KW = 100.0
_SAMPLE_M = 25.0


def describe(line: Line) -> Json:
    """What does not change."""
    ways = {}
    for sign, name in DIRECTION_NAME.items():
        way = build_way(line.track, line.train, sign)
        low_m, high_m = sorted(line.stop_m(i, sign) for i in (0, -1))
        at_m = np.arange(low_m, high_m + _SAMPLE_M, _SAMPLE_M)
        climb_m = np.interp(at_m + 1, way.knots_m, way.climb_m) - np.interp(at_m, way.knots_m, way.climb_m)
        limits_mps = way.limit_mps[np.searchsorted(way.limit_from_m, at_m, side="right") - 1]
        ways[name] = {
            "position_m": (sign * at_m).tolist(),
            "limit_mps": limits_mps.round(2).tolist(),
            "permille": (1e3 * climb_m).round(1).tolist(),
        }
    supply = line.supply
    return {
        "name": line.name,
        "timezone": line.timezone,
        "length_m": line.train.length_m,
        "stations": [
            {"id": s.id, "name": s.name, "position_m": s.position_m, "position_down_m": s.mark_m(DOWN)}
            for s in line.stations
        ],
        "substations": [
            {"id": s.id, "position_m": s.position_m} for s in sorted(supply.substations, key=lambda s: s.position_m)
        ],
        "knee_v": supply.limits.knee_v,
        "max1_v": supply.limits.max1_v,
        "ways": ways,
        "faults": {t.code: {"effect": t.effect.name.lower(), "meaning": t.effect.value} for t in Trouble},
    }


def _flows(trains: list[Json], fed_kw: float) -> list[Json]:
    """Pairs braking trains with the nearest that pull, up to what the load flow says is fed to the line."""
    spare = {train["id"]: abs(train["power_kw"]) for train in trains}
    braking, pulling = (
        [train for train in trains if sign * train["power_kw"] > 2 * _LEAST_FLOW_KW] for sign in (-1, 1)
    )
    flows = []
    for source, sink in sorted(
        ((a, b) for a in braking for b in pulling), key=lambda p: abs(p[0]["position_m"] - p[1]["position_m"])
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
        self.show(line)

    def show(self, line: Line) -> None:
        """An open view asks for the line again when the edition changes."""
        self.line_json, self._frame = json.dumps(describe(line)), "null"
        self._edition = line_key(line)[:8]
        self._power.clear()

    def remember(self, advisor: Advisor, flow: Flow, now_s: float) -> None:
        """Each second of the advisor's clock, however fast that runs."""
        if self._past and now_s < self._past[-1][0]:  # a simulator started again
            self._past.clear()
            self._power.clear()
        trains = {
            name: (round(t.position_m), round(t.report.speed_mps, 1)) for name, t in advisor.tracker.trains.items()
        }
        self._past.append((now_s, json.dumps([now_s, trains])))
        total_kw = round(float(flow.substation_w[0].sum()) / 1e3)
        self._power.append(
            (now_s, json.dumps([now_s, total_kw, [kw[0] for kw in section_demand_kw(advisor.basis, flow)]]))
        )

    def draw(self, advisor: Advisor, flow: Flow, forecast: PowerForecast) -> None:
        now_s = forecast.issued_s
        sections = forecast.sections
        total_kw = (flow.substation_w.sum(axis=1) / 1e3).round().tolist()
        wall_s = time.monotonic()
        if wall_s - self._watched_s > _WATCHED_WALL_S:
            self._frame = "null"
            return
        trains = [summary(advisor, train, now_s) for train in advisor.tracker.trains.values()]
        now = slice(0, flow.loads.first[1])
        voltages = [
            *zip(
                flow.loads.position_m[now].tolist(),
                flow.flows.train_v[now].round().tolist(),
                flow.loads.track[now].tolist(),
                strict=True,
            )
        ]
        frame = {
            "now_s": now_s,
            "trains": trains,
            "flows": _flows(trains, sum(s.regeneration_kw[0] - s.burnt_kw[0] for s in sections)),
            "substations": [{"kw": s.demand_kw[0], "voltage_v": s.voltage_v[0]} for s in forecast.substations],
            "out_of_service": [s.id for s in advisor.basis.model.supply.substations if not s.in_service],
            "train_voltages": voltages,
            "forecast": {
                "start_s": forecast.start_s,
                "total_kw": total_kw,
                "sections_kw": [s.demand_kw[::2] for s in sections],
            },
            "threshold_kw": forecast.peak_threshold_kw,
            "restrictions": [order.model_dump() for order in advisor.orders.restrictions.values()],
            "holds": list(advisor.orders.holds),
        }
        known = advisor.tracker.trains
        self._selected = {
            name: at_s
            for name, at_s in self._selected.copy().items()
            if wall_s - at_s < _WATCHED_WALL_S and name in known
        }
        self._details = {
            name: json.dumps(detail(advisor, known[name])) for name in self._selected.copy() if name in known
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
        return f'{{{present},"past":[{past}],"power":[{power}]}}'
