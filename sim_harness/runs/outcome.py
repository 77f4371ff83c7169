"""The results of a run: its trace, its stops, and the energy from the simulated railway's own load flow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import J_PER_KWH, Floats, Ints
from ato_advisor.power.billing import Demand, bill_of, demand_of
from ato_advisor.power.ledger import Ledger, draw_up, exported_w
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Flows, Loads, solve_series, substation_w
from ato_advisor.railway.line import Line
from sim_harness.links.in_process import FORECAST_LEADS_S
from sim_harness.plant import onboard as ob
from sim_harness.plant.fleet import StationCall
from sim_harness.plant.railway import Railway
from sim_harness.runs.service import regularity, regulation

_DEMAND_S = 900
_LEARNING_S = 3600


@dataclass(frozen=True)
class Trace:
    """A row for each train and whole second, by rising time. Values are rounded as they are written."""

    train_ids: list[str]  # these five are by stretch: a vehicle on one trip, or moving one way between two trips
    tracks: Ints
    trip_ids: list[str | None]
    routes: Ints
    train_types: Ints
    time_s: Ints
    train: Ints  # the stretch
    position_m: Floats  # along its route
    place_m: Floats
    speed_mps: Floats
    mass_kg: Floats
    asked_w: Floats

    def rows(self, kept: slice) -> "Trace":
        by_row = ("time_s", "train", "position_m", "place_m", "speed_mps", "mass_kg", "asked_w")
        return replace(self, **{name: getattr(self, name)[kept] for name in by_row})


class Window(NamedTuple):
    """The window of a run that is metered as a slice of the running service."""

    edges_s: tuple[int, int]
    gain_j: float  # how much more energy the moving trains hold at its end than at its start
    soc: Floats  # of each storage unit, at its start
    run_m: float  # the distance run by trains in service


@dataclass(frozen=True)
class Safety:
    over_speed_mps: float
    least_gap_m: float | None  # None if no train ever had one ahead
    stop_error_m: float


@dataclass
class Outcome:
    line: Line
    trace: Trace
    calls: list[StationCall]
    safety: Safety
    about: dict[str, Any] = field(default_factory=dict)  # how the run was made, for its summary
    dispatching: dict[str, int] | None = None  # what the ATS did to the trips; None without an ATS
    window: Window | None = None

    @cached_property
    def seconds(self) -> Ints:
        """The seconds in which a train was on the line."""
        time_s = self.trace.time_s
        return np.append(time_s[:1], time_s[1:][time_s[1:] != time_s[:-1]])

    @cached_property
    def loads(self) -> Loads:
        trace = self.trace
        first = np.append(np.searchsorted(trace.time_s, self.seconds), len(trace.time_s))
        return Loads(first, trace.place_m, trace.tracks[trace.train].astype(np.float64), trace.asked_w)

    @cached_property
    def flows(self) -> Flows:
        soc = self.window.soc if self.window else initial_soc(self.line.supply)
        return solve_series(build_network(self.line.supply), self.loads, soc, clock_s=self.seconds)

    @cached_property
    def substation_w(self) -> Floats:
        return substation_w(build_network(self.line.supply), self.flows)

    @cached_property
    def ledger(self) -> Ledger:
        return draw_up(self.line.supply, self.loads, self.flows, self.auxiliary_w)

    @property
    def auxiliary_w(self) -> Floats:
        """The auxiliary power of each row of the trace."""
        by_type_w = np.array([own.train.auxiliary_w for own in self.line.fleet])
        return by_type_w[self.trace.train_types][self.trace.train]

    @property
    def exported_w(self) -> Floats:
        return exported_w(self.line.supply, self.flows)

    @property
    def carried_over_j(self) -> float:
        """The energy in the moving trains and in storage at the end of the window, less that at its start."""
        if self.window is None:
            return 0.0
        capacity_j = np.array([store.capacity_j for store in self.line.supply.storage])
        return self.window.gain_j + float((self.flows.soc[-1] - self.window.soc) @ capacity_j)

    @property
    def net_kwh(self) -> float:
        return self.ledger.net_kwh - self.carried_over_j / J_PER_KWH

    @property
    def train_km(self) -> float:
        return (self.window.run_m if self.window else sum(call.run_m for call in self.calls)) / 1e3

    def demand(self, period_s: int) -> Demand:
        return demand_of(period_s, self.seconds, self.substation_w, self.window.edges_s if self.window else None)

    @cached_property
    def late_s(self) -> Floats:
        return np.array([late_s for call in self.calls if (late_s := call.late_s) is not None])

    @property
    def mean_run_s(self) -> float:
        legs = ((a.departure_s, b.arrival_s) for a, b in pairwise(self.calls))
        return float(np.mean([b_s - a_s for a_s, b_s in legs if a_s is not None and b_s is not None]))

    def _billing(self) -> dict[str, Any]:
        line, demand = self.line, self.demand(self.line.demand_s)
        bought_j = self.substation_w.sum(axis=1) - self.carried_over_j / len(self.seconds)
        bill = line.tariff and bill_of(
            line.tariff, self.seconds, bought_j, demand, self.ledger.inverted_kwh * J_PER_KWH
        )
        columns = self.substation_w.sum(axis=0) / J_PER_KWH, demand.mean_w.max(axis=0) / 1e3, demand.rms_a(line)
        substations = [
            {"id": s.id, "kwh": round(kwh, 1), "demand_kw": round(kw, 1), "rms_a": round(rms_a, 1)}
            | {"within_limits": kw * 1e3 <= (s.max_demand_w or np.inf) and rms_a <= (s.max_rms_a or np.inf)}
            for s, kwh, kw, rms_a in zip(line.supply.substations, *(each.tolist() for each in columns), strict=True)
        ]
        money = (
            {key: round(value, 2) for key, value in (bill._asdict() | {"total": bill.total}).items()} if bill else {}
        )
        return {
            "billed_demand_kw": round(demand.billed_w(line) / 1e3, 3),
            "rms_a": round(float(columns[2].max()), 3),
            "bill": money | {"currency": line.tariff.currency} if line.tariff else None,
            "substations": substations,
        }

    def summary(self) -> dict[str, Any]:
        return {"format": "ato-summary/1", "line": self.line.id, **self.about, **self._measured}

    @cached_property
    def _measured(self) -> dict[str, Any]:
        total_w = self.substation_w.sum(axis=1)
        at_terminus = [call.planned_departure_s is None for call in self.calls if call.arrival_s is not None]
        figures = {
            **self.ledger.as_dict(),
            "carried_over_kwh": self.carried_over_j / J_PER_KWH,
            "net_kwh": self.net_kwh,
            "peak_kw": total_w.max() / 1e3,
            "p95_kw": np.percentile(total_w, 95) / 1e3,
            "demand_15min_kw": self.demand(_DEMAND_S).mean_w.sum(axis=1).max() / 1e3,
            "mean_late_s": self.late_s.mean(),
            "p95_late_s": np.percentile(self.late_s, 95),
            "terminus_late_s": self.late_s[at_terminus].sum() / max(sum(at_terminus), 1),
            "mean_run_s": self.mean_run_s,
            "train_km": self.train_km,
            "kwh_per_train_km": self.net_kwh / self.train_km,
            "min_voltage_v": self.flows.train_v[self.flows.train_v > 0].min(),  # ignoring dead sections
            "max_voltage_v": self.flows.train_v.max(),
            "over_speed_mps": self.safety.over_speed_mps,
            "stop_error_m": self.safety.stop_error_m,
        }
        return {
            "trips": len({call.trip_id for call in self.calls}),
            **{key: round(float(value), 3) + 0.0 for key, value in figures.items()},
            **regularity(self.calls),
            **({} if self.dispatching is None else self.dispatching | regulation(self.calls)),
            **self._billing(),
            "least_gap_m": self.safety.least_gap_m,
            "ledger_imbalance": float(f"{self.ledger.imbalance:.2g}"),
        }

    def forecast_error(self, forecasts_w: Mapping[float, Floats], midnight_s: float) -> list[dict[str, float]]:
        """Returns the mean absolute error of the substations' forecast power, beside that of assuming no change."""
        step = {second: i for i, second in enumerate(self.seconds.tolist())}
        rows = []
        for i, lead_s in enumerate(FORECAST_LEADS_S):
            made = [(round(at_s - midnight_s), power_w[i]) for at_s, power_w in forecasts_w.items()]
            made = [(at_s, power_w) for at_s, power_w in made if at_s - 1 in step and at_s + lead_s in step]
            if made:
                true_w = self.substation_w[[step[at_s + lead_s] for at_s, _ in made]]
                last_w = self.substation_w[[step[at_s - 1] for at_s, _ in made]]
                errors_kw = [
                    round(float(np.abs(w - true_w).mean()) / 1e3, 1) for w in (np.array([w for _, w in made]), last_w)
                ]
                rows.append({"ahead_s": lead_s, "forecast_kw": errors_kw[0], "no_change_kw": errors_kw[1]})
                if (later := np.array([at_s for at_s, _ in made]) >= made[0][0] + _LEARNING_S).any():
                    off_w = np.array([w for _, w in made])[later] - true_w[later]
                    rows[-1]["after_an_hour_kw"] = round(float(np.abs(off_w).mean()) / 1e3, 1)
        return rows


def outcome_of(railway: Railway) -> Outcome:
    runners = railway.runners
    time_s, train, log = railway.log.columns()
    routes, position_m = np.array([stretch.route.number for stretch in railway.stretches]), log[:, 0].round(3) + 0.0
    place_m = position_m  # on a plain line
    if railway.line.layout.joins:
        place_m = position_m.copy()
        for route in railway.line.layout.routes:
            on_route = routes[train] == route.number
            place_m[on_route] = route.places_m(position_m[on_route])
    not_run = {runner.trip.id for runner in runners if not runner.calls}
    for runner in (runner for runner in runners if runner.in_progress):  # the run was stopped after a window
        runner.over_speed_mps, runner.least_gap_m = railway.fleet[
            runner.row, [ob.OVER_SPEED_MPS, ob.LEAST_GAP_M]
        ].tolist()
    trace = Trace(
        [stretch.train_id for stretch in railway.stretches],
        np.array([stretch.track for stretch in railway.stretches]),
        [None if stretch.trip_id in not_run else stretch.trip_id for stretch in railway.stretches],
        routes,
        np.array([stretch.train_type for stretch in railway.stretches]),
        time_s,
        train,
        position_m,
        place_m,
        log[:, 1].round(4),
        log[:, 2].round(),
        log[:, 3].round(),
    )
    calls = [call for runner in runners for call in runner.calls]
    gap_m = min(runner.least_gap_m for runner in runners)
    safety = Safety(
        max(runner.over_speed_mps for runner in runners),
        round(gap_m, 2) if np.isfinite(gap_m) else None,
        max(abs(call.stop_error_m) for call in calls),
    )
    dispatching = {
        "trips_cancelled": sum(runner.cancelled for runner in runners),
        "short_turns": sum(runner.turned_short for runner in runners),
    }
    return Outcome(railway.line, trace, calls, safety, dispatching=dispatching if railway.ats else None)
