"""Every train that reports, as one structured array.

One kernel takes in a batch of reports, and stops at each that needs attention: the train has changed its state, has
left the envelope around its expected trajectory, or is due a review. Nine reports in ten need none.
"""

import math

import numpy as np

from ato_advisor.advisory.estimate import kalman, states
from ato_advisor.advisory.estimate.kalman import Record
from ato_advisor.advisory.estimate.platforms import MARK_M
from ato_advisor.advisory.estimate.record import JUMPED, RECORD, SHOWN_FIELDS, TRUSTED, TrainState
from ato_advisor.advisory.estimate.screening import MAX_TRAINS, STALE_S
from ato_advisor.kernels.numeric import Floats, Ints, inner_kernel
from ato_advisor.motion.drive import DISTANCE_M
from ato_advisor.motion.trajectory import Trajectory
from ato_advisor.railway.layout import Route
from ato_advisor.railway.train import Train
from protocols.messages import Report

# A row of a batch. GONE_M is NaN for a train that is only to be placed among its platforms.
SLOT, TIME_S, GONE_M, SPEED_MPS, READY, VOLTAGE_V, ATTEND = range(7)

UNDER_WAY_MPS = 2.5  # below it the force is still building up
LONGEST_GAP_S = 8.0  # between reports from which anything can be learnt
SAMPLE_S = 3.0  # of a leg's log: long enough to average noise, and short enough for one force
_MOST_SAMPLES, _EXPECTED_S = 400, 300
_OFF_M, _OFF_MPS = 5.0, 0.25  # the envelope, to which three times the noise is added
_BUILDING_UP_S = 5.0
_LAST_BRAKING_S, _OVERDUE_S = 10.0, 3.0  # between these, around its arrival, a new forecast would change nothing
_USUAL_BRAKE = 0.9
_GONE_S, _GONE_REPORTS = 5.0, 3.0  # a train that falls silent at the end of its trip has been switched off
_PLACE = ["route", "sign", "train_type", "distance_m"]


@inner_kernel
def _strays(train: Record, expected: Floats) -> bool:
    """`expected` holds distance and speed for each second."""
    time_s = train["time_s"]
    building_up = train["speed_mps"] < UNDER_WAY_MPS and time_s - train["since_s"] <= _BUILDING_UP_S
    if not train["on_trip"] or train["at_platform"] or train["state"] == states.STALLED or building_up:
        return False
    if train["unwatched_from_s"] <= time_s < train["unwatched_until_s"]:
        return False
    x = min(max(time_s - train["expected_from_s"], 0.0), train["expected"] - 1.001)
    if x < 0:
        return True
    i = int(x)
    off_m = expected[0, i] + (x - i) * (expected[0, i + 1] - expected[0, i]) - train["distance_m"]
    off_mps = expected[1, i] + (x - i) * (expected[1, i + 1] - expected[1, i]) - train["speed_mps"]
    return bool(abs(off_m) > _OFF_M + 3 * train["noise_m"] or abs(off_mps) > _OFF_MPS + 3 * train["noise_mps"])


@inner_kernel
def _log(train: Record, evidence: int, voltage_v: float, log: Floats) -> None:
    """Rows of time, distance, speed and voltage, from the departure."""
    if evidence & states.MOVES_OFF:
        log[0, 0], log[0, 1], log[0, 2], log[0, 3] = train["departed_s"], train["berth_m"], 0.0, voltage_v
        train["logged"], train["peak_mps"] = 1, 0.0
    count = train["logged"]
    if count == len(log):
        train["unsound"] = True
    elif not train["at_platform"] and not (count and train["time_s"] - log[count - 1, 0] < SAMPLE_S):
        log[count, 0], log[count, 1], log[count, 2] = train["time_s"], train["distance_m"], train["speed_mps"]
        log[count, 3], train["logged"] = voltage_v, count + 1
    train["peak_mps"] = max(train["peak_mps"], train["speed_mps"])


@inner_kernel
def _step(
    records: Record, platforms: Floats, expected: Floats, logs: Floats, batch: Floats, first: int, now_s: float
) -> int:
    for i in range(first, len(batch)):
        slot = int(batch[i, SLOT])
        train, evidence = records[slot], 0
        if not np.isnan(batch[i, GONE_M]):
            was_trusted, was_noisy = train["doubt"] == TRUSTED, train["noisy"]
            kalman.read(train, batch[i, TIME_S], batch[i, GONE_M], batch[i, SPEED_MPS])
            train["readiness"] = 0 if np.isnan(batch[i, READY]) else 2 * int(batch[i, READY]) - 1
            evidence |= states.TRUST_CHANGES * (was_trusted != (train["doubt"] == TRUSTED))
            evidence |= states.GETS_NOISY * (train["noisy"] and not was_noisy)
        train["unsound"] |= train["doubt"] != TRUSTED or train["noisy"] or train["step_s"] > LONGEST_GAP_S
        evidence |= states.advance(train, platforms[slot])
        if train["on_trip"]:
            _log(train, evidence, batch[i, VOLTAGE_V], logs[slot])
        evidence |= states.STRAYS * _strays(train, expected[slot])
        train["evidence"] |= evidence
        at_end = train["state"] == states.TURNING or (
            train["state"] == states.APPROACHING and train["stop"] + 1 == train["stops"]
        )
        train["silence_s"] = min(max(_GONE_S, _GONE_REPORTS * train["step_s"]), STALE_S) if at_end else STALE_S
        leaves_start = evidence & states.CLEARS_PLATFORM and train["stop"] == 1
        if (
            batch[i, ATTEND]
            or evidence & ~states.ROUTINE
            or leaves_start
            or max(now_s, train["time_s"]) >= train["review_s"]
        ):
            return i
    return len(batch)


@inner_kernel
def _near(records: Record, own_slot: int, in_one_row: bool, slots: Ints) -> int:
    """Fills `slots`, and returns how many there are."""
    own, count, ahead, behind, ahead_m, behind_m = records[own_slot], 0, -1, -1, np.inf, -np.inf
    for slot in range(len(records)):
        other = records[slot]
        if not other["stops"] or other["track"] != own["track"] or slot == own_slot:
            continue
        if not (in_one_row and other["route"] == own["route"] and other["sign"] == own["sign"]):
            slots[count], count = slot, count + 1
        elif own["distance_m"] < other["distance_m"] < ahead_m:
            ahead, ahead_m = slot, other["distance_m"]
        elif behind_m < other["distance_m"] < own["distance_m"]:
            behind, behind_m = slot, other["distance_m"]
    for slot in (ahead, behind):
        if slot >= 0:
            slots[count], count = slot, count + 1
    return count


class Fleet:
    def __init__(self, most_stops: int) -> None:
        self.slots: dict[str, int] = {}
        self.names: dict[int, str] = {}
        self.records: Record = np.zeros(0, RECORD)
        self._platforms: Floats = np.zeros((0, most_stops + 1, 3))
        self._expected, self._logs = np.zeros((0, 2, _EXPECTED_S)), np.zeros((0, _MOST_SAMPLES, 4))
        self._places, self._shown = self.records[_PLACE], self.records[SHOWN_FIELDS]
        self._declared: dict[str, tuple[Report, Route]] = {}
        self._faulty: dict[str, Record] = {}  # a silence does not mend a sensor

    def step(self, batch: Floats, first: int, now_s: float) -> int:
        """Takes in the reports from row `first` to the next that needs attention, and returns its index."""
        return _step(self.records, self._platforms, self._expected, self._logs, batch, first, now_s)

    def state(self, name: str) -> TrainState:
        arrived_s, ready_s, departed_s, *rest = self._shown.item(self.slots[name])
        times_s = [None if math.isnan(time_s) else time_s for time_s in (arrived_s, ready_s, departed_s)]
        return TrainState._make((name, *self._declared[name], *times_s, *rest))

    def on_trip(self, name: str) -> bool | None:
        """None for a train that is not known."""
        return bool(self.records[self.slots[name]]["on_trip"]) if name in self.slots else None

    def near(self, name: str, in_one_row: bool) -> list[tuple[int, int, int, int, float]]:
        """The slot, route, direction, type and distance of each other train in service on its track.

        If the trains that go its way are `in_one_row`, as they are not round a loop, only the next two are listed.
        """
        slots = np.empty(len(self.records), np.int64)
        count = _near(self.records, self.slots[name], in_one_row, slots)
        return [(slot, *self._places.item(slot)) for slot in slots[:count].tolist()]

    def last_mark_m(self, slot: int) -> float:
        return self._platforms.item(slot, self.records[slot]["stops"] - 1, MARK_M)

    def silent(self, now_s: float) -> list[str]:
        """The trains to forget."""
        slots = (abs(self.records["time_s"] - now_s) > self.records["silence_s"]).nonzero()[0].tolist()
        return [self.names[slot] for slot in slots if slot in self.names]

    def attended(self, name: str, review_s: float) -> None:
        """The later stages have seen its evidence, and want it again at `review_s`."""
        train = self.records[self.slots[name]]
        train["evidence"], train["review_s"] = 0, review_s

    def review_now(self, name: str) -> None:
        """At its next report."""
        self.records[self.slots[name]]["review_s"] = -math.inf

    def declare(self, report: Report, track: int, train_type: int | None) -> None:
        name = report.train_id
        train, self._declared[name] = self.records[self.slots[name]], (report, self._declared[name][1])
        train["track"] = track
        if train_type is not None:
            train["train_type"] = train_type

    def _add(self, name: str) -> Record:
        if len(self.slots) == len(self.records):
            self.records, self._platforms, self._expected, self._logs = (
                np.concatenate([each, np.zeros((max(len(each), 16), *each.shape[1:]), each.dtype)], dtype=each.dtype)
                for each in (self.records, self._platforms, self._expected, self._logs)
            )
            self._places, self._shown = self.records[_PLACE], self.records[SHOWN_FIELDS]
        slot = self.slots[name] = min(set(range(len(self.records))) - self.names.keys())
        self.names[slot], train = name, self.records[slot]
        if name in self._faulty:
            self.records[slot] = self._faulty.pop(name)
        else:
            self.records[slot] = 0
            train["noise_count"], train["noisy_s"], train["doubted_s"] = 3, -math.inf, -math.inf
        train["evidence"] = states.TRUST_CHANGES * bool(train["doubt"]) | states.GETS_NOISY * bool(train["noisy"])
        return train

    def restart(self, report: Report, sign: int, route: Route, distance_m: float, standing: bool, jumped: bool) -> None:
        """From a position that does not follow from the last. What is known of the train's sensors stays."""
        name, time_s, speed_mps = report.train_id, report.time_s, report.speed_mps
        train = self.records[self.slots[name]] if name in self.slots else self._add(name)
        for fields, value in (
            (("time_s", "since_s", "still_s"), time_s),
            (("distance_m", "reported_m", "filtered_m", "still_m"), distance_m),
            (("reported_mps", "filtered_mps"), speed_mps),
            (("speed_mps", "before_mps", "peak_mps"), 0.0 if standing else speed_mps),
            (("step_s", "rolls", "contradicted_s", "suspect", "variance_m2", "covariance_m2ps", "variance_m2ps2"), 0),
            (("arrived_s", "ready_s", "departed_s", "slope_mps2"), math.nan),
        ):
            for field in fields:
                train[field] = value
        train["sign"], train["standing"], train["rests"], train["route"] = sign, standing, 1, route.number
        train["readiness"] = 0 if report.ready is None else 2 * report.ready - 1
        train["noisy"] = time_s - train["noisy_s"] < kalman.QUIET_AFTER_S
        if jumped:
            train["evidence"] |= states.TRUST_CHANGES * (not train["doubt"])
            kalman.distrust(train, JUMPED)
        self._declared[name] = report, route
        self.take_off(name)

    def take_off(self, name: str) -> None:
        """It has no platforms to call at."""
        train = self.records[self.slots[name]]
        train["state"], train["stops"], train["stop"] = states.OUT_OF_SERVICE, 0, 0
        train["on_trip"], train["at_platform"], train["silence_s"] = False, False, STALE_S

    def measure_along(self, name: str, route: Route, further_m: float) -> None:
        """From now on its distances are those of `route`, and so much greater."""
        train, self._declared[name] = self.records[self.slots[name]], (self._declared[name][0], route)
        train["route"] = route.number
        for field in ("distance_m", "reported_m", "filtered_m", "still_m", "berth_m"):
            train[field] += further_m

    def put_on(self, name: str, platforms: Floats, stop: int, train_type: int, stock: Train) -> None:
        """It is to call at those platforms, from `stop` on. If it stands at that one, its times there stay."""
        slot = self.slots[name]
        train = self.records[slot]
        train["berth"] = stop if train["state"] in (states.AT_PLATFORM, states.TURNING) and train["standing"] else -1
        train["state"], train["stops"], train["stop"] = states.OUT_OF_SERVICE, len(platforms), stop
        train["logged"], train["unsound"], train["departed_s"], train["train_type"] = 0, False, math.nan, train_type
        force_n = min(stock.traction.max_n, stock.traction.points[0][1] if stock.traction.points else math.inf)
        train["accel_mps2"] = min(stock.max_accel_mps2, force_n / (stock.mass_kg * (1 + stock.rotary_allowance)))
        train["decel_mps2"] = _USUAL_BRAKE * stock.service_decel_mps2
        self._platforms[slot, : len(platforms)], self._platforms[slot, len(platforms) :] = platforms, math.inf
        self.expect(name, None)
        self.step(np.array([[slot, *[math.nan] * 5, True]]), 0, 0.0)

    def expect(self, name: str, trajectory: Trajectory | None, unwatched_s: float = 0.0) -> None:
        """Sets its envelope. Without one, it is taken to stray once `unwatched_s` have passed."""
        slot = self.slots[name]
        train = self.records[slot]
        if trajectory is None:
            train["expected"], train["unwatched_from_s"] = 0, -math.inf
            train["unwatched_until_s"] = train["time_s"] + unwatched_s
            return
        first = max(int(train["time_s"] - trajectory.start_s), 0)
        coming = trajectory.trace[DISTANCE_M:, min(first, trajectory.trace.shape[1] - 2) :][:, :_EXPECTED_S]
        self._expected[slot, :, : coming.shape[1]] = coming
        train["expected"], train["expected_from_s"] = coming.shape[1], trajectory.start_s + first
        train["unwatched_from_s"] = trajectory.arrive_s - _LAST_BRAKING_S
        train["unwatched_until_s"] = trajectory.arrive_s + _OVERDUE_S

    def log(self, name: str) -> Floats:
        """Of the leg that it runs, or has just ended."""
        slot = self.slots[name]
        return self._logs[slot, : self.records[slot]["logged"]]

    def end_leg(self, name: str) -> None:
        train = self.records[self.slots[name]]
        train["logged"], train["unsound"] = 0, False

    def forget(self, name: str) -> None:
        if (slot := self.slots.pop(name, None)) is None:
            return
        self.records[slot]["stops"], train = 0, self.records[slot].copy()
        del self.names[slot], self._declared[name]
        self._faulty = {
            key: each for key, each in self._faulty.items() if train["time_s"] - each["time_s"] < 10 * STALE_S
        }
        if (train["doubt"] or train["noisy"]) and len(self._faulty) < MAX_TRAINS:
            self._faulty[name] = train
