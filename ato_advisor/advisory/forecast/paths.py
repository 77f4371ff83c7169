"""The table of every train's expected power and place, second by second. A row is redrawn only when it is stale.

Each train has two rows: one that mixes several futures, for prices, and the median future.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ato_advisor.advisory.adapt.departures import Departures
from ato_advisor.advisory.context import PlanningContext
from ato_advisor.advisory.estimate import states
from ato_advisor.advisory.estimate.fleet import Fleet
from ato_advisor.advisory.estimate.record import TrainState
from ato_advisor.advisory.estimate.screening import BEYOND_TERMINUS_M
from ato_advisor.advisory.forecast.expectation import Expectation
from ato_advisor.advisory.forecast.readiness import may_leave_s
from ato_advisor.advisory.regulate.regulator import Regulator
from ato_advisor.advisory.regulate.target import ComingTrip, Target
from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.motion.drive import DISTANCE_M, POWER_W
from ato_advisor.motion.runs import NoRunError
from ato_advisor.planning.ato_models import AtoModel
from ato_advisor.planning.dwells import future_quantiles
from ato_advisor.planning.futures import OFFSET_S, THERE_S, lay_leg, lay_present_leg
from ato_advisor.planning.policy import eco_choices
from ato_advisor.planning.traffic import FUTURES, Traffic, empty_traffic, settle
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import track_of

HORIZON_S = 300
MIXED, MEDIAN = range(2)
_PATH_S, _PAST_S = 440, 20
_REDRAW_S, _SOONEST_REDRAW_S = 60.0, 2.0
_SEARCH_S = 10.0  # how often the trips that are about to start are looked up
_AGEING_S = 10
_OVERDUE_S = 8.0  # a ready train that has not moved by then is kept by something, and the longer, the longer
_NO_RUN = np.zeros(0, dtype=np.float32)


@dataclass(slots=True)
class _Rows:
    first: int
    fresh_until_s: float = -math.inf
    position_m: Floats | None = None  # of the median future, along its route


class Paths:
    def __init__(
        self, fleet: Fleet, regulator: Regulator, departures: Departures, expected: Mapping[str, Expectation]
    ) -> None:
        self._fleet, self._regulator, self._departures, self._expected = fleet, regulator, departures, expected
        self.traffic = empty_traffic(32, _PATH_S)
        self._rows: dict[object, _Rows] = {}
        self._free = list(range(0, 32, 2))
        self._coming: dict[object, ComingTrip] = {}
        self._searched_s = -math.inf

    def changed(self, name: str, trip_too: bool = False) -> None:
        if rows := self._rows.get(name):
            rows.fresh_until_s = -math.inf
        if trip_too:
            self._searched_s = -math.inf

    def rebase(self, context: PlanningContext, now_s: float) -> None:
        """It bears on all rows a little. Redrawn at once, a long line's would hold up one advice."""
        self._context, self._searched_s = context, -math.inf
        for rows in self._rows.values():
            rows.fresh_until_s = min(rows.fresh_until_s, now_s + rows.first // 2 % _AGEING_S)

    def rows(self, kind: int, now_s: float, without: str | None = None) -> Ints:
        """Brings them up to date, which may replace `traffic`."""
        if abs(now_s - self._searched_s) >= _SEARCH_S:
            self._coming, self._searched_s = self._regulator.due_to_start(now_s, now_s + HORIZON_S), now_s
            for key in [key for key in self._rows if key not in self._expected and key not in self._coming]:
                self._free.append(self._rows.pop(key).first)
        keys = (*self._expected, *self._coming)
        return np.array([self._fresh(key, now_s).first + kind for key in keys if key != without], dtype=np.int64)

    def positions_m(self, name: str, now_s: float) -> tuple[int, Floats]:
        """The first second of a train's median path, and its positions; NaN once it has left the line."""
        rows = self._fresh(name, now_s)
        assert rows.position_m is not None
        return self.traffic.start_s.item(rows.first), rows.position_m

    def _fresh(self, key: object, now_s: float) -> _Rows:
        if (rows := self._rows.get(key)) is None:
            if not self._free:
                self._free = list(range(len(self.traffic.track), 2 * len(self.traffic.track), 2))
                self.traffic = Traffic._make(np.concatenate([each, each]) for each in self.traffic)
            rows = self._rows[key] = _Rows(self._free.pop())
        if not rows.fresh_until_s - _REDRAW_S - 1 <= now_s <= rows.fresh_until_s:
            self._redraw(key, rows, now_s)
        return rows

    def _redraw(self, key: object, rows: _Rows, now_s: float) -> None:
        traffic, both, pair = self.traffic, slice(rows.first, rows.first + 2), (rows.first, rows.first + 1)
        traffic.start_s[both], traffic.place_m[both], lasts_s = int(now_s) - _PAST_S, np.nan, math.inf
        futures, route = np.zeros((FUTURES + 1, 4)), Route()
        if isinstance(key, str):
            train = self._fleet.state(key)
            traffic.track[both], route = track_of(train.sign), train.route  # the kernels take the direction from this
            lasts_s = self._lay_train(pair, futures, train, self._expected[key], now_s)
            traffic.track[both] = train.track
        else:
            route, sign, train_type, targets = self._coming[key]
            traffic.track[both], futures[:, THERE_S] = track_of(sign), targets[0].present_s
            ato = self._context.ato(self._context.line.ato.takes, train_type)
            self._lay_legs(pair, futures, ato, sign, targets, targets[0].present_s)
        rows.fresh_until_s = min(now_s + _REDRAW_S, max(lasts_s, now_s + _SOONEST_REDRAW_S))
        rows.position_m = traffic.place_m[pair[MEDIAN]].copy()
        for row in pair:
            settle(traffic, row, route)

    def _lay_train(
        self, rows: tuple[int, int], futures: Floats, train: TrainState, own: Expectation, now_s: float
    ) -> float:
        """Returns the time until which this path holds if nothing is heard."""
        ato, run, targets = (
            self._context.ato(own.estimate.drives_as.takes, train.train_type),
            own.trajectory,
            self._regulator.targets(train),
        )
        target, auxiliary_w, start_s = next(targets, None), ato.model.train.auxiliary_w, now_s - _PAST_S
        waits_for_a_train = run is not None and run.start_s > now_s + 1  # a signal's clearing cannot be foreseen
        if (
            target is None
            or (not train.at_platform and run is None)
            or (train.state == states.STALLED and not waits_for_a_train)
        ):
            turning = train.state == states.TURNING  # the longer it has stood, the longer it will
            futures[:, THERE_S] = now_s + (5 + train.time_s - train.since_s if turning else _PATH_S)
            if self._context.line.beyond_m(train.place_m) <= BEYOND_TERMINUS_M:  # a depot feeds its own
                lay_present_leg(self.traffic, rows, train.position_m, _NO_RUN, _NO_RUN, auxiliary_w, futures)
            return now_s + (0 if turning else 10)
        lasts_s = math.inf
        if train.at_platform:
            ready_s, lasts_s = self._readiness(train, target, own.told_s, now_s)
            if run is None or not ato.advised:
                futures[:, THERE_S] = start_s
                self._lay_legs(rows, futures, ato, train.sign, (target, *targets), start_s, np.array(ready_s))
                return min(ready_s)
            futures[:, THERE_S] = [max(run.start_s, each_s + self._departures.start_lag_s) for each_s in ready_s]
            lasts_s = min(lasts_s, max(run.start_s, ready_s[0] + self._departures.start_lag_s))
        assert run is not None
        if not train.at_platform:
            futures[:, THERE_S] = run.start_s
        trace, from_m = run.trace, run.trace.item(DISTANCE_M, 0)
        gone_m, power_w = (trace[DISTANCE_M] - from_m).astype(np.float32), trace[POWER_W].astype(np.float32)
        lay_present_leg(self.traffic, rows, train.sign * from_m, gone_m, power_w, auxiliary_w, futures)
        futures[:, THERE_S] += run.time_s
        held_s = None if train.at_platform else target.held_until_s
        held = None if held_s is None else np.maximum(futures[:, THERE_S], min(held_s, now_s + _PATH_S))
        self._lay_legs(rows, futures, ato, train.sign, targets, target.arrive_s, held)
        return lasts_s

    def _readiness(
        self, train: TrainState, target: Target, told_s: float | None, now_s: float
    ) -> tuple[list[float], float]:
        """For each future, when a train at a platform may leave; and until when that holds."""
        ready_s = may_leave_s(train, target, self._departures, told_s, now_s, *future_quantiles(target.leg[0]))
        due_s = max(train.ready_s or now_s, told_s or target.depart_s)
        if now_s - due_s > _OVERDUE_S:
            ready_s = [max(each_s, 2 * now_s - due_s - _OVERDUE_S) for each_s in ready_s]
        elif due_s < now_s and target.held_until_s is None:  # part of its lag is past
            ready_s = [each_s - min(now_s - due_s, self._departures.start_lag_s) for each_s in ready_s]
        return ready_s, min(ready_s) - 2 if train.ready_s is None else max(due_s, now_s) + _OVERDUE_S

    def _lay_legs(
        self,
        rows: tuple[int, int],
        futures: Floats,
        ato: AtoModel,
        sign: int,
        targets: Iterable[Target],
        due_s: float,
        ready_s: Floats | None = None,
    ) -> None:
        """From a platform at which it was due at `due_s`, by the choices of the day plan."""
        line, departures, until_s = self._context.line, self._departures, self.traffic.start_s.item(rows[0]) + _PATH_S
        as_planned, auxiliary_w = ato.advised and ato.takes == line.ato.takes, ato.model.train.auxiliary_w
        futures[:, OFFSET_S] = futures[:, THERE_S] - due_s
        for target in targets:
            if futures.item(FUTURES, THERE_S) > until_s:
                return
            if ready_s is None:
                boards_s = (
                    max(due_s, target.present_s - futures.item(FUTURES, OFFSET_S)) if target.starts_trip else due_s
                )
                excess_s = departures.dwells.spread_s(track_of(sign), target.leg[0])
                excess_s = excess_s + (boards_s + target.boarding_s - target.depart_s)
            else:
                excess_s = ready_s - target.depart_s - futures[:, OFFSET_S]
            run_s, origin_m = target.arrive_s - target.depart_s, line.stations[target.leg[0]].mark_m(sign)
            start = round(target.depart_s), float(run_s), float(origin_m), float(departures.start_lag_s)
            try:
                runs = ato.profiles(target.leg).runs
            except NoRunError:  # a restriction has made the leg impossible
                return
            choices = target.choices if as_planned else eco_choices(round(run_s))
            lay_leg(self.traffic, rows, runs, choices, start, auxiliary_w, excess_s, futures)
            due_s, ready_s = target.arrive_s, None
