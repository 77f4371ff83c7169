"""A bare client that answers each report at once, which gives the lowest possible latency. Run as: echo HOST PORT."""

import socket
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

if __name__ == "__main__":
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: client.publish("echo/out", message.payload, qos=1)  # type: ignore[assignment]
    client.connect(sys.argv[1], int(sys.argv[2]))
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("echo/in")
    client.loop_forever()
