"""Learns from a finished leg how an ATO that takes no phases drives."""

from dataclasses import replace

import numpy as np

from ato_advisor.advisory.basis import Basis
from ato_advisor.advisory.decision import Decision
from ato_advisor.advisory.learning.payoff import Sample
from ato_advisor.planning.lessons import Lesson, Subject, learn_style, learn_time
from ato_advisor.planning.repertoire import driver_for
from ato_advisor.railway.timetable import Leg

LEARNT_RUNS = 4  # after so many, its time on a leg is known
# Fitting a run's speeds takes milliseconds, and tabulating a leg again takes more; so later ones are spaced out.
_ALL_STUDIED, _STUDIED_EVERY = 6, 4
_TABULATED_AT, _TABULATED_EVERY = (1, 2, 4, 8), 12


class Driving:
    def __init__(self, lessons: dict[Subject, Lesson]) -> None:
        self.lessons = lessons
        self._runs: dict[Subject, int] = {}

    def is_learnt(self, subject: Subject) -> bool:
        return self.lessons.get(subject, Lesson()).timed >= LEARNT_RUNS

    def observe(
        self, basis: Basis, leg: Leg, subject: Subject, told: Decision | None, due_s: float, samples: list[Sample]
    ) -> None:
        """`samples` run from rest to rest. `due_s` is the arrival that a train without a level was aiming for."""
        line, repertoire = basis.line, basis.repertoire(subject.takes)
        (left_s, from_m, _), arrived_s, whole = samples[0], samples[-1][0], basis.model.course(leg)
        driver = driver_for(line, leg, replace(whole, start_m=from_m))
        took_s, preset = arrived_s - left_s, None
        given_s = max(due_s - left_s, driver.least_s)
        if told and told.preset and told.level:  # a level's time is from mark to mark
            given_s, preset = repertoire.levels(leg)[told.level - 1]
            took_s += driver_for(line, leg, whole).drive(told.preset)[1] - driver.drive(told.preset)[1]
        learn_time(self.lessons, subject, given_s, took_s)
        runs = self._runs[subject] = self._runs.get(subject, 0) + 1
        if runs <= _ALL_STUDIED or runs % _STUDIED_EVERY == 0:
            learn_style(self.lessons, subject, driver, preset, np.array(samples))
        if runs in _TABULATED_AT or runs % _TABULATED_EVERY == 0:
            repertoire.forget(leg)
