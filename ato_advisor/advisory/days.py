"""The plan of each kind of day, and which of them is in force."""

import math
from collections.abc import Sequence
from datetime import timedelta

from ato_advisor.advisory.tracking.roster import Roster
from ato_advisor.planning.plan import Plan
from ato_advisor.planning.policy import Policy
from ato_advisor.railway.timetable import Trip

_DATED_EVERY_S = 10.0


class Days:
    def __init__(self, roster: Roster, plans: Sequence[Plan]) -> None:
        self._roster, self._line = roster, roster.line
        self.plans: dict[str, Plan] = {}
        self.policies: dict[int | None, tuple[Trip, Policy]] = {}  # by number in the roster
        self._in_force = self._today = plans[0].service_day
        self._dated_s = -math.inf
        for plan in plans:
            self.file(plan)

    def file(self, plan: Plan) -> None:
        day = plan.service_day
        if plan.day.trips != self.plans.get(day, plan).day.trips:
            raise ValueError("a plan for another timetable cannot be swapped in while trains run")
        self.plans[day] = plan
        self._roster.put_in_force(day, plan.day.trips)
        self.policies.update(enumerate(zip(plan.day.trips, plan.day.policies, strict=True), self._roster.first[day]))

    def in_force(self, now_s: float | None = None) -> Plan:
        """Without today's plan, the last day's prices stay, and today's trips are planned blind."""
        if self._line.days and now_s is not None and abs(now_s - self._dated_s) >= _DATED_EVERY_S:
            self._today, self._dated_s = self._line.day_on(self._roster.calendar.service_date(now_s)), now_s
        if self._today in self.plans:
            self._in_force = self._today
        return self.plans[self._in_force]

    def unplanned(self, now_s: float) -> list[str]:
        """Of today and tomorrow."""
        today = self._roster.calendar.service_date(now_s)
        return [day for day in (self._line.day_on(today + timedelta(n)) for n in (0, 1)) if day not in self.plans]
