"""The topics of one line, and how each is published."""

import re
from typing import NamedTuple

from protocols.messages import TOPIC_LEVEL


class Channel(NamedTuple):
    """One kind of topic. `{id}` in the path stands for a train id."""

    path: str
    sender: str
    qos: int
    retained: bool = False


POSITION = Channel("train/{id}/position", "train", 0)
ADVICE = Channel("train/{id}/advice", "daemon", 1)
COMMAND = Channel("ats/command", "ats", 1)
RESULT = Channel("ats/result", "daemon", 1)
IN_FORCE = Channel("ats/orders", "daemon", 1, retained=True)
FORECAST = Channel("power/forecast", "daemon", 0)
STATUS = Channel("status", "daemon", 1, retained=True)
HEARTBEAT = Channel("daemon/heartbeat", "daemon", 0)
SYNC = Channel("sim/sync", "simulator", 0)
SYNCED = Channel("sim/synced", "daemon", 0)


def _level(text: str) -> str:
    if not re.fullmatch(TOPIC_LEVEL, text):
        raise ValueError(f"{text!r} cannot be part of a topic: it is empty or holds /, +, # or a control character")
    return text


class Topics:
    """Topic names under `ato/v1/{line}/`."""

    def __init__(self, line_id: str) -> None:
        self._root = f"ato/v1/{_level(line_id)}/"
        self.command = self._root + COMMAND.path
        self.result = self._root + RESULT.path
        self.in_force = self._root + IN_FORCE.path
        self.forecast = self._root + FORECAST.path
        self.status = self._root + STATUS.path
        self.heartbeat = self._root + HEARTBEAT.path
        self.orders = self._root + "daemon/orders"  # retained; private to the daemons
        self.sync = self._root + SYNC.path
        self.synced = self._root + SYNCED.path
        self.all_positions = self._root + POSITION.path.format(id="+")
        self.all_advice = self._root + ADVICE.path.format(id="+")

    def position(self, train_id: str) -> str:
        return self._root + POSITION.path.format(id=_level(train_id))

    def advice(self, train_id: str) -> str:
        return self._root + ADVICE.path.format(id=_level(train_id))

    def train_of(self, topic: str) -> str | None:
        """Returns the train id in a position or advice topic of this line, or None for any other topic."""
        levels = topic.removeprefix(self._root).split("/")
        if topic.startswith(self._root) and len(levels) == 3 and levels[0] == "train":
            return levels[1]
        return None
