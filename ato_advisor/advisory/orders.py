"""The ATS's orders that are in force on the line."""

import math
from typing import Literal, Self

from pydantic import BaseModel, Field

from ato_advisor.numeric import KMH_PER_MPS
from ato_advisor.planning.model import Conditions, Fit
from ato_advisor.railway.line import Restriction
from ato_advisor.railway.timetable import DIRECTION_SIGN
from protocols import Hold, Restrict

MAX_ORDERS = 1000  # of each kind


def _until_s(order: Restrict | Hold) -> float:
    return math.inf if order.until_s is None else order.until_s


class Orders(BaseModel):
    format: Literal["ato-orders/1"] = "ato-orders/1"
    changed_s: float = Field(0.0, allow_inf_nan=False)  # on the wall clock; of two copies the newer counts
    restrictions: dict[str, Restrict] = Field(default_factory=dict)  # by command id
    holds: dict[str, Hold] = Field(default_factory=dict)  # by train id
    in_service: dict[str, bool] = Field(default_factory=dict)  # by substation id, where it differs from the line file

    def to_json(self) -> str:
        return self.model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        return cls.model_validate_json(text)

    def held_until_s(self, train_id: str) -> float | None:
        return _until_s(self.holds[train_id]) if train_id in self.holds else None

    def conditions(self, fleet: Fit) -> Conditions:
        return Conditions(self._speed_limits(), tuple(sorted(self.in_service.items())), fleet)

    def _speed_limits(self) -> tuple[Restriction, ...]:
        return tuple(
            Restriction(
                min(order.from_m, order.to_m),
                max(order.from_m, order.to_m),
                order.speed_kmh / KMH_PER_MPS,
                DIRECTION_SIGN.get(order.direction or "", 0),
            )
            for order in self.restrictions.values()
        )

    def expire(self, now_s: float) -> bool:
        """Says whether any order ended."""
        count = len(self.restrictions) + len(self.holds)
        self.restrictions = {key: order for key, order in self.restrictions.items() if _until_s(order) > now_s}
        self.holds = {key: order for key, order in self.holds.items() if _until_s(order) > now_s}
        return len(self.restrictions) + len(self.holds) < count
