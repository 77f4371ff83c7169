"""Makes the message `ats/orders` from the orders in force."""

from ato_advisor.advisory.regulate.line_changes import service_date_of
from ato_advisor.advisory.regulate.orders import WHOLE_LINE, ChangedTrip, Orders, has_run
from ato_advisor.railway.line import Line
from protocols import AmendedTrip, CancelledTrip, OrdersInForce, SkippedStop, SwitchedSubstation, TripStop


def _amended(order: ChangedTrip, command_id: str | None, line: Line) -> AmendedTrip:
    stops = [
        TripStop(station=station, arrival_s=order.midnight_s + arrival_s, departure_s=order.midnight_s + departure_s)
        for station, arrival_s, departure_s in zip(order.stations, order.arrival_s, order.departure_s, strict=True)
    ]
    same = order.model_dump(include={"trip_id", "added", "direction", "block", "train_type", "new_trip_id"})
    return AmendedTrip(id=command_id, date=service_date_of(order, line).isoformat(), stops=stops, **same)


def listing(orders: Orders, line: Line, now_s: float) -> OrdersInForce:
    ids = {answer.subject: name for name, answer in orders.answers.items()}
    return OrdersInForce(
        restrictions=[order for _, order in sorted(orders.restrictions.items())],
        holds=[order for _, order in sorted(orders.holds.items())],
        skips=[
            SkippedStop(id=ids.get(("skips", key)), train_id=skip.train_id, station=skip.station)
            for key, skip in sorted(orders.skips.items())
        ],
        cancelled=[
            CancelledTrip(
                id=ids.get(("cancelled", key)), trip_id=each.trip_id, date=service_date_of(each, line).isoformat()
            )
            for key, each in sorted(orders.cancelled.items())
            if not has_run(each, now_s)
        ],
        trips=[
            _amended(each, ids.get(("trips", key)), line)
            for key, each in sorted(orders.trips.items())
            if not has_run(each, now_s)
        ],
        substations=[
            SwitchedSubstation(id=ids.get(("in_service", name)), substation=name, in_service=state)
            for name, state in sorted(orders.in_service.items())
        ],
        regulation=orders.regulation.get(WHOLE_LINE),
    )
