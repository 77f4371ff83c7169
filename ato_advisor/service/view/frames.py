"""What the live view shows. The advisor's thread draws one frame a second, however many views are open."""

import json
import time
from collections import deque
from typing import Any

import numpy as np

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.forecasting.power import Flow, section_demand_kw
from ato_advisor.advisory.tracking.train import Train
from ato_advisor.motion.drive import DISTANCE_M, POWER_W, SPEED_MPS
from ato_advisor.motion.phases import MODE_NAMES
from ato_advisor.motion.way import build_way
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME
from protocols import PowerForecast

PAST_S = 600
_STALE_S = 5.0
_WATCHED_WALL_S = 15.0
_LEAST_FLOW_KW = 100.0
_SAMPLE_M = 25.0

Json = dict[str, Any]


def describe(line: Line) -> Json:
    """What does not change."""
    ways = {}
    for sign, name in DIRECTION_NAME.items():
        way = build_way(line.track, line.train, sign)
        low_m, high_m = sorted(sign * line.stations[i].position_m for i in (0, -1))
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
        "stations": [{"id": s.id, "name": s.name, "position_m": s.position_m} for s in line.stations],
        "substations": [
            {"id": s.id, "position_m": s.position_m} for s in sorted(supply.substations, key=lambda s: s.position_m)
        ],
        "knee_v": supply.limits.knee_v,
        "max1_v": supply.limits.max1_v,
        "ways": ways,
    }


def _mode(advisor: Advisor, train: Train) -> str:
    decision = advisor.coordinator.decision(train.id)
    if train.speed_mps == 0:
        return "standing"
    return MODE_NAMES[decision.mode_at(train.distance_m)[0]] if decision else "unadvised"


def _train(advisor: Advisor, train: Train, now_s: float) -> Json:
    report, duty, expected = train.report, train.duty, advisor.forecaster.expected(train.id)
    planned: list[tuple[float, float]] = []
    power_kw = 0.0
    if expected:
        trace = expected.profile.trace
        into_s = int(now_s - expected.start_s)
        power_kw = trace.item(POWER_W, into_s) / 1e3 if 0 <= into_s < trace.shape[1] else 0.0
        seconds = [*range(max(into_s, 0), trace.shape[1], 10), trace.shape[1] - 1]
        planned = [(round(expected.start_s + i), round(train.sign * trace.item(DISTANCE_M, i))) for i in seconds]
    for stop in range(train.target, min(train.target + 3, len(duty.trip.stations))):
        at_m = advisor.line.stations[duty.trip.stations[stop]].position_m
        planned += [
            (time_s, at_m)
            for time_s in (duty.arrival_s(stop), duty.departure_s(stop))
            if not planned or time_s > planned[-1][0]
        ]
    return {
        "id": train.id,
        "direction": report.direction,
        "position_m": train.position_m,
        "speed_mps": train.speed_mps,
        "mode": _mode(advisor, train),
        "power_kw": round(power_kw),
        "stale": now_s - report.time_s > _STALE_S,
        "planned": planned,
    }


def _detail(advisor: Advisor, train: Train) -> Json:
    decision = advisor.coordinator.decision(train.id)
    advice = advisor.dispatcher.advice(train.id) if decision else None
    trace = decision.movement.profile.trace[:, ::2] if decision else np.zeros((3, 0))
    return {
        "advice": advice and advice.model_dump(),
        "position_m": (train.sign * trace[DISTANCE_M]).round().tolist(),
        "speed_mps": trace[SPEED_MPS].round(2).tolist(),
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
        self.line_json = json.dumps(describe(line))
        self._past: deque[tuple[float, str]] = deque(maxlen=PAST_S)  # already JSON, so that a view costs a join
        self._power: deque[tuple[float, str]] = deque(maxlen=PAST_S)
        self._frame = "null"
        self._details: dict[str, str] = {}
        self._selected: dict[str, float] = {}
        self._watched_s = float("-inf")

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
        trains = [_train(advisor, train, now_s) for train in advisor.tracker.trains.values()]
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
            name: json.dumps(_detail(advisor, known[name])) for name in self._selected.copy() if name in known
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
        detail = self._details.get(train_id, "null")
        present = f'"health":{json.dumps(health)},"frame":{self._frame},"detail":{detail}'
        return f'{{{present},"past":[{past}],"power":[{power}]}}'
