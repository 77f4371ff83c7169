"""Keeps the advisor's orders, the disk's and the broker's in step, and lets answers out only behind them."""

from collections import deque
from collections.abc import Callable, Sequence

from ato_advisor.advisory.core import AdvisoryCore
from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.service.broker.mqtt import Outgoing
from ato_advisor.service.persistence.orders_file import OrdersFile
from protocols import Topics


class OrderBook:
    """For the advisor's thread. `record` takes a kind of record and the orders' text."""

    def __init__(
        self,
        advisor: AdvisoryCore,
        file: OrdersFile,
        publish: Callable[[Sequence[Outgoing]], None],
        record: Callable[[str, str], None],
    ) -> None:
        self._advisor, self._file, self._publish, self._record = advisor, file, publish, record
        self._topic, self._kept = Topics(advisor.line.id).orders, self._state()
        self._answers: list[Outgoing] = []
        self._shared: deque[int] = deque(maxlen=100)  # our own orders come back from the broker

    def take_in(self, orders: Orders) -> None:
        """From the disk or the broker. The other daemons are told of what that copy lacks."""
        advisor = self._advisor
        if hash(text := orders.to_json()) in self._shared:
            return
        if advisor.orders.merged(orders) != advisor.orders:
            advisor.resume(orders)
            self._record("orders", text)
            self._keep(share=advisor.orders != orders)
        elif advisor.orders != orders:
            self.share()

    def share(self) -> None:
        """A broker that has restarted no longer has them."""
        if self._advisor.orders.changed_s:
            self._keep(share=True)

    def answer(self, message: Outgoing) -> None:
        self._answers.append(message)

    def flush(self, leads: Callable[[], bool]) -> None:
        """After a batch of commands or reports."""
        if self._state() != self._kept:
            self._keep(share=bool(self._answers) or leads())
        if answers := self._answers:
            self._answers = []
            self._file.keep(None, lambda: self._publish(answers))

    def _state(self) -> tuple[float, int]:
        """A skip ends without a command."""
        return self._advisor.orders.changed_s, len(self._advisor.orders.skips)

    def _keep(self, share: bool) -> None:
        text, self._kept = self._advisor.orders.to_json(), self._state()
        self._record("kept", text)
        self._shared.extend([hash(text)] * share)
        self._file.keep(text, lambda: self._publish([Outgoing(self._topic, text.encode(), 1, retain=True)] * share))
