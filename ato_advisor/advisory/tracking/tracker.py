"""Keeps every train that reports: its estimator, its trip, and its neighbours."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ato_advisor.advisory.faults import Event, Trouble, troubled
from ato_advisor.advisory.tracking.estimator import Estimator
from ato_advisor.advisory.tracking.neighbours import Neighbours, neighbours_of
from ato_advisor.advisory.tracking.odometry import AT_REST_MPS, Odometer
from ato_advisor.advisory.tracking.roster import UNNAMED_EARLY_S, Inbound, Roster, Sighting
from ato_advisor.advisory.tracking.screening import (
    BEYOND_TERMINUS_M,
    JUMP_SLACK_M,
    MAX_TRAINS,
    STALE_S,
    Reading,
    Screen,
)
from ato_advisor.advisory.tracking.states import Evidence, State
from ato_advisor.advisory.tracking.train import Duty, Train, TripKey
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import DAY_S
from protocols import PositionReport

FIRST_SEEN_STANDING_MPS = 2.5  # in a platform; one reading is no evidence that it has left
# Of silence, for a train that has ended its trip and must not seem to block the platform.
_GONE_S, _GONE_REPORTS = 5.0, 3
_SAME_PLACE_M = 0.5


class Update(NamedTuple):
    """What a report showed."""

    train: Train
    evidence: Sequence[Evidence]
    events: Sequence[Event]
    afresh: bool  # on another trip or at another place, so that what was decided for it no longer holds


@dataclass(slots=True)
class _Followed:
    reading: Reading
    odometer: Odometer
    route: Route  # along which the odometer measures
    duty: Duty
    estimator: Estimator | None = None  # None while it is out of service
    named: str | None = None  # the trip id that was last looked up
    guessed: bool = False  # its trip, from its place and time
    skips: frozenset[int] = frozenset()  # stations to run through
    train_type: int | None = None  # as it last said

    @property
    def seen(self) -> Sighting:
        sign, odometer = self.reading.sign, self.odometer
        return Sighting(sign, self.route.place_m(sign * odometer.distance_m), odometer.speed_mps, odometer.time_s)

    @property
    def kind(self) -> int:
        """Its type: as it says, or else its trip's."""
        return self.duty.trip.train_type if self.train_type is None else self.train_type

    def measure_along(self, route: Route, by_m: float) -> None:
        """Its distances become that much greater."""
        self.route = route
        self.odometer.shift(by_m)


class Tracker:
    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self.cancelled: set[TripKey] = set()
        self._pruned_s = 0.0
        self._screen = Screen(roster.line, roster.routes_of)
        self._trains: dict[str, Train] = {}
        self._followed: dict[str, _Followed] = {}
        self._inbound: dict[str, Inbound] = {}  # outlives a train's silence while its cabs are changed
        self._faulty: dict[str, Odometer] = {}  # a silence does not mend a sensor
        self._begun: dict[TripKey, str] = {}  # and by whom

    @property
    def trains(self) -> Mapping[str, Train]:
        return self._trains

    def plausible(self, report: PositionReport) -> Reading | Event:
        train = self._trains.get(report.train_id)
        return self._screen.plausible(report, train is not None and not train.on_trip)

    def screen(self, report: PositionReport, now_s: float) -> Reading | Event:
        reading = self.plausible(report)
        return reading if isinstance(reading, Event) else self._screen.admit(reading, now_s)

    def taken(self, but: str | None = None) -> set[TripKey]:
        keys = (each.duty.key for name, each in self._followed.items() if each.estimator and name != but)
        return {key for key in keys if key} | self.cancelled

    def due_to_start(self, from_s: float, until_s: float) -> dict[TripKey, Duty]:
        """The trips that no train has taken up yet."""
        taken = self.taken()
        duties = {key: self.roster.duty(key) for key in self.roster.running(from_s, until_s) if key not in taken}
        return {key: duty for key, duty in duties.items() if duty.departure_s(0) > from_s}

    def update(self, reading: Reading) -> Update:
        report, name = reading.report, reading.report.train_id
        before, own = self._trains.get(name), self._followed.get(name)
        own, moved = self._measure(own, reading)
        events: list[Event] = []
        own.train_type = own.train_type if reading.train_type is None else reading.train_type
        if report.in_service is False or self.roster.line.beyond_m(reading.place_m) > BEYOND_TERMINUS_M:
            own.estimator = None
        elif moved and own.estimator and own.duty.key and self.roster.locate(own.duty, own.seen):
            self._take(own, own.duty)
        elif (
            moved or own.estimator is None or report.trip_id not in (own.named, None) or own.duty.key in self.cancelled
        ):
            self._assign(own, events, keep=not moved)
        elif own.estimator.state is State.TURNING and self._laps_unnamed(own):
            self._assign(own, events, keep=False)
        evidence = self._advance(own) if own.estimator else []
        train = self._snapshot(own)
        if not train.on_trip and name not in self._inbound:
            self._came_in(train)
        if train.doubt and not (before and before.doubt):
            events.append(troubled(Trouble.UNTRUSTED, name, cause=train.doubt))
        if train.noisy and not (before and before.noisy):
            events.append(troubled(Trouble.NOISY, name))
        if evidence and Evidence.STAYS_STOPPED in evidence:
            events.append(troubled(Trouble.STALLED, name, position_m=round(train.position_m)))
        afresh = (
            before is None or before.on_trip != train.on_trip or (bool(evidence) and Evidence.TAKES_TRIP in evidence)
        )
        return Update(train, evidence, events, afresh)

    def _go_on(self, own: _Followed, reading: Reading) -> bool | None:
        """Reads a report that follows from the last, and says whether the train has left its route. Otherwise None."""
        layout, odometer, sign = self.roster.line.layout, own.odometer, reading.sign
        distance_m, strayed = sign * reading.place_m, False
        if layout.joins:
            distance_m = odometer.raw_m + sign * layout.between_m(own.reading.place_m, reading.place_m)
            strayed = abs(own.route.place_m(sign * distance_m) - reading.place_m) > _SAME_PLACE_M
        if not odometer.distance_m - JUMP_SLACK_M - 4 * odometer.noise_m < distance_m < math.inf:
            return None
        own.reading = reading
        odometer.read(reading.report.time_s, distance_m, reading.report.speed_mps)
        if strayed:
            duty, _, new_m = self.roster.unscheduled(Sighting(sign, reading.place_m, 0.0, reading.report.time_s))
            own.measure_along(duty.route, new_m - distance_m)
        return strayed

    def _measure(self, own: _Followed | None, reading: Reading) -> tuple[_Followed, bool]:
        """And whether the train is somewhere that does not follow from where it was."""
        report, steady = reading.report, own and own.reading.sign == reading.sign and not reading.jumped
        if own and steady and (strayed := self._go_on(own, reading)) is not None:
            return own, strayed
        duty, where, distance_m = self.roster.unscheduled(Sighting(reading.sign, reading.place_m, 0.0, report.time_s))
        in_platform = where is not None and where.at_platform
        stands = report.speed_mps <= (FIRST_SEEN_STANDING_MPS if in_platform else AT_REST_MPS)
        start = report.time_s, distance_m, report.speed_mps, stands
        if own is None:
            odometer = self._faulty.pop(report.train_id, None) or Odometer(*start)
            odometer.restart(*start)
            own = self._followed[report.train_id] = _Followed(reading, odometer, duty.route, duty)
            return own, True
        turned = own.reading.sign != reading.sign
        own.odometer.restart(*start[:3], stands or (turned and own.odometer.standing and in_platform))
        if reading.jumped or not turned:
            own.odometer.distrust("its position has jumped")
        if turned:
            self._came_in(self._trains[report.train_id])
            own.duty, own.estimator, own.skips = duty, None, frozenset()
        own.reading, own.route = reading, duty.route
        return own, True

    def _laps_unnamed(self, own: _Followed) -> bool:
        """Round a loop nothing shows that a trip is over, so one that names none goes straight on to the next."""
        named = own.reading.report.trip_id in self.roster.index
        return self.roster.line.runs_on(own.duty.trip) and (own.duty.number is None or not named)

    def _came_in(self, train: Train) -> None:
        duty, ended = train.duty, train.state is State.TURNING
        if ended and duty.number is not None:
            late_s = (train.arrived_s or train.time_s) - duty.arrival_s(-1)
            inbound = Inbound(
                duty.arrival_s(-1), max(late_s, 0.0), duty.trip.block, self.roster.line.runs_on(duty.trip)
            )
        else:
            inbound = Inbound(train.time_s) if ended else Inbound()
        self._inbound.setdefault(train.id, inbound)
        if len(self._inbound) > MAX_TRAINS:
            del self._inbound[next(iter(self._inbound))]

    def _assign(self, own: _Followed, events: list[Event], keep: bool) -> None:
        """With `keep`, a train stays on its trip unless it names another that fits, or its own is cancelled."""
        roster, name, trip_id = self.roster, own.reading.report.train_id, own.reading.report.trip_id
        if trip_id is not None and trip_id not in roster.index and trip_id != own.named:
            events.append(troubled(Trouble.UNKNOWN_TRIP, name, cause=f"trip_id: the timetable has no {trip_id!r}"))
        own.named = trip_id
        found = roster.named(trip_id, own.seen) if trip_id is not None and trip_id in roster.index else None
        if found and found[1] and found[0].key not in self.cancelled:
            if not (keep and own.estimator and found[0].key == own.duty.key):
                self._take(own, found[0])
            own.guessed = False
            self._give_way(own)
        elif found or (own.estimator and own.duty.key in self.cancelled):
            self._take(own, roster.unscheduled(own.seen)[0])
            own.guessed = False
        elif not (keep and own.estimator):
            self._take(own, self._free_trip(own))
            own.guessed = True

    def _free_trip(self, own: _Followed) -> Duty:
        name = own.reading.report.train_id
        whole, where, _ = self.roster.unscheduled(own.seen)
        if where is None:
            return whole
        if where[:2] == (0, False):  # short of the terminus, so in a siding
            self._inbound.setdefault(name, Inbound())
        begun = {key for key, by in self._begun.items() if by != name or name in self._inbound}
        return self.roster.free(own.seen, self.taken(but=name), begun, self._inbound.get(name)) or whole

    def _give_way(self, owner: _Followed) -> None:
        """A train that was only guessed to be on a trip is matched again when another names it."""
        for other in self._followed.values():
            if other is not owner and other.duty.key == owner.duty.key and other.guessed:
                other.estimator = None

    def _take(self, own: _Followed, duty: Duty) -> None:
        where, old = self.roster.locate(duty, own.seen), own.estimator
        own.duty, own.estimator = duty, None
        if where:
            own.measure_along(duty.route, round(where.distance_m - own.odometer.distance_m, 6))
            train = self.roster.line.fleet[own.kind].train
            own.estimator = Estimator(self.roster.platforms(duty.trip), where.stop, train, own.odometer)
        if not (old and own.estimator and old.state is not State.TURNING):
            own.skips = frozenset()

    def _advance(self, own: _Followed) -> list[Evidence]:
        assert own.estimator is not None
        estimator, report = own.estimator, own.reading.report
        evidence = estimator.advance(report.ready)
        if not evidence:
            return evidence
        duty, stop = own.duty, estimator.stop
        left_start = Evidence.CLEARS_PLATFORM in evidence and stop == 1
        # A guess made in the siding is made again in the platform; and one that the train belies, as it leaves.
        came_up = Evidence.STOPS in evidence and stop == 0 and Evidence.TAKES_TRIP not in evidence
        belied = (
            left_start
            and own.odometer.speed_mps > 0
            and not own.odometer.doubt
            and report.time_s < duty.departure_s(0) - UNNAMED_EARLY_S
        )
        if (came_up or belied) and own.guessed and (better := self._free_trip(own)).key != duty.key:
            self._take(own, better)
            return self._advance(own) if own.estimator else evidence
        if estimator.state is State.OUT_OF_SERVICE:
            own.estimator = None
        if Evidence.CLEARS_PLATFORM in evidence or Evidence.RUNS_THROUGH in evidence:
            self._inbound.pop(report.train_id, None)
            self._begun |= {duty.key: report.train_id} if duty.key else {}
        if duty.number is None:
            own.duty = duty._replace(midnight_s=duty.midnight_s + round(self._slip_s(duty, estimator, evidence)))
        return evidence

    def _slip_s(self, duty: Duty, estimator: Estimator, evidence: list[Evidence]) -> float:
        """How far a made-up trip moves: with no timetable there is no delay to recover, and no dwell to wait out."""
        stop, arrived_s, ready_s = estimator.stop, estimator.arrived_s, estimator.ready_s
        if Evidence.STOPS in evidence and arrived_s is not None:
            return arrived_s - duty.arrival_s(stop)
        if Evidence.GETS_READY in evidence and ready_s is not None and arrived_s is None:
            return min(ready_s - duty.departure_s(stop), 0.0)
        if Evidence.MOVES_OFF in evidence and estimator.departed_s is not None:
            return max(estimator.departed_s - duty.departure_s(stop - 1) - self.roster.line.live.hold_s, 0.0)
        return 0.0

    def _snapshot(self, own: _Followed) -> Train:
        (report, sign, track, _, _, _), odometer, estimator = own.reading, own.odometer, own.estimator
        state, stop = (estimator.state, estimator.stop) if estimator else (State.OUT_OF_SERVICE, 0)
        at_platform, on_trip = state is State.AT_PLATFORM, estimator is not None and state is not State.TURNING
        target, stations = stop + at_platform, own.duty.trip.stations
        while own.skips and target < len(stations) - 1 and stations[target] in own.skips:
            target += 1
        times_s = (estimator.arrived_s, estimator.ready_s, estimator.departed_s) if estimator else (None, None, None)
        train = self._trains[report.train_id] = Train(
            report.train_id, report, report.time_s, sign, track, own.route, own.kind, state, at_platform, on_trip,
            odometer.distance_m, odometer.speed_mps, odometer.since_s, odometer.step_s,
            odometer.noise_mps, odometer.noise_m, odometer.noisy, odometer.suspect, odometer.doubt,
            own.duty, stop, target, own.skips, *times_s,
        )  # fmt: skip
        return train

    def skip(self, train_id: str, station: int) -> Update:
        self._followed[train_id].skips |= {station}
        return Update(self._snapshot(self._followed[train_id]), (), (), afresh=False)

    def cancel(self, key: TripKey) -> list[Update]:
        """The trains that were on it go on without a timetable."""
        self.cancelled.add(key)
        updates = []
        for own in [own for own in self._followed.values() if own.estimator and own.duty.key == key]:
            self._take(own, self.roster.unscheduled(own.seen)[0])
            own.guessed = False
            evidence = self._advance(own) if own.estimator else []
            updates.append(Update(self._snapshot(own), evidence, [], afresh=True))
        return updates

    def follow_roster(self) -> list[Update]:
        """The trains whose trips have been given other times."""
        updates = []
        for own in self._followed.values():
            duty = self.roster.duty(own.duty.key) if own.duty.key else own.duty
            if duty.trip != own.duty.trip and duty.trip.stations == own.duty.trip.stations:
                own.duty = duty
                updates.append(Update(self._snapshot(own), (), (), afresh=False))
        return updates

    def forget(self, train_id: str) -> None:
        self._screen.forget(train_id)
        self._trains.pop(train_id, None)
        own = self._followed.pop(train_id, None)
        if own and (own.odometer.doubt or own.odometer.noisy) and len(self._faulty) < MAX_TRAINS:
            self._faulty[train_id] = own.odometer

    def silent(self, now_s: float) -> list[Train]:
        """The trains to forget."""
        if abs(now_s - self._pruned_s) >= STALE_S:
            self._pruned_s = now_s
            self._begun = {key: by for key, by in self._begun.items() if key[1] > now_s - 2 * DAY_S}
            self._faulty = {name: each for name, each in self._faulty.items() if now_s - each.time_s < 10 * STALE_S}
            self.cancelled = {key for key in self.cancelled if key[1] > now_s - 3 * DAY_S}
        return [
            train
            for train in self._trains.values()
            if abs(now_s - train.time_s)
            > (min(max(_GONE_S, _GONE_REPORTS * train.step_s), STALE_S) if self.at_end(train) else STALE_S)
        ]

    @staticmethod
    def at_end(train: Train) -> bool:
        last = train.stop + 1 == len(train.duty.trip.stations)
        return train.state is State.TURNING or (train.state is State.APPROACHING and last)

    def neighbours(self, train: Train) -> Neighbours:
        return neighbours_of(self.roster.line, train, self._trains.values())
