"""Decisions for a train that takes a time or a level. It is decided for at the platform, and left alone on the way."""

from dataclasses import replace

import numpy as np

from ato_advisor.advisory.choosing import midrun
from ato_advisor.advisory.choosing.reasons import explain, explain_easing
from ato_advisor.advisory.choosing.situation import Situation
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.movement import Movement
from ato_advisor.planning.lessons import subject_of
from ato_advisor.planning.repertoire import Menu, driver_for, eco_rows

_WAITS_S = (0, 3, 6, 10, 15, 20, 30, 40, 60, 80, 120, 160)


def decision_for(situation: Situation, menu: Menu, row: int, start_s: float) -> Decision:
    """Without its reason."""
    option, runs = menu.options[row], menu.profiles.runs
    profile = driver_for(situation.basis.line, situation.train.leg, situation.course).profile(option.preset)
    return Decision(
        Movement(profile, start_s),
        situation.train.target,
        int(runs.shape[row]),
        "",
        level=option.level,
        preset=option.preset,
        overrun_s=None if option.level else runs.time_s.item(row) - option.given_s,
    )


def _eco_row(menu: Menu, spare_s: float) -> int:
    profiles = menu.profiles
    if menu.options[0].level is None:
        return profiles.row(0, spare_s)
    return int(eco_rows(profiles.runs.time_s, profiles.energy_j, np.array([spare_s]))[0])


def _on_time(situation: Situation, menu: Menu, row: int, start_s: float) -> Decision:
    """A time need not be a whole second, nor within the menu."""
    decision, spare_s = decision_for(situation, menu, row, start_s), situation.planned_s - start_s
    if decision.level or spare_s <= menu.profiles.runs.time_s[0]:
        return decision
    leg, course = situation.train.leg, situation.course
    driver = driver_for(situation.basis.line, leg, course)
    preset = driver.taking(
        situation.basis.repertoire("times").style(subject_of(situation.basis.model, "times", leg), course), spare_s
    )
    return replace(decision, movement=Movement(driver.profile(preset), start_s), preset=preset)


def punctual(situation: Situation, menu: Menu, start_s: float) -> Decision | None:
    """At a platform: what eco takes, or the first that keeps clear of the train ahead. None if nothing does."""
    runs, origin_m = menu.profiles.runs, situation.basis.line.stop_m(situation.train.leg[0], situation.train.sign)
    for wait_s in _WAITS_S:
        eco = _eco_row(menu, situation.planned_s - start_s - wait_s)
        if wait_s == 0 and situation.is_clear((own := _on_time(situation, menu, eco, start_s)).movement):
            reason = explain(situation, own.movement, 0, None, level=own.level)
            return replace(own, reason=reason, punctual=True, leave_s=start_s)
        for row in (row for row in runs.time_s.argsort().tolist() if runs.time_s[row] >= runs.time_s[eco]):
            if situation.clear(start_s + wait_s, origin_m, runs.distance_m[row], runs.speed_mps[row]):
                own = decision_for(situation, menu, row, start_s + wait_s)
                if situation.is_clear(own.movement):
                    reason = explain_easing(situation, own.movement)
                    return replace(own, reason=reason, eased=True, leave_s=start_s + wait_s)
    return None


def under_way(situation: Situation, start_s: float) -> Decision | None:
    """For a train that is first seen between platforms, or is to run through one: the timetable's time or level."""
    decision, train = midrun.punctual(situation, start_s), situation.train
    if decision is None or situation.habits.takes != "levels":
        return decision
    if train.stop == 0:
        return replace(decision, level=1)
    spare_s = situation.planned_s - train.duty.departure_s(train.stop - 1)
    return replace(decision, level=1 + _eco_row(situation.basis.repertoire("levels").menu(train.leg), spare_s))
