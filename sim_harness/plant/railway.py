"""Runs the trips. It puts vehicles on the line, times their dwells, turns them back, and exchanges their messages."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.power.network import initial_soc
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip, format_clock
from ato_advisor.runtime.errors import RunError
from protocols import Advice
from protocols.messages import PlainReport
from sim_harness.plant import cab
from sim_harness.plant import onboard as ob
from sim_harness.plant.ats.supervision import CYCLE_S, Ats, AtsMode
from sim_harness.plant.diagrams import ALIGHTING_S, CHANGING_ENDS_S, PAST_PLATFORM_M, Turn, shunting_s
from sim_harness.plant.disturbances import BLOCKAGE_S, Blockage, Draw
from sim_harness.plant.fleet import Runner, StationCall, TrainUnit, UnitStage, VehicleRun, runners_of
from sim_harness.plant.junctions import Junctions
from sim_harness.plant.log import LOGGED, MotionLog
from sim_harness.plant.motion import World
from sim_harness.plant.outfit import LevelTable, Outfit
from sim_harness.plant.platforms import Platforms

Exchange = Callable[[float, list[PlainReport]], list[Advice]]

_STUCK_S = 6 * 3600.0  # after its planned end, a trip is taken never to finish
_PATIENCE_S = 90.0  # a vehicle that cannot turn in the platform by then makes way, into the siding


class Railway:
    """The simulated railway. Time is in seconds since the service day's midnight, which is Unix time `midnight_s`.

    With `own_ato`, a train without advice drives with its ATO, as it would for a time or a level. Otherwise it drives
    its default profile.
    """

    def __init__(
        self,
        line: Line,
        trips: Sequence[Trip],
        draws: Sequence[Draw],
        midnight_s: float,
        outfit: Outfit,
        turns: Mapping[int, Turn] | None = None,
        *,
        ats: AtsMode | None = None,
        own_ato: bool = False,
        blockages: Sequence[Blockage] = (),
    ) -> None:
        if ats and turns:  # a trip from the depot then has a vehicle of its own, whatever became of the trip before
            turns = {index: turn for index, turn in turns.items() if turn.place != "depot"}
        self.line = line
        self.midnight_s = float(midnight_s)
        self.runners = runners_of(line, trips, draws, turns)
        self.stretches = [VehicleRun(r.id, r.trip.track, r.trip.id, r.route, r.trip.train_type) for r in self.runners]
        self.now_s = math.floor(min(trip.arrival_s[0] for trip in trips))
        self.end_s = max(trip.arrival_s[-1] for trip in trips)
        self.log = MotionLog()
        self.units: dict[str, TrainUnit] = {}
        self.world, self._junctions = World(line), Junctions(line)
        # An outside simulator that moves the trains on the running line in place of `run_second`.
        self.mover: Callable[[list[Runner], Floats, Floats, float], Floats] | None = None
        in_order = sorted(self.runners, key=lambda runner: (runner.trip.arrival_s[0], runner.index))
        self._takes = outfit.takes_by_vehicle(line, list(dict.fromkeys(runner.id for runner in in_order)))
        self._tells = outfit.tells
        self._levels = [LevelTable(line, outfit, number, *own) for number, own in enumerate(self.world.types)]
        turning = {turn.to for turn in (turns or {}).values() if turn.place != "depot"}
        self._from_depot = [runner for runner in reversed(in_order) if runner.index not in turning]
        self._queues: dict[tuple[str, int], deque[int]] = defaultdict(deque)  # trips take a platform in their order
        for runner in in_order:
            self._queues[line.platform(runner.trip, 0)].append(runner.index)
        self._platforms, self._own_ato, self._blockages = Platforms(line, self.runners), own_ato, list(blockages)
        self.ats = ats and Ats(ats, line, self.runners, self._platforms, self._queues, self._levels, self.midnight_s)
        self._standing: list[Runner] = []  # under an ATS, the trains that have a target and have not left
        self._soc = initial_soc(line.supply)
        self.fleet, self._phases = np.zeros((0, ob.COLUMNS)), np.zeros((0, ob.MAX_PHASES, 4))
        self._reindex()
        self._reports: dict[int, list[PlainReport]] = defaultdict(list)  # in transit, by second of delivery
        self._advice: dict[int, list[Advice]] = defaultdict(list)

    @property
    def done(self) -> bool:
        return not self._from_depot and not self.units

    def step(self, exchange: Exchange | None) -> None:
        """Advances the railway by one second. Without an `exchange`, no train has advice."""
        if not self.units:
            self.now_s = max(self.now_s, math.floor(self._from_depot[-1].trip.arrival_s[0]))
        if self.now_s > self.end_s + _STUCK_S:
            raise RunError(
                f"{', '.join(self.units)} had not finished by {format_clock(self.now_s)}; is the supply too weak?"
            )
        if self._from_depot and self._from_depot[-1].trip.arrival_s[0] < self.now_s + 1:
            self._insert()
        if self.ats and self.now_s % CYCLE_S == 0:
            self.ats.supervise((unit.runner for unit in self.units.values()), self.now_s)
        if exchange is not None:
            self._communicate(exchange)
        if self.ats:
            self._obey_ats(yields_to_advice=self.ats.mode == "headway")
        if self._own_ato:
            self._engage_own_atos()
        ended = self._ended
        self.log.add(self.now_s, self._stretches, self._move())
        self.now_s += 1
        if self.ats:
            self._note_departures()
        if (stopped_s := self.fleet.take(self._stopped_cells).tolist()) != self._stopped_s:
            self._note_stops(stopped_s)
        for unit in ended:
            self._turn_back(unit)

    def _obey_ats(self, yields_to_advice: bool) -> None:
        """Keeps each train from leaving before its target, unless the ATS lets advised trains follow their advice."""
        for runner in self._standing:
            train, call = self.fleet[runner.row], runner.calls[-1]
            assert call.ready_s is not None and call.target_departure_s is not None
            is_free = yields_to_advice and cab.is_advised(train, self.now_s)
            train[ob.MAY_LEAVE_S] = call.ready_s if is_free else max(call.ready_s, call.target_departure_s)
            train[ob.DUE_S] = runner.due_s

    def _engage_own_atos(self) -> None:
        for unit, train in zip(self.units.values(), self.fleet[self._rows], strict=True):
            if not (
                train[ob.LATCHED] or train[ob.AT_PLATFORM] or train[ob.OFF_LINE] or cab.is_advised(train, self.now_s)
            ):
                row, number = unit.runner.row, unit.runner.trip.train_type
                levels, world = self._levels[number], self.world.types[number]
                cab.engage_own_ato(unit, self.fleet[row], self._phases[row], levels, world, self.now_s)

    def _note_departures(self) -> None:
        for runner in [runner for runner in self._standing if not self.fleet[runner.row, ob.AT_PLATFORM]]:
            train, call = self.fleet[runner.row], runner.calls[-1]
            call.departure_s = float(train[ob.DEPARTED_S])
            if cab.is_advised(train, call.departure_s) and train[ob.ADVISED_LEAVE_S] > -np.inf:
                call.advised_departure_s = float(train[ob.ADVISED_LEAVE_S])
            self._platforms.note_departure(runner, call.departure_s)
            self._standing.remove(runner)

    def _note_stops(self, stopped_s: list[float]) -> None:
        self._stopped_s = stopped_s
        for unit, at_s in zip(self.units.values(), stopped_s, strict=True):
            if at_s > unit.stopped_s:
                unit.stopped_s = at_s
                if unit.stage is UnitStage.ON_TRIP:
                    self._arrive(unit.runner, at_s)
                    if unit.runner.finished:
                        self._reindex()

    def _move(self) -> Floats:
        now_s = float(self.now_s)
        self._junctions.interlock(self.fleet, self._rows, now_s)
        if self.mover is None:
            return self.world.run_second(self.fleet, self._phases, self._rows, self._soc, now_s)
        log, off = np.empty((len(self._rows), LOGGED)), self.fleet[self._rows, ob.OFF_LINE] > 0
        if off.any():
            log[off] = self.world.run_second(self.fleet, self._phases, self._rows[off], self._soc.copy(), now_s)
        if on_line := [unit.runner for unit in self.units.values() if unit.stage is UnitStage.ON_TRIP]:
            log[~off] = self.mover(on_line, self.fleet, self._phases, now_s)
        return log

    def _reindex(self) -> None:
        """Rebuilds the lists of vehicles that each second uses.

        They change only when a vehicle begins or ends a stretch.
        """
        units = self.units.values()
        self._rows = np.array([unit.runner.row for unit in units], dtype=np.int64)
        self._stretches = np.array([unit.stretch for unit in units], dtype=np.int64)
        self._ended = [unit for unit in units if unit.runner.finished]
        self._stopped_s = []
        self._stopped_cells = self._rows * ob.COLUMNS + ob.ARRIVED_S
        self._reported_cells = self._rows[:, np.newaxis] * ob.COLUMNS + cab.REPORTED
        self._senders = [
            (unit, unit.runner.draw.uplink, cab.reporter_of(self.line, unit, int(track), self.midnight_s))
            for unit, track in zip(units, self.fleet[self._rows, ob.TRACK].tolist(), strict=True)
        ]

    def _mark_m(self, trip: Trip, stop: int) -> float:
        return self.line.stop_m(trip.stations[stop], trip.sign)

    def _takes_platform(self, runner: Runner, front_m: float) -> bool:
        """Gives a trip its first platform if it is next in turn, and no train is in the way or must brake hard."""
        trip, queue = runner.trip, self._queues[self.line.platform(runner.trip, 0)]
        if queue[0] != runner.index:
            return False
        others = self.fleet[self._rows]
        others = others[(others[:, ob.TRACK] == trip.track) & (others[:, ob.OFF_LINE] == 0)]
        from_m, to_m, shift_m = self.world.routing.common[
            runner.way, others[:, ob.WAY].astype(np.int64) // 2
        ].transpose(2, 0, 1)
        at_m, speed_mps, train = (
            others[:, [ob.DISTANCE_M]] + shift_m,
            others[:, [ob.SPEED_MPS]],
            self.line.fleet[trip.train_type].train,
        )
        reach_m = at_m + speed_mps * (0.6 * speed_mps / train.service_decel_mps2 + 3.0)
        rear_m, ahead_m = at_m - others[:, [ob.LENGTH_M]] - ob.SAFETY_GAP_M, max(front_m, self._mark_m(trip, 0))
        in_the_way = (np.maximum(rear_m, from_m) < np.minimum(ahead_m, to_m)) & (
            reach_m > front_m - train.length_m - ob.SAFETY_GAP_M
        )
        if in_the_way.any():
            return False
        queue.popleft()
        return True

    def _insert(self) -> None:
        due = []
        while self._from_depot and self._from_depot[-1].trip.arrival_s[0] < self.now_s + 1:
            due.append(self._from_depot.pop())
        for runner in list(due):
            if runner.free_s > self.now_s or not self._takes_platform(runner, self._mark_m(runner.trip, 0)):
                continue
            due.remove(runner)
            if len(self.units) == len(self.fleet):
                self.fleet = np.concatenate([self.fleet, np.zeros((16, ob.COLUMNS))])
                self._phases = np.concatenate([self._phases, np.zeros((16, ob.MAX_PHASES, 4))])
            row = min(set(range(len(self.fleet))) - set(self._rows.tolist()))
            self.units[runner.id] = TrainUnit(
                runner, runner.index, self._takes[runner.id], self._tells, stopped_s=-math.inf
            )
            self._begin(self.units[runner.id], runner, row, self._mark_m(runner.trip, 0))
            self._board(runner, self.now_s)
        self._from_depot += reversed(due)

    def _begin(self, unit: TrainUnit, runner: Runner, row: int, front_m: float) -> None:
        """Starts a standing vehicle on a trip."""
        unit.runner, unit.stretch, unit.stage, runner.row = runner, runner.index, UnitStage.ON_TRIP, row
        if self.ats:  # it may have given the trip to another vehicle than the planned one
            self.stretches[runner.index] = self.stretches[runner.index]._replace(train_id=runner.id)
            self.ats.number(runner)
        train = self.fleet[row]
        train[:] = 0.0
        train[[ob.TRACK, ob.DISTANCE_M, ob.AT_PLATFORM]] = runner.trip.track, front_m, 1.0
        train[[ob.RESISTANCE_RATIO, ob.LEAST_GAP_M, ob.ARRIVED_S]] = runner.draw.resistance_ratio, np.inf, -np.inf
        stock = self.line.fleet[runner.trip.train_type].train
        train[[ob.WAY, ob.TRAIN_TYPE, ob.JUNCTION_M]] = runner.way, runner.trip.train_type, np.inf
        train[[ob.LENGTH_M, ob.AUXILIARY_W]] = stock.length_m, stock.auxiliary_w
        train[ob.MASS_KG] = stock.mass_kg * runner.draw.mass_ratio
        self._reindex()

    def _board(self, runner: Runner, since_s: float) -> None:
        trip = runner.trip
        runner.stop, runner.arrived_s = 0, max(trip.arrival_s[0], runner.free_s, since_s)
        runner.calls.append(StationCall(trip.id, self.line.stations[trip.stations[0]].id, trip.sign))
        self._dwell(runner)

    def _dwell(self, runner: Runner) -> None:
        trip, stop, train, call = runner.trip, runner.stop, self.fleet[runner.row], runner.calls[-1]
        call.planned_departure_s, call.ready_s = trip.departure_s[stop], runner.arrived_s + runner.draw.needs_s[stop]
        call.ready_s += runner.draw.dwell_growth * self._platforms.excess_gap_s(runner)
        call.planned_headway_s = self._platforms.planned_headway_s(runner, stop)
        leg, from_m = runner.draw.legs[stop], train[ob.DISTANCE_M]
        train[ob.MAY_LEAVE_S], train[ob.START_LAG_S] = max(call.ready_s, call.planned_departure_s), leg.start_lag_s
        train[ob.STOP_M], train[ob.DUE_S] = self._mark_m(trip, stop + 1) + leg.overrun_m, trip.arrival_s[stop + 1]
        signal_at, red_s = leg.signal_at, leg.signal_red_s
        if met := [b for b in self._blockages if b.leg == trip.legs[stop] and b.from_s <= trip.departure_s[stop]]:
            signal_at, red_s = met[0].at, BLOCKAGE_S
            self._blockages.remove(met[0])
        train[ob.SIGNAL_M], train[ob.SIGNAL_RED_S] = from_m + signal_at * (train[ob.STOP_M] - from_m), red_s
        mass_kg = self.line.fleet[trip.train_type].mass_kg(trip.legs[stop], trip.load_share)
        train[ob.MASS_KG] = mass_kg * runner.draw.mass_ratio
        train[[ob.PHASES, ob.LATCHED, ob.PLANNED_S]] = 0.0, 0.0, -np.inf
        if self.ats:
            self.ats.on_arrival(runner, self.now_s)
            self._standing.append(runner)

    def _arrive(self, runner: Runner, arrived_s: float) -> None:
        trip, train = runner.trip, self.fleet[runner.row]
        if runner.stop < 0:
            self._board(runner, arrived_s)
            return
        runner.calls[-1].departure_s = float(train[ob.DEPARTED_S])
        runner.stop, runner.arrived_s = runner.stop + 1, arrived_s
        station = self.line.stations[trip.stations[runner.stop]].id
        error_m = float(train[ob.DISTANCE_M] - train[ob.STOP_M])
        call = StationCall(trip.id, station, trip.sign, trip.arrival_s[runner.stop], arrived_s, stop_error_m=error_m)
        call.run_m = self._mark_m(trip, runner.stop) - self._mark_m(trip, runner.stop - 1)
        call.target_arrival_s = runner.due_s if self.ats else None
        runner.calls.append(call)
        if runner.finished:
            runner.over_speed_mps, runner.least_gap_m = train[[ob.OVER_SPEED_MPS, ob.LEAST_GAP_M]].tolist()
            if self.ats:
                self.ats.on_arrival(runner, self.now_s)
        else:
            self._dwell(runner)

    def _shunt(self, train: Floats, to_m: float) -> None:
        train[ob.STOP_M], train[ob.DUE_S] = to_m, self.now_s + shunting_s(to_m - train[ob.DISTANCE_M])
        train[[ob.MAY_LEAVE_S, ob.START_LAG_S, ob.PHASES, ob.SIGNAL_RED_S, ob.LATCHED]] = 0.0
        train[ob.PLANNED_S] = -np.inf

    def _off_line(self, unit: TrainUnit, stage: UnitStage) -> None:
        runner, train = unit.runner, self.fleet[unit.runner.row]
        unit.stage, unit.stretch, train[ob.OFF_LINE] = stage, len(self.stretches), 1.0
        self.stretches.append(VehicleRun(runner.id, int(train[ob.TRACK]), None, runner.route, runner.trip.train_type))
        self._reindex()

    def _turn_back(self, unit: TrainUnit) -> None:
        """Advances a vehicle that has ended its trip by one step of its turnback."""
        done, turn, train = unit.runner, unit.runner.turn, self.fleet[unit.runner.row]
        coming = self.runners[turn.to] if turn else None
        runs_on = turn and coming and turn.place == "platform" and coming.trip.sign == done.trip.sign
        if coming:
            coming.free_s = done.arrived_s + (0.0 if runs_on else self.line.min_turnaround_s - coming.trip.dwell_s(0))
        if turn is None or coming is None or turn.place == "depot":
            del self.units[done.id]
            self._reindex()
            return
        # The next trip may measure its distances from elsewhere, as on the next lap of a loop.
        stations, sign = self.line.stations, coming.trip.sign
        shift_m = sign * (stations[coming.trip.stations[0]].position_m - stations[done.trip.stations[-1]].position_m)
        stood_s, length_m = self.now_s - unit.stopped_s, float(train[ob.LENGTH_M])
        other_cab_m = length_m - train[ob.DISTANCE_M]
        if runs_on:
            self._queues[self.line.platform(coming.trip, 0)].remove(coming.index)
            self._begin(unit, coming, done.row, train[ob.DISTANCE_M] + shift_m)
            self._board(coming, done.arrived_s)
        elif unit.stage is UnitStage.ON_TRIP and stood_s >= ALIGHTING_S:
            room = other_cab_m + shift_m < self._mark_m(coming.trip, 1) - length_m
            if turn.place == "platform" and room and self._takes_platform(coming, other_cab_m + shift_m):
                self._begin(unit, coming, done.row, other_cab_m + shift_m)
                self._board(coming, self.now_s)
            elif turn.place == "siding" or not room or stood_s >= _PATIENCE_S:
                beyond_m = max(self._mark_m(done.trip, -1), shift_m - self._mark_m(coming.trip, 0))
                self._shunt(train, beyond_m + length_m + PAST_PLATFORM_M)
                self._off_line(unit, UnitStage.TO_SIDING)
                unit.stopped_s = self.now_s
        elif unit.stage is UnitStage.TO_SIDING and train[ob.MAY_LEAVE_S] == np.inf and stood_s >= CHANGING_ENDS_S:
            train[ob.TRACK], train[ob.DISTANCE_M] = coming.trip.track, other_cab_m
            train[ob.WAY] = 2 * done.route.number + coming.trip.track
            self._off_line(unit, UnitStage.IN_SIDING)
        elif unit.stage is UnitStage.IN_SIDING:
            front_m, mark_m = float(train[ob.DISTANCE_M]) + shift_m, self._mark_m(coming.trip, 0)
            due = self.now_s + shunting_s(mark_m - front_m) >= coming.trip.arrival_s[0]
            if due and self._takes_platform(coming, front_m):
                self._begin(unit, coming, done.row, front_m)
                self._shunt(train, mark_m)
                coming.stop = -1

    def _communicate(self, exchange: Exchange) -> None:
        now_s, in_the_air = self.now_s, self._reports
        trains = self.fleet.take(self._reported_cells).tolist()
        for (unit, uplink, report), train in zip(self._senders, trains, strict=True):
            unit.seq += 1
            if (delay_s := uplink.delay_s()) is not None:
                in_the_air[now_s + delay_s].append(report(now_s, train))
        for advice in exchange(self.midnight_s + now_s, in_the_air.pop(now_s, [])):
            receiver = self.units.get(advice.train_id)
            if receiver and (delay_s := receiver.runner.draw.downlink.delay_s()) is not None:
                self._advice[now_s + delay_s].append(advice)
        for advice in self._advice.pop(now_s, ()):
            if receiver := self.units.get(advice.train_id):
                row, levels = receiver.runner.row, self._levels[receiver.runner.trip.train_type]
                cab.take(advice, self.line, receiver, self.fleet[row], self._phases[row], levels, self.midnight_s)
