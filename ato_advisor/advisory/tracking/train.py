"""What the advisor holds about one train. Distances are `s`, which rises in the direction of travel."""

import math
from dataclasses import dataclass, field

from ato_advisor.advisory.learning.train_fit import Learner
from ato_advisor.motion.drive import DISTANCE_M, SPEED_MPS
from ato_advisor.motion.phases import MODE, UNTIL
from ato_advisor.motion.profiles import Profile
from ato_advisor.numeric import Floats
from ato_advisor.railway.timetable import Leg, Trip
from protocols import Advice, PositionReport

MOVING_MPS = 0.05


@dataclass(slots=True)
class Duty:
    """The trip that a train is on. One without a timetable gets a made-up trip, renewed at each platform."""

    trip: Trip
    midnight_s: float
    index: int | None  # in the timetable in force
    stop: int  # of the trip: where the train stands, or the next it comes to

    def arrival_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.arrival_s[stop]

    def departure_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.departure_s[stop]


@dataclass(slots=True)
class Movement:
    """A profile that starts at a time."""

    profile: Profile
    start_s: float

    @property
    def arrive_s(self) -> float:
        return self.start_s + self.profile.time_s

    def at(self, time_s: float) -> tuple[float, float]:
        """Distance and speed."""
        trace = self.profile.trace
        x = min(max(time_s - self.start_s, 0.0), trace.shape[1] - 1.001)
        i = int(x)
        before_mps, after_mps = trace.item(SPEED_MPS, i), trace.item(SPEED_MPS, i + 1)
        before_m, after_m = trace.item(DISTANCE_M, i), trace.item(DISTANCE_M, i + 1)
        return before_m + (x - i) * (after_m - before_m), before_mps + (x - i) * (after_mps - before_mps)


@dataclass(slots=True)
class Decision:
    movement: Movement
    target: int  # the stop of the trip at which it ends
    shape: int
    reason: str
    gain_j: float = 0.0
    punctual: bool = False  # made for the planned time alone, not by price
    eased: bool = False  # slowed for the train ahead
    leave_s: float | None = (
        None  # if not held, the train is told to go when ready, which may be before it is expected to
    )
    drift_s: float = 0.0  # of the arrival, which was thought over and accepted

    @property
    def arrive_s(self) -> float:
        return self.movement.arrive_s + self.drift_s

    def mode_at(self, distance_m: float) -> tuple[int, float]:
        """The advised mode, and the distance at which it began."""
        since_m, mode = -math.inf, -1
        from_m = -math.inf
        for phase in self.movement.profile.phases.tolist():
            if phase[MODE] != mode:
                since_m, mode = from_m, int(phase[MODE])
            from_m = phase[UNTIL]
            if from_m > distance_m:
                break
        return mode, since_m


@dataclass(slots=True)
class PriceTable:
    """A price table, and when it was made."""

    table: Floats
    from_s: int
    made_s: float


@dataclass(slots=True)
class TrainState:
    id: str
    report: PositionReport
    sign: int
    duty: Duty
    learner: Learner
    at_platform: bool
    distance_m: float = 0.0
    arrived_s: float | None = None  # None if the arrival was not seen
    ready_s: float | None = None
    unready: bool = False  # it has said so at this platform
    departed_s: float | None = None
    doubts: int = 0  # reports in a row that jumped

    decision: Decision | None = None
    expected: Movement | None = None  # the decision, as the train is really carrying it out
    quote: PriceTable | None = None
    decided_s: float = -math.inf
    review_s: float = -math.inf  # when to think again though nothing has changed
    clearance_s: float = -math.inf  # when to look at the train ahead again
    unsettled: bool = False  # an order calls for new advice at once
    impeded: bool = False  # on this leg, by the train ahead or by an order

    advice: Advice | None = None
    changed_seq: int = 0  # the first advice that held the present decision
    repeat_s: float = 0.0  # the wait before advice that is not acknowledged is sent again
    eco_offset_s: float | None = None  # how late the train would be under eco driving
    skips: set[int] = field(default_factory=set)  # stations to run through

    @property
    def finished(self) -> bool:
        return self.at_platform and self.duty.stop == len(self.duty.trip.stations) - 1

    def excess_dwell_s(self) -> float | None:
        """What a train that has just left needed beyond its planned dwell, if that can be told."""
        stop, ready_s = self.duty.stop - 1, self.ready_s
        assert self.departed_s is not None
        if ready_s is None and (
            self.unready or (self.decision and self.departed_s > self.decision.movement.start_s + 1)
        ):
            ready_s = self.departed_s  # it left the moment that it could
        if ready_s is None or (self.arrived_s is None and stop > 0):
            return None
        return (
            ready_s
            - (self.duty.arrival_s(stop) if self.arrived_s is None else self.arrived_s)
            - self.duty.trip.dwell_s(stop)
        )

    @property
    def target(self) -> int:
        """The stop of the trip at which the train calls next."""
        stations = self.duty.trip.stations
        stop = self.duty.stop + self.at_platform
        while stop < len(stations) - 1 and stations[stop] in self.skips:
            stop += 1
        return stop

    @property
    def leg(self) -> Leg:
        """To the target. Before the first platform it starts from a station that does not exist."""
        stations = self.duty.trip.stations
        left = self.duty.stop - (not self.at_platform)
        return stations[left] if left >= 0 else stations[0] - self.sign, stations[self.target]
