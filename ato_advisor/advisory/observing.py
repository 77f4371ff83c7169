"""What the advisor passes to the background optimiser."""

from ato_advisor.advisory.core import Advisor
from ato_advisor.advisory.tracking.train import TripKey
from ato_advisor.planning.refresh import Observed
from ato_advisor.railway.timetable import DAY_S, midnight_s


def observe(advisor: Advisor, now_s: float) -> Observed:
    tracker, learner = advisor.tracker, advisor.learner
    roster, day = tracker.roster, advisor.basis.plan.service_day
    first, count = roster.first[day], len(advisor.basis.plan.day.trips)
    day_s = midnight_s(roster.calendar.service_date(now_s), advisor.line.timezone)

    def place(key: TripKey | None) -> int | None:
        """In the plan in force."""
        return key[0] - first if key and 0 <= key[0] - first < count and abs(key[1] - day_s) < DAY_S / 2 else None

    delays_s = {}
    for train in tracker.trains.values():
        duty, expected = train.duty, advisor.forecaster.expected(train.id)
        if train.on_trip and (index := place(duty.key)) is not None:
            there_s = train.arrived_s if train.at_platform else expected.arrive_s if expected else None
            late_s = 0.0 if there_s is None else there_s - duty.arrival_s(train.stop)
            delays_s[index] = (train.stop, max(late_s, now_s - duty.departure_s(train.stop)))
    cancelled = frozenset(index for key in tracker.cancelled if (index := place(key)) is not None)
    weights, lessons = learner.departures.dwells.weights.copy(), dict(learner.driving.lessons)
    return Observed(advisor.conditions(), weights, learner.budget.prices, now_s - day_s, delays_s, cancelled, lessons)
