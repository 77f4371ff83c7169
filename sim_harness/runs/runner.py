"""One closed-loop run."""

import math
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Literal

from ato_advisor.planning.ato_models import declared_levels
from ato_advisor.planning.model import Model
from ato_advisor.planning.plan import Mode, PeakSettings, Plan, window_of
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip, format_clock, midnight_s
from ato_advisor.runtime.errors import refuse
from ato_advisor.store.cache import plans_for
from ato_advisor.store.plans import OnReady
from sim_harness.links.in_process import InProcessLink
from sim_harness.plant.ats.supervision import AtsMode
from sim_harness.plant.diagrams import draw_up_turns
from sim_harness.plant.disturbances import TYPICAL, Disturbance, draw, draw_blockages
from sim_harness.plant.outfit import Outfit
from sim_harness.plant.railway import Exchange, Railway
from sim_harness.runs.outcome import Outcome, outcome_of
from sim_harness.runs.slices import is_run, legs_in_slice, metered_slice, trips_in_slice

RunMode = Literal["cruise", "eco", "solo", "coordinated", "optimised"]
ComparedMode = RunMode | Literal["unadvised"]
Progress = Callable[[float], None]  # takes the share that is done

SERVICE_DAY = date(2026, 1, 5)  # any day would do; a fixed one makes runs repeat


def advisor_mode(mode: ComparedMode) -> Mode | None:
    """Returns the advisor's mode, or None for a mode that has no advisor."""
    return None if mode == "cruise" or mode == "unadvised" else mode


def usual_date(line: Line) -> date:
    """Returns a date on which the line runs its busiest timetable."""
    listed = [date.fromisoformat(text) for day in line.days for text in day.dates]
    dates = [*(SERVICE_DAY + timedelta(days) for days in range(400)), *listed]
    trips = {day: len(own) for day, own in line.timetables.items()}
    return max(dates, key=lambda on: (trips[line.day_on(on)], line.day_on(on) == line.busiest_day))


def fitted(outfit: Outfit, line: Line) -> Outfit:
    """Gives the fleet the run levels that the line file declares, unless it has its own."""
    model, legs = Model(line), {leg for trip in line.trips for leg in trip.legs}
    levels, *others = ({leg: declared_levels(own, leg) for leg in legs} for own in model.fleet)
    return replace(outfit, levels=outfit.levels or levels, other_levels=others)


def refuse_unless_plain(line: Line, what: str, but: Collection[str] = ()) -> None:
    """Refuses a line that `what` does not support. It supports two tracks end to end, and one type of train."""
    features = {
        "branches": bool(line.layout.branches[1:]),
        "loop": bool(line.layout.loop_m),
        "train_types": bool(line.train_types),
        "stations.direction": any(station.serves for station in line.stations),
        "supply.dead_sections": bool(line.supply.dead_sections),
        "supply.loads.periods": any(load.periods for load in line.supply.fixed_loads),
    }
    if found := [key for key, has in features.items() if has and key not in but]:
        raise refuse(line.id, ", ".join(found), f"{what} cannot take a line with this; `run` and `compare` can")


def about_trains(line: Line, outfit: Outfit, own_ato: bool = False) -> dict[str, object]:
    """Describes the fleet: the advice that it takes, as `--takes` has it, its simulated ATO, and the allowance."""
    takes = ",".join([line.ato.takes, *(f"{other}={share:g}" for other, share in outfit.others)])
    kind = outfit.kind or line.ato.drives
    return {
        "takes": takes,
        "ato": kind if own_ato or "times" in takes or "levels" in takes else None,
        "allowance": asdict(line.allowance),
    }


@dataclass(frozen=True)
class Scenario:
    line: Line
    from_s: float = -math.inf
    to_s: float = math.inf
    disturbance: Disturbance = TYPICAL
    seed: int = 1
    outfit: Outfit = field(default_factory=Outfit)
    on: date = SERVICE_DAY  # `line` has that day's trips
    ats: AtsMode = "targets"  # `headway` brings an ATS under any disturbance; the others apply where that has one
    sliced: bool = False  # the window is a slice of the running service, and not the trips that leave in it
    day: Line | None = None  # the whole day, where `line` has only the trips that run

    @property
    def is_slice(self) -> bool:
        return self.sliced and (math.isfinite(self.from_s) or math.isfinite(self.to_s))

    @property
    def ats_in_force(self) -> AtsMode | None:
        return self.ats if self.disturbance.has_ats or self.ats == "headway" else None

    @property
    def advisor_line(self) -> Line:
        """The line as the advisor is given it."""
        return replace(self.line, trips=(), days=()) if self.ats == "headway" else self.line

    def trips(self, plan: Plan | None) -> list[Trip]:
        """Returns the trips that are run, with the times in force."""
        published = self.line.trips
        if not self.is_slice:
            chosen = {trip.id for trip in published if self.from_s <= trip.departure_s[0] < self.to_s}
        elif legs_in_slice(published, self.from_s, self.to_s):
            chosen = trips_in_slice(self.day or self.line, self.from_s, self.to_s)
        else:
            chosen = set()
        if not published:
            raise refuse(self.line.id, "service", "the line has no trips to run; give it periods or trips")
        if not chosen:
            span = f"{format_clock(published[0].departure_s[0])} to {format_clock(published[-1].departure_s[0])}"
            cause = f"no trip {'runs' if self.is_slice else 'leaves'} in that window; trips leave from {span}"
            raise refuse(self.line.id, "--from, --to", cause)
        return [trip for trip in (plan.day.trips if plan and self.ats != "headway" else published) if trip.id in chosen]

    def plans(
        self,
        modes: Sequence[Mode],
        peaks: PeakSettings,
        store: Path | None = None,
        pool: Executor | None = None,
        on_ready: OnReady | None = None,
    ) -> dict[Mode, Plan]:
        return plans_for(self.advisor_line, modes, peaks, store, pool, self.planned(), on_ready)

    def planned(self) -> range | None:
        """Returns the trips that have to be planned, if they are only a few of the line's, and otherwise None."""
        leave_s = [trip.departure_s[0] for trip in self.trips(None)]
        return window_of(self.advisor_line, min(leave_s), max(leave_s) + 1)

    def alone(self) -> "Scenario":
        """Returns the scenario with a line that has only the trips that run."""
        if self.day:
            return self
        return replace(self, line=self.line.part(tuple(self.trips(None)), self.from_s, self.to_s), day=self.line)

    def drive(self, railway: Railway, exchange: Exchange | None, progress: Progress | None = None) -> Outcome:
        """Runs the railway, and meters the trips that leave in the window, or the window itself if it is a slice."""
        if not self.is_slice:
            return drive(railway, exchange, progress)
        legs = legs_in_slice(self.line.trips, self.from_s, self.to_s)
        whole = drive(railway, exchange, progress, self.to_s, lambda: is_run(railway, legs, self.to_s))
        return metered_slice(whole, legs, self.from_s, self.to_s)

    def railway(self, plan: Plan | None, mode: ComparedMode | None = None) -> Railway:
        """Builds the simulated railway. `mode` matters only if it is one without an advisor."""
        trips, ats = self.trips(plan), self.ats_in_force
        draws = [draw(trip, self.disturbance, self.seed) for trip in trips]
        turns = draw_up_turns(self.line, trips) if self.disturbance.turns_back else None
        return Railway(
            self.line,
            trips,
            draws,
            midnight_s(self.on, self.line.timezone),
            fitted(self.outfit, self.line),
            turns,
            ats=ats,
            own_ato=mode == "unadvised" or (ats is not None and mode != "cruise"),
            blockages=draw_blockages(self.trips(None), trips, self.disturbance, self.seed),
        )

    def about(self, plan: Plan | None, mode: ComparedMode | None = None) -> dict[str, object]:
        window = [format_clock(time_s) if math.isfinite(time_s) else None for time_s in (self.from_s, self.to_s)]
        return {
            "mode": plan.mode if plan else mode or "cruise",
            "from": window[0],
            "to": window[1],
            "disturbance": self.disturbance.name,
            "ats": self.ats_in_force,
            "date": str(self.on),
            "seed": self.seed,
            "sliced": self.is_slice,
            **({"retimed": plan.day.trips != self.advisor_line.trips} if plan and plan.mode == "optimised" else {}),
            **about_trains(self.line, self.outfit, own_ato=mode == "unadvised" or self.ats_in_force is not None),
        }


def drive(
    railway: Railway,
    exchange: Exchange | None,
    progress: Progress | None = None,
    to_s: float = math.inf,
    is_enough: Callable[[], bool] = lambda: False,
) -> Outcome:
    """Runs the railway until every trip has ended or `is_enough` is true, which is expected at `to_s`."""
    start_s = railway.now_s
    while not (railway.done or is_enough()):
        railway.step(exchange)
        if progress and railway.now_s % 10 == 0:
            progress(min((railway.now_s - start_s) / (min(railway.end_s, to_s) - start_s), 1.0))
    return outcome_of(railway)


def note_advisor(outcome: Outcome, link: InProcessLink, railway: Railway) -> None:
    edges_s = outcome.window.edges_s if outcome.window else (-math.inf, math.inf)
    outcome.about["troubles"] = dict(link.troubles)
    outcome.about["forecast_error"] = outcome.forecast_error(link.forecasts_w, railway.midnight_s)
    outcome.about["stated_saving_kwh"] = round(link.stated_kwh(*(railway.midnight_s + s for s in edges_s)), 1)


def drive_in_process(
    railway: Railway, plan: Plan | None, progress: Progress | None = None, advisor_line: Line | None = None
) -> Outcome:
    """Runs the railway with an advisor in this process, or with none if there is no plan.

    By default the advisor is given the railway's own line.
    """
    link = InProcessLink(advisor_line or railway.line, plan) if plan else None
    outcome = drive(railway, link.exchange if link else None, progress)
    if link:
        note_advisor(outcome, link, railway)
    return outcome


def run_in_process(
    scenario: Scenario, plan: Plan | None, progress: Progress | None = None, mode: ComparedMode = "cruise"
) -> Outcome:
    """Runs a scenario in the plan's mode. Without a plan, `mode` says whether it is `cruise` or `unadvised`."""
    mode = plan.mode if plan else mode
    railway, link = scenario.railway(plan, mode), InProcessLink(scenario.advisor_line, plan) if plan else None
    outcome = scenario.drive(railway, link.exchange if link else None, progress)
    if link:
        note_advisor(outcome, link, railway)
    outcome.about = scenario.about(plan, mode) | outcome.about
    return outcome
