"""A plan is all that the advisory core is given besides the line. This builds one from nothing."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ato_advisor.planning.ato_models import runs_on_offer
from ato_advisor.planning.dayplan import BUSY_TRIPS, Day, DayPlan, Focus, eco_day, first_prices, plan_day
from ato_advisor.planning.dwells import Dwells
from ato_advisor.planning.identification import Identified
from ato_advisor.planning.keys import digest
from ato_advisor.planning.library import Library, build_library
from ato_advisor.planning.model import Conditions, Model
from ato_advisor.planning.pricing import PeakLimits, Pricer
from ato_advisor.planning.solo import plan_solo
from ato_advisor.planning.timetabling.optimiser import optimise_timetable, wins
from ato_advisor.planning.timetabling.rules import build_rules
from ato_advisor.planning.weights import no_surcharges
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Timetable

Mode = Literal["eco", "solo", "coordinated", "optimised"]

_METHOD = 3  # raise it when the same inputs would give another plan, so that stored ones are rebuilt
_THRESHOLD_UNDER_P95 = 0.95
_SWEEPS, _MOST_SWEEPS = 3, 8
# Planning effort is counted in pairs of trains times seconds, not by the clock, so that it repeats exactly.
_MOST_TRAIN_PAIR_SECONDS = 2.5e7


@dataclass(frozen=True)
class PeakSettings:
    """Peak control as the operator sets it. Switched off, energy alone is minimised, whatever the tariff.

    Without a threshold for the line, and without a tariff, one is taken from eco driving.
    """

    enabled: bool = True
    line_w: float | None = None
    substation_w: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    mode: Mode
    conditions: Conditions
    library: Library
    day: DayPlan
    peaks: PeakLimits
    version: int = 1
    identified: Identified = field(default_factory=dict)  # what was known of the ATO
    service_day: str = ""  # the kind of day that it is for, on a line that has several
    re_optimises: bool = True  # off only to measure what it adds; not stored


def line_key(line: Line) -> str:
    """A hash of all in a line that bears on advice."""
    return digest(replace(line, name="", assumed=(), remarks=""))


def _met(trips: Timetable, own: range) -> range:
    first_s, last_s = min(trips[i].departure_s[0] for i in own), max(trips[i].arrival_s[-1] for i in own)
    met = [i for i, trip in enumerate(trips) if trip.arrival_s[-1] > first_s and trip.departure_s[0] < last_s]
    return range(met[0], met[-1] + 1)


def window_of(line: Line, from_s: float, to_s: float) -> range | None:
    """The trips that leave between two times. None where the whole day is hardly more work."""
    own = [i for i, trip in enumerate(line.trips) if from_s <= trip.departure_s[0] < to_s]
    if not own or len(line.trips) <= BUSY_TRIPS:
        return None
    window = range(own[0], own[-1] + 1)
    return window if len(_met(line.trips, window)) <= len(line.trips) / 2 else None


def _focus(line: Line, mode: Mode, window: range | None) -> Focus | None:
    """Solo's one curve is that of the whole day. A timetable has to suit the day, and not just the trips that run."""
    if window is None or mode in ("eco", "solo"):
        return None
    return Focus(_met(line.trips, window), range(len(line.trips))) if mode == "optimised" else Focus(window, window)


def plan_key(line: Line, mode: Mode, peaks: PeakSettings, window: range | None = None) -> str:
    """What a plan is computed from: the method, a hash of the line, and a hash of the settings."""
    part = [focus.planned.start, focus.planned.stop] if (focus := _focus(line, mode, window)) else []
    return f"{_METHOD}-{line_key(line)}-{digest([mode, peaks, *part])}"


def key_prefix(line: Line | None) -> str:
    return f"{_METHOD}-{line_key(line) if line else ''}"


def is_current(key: str, line: Line | None = None) -> bool:
    """Whether the plan with that key was made by the present method, and for that line if one is given."""
    return key.startswith(key_prefix(line))


def affordable_sweeps(trips: Timetable) -> int:
    """More on a small line.

    Fewer on a very busy line, whose choices the background optimiser then plans an hour at a time.
    """
    starts, ends = (np.sort([trip.arrival_s[i] for trip in trips]) for i in (0, -1))
    middles = np.array([(trip.arrival_s[0] + trip.arrival_s[-1]) / 2 for trip in trips])
    together = np.searchsorted(starts, middles) - np.searchsorted(ends, middles)
    effort = float(np.dot(np.minimum(together, 30), [trip.arrival_s[-1] - trip.arrival_s[0] for trip in trips]))
    affordable = int(_MOST_TRAIN_PAIR_SECONDS / max(effort, 1.0))
    return min(max(min(_SWEEPS, affordable), affordable // 25), _MOST_SWEEPS)


def peak_limits(eco: Day, settings: PeakSettings) -> PeakLimits:
    if not settings.enabled:
        return PeakLimits()
    line, line_w = eco.line, settings.line_w or np.inf
    if settings.line_w is None and eco.trips and not line.tariff:  # a tariff says what peaks cost
        line_w = _THRESHOLD_UNDER_P95 * float(np.percentile(eco.power_w(), 95))
    return PeakLimits(line_w, settings.substation_w, surcharges=no_surcharges(line) if line.is_billed else None)


def build_plan(
    line: Line,
    mode: Mode,
    peaks: PeakSettings | None = None,
    library: Library | None = None,
    identified: Identified | None = None,
    window: range | None = None,
) -> Plan:
    """With a `window`, the other trips keep policies that are blind: such a plan serves a simulation of it alone."""
    model, identified, dwells = Model(line), identified or {}, Dwells(len(line.stations))
    library = build_library(model, kept=library)
    offer, prices = runs_on_offer(model, library, identified), first_prices(model, library)
    eco = eco_day(model, offer, dwells, _focus(line, mode, window))
    limits = PeakLimits() if mode in ("eco", "solo") else peak_limits(eco, peaks or PeakSettings())
    pricer, sweeps = Pricer(model, limits), affordable_sweeps(line.trips) if line.trips else 0
    if mode == "optimised" and line.trips:
        day = optimise_timetable(pricer, eco, build_rules(line, offer), prices, sweeps)
        published = build_plan(line, "coordinated", peaks, library, identified, window)
        if not wins(pricer, eco, day, published.day):
            return replace(published, mode=mode)
    elif mode == "eco" or line.ato.takes == "nothing":
        day = DayPlan(line.trips, tuple(eco.policies), prices)
    elif mode == "solo":
        day = plan_solo(eco, prices)
    else:
        day = plan_day(Day(pricer, offer, dwells, line.trips, eco.focus), prices, eco.service(), sweeps)
    if mode == "solo" and day.curve_w is None:
        day = replace(day, curve_w=tuple(pricer.blind_table(1)[:, 0].tolist()))
    return Plan(mode, model.conditions, library, day, pricer.peaks, identified=identified)
