"""The day's choices, planned together: each trip in turn takes its best policy against all the others.

The result tells the live coordinator what the other trains are likely to do, what the rest of a trip costs after
each arrival time, and what a second has to cost for the service to be kept.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import Floats, Ints
from ato_advisor.planning.allowance import Service, dual_step, service_budget
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.futures import LATE_S, OFFSET_S, THERE_S, dwell_quantiles, lay_leg
from ato_advisor.planning.library import Library, Runs
from ato_advisor.planning.model import Model
from ato_advisor.planning.policy import DEPARTURES, Policy, TimePrices, eco_policy, solve_policy
from ato_advisor.planning.pricing import PeakLimits, PricedPath, Pricer, run_costs
from ato_advisor.planning.traffic import FUTURES, empty_traffic, loads_of, settle
from ato_advisor.planning.turnarounds import turnaround_slack_s
from ato_advisor.planning.weights import revised
from ato_advisor.power.billing import demand_of
from ato_advisor.power.network import initial_soc
from ato_advisor.power.series import device_w, solve_series, substation_w
from ato_advisor.railway.line import Allowance, Line, LiveTolerances
from ato_advisor.railway.timetable import Timetable, Trip
from ato_advisor.runtime.workers import in_threads

_SPARE_S = 200  # of path after a trip's planned end
_PRICED_LATE_S = 6  # past the tolerance; later seconds take the usual price
LATENESS_SHARE = 0.3  # the first price of a second late, as a share of what a second of running saves
BUSY_TRIPS, _ROUGH_STRIDE_S = 100, 5
_SWEEP_STEPS_PER_S, _LARGEST_STEP = (0.3, 0.35), 0.7  # of the dual update
_MANY_PROFILES = 150  # of a leg; a rough sweep then tries every other one
_METERED_AT_ONCE_S = 7200
_SLACK_STEP_S, _AMPLE_SLACK_S = 15.0, 150.0
# Seconds from leave to move off. A timetable or a set of levels must suit a fleet that is slow to, and one that is not.
START_LAGS_S = (0, 2, 1, 3)
JUDGING_SEEDS = (101, 102, 103, 104)  # no search sees these draws


def room_of(line: Line) -> LiveTolerances:
    """How far the line's trains can be led from the timetable."""
    return LiveTolerances(hold_s=0.0, early_s=0.0, late_s=0.5) if line.ato.takes == "nothing" else line.live


@dataclass(frozen=True)
class DayPlan:
    trips: Timetable  # the timetable in force
    policies: tuple[Policy, ...]
    prices: TimePrices
    curve_w: tuple[float, ...] | None = None  # solo's one price of power, by level


class Focus(NamedTuple):
    """Indices of trips."""

    planned: range  # their service alone counts
    among: range  # whose power they meet


class Judged(NamedTuple):
    """What some trips cost on fresh draws."""

    energy_j: float  # as it is weighted, with the price of peaks
    time_s: Service  # summed over the legs

    def cost_j(self, prices: TimePrices) -> float:
        return self.energy_j + float(np.dot(prices, self.time_s))


class Retiming(NamedTuple):
    """Moves a trip, given its costs from `margin_s` before each departure. Returns them from the new departures."""

    margin_s: int
    move: Callable[[int, list[Floats], TimePrices], list[Floats]]


def blind_policy(
    trip: Trip, pricer: Pricer, library: Library, dwells: Dwells, prices: TimePrices, slack_s: float = math.inf
) -> Policy:
    """For a trip whose neighbours are not known. `pricer` and `library` are for its type of train."""
    costs_j = []
    for leg in trip.legs:
        power_w = library[leg].runs.power_w
        once = run_costs(pricer.blind_table(power_w.shape[1]), pricer.levels, power_w, 0, 1)
        costs_j.append(np.repeat(once, DEPARTURES, axis=1))
    return solve_policy(trip, costs_j, library, dwells, prices, room_of(pricer.model.line), slack_s)


def first_prices(model: Model, library: Library) -> TimePrices:
    """A start for the search: shares of what a second of running saves on this line."""
    slopes_w = []
    for leg, run_s in model.line.run_s.items():
        profiles = library[leg]
        quick, slow = profiles.row(0, run_s - 2), profiles.row(0, max(run_s, profiles.runs.time_s[0]) + 3)
        spent_s = max(profiles.runs.time_s[slow] - profiles.runs.time_s[quick], 1.0)
        slopes_w.append((profiles.energy_j[quick] - profiles.energy_j[slow]) / spent_s)
    slope_w = max(float(np.median(slopes_w)), 1e4)
    own, usual = model.line.allowance, Allowance()
    scarce = [
        ((was_s + 0.5) / (now_s + 0.5)) for was_s, now_s in ((usual.late_s, own.late_s), (usual.run_s, own.run_s))
    ]
    return TimePrices(late_w=LATENESS_SHARE * slope_w * scarce[0], run_w=0.2 * slope_w * math.sqrt(scarce[1]))


class Day:
    """Trips with their policies, each laid out for a few seeded draws of its dwells."""

    def __init__(
        self, pricer: Pricer, library: Library, dwells: Dwells, trips: Timetable, focus: Focus | None = None
    ) -> None:
        self.focus = focus or Focus(range(len(trips)), range(len(trips)))
        self.pricer, self.library, self.dwells, self.trips = pricer, library, dwells, list(trips)
        self.line = pricer.model.line
        self.policies = [eco_policy(trip) for trip in trips]
        self.slack_s = turnaround_slack_s(self.line, trips)
        self.delays_s: dict[int, tuple[int, float]] = {}  # by trip: a stop, and how late it is known to be there
        self.from_s = np.array([math.floor(trip.arrival_s[0]) for trip in trips], dtype=np.int64)
        self.until_s = np.array([math.ceil(trip.arrival_s[-1]) + _SPARE_S for trip in trips], dtype=np.int64)
        self.traffic = empty_traffic(len(trips), int((self.until_s - self.from_s).max(initial=0)))
        self.traffic.start_s[:] = self.from_s
        self.traffic.track[:] = [trip.track for trip in trips]
        self.stride_s = 1  # of its prices
        self.start_lags_s: Sequence[int] = (0,)  # departures take them in turn
        self._totals = np.zeros((len(trips), 2))
        self._usual: list[list[tuple[int, int]]] = [[] for _ in trips]  # departure and profile on a usual day

    def part(self, indices: Sequence[int]) -> "Day":
        """Those trips alone, not yet laid out."""
        part = Day(self.pricer, self.library, self.dwells, tuple(self.trips[i] for i in indices))
        part.slack_s, part.start_lags_s = [self.slack_s[i] for i in indices], self.start_lags_s
        return part

    def offer(self, index: int) -> Library:
        """What that trip's train can drive."""
        return self.library.of(self.trips[index].train_type)

    def lay(self, index: int, seed: int) -> None:
        trip, choices, stations = self.trips[index], self.policies[index].choices, self.line.stations
        legs, auxiliary_w, library = (
            trip.legs,
            self.pricer.model.of(trip.train_type).train.auxiliary_w,
            self.offer(index),
        )
        quantiles, futures = dwell_quantiles(seed, index, len(legs)), np.zeros((FUTURES + 1, 4))
        futures[:, THERE_S] = self.from_s[index]
        self.traffic.place_m[index] = np.nan
        usual, (known_stop, known_s) = [], self.delays_s.get(index, (0, 0.0))
        for i, leg in enumerate(legs):
            if i == known_stop:
                futures[:, OFFSET_S] = known_s
            excess_s = self.dwells.excesses_s(trip.track, leg[0], quantiles[i]) + (trip.boarding_s(i) - trip.dwell_s(i))
            lag_s = float(self.start_lags_s[(index // 2 + i + seed) % len(self.start_lags_s)])
            start = round(trip.departure_s[i]), float(trip.run_s(i)), float(stations[leg[0]].mark_m(trip.sign)), lag_s
            usual.append(
                lay_leg(
                    self.traffic,
                    (index, -1),
                    library[leg].runs,
                    choices[i],
                    start,
                    float(auxiliary_w),
                    excess_s,
                    futures,
                )
            )
        settle(self.traffic, index, self.line.stops.route(trip.stations))
        self._totals[index], self._usual[index] = futures[:FUTURES, LATE_S:].sum(axis=0) / FUTURES, usual

    def retime(self, index: int, trip: Trip) -> None:
        """The trip keeps its length."""
        later_s = round(trip.arrival_s[0] - self.trips[index].arrival_s[0])
        self.trips[index] = trip
        for times_s in (self.from_s, self.until_s, self.traffic.start_s):
            times_s[index] += later_s

    def lay_all(self, seed: int) -> None:
        for index in range(len(self.trips)):
            self.lay(index, seed)

    def service(self) -> Service:
        planned = self.focus.planned
        legs = sum(len(self.trips[index].legs) for index in planned)
        return Service(*(self._totals[planned.start : planned.stop].sum(axis=0) / max(legs, 1)).tolist())

    def others(self, index: int) -> Ints:
        together = (self.from_s < self.until_s[index]) & (self.until_s > self.from_s[index])
        together[index] = together[: self.focus.among.start] = together[self.focus.among.stop :] = False
        return np.flatnonzero(together)

    def tables(self, index: int, margin_s: int = 0) -> Iterator[Floats]:
        """For each leg of a trip, the price of its power from `margin_s` before its planned departure."""
        trip, rows = self.trips[index], self.others(index)
        pricer, route = self.pricer.of(trip.train_type), self.line.stops.route(trip.stations)
        for i, (leg, (depart, row)) in enumerate(zip(trip.legs, self._usual[index], strict=True)):
            profiles = self.offer(index)[leg]
            last_s = round(max(trip.run_s(i), profiles.runs.time_s[0]) + self.line.live.late_s) + _PRICED_LATE_S
            gone_m = profiles.runs.distance_m[row].take(np.arange(-margin_s, last_s + margin_s) - depart, mode="clip")
            own_m = self.line.marks_m(leg)[0] + trip.sign * gone_m.astype(np.float64)
            from_s = round(trip.departure_s[i]) - margin_s
            path = PricedPath(from_s, float(from_s), trip.track, route.places_m(own_m), self.stride_s)
            yield pricer.table(self.traffic, rows, path)

    def priced(self, table: Floats, runs: Runs, planned_s: float, margin_s: int = 0, train_type: int = 0) -> Floats:
        """What each run costs at each departure; infinite where it would be too late, unless it is the fastest."""
        table, departures = np.hstack([table, self.pricer.blind_table(DEPARTURES)]), DEPARTURES + 2 * margin_s
        wanted = (planned_s + self.line.live.late_s + 2 * margin_s + 2 - runs.time_s).astype(np.int64)
        if self.stride_s > 1 and len(wanted) > _MANY_PROFILES:
            wanted[1::2] = 0
        wanted[0] = departures
        return run_costs(table, self.pricer.of(train_type).levels, runs.power_w, 0, departures, wanted)

    def costs(self, index: int, margin_s: int = 0) -> list[Floats]:
        """For each leg of a trip, what each profile costs at each departure from `margin_s` before the planned one."""
        trip, library = self.trips[index], self.offer(index)
        return [
            self.priced(table, library[leg].runs, trip.run_s(i), margin_s, trip.train_type)
            for i, (leg, table) in enumerate(zip(trip.legs, self.tables(index, margin_s), strict=True))
        ]

    def go_blind(self, pricer: Pricer, prices: TimePrices) -> None:
        """Gives each trip its best policy on a price of power that knows nothing of the others."""
        found: dict[object, Policy] = {}
        for index, trip in enumerate(self.trips):
            times_s = [(trip.run_s(i), trip.dwell_s(i) - trip.boarding_s(i)) for i in range(len(trip.legs))]
            slack_s = self.slack_s[index]
            slack_s = slack_s if slack_s == math.inf else min(slack_s // _SLACK_STEP_S * _SLACK_STEP_S, _AMPLE_SLACK_S)
            pattern = (trip.stations, trip.train_type, np.round(times_s).tobytes(), slack_s)
            if pattern not in found:
                found[pattern] = blind_policy(
                    trip, pricer.of(trip.train_type), self.offer(index), self.dwells, prices, slack_s
                )
            self.policies[index] = found[pattern]
        self.lay_all(seed=1)

    def _rounds(self, indices: Sequence[int]) -> list[list[list[int]]]:
        """Runs of trips that can be planned at once. Two that meet would each answer a move that the other undoes."""
        parts = [part.tolist() for part in np.array_split(np.array(indices, dtype=np.int64), 4)]
        rounds = [parts[::2], parts[1::2]]
        if all(parts) and all(self.until_s[a].max() + _SPARE_S < self.from_s[b].min() for a, b in rounds):
            return rounds
        return [[list(indices)]]

    def respond(self, indices: Sequence[int], prices: TimePrices, seed: int, retiming: Retiming | None = None) -> None:
        """Gives each trip in turn its best policy."""

        def in_turn(run: list[int]) -> None:
            for index in run:
                costs_j = self.costs(index, retiming.margin_s if retiming else 0)
                costs_j = retiming.move(index, costs_j, prices) if retiming else costs_j
                trip, slack_s = self.trips[index], self.slack_s[index]
                self.policies[index] = solve_policy(
                    trip, costs_j, self.offer(index), self.dwells, prices, room_of(self.line), slack_s
                )
                self.lay(index, seed)

        for runs in self._rounds(indices):
            in_threads(in_turn, runs)

    def metered(self) -> tuple[Ints, Floats, Floats]:
        """By the load flow: the seconds with a train on the line, each substation's power, and the inverters'."""
        model, rows = self.pricer.model, np.arange(len(self.trips))
        network, soc, parts = model.network, initial_soc(self.line.supply), []
        for from_s in range(int(self.from_s.min()), int(self.until_s.max()), _METERED_AT_ONCE_S):
            loads, seconds = (
                loads_of(self.traffic, rows, from_s, _METERED_AT_ONCE_S),
                from_s + np.arange(_METERED_AT_ONCE_S),
            )
            flows = solve_series(network, loads, soc, clock_s=seconds)
            soc, busy = flows.soc[-1].copy(), np.diff(loads.first) > 0
            inverted_w = device_w(network, flows)[:, network.rectifiers : network.rectifiers + network.inverters]
            parts.append((seconds[busy], substation_w(network, flows)[busy], inverted_w.sum(axis=1)[busy]))
        seconds, supplied_w, returned_w = map(np.concatenate, zip(*parts, strict=True))
        return seconds, supplied_w, returned_w

    def power_w(self) -> Floats:
        """Of all substations."""
        return np.asarray(self.metered()[1].sum(axis=1))

    def cost_j(self) -> float:
        """Energy as it is weighted, with the price of peaks."""
        (seconds, supplied_w, returned_w), peaks = self.metered(), self.pricer.peaks
        linear, square, export = (each[seconds // 60 % len(each)] for each in self.pricer.weigher.weights)
        over_w = np.maximum(supplied_w.sum(axis=1) - peaks.line_w, 0)
        return float(
            (supplied_w * (linear + square * supplied_w)).sum() - export @ returned_w + peaks.price * over_w.sum()
        )

    def judged(self, seeds: Sequence[int] = JUDGING_SEEDS) -> Judged:
        energy_j, totals_s = 0.0, np.zeros(2)
        for seed in seeds:
            self.lay_all(seed)
            energy_j, totals_s = energy_j + self.cost_j(), totals_s + self._totals.sum(axis=0)
        return Judged(energy_j, Service(*totals_s.tolist()))

    def revise_surcharges(self) -> None:
        if (old := self.pricer.peaks.surcharges) and self.trips:
            self.pricer.surcharge(revised(old, self.line, demand_of(self.line.demand_s, *self.metered()[:2])))


def eco_day(model: Model, library: Library, dwells: Dwells, focus: Focus | None = None) -> Day:
    day = Day(Pricer(model, PeakLimits()), library, dwells, model.line.trips, focus)
    day.lay_all(seed=0)
    return day


def repriced(prices: TimePrices, day: Day, eco: Service) -> TimePrices:
    """Prices moved towards those at which the service budget is just spent."""
    over_s = np.subtract(day.service(), eco) - service_budget(day.line.allowance)
    return dual_step(prices, np.clip(over_s * _SWEEP_STEPS_PER_S, -_LARGEST_STEP, _LARGEST_STEP).tolist())


def plan_day(day: Day, prices: TimePrices, eco: Service, sweeps: int, retiming: Retiming | None = None) -> DayPlan:
    """Starts from policies that are blind to the other trains, which is all there is without `sweeps`.

    After several sweeps a last one moves no times. Each undoes much of the one before, so on a busy line only that one
    needs every second's price.
    """
    day.go_blind(day.pricer, prices)
    day.revise_surcharges()
    moves = [*[retiming] * sweeps, *[None] * (sweeps > 1)]
    for sweep, move in enumerate(moves):
        day.stride_s = _ROUGH_STRIDE_S if len(day.trips) > BUSY_TRIPS and sweep + 1 < len(moves) else 1
        day.respond(day.focus.planned, prices, 2 + sweep, move)
        prices = repriced(prices, day, eco)
        day.revise_surcharges()
    return DayPlan(tuple(day.trips), tuple(day.policies), prices)
