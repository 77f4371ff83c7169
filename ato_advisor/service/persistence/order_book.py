"""Keeps the orders in step between the advisor, the disk and the broker. A command is answered only after that."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.service.broker.command_queue import Role
from ato_advisor.service.broker.election import Election
from ato_advisor.service.broker.mqtt import Outgoing
from ato_advisor.service.broker.orders_listing import listing
from ato_advisor.service.persistence.orders_file import OrdersFile
from protocols import OrdersInForce, Topics

_RESERVED_SEQ = 6000  # advice numbers are reserved this far ahead (ten minutes' worth) when half are used
_LISTED_EVERY_S = 60.0  # even if nothing was ordered: a trip leaves the list when it is over


class Publisher(Protocol):
    election: Election

    def duty(self) -> Role: ...
    def publish(self, messages: Sequence[Outgoing]) -> None: ...
    def list_orders(self, in_force: OrdersInForce) -> None: ...


class OrderBook:
    """Holds the orders, on the advisor's thread only. `record` takes a kind of record and its fields."""

    def __init__(
        self, advisor: AdvisoryCore, file: OrdersFile, broker: Publisher, record: Callable[..., None], numbers: bool
    ) -> None:
        """`numbers` says whether advice numbers continue from the last daemon's. For a simulator they do not."""
        self._advisor, self._file, self._broker, self._record, self._numbers = advisor, file, broker, record, numbers
        self._topic, self._kept = Topics(advisor.line.id).orders, self._state()
        self._listed: object = None
        self._silent = dict(advisor.orders.silent)  # as the leading daemon last had them
        self._answers: list[tuple[Outgoing, bool]] = []
        self._shared: deque[int] = deque(maxlen=100)  # our own orders come back from the broker

    def load(self) -> None:
        orders = self._file.load()
        self._broker.election.saw_epoch(orders.epoch)
        self._merge(orders)

    def take_in(self, orders: Orders) -> None:
        """Merges a copy of the orders that has come from the broker."""
        if hash(orders.to_json()) in self._shared:
            return
        if orders.changed_s:
            self._file.mended()
        self._merge(orders)

    def _merge(self, orders: Orders) -> None:
        """Merges another copy of the orders, and tells the other daemons of anything that it lacks."""
        advisor = self._advisor
        self._agree_on_silent_trains(self._broker.duty() == "carry out")
        own = advisor.orders.whole()
        if self._numbers and orders.seq > own.seq:
            advisor.number_after(orders.seq)
            self._record("numbered", seq=orders.seq)
        if (merged := own.merged(orders)) != own:
            advisor.resume(orders)
            self._silent = dict(merged.silent)
            self._record("orders", orders=orders.to_json())
            self._keep(share=merged != orders)
        elif own != orders or self._state() != self._kept:
            self.share()

    def _agree_on_silent_trains(self, leads: bool) -> None:
        """Adopts the leader's list of silent trains.

        A standby that is cut off from the broker would think all were silent.
        """
        orders = self._advisor.orders
        if orders.silent != self._silent and leads:
            orders.silent_version, self._silent = orders.silent_version + 1, dict(orders.silent)
        elif not leads:
            orders.silent = dict(self._silent)

    def share(self) -> None:
        """Publishes the orders again, since a broker that has restarted may have lost them."""
        if any(self._state()):
            self._keep(share=True)

    def answer(self, message: Outgoing, accepts: bool) -> None:
        self._answers.append((message, accepts))

    def flush(self, now_s: float | None, highest_seq: int) -> None:
        """Saves and publishes what a batch of commands or reports has changed, and then releases the answers."""
        orders, duty = self._advisor.orders, self._broker.duty()
        if leads := duty == "carry out":
            orders.epoch = max(orders.epoch, self._broker.election.epoch)
            if self._numbers and highest_seq and highest_seq + _RESERVED_SEQ // 2 > orders.seq:
                orders.seq = highest_seq + _RESERVED_SEQ
        if duty != "wait":
            self._agree_on_silent_trains(leads)
        if self._state() != self._kept:
            self._keep(share=leads or bool(self._answers))
        if (state := (orders.dormant_keys(), (now_s or 0.0) // _LISTED_EVERY_S)) != self._listed:
            self._listed = state
            self._broker.list_orders(listing(orders, self._advisor.line, now_s or 0.0))
        if answers := self._answers:
            self._answers = []
            self._file.keep(None, answers)

    def _state(self) -> tuple[float, ...]:
        """Returns a value that changes whenever the orders do, which includes an order that ends without a command."""
        orders = self._advisor.orders
        return orders.changed_s, orders.count(), orders.silent_version, orders.epoch, orders.seq

    def _keep(self, share: bool) -> None:
        text, self._kept = self._advisor.orders.to_json(), self._state()
        self._record("kept", orders=text)
        self._file.keep(text)
        self._listed = None
        if share:
            self._shared.append(hash(text))
            self._broker.publish([Outgoing(self._topic, text.encode(), 1, retain=True)])
