"""A vehicle's end of the link: the report that it sends, and what it does with advice."""

import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_NAME
from protocols import Advice, PositionReport
from sim_harness.plant import onboard as ob
from sim_harness.plant.fleet import Stage, Unit
from sim_harness.plant.outfit import LevelTable


def report_of(line: Line, unit: Unit, train: list[float], now_s: int, midnight_s: float) -> PositionReport:
    runner, sign, in_service = unit.runner, 1 - 2 * int(train[ob.TRACK]), unit.stage is Stage.ON_TRIP
    drawn, distance_m, speed_mps = runner.draw, train[ob.DISTANCE_M], train[ob.SPEED_MPS]
    if drawn.sensors:
        distance_m, speed_mps = drawn.sensors.read(distance_m, speed_mps)
    ready, place_m = None, runner.route.place_m(sign * distance_m)
    if in_service and drawn.sends_ready and train[ob.AT_PLATFORM] and runner.calls:
        ready = runner.calls[-1].ready_s is not None and now_s >= runner.calls[-1].ready_s
    return PositionReport(
        train_id=runner.id,
        seq=unit.seq,
        time_s=midnight_s + now_s,
        direction=DIRECTION_NAME[sign],
        position_m=round(chainage_m(place_m), 2),
        branch=line.layout.branch_name(place_m),
        train_type=line.train_types[runner.trip.train_type].id if line.train_types else None,
        speed_mps=round(speed_mps, 3),
        trip_id=runner.trip.id if in_service and drawn.sends_trip_id else None,
        ready=ready,
        voltage_v=round(train[ob.VOLTAGE_V]) if train[ob.VOLTAGE_V] > 0 else None,
        advice_seq=unit.advice_seq,
        in_service=None if in_service else False,
        takes=unit.takes if unit.tells else None,
    )


def take(
    advice: Advice, line: Line, unit: Unit, train: Floats, phases: Floats, levels: LevelTable, midnight_s: float
) -> None:
    """Advice to any platform but the trip's next is passed over. A time or a level is fixed as the train leaves."""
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
        if runner.stop >= 0:
            phases[len(rows) - 1, 1] += runner.draw.legs[runner.stop].overrun_m
    elif unit.takes == "nothing" or not train[ob.AT_PLATFORM] or runner.stop < 0:
        return
    elif unit.takes == "times":
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]] = 1.0, levels.kind, advice.arrive_s - midnight_s
    elif advice.level and (setting := levels.setting(trip.legs[runner.stop], advice.level)) is not None:
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]], train[ob.SETTING] = (1.0, levels.kind, np.inf), setting
    else:  # it keeps to the departure, and then to the timetable
        train[[ob.PHASES, ob.ATO, ob.ARRIVE_BY_S]] = 1.0, levels.kind, trip.arrival_s[runner.stop + 1]
    unit.advice_seq = advice.seq
    train[ob.ADVISED_LEAVE_S] = -np.inf if advice.depart_s is None else advice.depart_s - midnight_s
    train[ob.ADVICE_ENDS_S] = advice.valid_until_s - midnight_s
