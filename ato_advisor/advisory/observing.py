"""What the advisor passes to the background optimiser."""

from ato_advisor.advisory.core import Advisor
from ato_advisor.planning.refresh import Observed


def observe(advisor: Advisor, now_s: float) -> Observed:
    tracker, learner = advisor.tracker, advisor.learner
    running = [train for train in tracker.trains.values() if train.duty.number is not None and train.on_trip]
    trips, midnights_s = tracker.roster.trips, tracker.roster.calendar.midnights_s(now_s)
    # The service day is that of most trains, or else the first one that still has a trip to run.
    days_s = sorted(train.duty.midnight_s for train in running)
    last_s = max((trip.arrival_s[-1] for trip in trips), default=0.0)
    midnight_s = days_s[len(days_s) // 2] if days_s else min(m for m in midnights_s if m + last_s > now_s)
    delays_s = {}
    for train in running:
        duty, expected = train.duty, advisor.forecaster.expected(train.id)
        if duty.number is not None and duty.midnight_s == midnight_s:
            there_s = train.arrived_s if train.at_platform else expected.arrive_s if expected else None
            late_s = 0.0 if there_s is None else there_s - duty.arrival_s(train.stop)
            delays_s[duty.number] = (train.stop, max(late_s, now_s - duty.departure_s(train.stop)))
    cancelled = frozenset(index for index, day_s in tracker.cancelled if day_s == midnight_s)
    weights = learner.departures.dwells.weights.copy()
    prices, lessons = learner.budget.prices, dict(learner.driving.lessons)
    return Observed(advisor.conditions(), weights, prices, now_s - midnight_s, delays_s, cancelled, lessons)
