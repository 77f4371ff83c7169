"""The trips to be run, and the vehicles that work them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from ato_advisor.railway.layout import Route
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip
from protocols.messages import ReportedTarget, Takes
from sim_harness.plant.diagrams import Turn
from sim_harness.plant.disturbances import Draw


@dataclass
class StationCall:
    """One stop of one trip. The first has no arrival, and the last no departure."""

    trip_id: str
    station: str
    sign: int
    planned_arrival_s: float | None = None
    arrival_s: float | None = None
    planned_departure_s: float | None = None
    ready_s: float | None = None
    departure_s: float | None = None
    stop_error_m: float = 0.0  # from where the ATO aimed, which a disturbance may put off the mark
    run_m: float = 0.0  # from the stop before
    planned_headway_s: float | None = None  # of the departure
    # The rest is kept only under an ATS. A target is the last that was issued.
    target_arrival_s: float | None = None
    target_departure_s: float | None = None  # which is also the earliest
    latest_departure_s: float | None = None
    advised_departure_s: float | None = None  # by the advice that was valid as the train left
    regulation: str | None = None
    reported_trip_id: str | None = None

    @property
    def late_s(self) -> float | None:
        """The lateness of the arrival against the ATS's target, or else the timetable.

        An early arrival counts as on time.
        """
        due_s = self.planned_arrival_s if self.target_arrival_s is None else self.target_arrival_s
        return None if self.arrival_s is None or due_s is None else max(self.arrival_s - due_s, 0.0)


@dataclass(eq=False)
class Runner:
    """One trip, as it is run."""

    index: int
    id: str  # of its vehicle
    trip: Trip
    route: Route
    draw: Draw
    turn: Turn | None
    free_s: float  # when its vehicle can start boarding; infinite while that is still on the trip before
    number: str | None  # the trip id in its reports
    row: int = -1
    stop: int = 0  # the last one reached; -1 on the way in from the siding
    arrived_s: float = 0.0
    calls: list[StationCall] = field(default_factory=list)
    over_speed_mps: float = 0.0
    least_gap_m: float = math.inf
    due_s: float = 0.0  # at its next stop
    target: ReportedTarget | None = None  # in its reports
    cancelled: bool = False
    turned_short: bool = False

    @property
    def way(self) -> int:
        return 2 * self.route.number + self.trip.track

    @property
    def finished(self) -> bool:
        return self.stop == len(self.trip.stations) - 1

    @property
    def in_progress(self) -> bool:
        return bool(self.calls) and not self.finished


class UnitStage(Enum):
    ON_TRIP = 0  # or at its last platform
    TO_SIDING = 1
    IN_SIDING = 2


@dataclass
class TrainUnit:
    """A vehicle that is switched on."""

    runner: Runner  # the trip that it works, or last worked
    stretch: int
    takes: Takes
    tells: bool  # whether its reports say what it takes
    stage: UnitStage = UnitStage.ON_TRIP
    stopped_s: float = 0.0
    seq: int = 0
    advice_seq: int | None = None


class VehicleRun(NamedTuple):
    """A vehicle going one way: on one trip, or off the running line between two."""

    train_id: str
    track: int
    trip_id: str | None
    route: Route
    train_type: int


def topic_safe(name: str) -> str:
    return re.sub(r"[/+#\x00-\x1f\x7f-\x9f]", "_", name)[:100]


def _trip_names(trips: Sequence[Trip]) -> list[str]:
    """Returns the trips' ids, altered as far as is needed to make them valid in an MQTT topic."""
    ids = [topic_safe(trip.id) for trip in trips]
    return ids if len(set(ids)) == len(ids) else [f"{name}.{i}" for i, name in enumerate(ids)]


def _vehicle_names(count: int, turns: Mapping[int, Turn]) -> list[str]:
    names = [""] * count
    for number, index in enumerate(sorted(set(range(count)) - {turn.to for turn in turns.values()}), 1):
        names[index] = f"V{number:02d}"
        while index in turns:
            index = turns[index].to
            names[index] = f"V{number:02d}"
    return names


def runners_of(
    line: Line, trips: Sequence[Trip], draws: Sequence[Draw], turns: Mapping[int, Turn] | None
) -> list[Runner]:
    """Makes a runner for each trip. Without `turns`, each trip has a train of its own, which is named after it."""
    names = _trip_names(trips) if turns is None else _vehicle_names(len(trips), turns)
    following = {turn.to for turn in (turns or {}).values()}
    return [
        Runner(
            i,
            name,
            trip,
            line.stops.route(trip.stations),
            drawn,
            (turns or {}).get(i),
            math.inf if i in following else -math.inf,
            trip.id if drawn.sends_trip_id else None,
        )
        for i, (name, trip, drawn) in enumerate(zip(names, trips, draws, strict=True))
    ]
