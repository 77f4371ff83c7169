"""What tracking hands on: one train, as of its newest sound report. Distances rise in the direction of travel."""

from typing import NamedTuple

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.tracking.states import State
from ato_advisor.motion.runs import Course
from ato_advisor.planning.model import Fit
from ato_advisor.railway.layout import Route
from ato_advisor.railway.timetable import Leg, Trip
from protocols import PositionReport

UNDER_WAY_MPS = 2.5  # below it the force is still building up

TripKey = tuple[int, float]  # index in the timetable, and the time from which its times count


class Duty(NamedTuple):
    """The trip that a train is on. One without a timetable gets a made-up trip, renewed at each platform."""

    trip: Trip
    midnight_s: float
    number: int | None  # its index in the roster
    published: Trip | None = None  # where the timetable in force is another
    route: Route = Route()

    def arrival_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.arrival_s[stop]

    def departure_s(self, stop: int) -> float:
        return self.midnight_s + self.trip.departure_s[stop]

    @property
    def key(self) -> TripKey | None:
        return None if self.number is None else (self.number, self.midnight_s)


class Train(NamedTuple):
    id: str
    report: PositionReport
    time_s: float  # of that report
    sign: int
    track: int
    route: Route  # along which its distances are measured
    train_type: int
    state: State
    at_platform: bool  # these two follow from the state, and are asked for often
    on_trip: bool  # neither turning nor out of service
    distance_m: float
    speed_mps: float  # 0 exactly when it stands
    since_s: float  # when it last came to rest, or moved off
    step_s: float  # since the report before
    noise_mps: float
    noise_m: float
    noisy: bool  # too much so to be advised on the move
    suspect: bool  # its last reports did not add up
    doubt: str  # why its reports are not trusted; empty if they are
    duty: Duty  # of a train that is out of service, a made-up one
    stop: int  # of the trip: where the train stands, or the next it comes to
    target: int  # the stop at which it calls next
    skips: frozenset[int]  # the stations of this trip that the ATS has it run through
    arrived_s: float | None  # these three are of its last platform; None where it was not seen
    ready_s: float | None
    departed_s: float | None

    @property
    def position_m(self) -> float:
        return self.sign * self.distance_m + 0.0

    @property
    def place_m(self) -> float:
        return self.route.place_m(self.position_m)

    def course(self, basis: Basis, fit: Fit, start: tuple[float, float] | None = None) -> Course:
        """To its target, from where it is or from a distance and a speed."""
        model = basis.of(self.train_type).model
        way = model.way(self.route, self.sign, self.track)
        return model.course(self.leg, fit, start or (self.distance_m, self.speed_mps), way)

    @property
    def under_way(self) -> bool:
        """Moving beyond any doubt, and not only drawing up to the mark."""
        return self.speed_mps > 0 and self.state is not State.LEAVING and not self.doubt

    @property
    def leg(self) -> Leg:
        """To the target. Before the first platform it starts from a station that does not exist."""
        stations = self.duty.trip.stations
        left = self.stop - (not self.at_platform)
        return stations[left] if left >= 0 else stations[0] - self.sign, stations[self.target]

    def dwelt_s(self, stop: int) -> float:
        """When its published dwell at that stop is over. Boarding for a trip does not start early."""
        planned_s = self.duty.arrival_s(stop)
        since_s = planned_s if self.arrived_s is None else max(self.arrived_s, planned_s if stop == 0 else 0.0)
        return since_s + self.duty.trip.boarding_s(stop)
