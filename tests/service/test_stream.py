import random
import socket

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from ato_advisor.service.broker.mqtt import _read_ahead


def published(payload):
    """MQTT 3.1.1, section 3.3: on the topic `t`, at QoS 0."""
    size, length = 3 + len(payload), b""
    while size >= 128:
        size, length = size // 128, length + bytes([128 + size % 128])
    return b"\x30" + length + bytes([size]) + b"\x00\x01t" + payload


@pytest.mark.parametrize("most_bytes", [2, 50, 30_000])
def test_every_message_comes_at_once_and_in_order_however_the_stream_is_cut(most_bytes):
    dice, got = random.Random(most_bytes), []
    payloads = [dice.randbytes(dice.choice([0, 5, 124, 125, 300, 3 * most_bytes])) for _ in range(60)]
    stream, ends = b"", []
    for payload in payloads:
        ends.append(len(stream := stream + published(payload)))
    client, (ours, theirs), sent = Client(CallbackAPIVersion.VERSION2), socket.socketpair(), 0
    with ours, theirs:
        ours.setblocking(False)
        client._sock, client.on_message = ours, lambda _client, _data, message: got.append(message.payload)
        _read_ahead(client)
        while sent < len(stream):
            sent += theirs.send(stream[sent : sent + dice.randint(1, most_bytes)])
            assert client.loop_read() == 0
            assert got == payloads[: sum(end <= sent for end in ends)]
        theirs.close()
        assert client.loop_read() != 0
