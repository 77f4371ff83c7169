"""The substations' meter readings in the hours of a log, beside the simulated energy."""

import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ato_advisor.formats.notes import Notes, some
from ato_advisor.formats.tables import TableOptions
from ato_advisor.formats.trial_files import USUAL_DAY_STARTS_S
from ato_advisor.kernels.numeric import J_PER_KWH, Floats
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, midnight_s
from ato_advisor.runtime.errors import refuse
from sim_harness.calibration.fit import Calibration
from sim_harness.calibration.supply import SimulatedSupply, logged_span_s, rough_substation_w
from sim_harness.meters.intervals import LEAST_TO_SHOW_A_REGISTER, Intervals, only_rises, periods_of, rises_of
from sim_harness.meters.readings import ENERGY, ENERGY_HEADERS, Readings, Series, Stamped, meter_key, read_readings
from sim_harness.meters.stamps import StampContext
from sim_harness.replay.operations import Operations

_SLACK = 0.1  # of an interval, by which it may reach beyond the log
_FAR_APART = 0.1  # of a substation's metered energy


class SubstationMeters(NamedTuple):
    intervals: dict[str, Intervals]  # by substation
    within_log: bool

    @property
    def span_s(self) -> tuple[float, float]:
        own = self.intervals.values()
        return min(float(each.from_s[0]) for each in own), max(float(each.to_s[-1]) for each in own)


def split_options(options: TableOptions) -> tuple[TableOptions, TableOptions]:
    """Splits the table options between the log and the readings, by which table can have each column."""
    own = {name: header for name, header in options.columns.items() if name in (ENERGY, "meter", "start", "end")}
    others = {name: header for name, header in options.columns.items() if name not in own}
    return options.model_copy(update={"columns": others}), TableOptions(columns=own, decimal=options.decimal)


def _by_substation(readings: Readings, line: Line, columns: Mapping[str, str], notes: Notes) -> dict[str, Series]:
    """Returns each substation's readings, from a column that names the substations or from a column for each."""
    ids = {meter_key(s.id): s.id for s in line.supply.substations}
    found = {
        own: next(iter(readings.series[column].values()))
        for column, own in columns.items()
        if column in readings.series
    }
    named = readings.series.get(ENERGY, {}) if "meter" in readings.headers else {}
    found |= {ids[meter_key(meter)]: series for meter, series in named.items() if meter_key(meter) in ids}
    strange = some(repr(meter) for meter in named if meter_key(meter) not in ids)
    if not found:
        cause = f"names {strange}, but" if strange else "needs the columns substation and energy_kwh, or one for each;"
        raise refuse(readings.path, "", f"{cause} the substations of {line.id} are {some(ids.values(), 20)}")
    if strange:
        notes.warn(f"{readings.path.name} has meters that are no substation of the line: {strange}.")
    return found


def _is_register(meters: Mapping[str, Series], rough_w: float) -> bool:
    """Says whether the readings are cumulative.

    A few interval readings may all rise too. The interpretation is then chosen that is nearer a substation's rough
    load.
    """
    used = [series for series in meters.values() if np.ptp(series.values) != 0]  # one may be switched out
    if not used or not all(map(only_rises, used)):
        return False
    if max(len(series.values) for series in used) >= LEAST_TO_SHOW_A_REGISTER:
        return True

    def misfit(parts: list[Intervals]) -> float:
        from_s, to_s, kwh = np.concatenate(parts, axis=1)
        return abs(math.log(max(J_PER_KWH * kwh.sum() / (to_s - from_s).sum(), 1.0) / rough_w))

    return misfit([rises_of(each) for each in used]) < misfit([periods_of(each, "start") for each in used])


def _logged_share(intervals: Intervals, span_s: tuple[float, float]) -> Floats:
    overlap_s = np.minimum(intervals.to_s, span_s[1]) - np.maximum(intervals.from_s, span_s[0])
    return np.asarray(overlap_s.clip(0) / (intervals.to_s - intervals.from_s))


def _intervals(
    readings: Readings,
    meters: Mapping[str, Series],
    span_s: tuple[float, float],
    rough_w: float,
    stamped: Stamped | None,
    notes: Notes,
) -> dict[str, Intervals]:
    first, name = next(iter(meters.values())), readings.path.name
    if readings.stamps == "none":
        if any(len(series.values) > 1 for series in meters.values()):
            raise refuse(readings.path, "", "has several readings of a substation, but no column time")
        notes.append(f"{name} has no times, so each reading is taken to cover the hours of the log.")
        return {own: Intervals(np.array(span_s[:1]), np.array(span_s[1:]), each.values) for own, each in meters.items()}
    if "end" not in readings.headers and _is_register(meters, rough_w):
        notes.append(f"{name} is read as the meters' registers, since they only rise.")
        return {own: rises_of(series) for own, series in meters.items()}
    lone_s = DAY_S if readings.stamps == "dates" else span_s[1] - span_s[0]
    stamped = readings.stamped or stamped or ("start" if readings.stamps == "dates" else None)
    if stamped is None:
        at_start, at_end = (_logged_share(periods_of(first, end, lone_s), span_s).sum() for end in ("start", "end"))
        stamped = "end" if at_end > at_start + _SLACK else "start"
        text = f"A time in {name} is taken to mark the {stamped} of its interval; --stamps says otherwise."
        notes.warn(text, serious=bool(abs(at_end - at_start) <= _SLACK))
    return {own: periods_of(series, stamped, lone_s) for own, series in meters.items()}


def read_substations(
    path: Path,
    operations: Operations,
    options: TableOptions,
    calibration: Calibration,
    stamped: Stamped | None,
    written_in: str | None,
) -> SubstationMeters:
    """Reads the meters' intervals that lie within the log or, if there are none, those that overlap it."""
    line, notes = operations.line, operations.intake.notes
    day = datetime.fromtimestamp(operations.midnight_s + DAY_S / 2, ZoneInfo(line.timezone)).date()
    context = StampContext(line.timezone, day, USUAL_DAY_STARTS_S, written_in)
    columns = {f"{s.id}_kwh": s.id for s in line.supply.substations}
    headers = {ENERGY: ENERGY_HEADERS, **{column: (own,) for column, own in columns.items()}}
    readings = read_readings(path, headers, options, context, notes)
    series = _by_substation(readings, line, columns, notes)
    if operations.intake.undated:  # so the readings say which day it was
        first_s = min(float(each.time_s[0]) for each in series.values())
        own_day = datetime.fromtimestamp(first_s, ZoneInfo(line.timezone)).date()
        by_s = operations.midnight_s - midnight_s(own_day, line.timezone)
        series = {
            own: Series(time_s + by_s, values, None if ends_s is None else ends_s + by_s)
            for own, (time_s, values, ends_s) in series.items()
        }
    span_s = logged_span_s(calibration)
    meters = _intervals(readings, series, span_s, rough_substation_w(operations, calibration), stamped, notes)
    for least in (1 - _SLACK, _SLACK / 100):
        chosen = {own: _logged_share(each, span_s) >= least for own, each in meters.items()}
        if kept := {own: Intervals._make(c[rows] for c in meters[own]) for own, rows in chosen.items() if rows.any()}:
            return SubstationMeters(kept, least > _SLACK)
    raise refuse(path, "", "has no reading in the hours of the log; check its dates, or give --readings-timezone")


def compare(line: Line, meters: SubstationMeters, supply: SimulatedSupply, notes: Notes) -> list[dict[str, Any]]:
    """Compares each substation's metered and simulated energy, over the intervals that its meter has."""
    rows: list[dict[str, Any]] = []
    for number, substation in enumerate(line.supply.substations):
        if (own := meters.intervals.get(substation.id)) is None:
            continue
        metered_kwh, simulated_kwh = float(own.values.sum()), float(supply.kwh(own.from_s, own.to_s)[number])
        rows.append(
            {
                "id": substation.id,
                "minutes": round(float((own.to_s - own.from_s).sum()) / 60, 1),
                "metered_kwh": round(metered_kwh, 1),
                "simulated_kwh": round(simulated_kwh, 1),
                "difference_pct": round(100 * (simulated_kwh / metered_kwh - 1), 1) if metered_kwh > 0 else None,
            }
        )
    if unread := [s.id for s in line.supply.substations if s.id not in meters.intervals]:
        notes.warn(f"These substations have no reading in the hours of the log: {some(unread, 20)}.")
    if far := [r["id"] for r in rows if abs(r["simulated_kwh"] - r["metered_kwh"]) > _FAR_APART * r["metered_kwh"] + 1]:
        notes.warn(
            f"Simulated and metered energy differ by over {_FAR_APART:.0%} at {some(far, 20)}. If the total agrees, "
            "check their no-load voltages and resistances; if not, look for loads that the line file lacks."
        )
    return rows
