"""A vehicle's end of the link: the report that it sends, and what it does with advice or without."""

from collections.abc import Callable
from math import floor

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME
from protocols import Advice
from protocols.messages import PlainReport
from sim_harness.plant import ato
from sim_harness.plant import onboard as ob
from sim_harness.plant.fleet import TrainUnit, UnitStage
from sim_harness.plant.ground import Ground, Vehicle
from sim_harness.plant.outfit import LevelTable

REPORTED = (ob.DISTANCE_M, ob.SPEED_MPS, ob.AT_PLATFORM, ob.VOLTAGE_V)
Reporter = Callable[[int, list[float]], PlainReport]  # takes the second, and the train's columns REPORTED


def reporter_of(line: Line, unit: TrainUnit, track: int, midnight_s: float) -> Reporter:
    """Returns a function that makes reports until the vehicle begins a trip, leaves the line or changes ends.

    A day has over half a million reports, so all that stays the same until then is looked up here, once.
    """
    runner, sign, on_trip = unit.runner, 1 - 2 * track, unit.stage is UnitStage.ON_TRIP
    train_id, direction, calls, sensors = runner.id, DIRECTION_NAME[sign], runner.calls, runner.draw.sensors
    sends_ready, in_service = on_trip and runner.draw.sends_ready, None if on_trip else False
    takes = unit.takes if unit.tells else None
    train_type = line.train_types[runner.trip.train_type].id if line.train_types else None
    has_joins = bool(line.layout.joins)

    def report(now_s: int, train: list[float]) -> PlainReport:
        distance_m, speed_mps, at_platform, voltage_v = train
        if sensors:
            distance_m, speed_mps = sensors.read(distance_m, speed_mps)
        position_m, branch, ready = sign * distance_m, None, None
        if has_joins:
            place_m = runner.route.place_m(position_m)
            position_m, branch = chainage_m(place_m), line.layout.branch_name(place_m)
        if at_platform and sends_ready and calls:
            ready = calls[-1].ready_s is not None and now_s >= calls[-1].ready_s
        fields = (
            train_id,
            unit.seq,
            midnight_s + now_s,
            direction,
            floor(position_m * 100.0 + 0.5) / 100.0,  # several times as fast as round(position_m, 2)
            floor(speed_mps * 1000.0 + 0.5) / 1000.0,
            runner.number if on_trip else None,
            ready,
            None,  # mass_t
            float(floor(voltage_v + 0.5)) if voltage_v > 0.0 else None,
            None,  # power_kw
            unit.advice_seq,
            None,  # section
            None,  # offset_m
            in_service,
            None,  # track
            takes,
            branch,
            train_type,
            runner.target,
            None,  # target_fault
        )
        return tuple.__new__(PlainReport, fields)

    return report


def take(
    advice: Advice, line: Line, unit: TrainUnit, train: Floats, phases: Floats, levels: LevelTable, midnight_s: float
) -> None:
    """Gives advice to a train, unless it is not for the trip's next platform.

    A time or a level is fixed as the train leaves.
    """
    runner, trip = unit.runner, unit.runner.trip
    if runner.finished or advice.seq <= (unit.advice_seq or -1) or len(advice.phases) > ob.MAX_PHASES:
        return
    station = line.stations[trip.stations[runner.stop + 1]]
    if advice.next_station != station.id:
        return
    if unit.takes == "phases":
        shift_m = station.mark_m(trip.sign) - station.chainage_m(trip.sign)
        rows = [
            (ob.MODES.index(p.mode), trip.sign * (p.until_m + shift_m), p.speed_mps, p.effort) for p in advice.phases
        ]
        phases[: len(rows)], train[ob.PHASES] = rows, len(rows)
        train[ob.ATO] = train[ob.LATCHED] = 0.0  # it takes over from the train's own ATO
        if runner.stop >= 0:
            phases[len(rows) - 1, 1] += runner.draw.legs[runner.stop].overrun_m
    elif unit.takes == "nothing" or not train[ob.AT_PLATFORM] or runner.stop < 0:
        return
    elif unit.takes == "times":
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]] = 1.0, levels.kind, advice.arrive_s - midnight_s
    elif advice.level and (setting := levels.setting(trip.legs[runner.stop], advice.level)) is not None:
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]], train[ob.SETTING] = (1.0, levels.kind, np.inf), setting
    else:  # it keeps to the departure, and then to the time at which it is due
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]] = 1.0, levels.kind, train[ob.DUE_S]
    unit.advice_seq = advice.seq
    train[ob.ADVISED_LEAVE_S] = -np.inf if advice.depart_s is None else advice.depart_s - midnight_s
    train[ob.ADVICE_ENDS_S] = advice.valid_until_s - midnight_s


def is_advised(train: Floats, now_s: float) -> bool:
    return bool(train[ob.PHASES] > 0 and now_s < train[ob.ADVICE_ENDS_S])


def engage_own_ato(
    unit: TrainUnit, train: Floats, steps: Floats, levels: LevelTable, world: tuple[Ground, Vehicle], now_s: float
) -> None:
    """Gives the ATO of a train without advice the time at which it is due, or the level nearest to that."""
    runner = unit.runner
    if unit.takes == "nothing" or runner.stop < 0:
        return
    from_s = train[ob.DEPARTED_S] if now_s - train[ob.DEPARTED_S] <= 1.0 else now_s  # it has only begun to move
    train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]] = 0.0, levels.kind, train[ob.DUE_S]
    if unit.takes == "levels":
        leg = runner.trip.legs[runner.stop]
        nearest = int(np.abs(np.array(levels.runs_s(leg)) - (train[ob.DUE_S] - from_s)).argmin())
        train[ob.ARRIVE_BY_S], train[ob.SETTING] = np.inf, levels.setting(leg, nearest + 1)
    ato.set_off(*world, train, steps, float(from_s))
