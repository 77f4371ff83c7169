"""A daemon connects anew to change its will or its certificate, and is deaf for that moment."""

import asyncio
from types import SimpleNamespace

from ato_advisor.advisory.regulate.orders import Orders
from ato_advisor.service.broker.inbox import Inbox
from ato_advisor.service.broker.presence import Presence
from ato_advisor.service.settings import Settings
from tests.support.wire import RESTRICTION, Peer


class Interrupted(Presence):
    between = None

    def will(self):
        """It is asked for after one connection has closed and before the next opens."""
        if self.between and self.connection.connected:
            between, self.between = self.between, None
            between()
        return super().will()


def test_orders_and_a_status_that_are_retained_meanwhile_are_not_missed(tmp_path, broker):
    """A standby drops its will as another takes the lead, which is also when that one publishes the orders."""
    orders, taken, inbox = Orders(changed_s=1.0, restrictions={"tsr": RESTRICTION}), [], Inbox()
    engine = SimpleNamespace(orders=SimpleNamespace(take_in=taken.append))

    def lead(peer):
        status = {"state": "online", "reasons": [], "plan_version": 1, "issuer": "other", "epoch": 7}
        for topic, body in (("status", status), ("daemon/orders", orders.to_json().encode())):
            peer.send(topic, body, qos=1, retain=True).wait_for_publish(30)

    async def until(condition):
        async with asyncio.timeout(30):
            while not condition():
                for job in inbox.take(0)[0]:
                    job(engine)
                await asyncio.sleep(0.01)

    async def run(peer):
        presence = Interrupted("small", Settings(broker.address, tmp_path / "plans.db"), inbox, lambda: True, print)
        connection, epochs = presence.connection, []
        presence.election.saw_epoch = epochs.append
        connecting = asyncio.create_task(connection.run())
        try:
            await until(lambda: connection.connected)
            presence.between = lambda: lead(peer)
            connection.renew()
            await until(lambda: taken and 7 in epochs)
        finally:
            connection.close()
            await connecting
            presence.files.close()
        return connection.losses, max(epochs)

    with Peer(broker.address) as peer:
        assert asyncio.run(run(peer)) == (0, 7)
    assert taken[-1] == orders
