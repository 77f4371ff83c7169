"""A working is a timetable together with how each of its legs is driven. Every method's is metered the same way."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.planning.model import Model
from ato_advisor.planning.traffic import Traffic, empty_traffic, lay_run, lay_wait, loads_of
from ato_advisor.power.ledger import Ledger, draw_up
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Flows, Loads, solve_series, substation_w
from ato_advisor.railway.line import Line, LiveTolerances, default_trip
from ato_advisor.railway.timetable import Leg, Timetable
from ato_advisor.runtime.errors import RunError, refuse
from sim_harness.studies.drives import Drive

EXACTLY = LiveTolerances(hold_s=0.0, early_s=0.0, late_s=0.0)
REGULAR_SERVICE = (
    "Every train keeps its times exactly, as the paper takes it to. Only the trips that call everywhere from end to "
    "end are run, on the line's usual run times and dwells."
)


def whole_seconds(line: Line) -> Line:
    """Returns the line without trips, and with whole-second run times that the library can keep with its margins."""
    model = Model(line)
    run_s = {
        leg: float(math.ceil(max(run_s, model.profiler(model.course(leg)).fastest.time_s + 0.3)))
        for leg, run_s in line.run_s.items()
    }
    stations = tuple(replace(station, dwell_s=float(round(station.dwell_s))) for station in line.stations)
    return replace(line, run_s=run_s, stations=stations, trips=(), live=EXACTLY)


def regular(line: Line) -> Line:
    """Returns the line with only end-to-end, all-stations trips, the one kind of service that the papers model."""
    plain = whole_seconds(line)
    trips = tuple(
        default_trip(plain, trip.id, trip.stations, float(round(trip.departure_s[0])))
        for trip in line.trips
        if len(trip.stations) == len(line.stations)
    )
    if not trips:
        raise refuse(line.id, "service", "this study needs trips that call at every station, and there are none to run")
    return replace(plain, trips=trips, min_turnaround_s=0.0)


@dataclass(frozen=True)
class Working:
    trips: Timetable
    drives: Sequence[Sequence[Drive]]  # by trip and leg

    def __post_init__(self) -> None:
        for trip, drives in zip(self.trips, self.drives, strict=True):
            if any(drive.time_s > trip.run_s(i) + 1e-6 for i, drive in enumerate(drives)):
                raise RunError(f"{trip.id} would be late, so its energy cannot be compared")

    def traffic(self, line: Line) -> Traffic:
        longest_s = max(trip.arrival_s[-1] - trip.arrival_s[0] for trip in self.trips)
        traffic = empty_traffic(len(self.trips), round(longest_s))
        for row, (trip, drives) in enumerate(zip(self.trips, self.drives, strict=True)):
            traffic.start_s[row], traffic.track[row] = round(trip.arrival_s[0]), trip.track
            there_s = round(trip.arrival_s[0])
            for stop, station in enumerate(trip.stations):
                leave_s, at_m = round(trip.departure_s[stop]), float(line.stations[station].mark_m(trip.sign))
                lay_wait(traffic, row, -1, there_s, leave_s, at_m, float(line.train.auxiliary_w))
                if stop < len(drives):
                    lay_run(traffic, row, -1, leave_s, at_m, drives[stop].distance_m, drives[stop].power_w[:-1])
                    there_s = leave_s + len(drives[stop].power_w) - 1
        return traffic


def alike(trips: Timetable, drives: Mapping[Leg, Drive]) -> Working:
    """Returns a working in which every train drives a leg the same way."""
    return Working(trips, [[drives[leg] for leg in trip.legs] for trip in trips])


@dataclass(frozen=True)
class Metered:
    from_s: int
    loads: Loads
    flows: Flows
    ledger: Ledger
    substation_w: Floats  # by second and substation

    @property
    def seconds(self) -> Floats:
        """The second of each row of the loads."""
        return np.repeat(np.arange(len(self.loads.first) - 1.0), np.diff(self.loads.first)) + self.from_s

    @property
    def reused_kwh(self) -> float:
        return self.ledger.regenerated_kwh - self.ledger.burnt_kwh


def meter(line: Line, working: Working, from_s: float = -math.inf, to_s: float = math.inf) -> Metered:
    """Meters a working with the product's load flow, second by second."""
    traffic, network = working.traffic(line), build_network(line.supply)
    first_s = int(max(from_s, traffic.start_s.min()))
    seconds = int(min(to_s, traffic.start_s.max() + traffic.power_w.shape[1])) - first_s
    loads = loads_of(traffic, np.arange(len(working.trips)), first_s, seconds)
    flows = solve_series(network, loads, initial_soc(line.supply))
    return Metered(
        first_s, loads, flows, draw_up(line.supply, loads, flows, line.train.auxiliary_w), substation_w(network, flows)
    )
