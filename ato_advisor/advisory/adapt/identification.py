"""Identifies from finished legs how an ATO that takes no phases drives."""

from dataclasses import replace

from ato_advisor.advisory.adapt.finished_leg import FinishedLeg
from ato_advisor.planning.ato_models import AtoModel, Instruction, driver_for
from ato_advisor.planning.identification import AtoKey, AtoParameters, ato_key_of, learn_style, learn_time

_LEARNT_RUNS = 4  # after so many, its time on a leg is known
# Fitting a run's speeds takes milliseconds, and tabulating a leg again takes more; so later ones are spaced out.
_ALL_STUDIED, _STUDIED_EVERY = 6, 4
_TABULATED_AT, _TABULATED_EVERY = (1, 2, 4, 8), 12


class Identification:
    def __init__(self, identified: dict[AtoKey, AtoParameters]) -> None:
        self.identified = identified
        self._runs: dict[AtoKey, int] = {}

    def knows_its_time(self, leg: FinishedLeg, level: int | None) -> bool:
        subject = ato_key_of(leg.ato.model, leg.ato.takes, leg.target.leg, level or 0)
        return self.identified.get(subject, AtoParameters()).timed >= _LEARNT_RUNS

    def observe(self, leg: FinishedLeg, ato: AtoModel, told: Instruction | None) -> None:
        """Without `told`, the train was aiming for its target's arrival."""
        line, between, whole = ato.model.line, leg.target.leg, ato.model.course(leg.target.leg)
        if any(line.concerns(each, between) for each in ato.model.conditions.restrictions):
            return
        driver = driver_for(line, between, replace(whole, start_m=leg.samples.item(0, 1)))
        due_s = told.trajectory.arrive_s - told.overrun_s if told else leg.target.arrive_s
        given_s, took_s, preset = max(due_s - leg.left_s, driver.least_s), leg.arrived_s - leg.left_s, None
        if told and told.preset and told.level:  # a level's time is from mark to mark
            given_s, preset = ato.levels(between)[told.level - 1]
            took_s += driver_for(line, between, whole).drive(told.preset)[1] - driver.drive(told.preset)[1]
        subject = ato_key_of(ato.model, ato.takes, between, (told and told.level) or 0)
        learn_time(self.identified, subject, given_s, took_s)
        runs = self._runs[subject] = self._runs.get(subject, 0) + 1
        if runs <= _ALL_STUDIED or runs % _STUDIED_EVERY == 0:
            learn_style(self.identified, subject, driver, preset, leg.samples)
        if runs in _TABULATED_AT or runs % _TABULATED_EVERY == 0:
            ato.forget(between)
