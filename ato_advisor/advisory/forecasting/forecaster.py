"""Holds what is expected of each train, and answers with paths, prices and power."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision, PriceTable
from ato_advisor.advisory.forecasting.band import Pulls, hunts
from ato_advisor.advisory.forecasting.paths import Expectation, Paths
from ato_advisor.advisory.forecasting.power import Flow, expected_flow
from ato_advisor.advisory.forecasting.rest_of_run import by_preset, has_strayed, limit_at, predict, preset_for
from ato_advisor.advisory.learning.departures import Departures
from ato_advisor.advisory.learning.learner import Habits
from ato_advisor.advisory.movement import Movement
from ato_advisor.advisory.tracking.neighbours import Neighbour
from ato_advisor.advisory.tracking.states import Evidence, State
from ato_advisor.advisory.tracking.tracker import Update
from ato_advisor.advisory.tracking.train import UNDER_WAY_MPS, Duty, Train, TripKey
from ato_advisor.kernels.numeric import Floats, inner_kernel
from ato_advisor.planning.pricing import PricedPath
from ato_advisor.power.network import initial_soc
from ato_advisor.railway.layout import FOULING_M

_SOC_STEP_S = 5
_BUILDING_UP_S = 5.0
_PULLING_MPS2 = 0.08
_STOPPING_M = 15.0


class Outlook(NamedTuple):
    """What forecasting hands on about one train."""

    expected: Movement | None
    strayed: bool = False  # from what was expected until this report
    lost: bool = False  # as it is going, it would not reach the platform


@inner_kernel
def _bring_nearer(
    rear_m: Floats, position_m: Floats, first: int, sign: int, shift_m: float, shared_m: tuple[float, float]
) -> None:
    """To another train's rear, wherever that is on the shared track or yet to come onto it."""
    for i in range(len(rear_m)):
        own_m = sign * position_m[min(max(first + i, 0), len(position_m) - 1)] + shift_m
        if own_m < shared_m[1]:
            rear_m[i] = min(rear_m[i], max(own_m, shared_m[0]))


class Forecaster:
    def __init__(
        self, basis: Basis, departures: Departures, due_to_start: Callable[[float, float], dict[TripKey, Duty]]
    ) -> None:
        self._basis = basis
        self._trains: dict[str, Expectation] = {}
        self._paths = Paths(basis, self._trains, departures, due_to_start)
        self._soc, self._soc_s = initial_soc(basis.line.supply), -np.inf  # as far as the forecast can tell

    def rebase(self, basis: Basis, now_s: float) -> None:
        self._basis = basis
        self._paths.rebase(basis, now_s)

    def forget(self, train_id: str) -> None:
        self._trains.pop(train_id, None)
        self._paths.roster_changed()

    def expected(self, train_id: str) -> Movement | None:
        return self._trains[train_id].movement

    def follow(self, update: Update, habits: Habits, decision: Decision | None, hold_s: float | None) -> Outlook:
        train, own = update.train, self._trains.get(update.train.id)
        if own is None or update.afresh:
            own = self._trains[train.id] = Expectation(train)
            self._paths.roster_changed()
        before, takes = own.train, habits.drives_by
        if update.afresh or update.evidence or (hold_s, train.track, takes) != (own.hold_s, before.track, own.takes):
            self._paths.changed(train.id)
        if train.target != before.target or not train.on_trip or (train.at_platform and not before.at_platform):
            own.movement = own.told_s = own.preset = None
        elif update.evidence and Evidence.MOVES_OFF in update.evidence and train.departed_s is not None:
            if takes != "phases":
                start = train.departed_s, before.distance_m, 0.0
                own.preset, own.pulls = preset_for(self._basis, train, habits, decision, start), Pulls()
                own.movement = by_preset(self._basis, train, habits, own.preset, start, pulling=True)
            elif own.movement:
                own.movement = Movement(own.movement.profile, train.departed_s)
        own.train, own.takes, own.follows, own.hold_s = train, takes, habits.follows, hold_s
        building_up = train.speed_mps < UNDER_WAY_MPS and train.time_s - train.since_s <= _BUILDING_UP_S
        if not train.on_trip or train.at_platform or building_up:
            return Outlook(own.movement)
        preset = own.preset
        if preset and hunts(preset):
            readings = (before.time_s, before.speed_mps), (train.time_s, train.speed_mps)
            own.preset = own.pulls.corrected(preset, *readings, limit_at(self._basis, train, habits))
        if own.preset is preset and not has_strayed(train, own.movement):
            return Outlook(own.movement)
        if train.state is State.STALLED:
            own.preset = None
            return Outlook(own.movement)
        if takes == "phases":
            going = predict(self._basis, train, habits, decision)
        else:
            going = self._by_its_ato(own, habits, decision, before)
        if going:
            own.movement = going
            self._paths.changed(train.id)
        return Outlook(own.movement, strayed=True, lost=going is None)

    def _by_its_ato(
        self, own: Expectation, habits: Habits, decision: Decision | None, before: Train
    ) -> Movement | None:
        train = own.train
        start = train.time_s, train.distance_m, train.speed_mps
        if self._basis.line.stop_m(train.leg[1], train.sign) - train.distance_m < _STOPPING_M:
            return None
        if own.preset is None:  # a level that was broken off is of no help
            own.preset = preset_for(self._basis, train, habits, decision and replace(decision, preset=None), start)
            own.pulls = Pulls()
        gained_mps = train.speed_mps - before.speed_mps
        pulling = gained_mps > _PULLING_MPS2 * train.step_s or train.speed_mps < UNDER_WAY_MPS
        return by_preset(self._basis, train, habits, own.preset, start, pulling)

    def advised(self, train: Train, habits: Habits, decision: Decision | None) -> None:
        own = self._trains[train.id]
        own.movement = decision.movement if decision else None
        own.told_s = decision.leave_s if decision and train.at_platform else None
        if decision and habits.takes == "phases" and not (habits.follows or train.speed_mps == 0):
            own.movement = predict(self._basis, train, habits, decision) or own.movement
        self._paths.changed(train.id)

    def _passes_s(self, train: Train, distance_m: float, now_s: float) -> tuple[float, str]:
        """When it is expected to reach that distance of its own; and its name, to settle a tie."""
        from_s, position_m = self._paths.positions_m(train.id, now_s)
        past = np.flatnonzero(train.sign * position_m >= distance_m)
        return from_s + past.item(0) if len(past) else math.inf, train.id

    def first_through(self, train: Train, merging: Sequence[Neighbour], now_s: float) -> list[Neighbour]:
        """Those that are expected at the junction before it, the last of them first."""
        times = [(self._passes_s(n.train, n.common.from_m - n.common.shift_m, now_s), n) for n in merging]
        times = [(at, n) for at, n in times if at[0] < math.inf and at < self._passes_s(train, n.common.from_m, now_s)]
        return [n for _, n in sorted(times, key=lambda item: item[0], reverse=True)]

    def rear_path(self, ahead: Sequence[Neighbour], sign: int, now_s: float) -> tuple[int, Floats]:
        """From a first second on, the distance at which the nearest of them is in the way."""
        paths = [self._paths.positions_m(each.train.id, now_s) for each in ahead]
        first_s, rear_m = paths[0][0], np.full(len(paths[0][1]), np.inf)
        for (_, _, length_m, common), (from_s, position_m) in zip(ahead, paths, strict=True):
            shared_m = float(common.from_m - FOULING_M), float(common.to_m)
            _bring_nearer(rear_m, position_m, first_s - from_s, sign, float(common.shift_m - length_m), shared_m)
        return first_s, rear_m

    def prices(self, train: Train, from_s: int, distance_m: Floats, now_s: float) -> PriceTable:
        """Of power, for a train that covers `distance_m` second by second."""
        pricer = self._basis.of(train.train_type).pricer
        if pricer.blind:
            return PriceTable(pricer.blind_table(len(distance_m)), from_s, now_s)
        traffic, rows = self._paths.mixed(now_s, without=train.id)
        place_m = train.route.places_m(train.sign * distance_m)
        path = PricedPath(from_s, self._basis.line.clock_s(from_s), train.track, place_m)
        return PriceTable(
            pricer.table(traffic, rows, path, self._soc), from_s, now_s, pricer.weigher.around(path.clock_s, place_m)
        )

    def flow(self, now_s: float, seconds: int) -> Flow:
        return expected_flow(self._basis, *self._paths.median(now_s), self._soc, now_s, seconds)

    def tick(self, now_s: float) -> None:
        if len(self._soc) and abs(now_s - self._soc_s) >= _SOC_STEP_S:
            self._soc, self._soc_s = self.flow(now_s, _SOC_STEP_S).flows.soc[-1].copy(), now_s
