"""The faults that are present, or came up within the last minute, as `status` and the live view show them."""

from collections.abc import Sequence

from ato_advisor.advisory.faults import LASTING, Event
from protocols import Alarm

SHOWN_S = 60.0
MOST_ALARMS = 50
_MOST_OF_A_KIND = 20  # so that a flood of one fault hides no other


def _alarm(event: Event) -> Alarm:
    reason, cause = event.detail["reason"], event.detail.get("cause")
    text = f"{reason}: {cause}" if cause else reason
    # Topics and payloads are a stranger's text, of any length and not always valid Unicode.
    train_id, text = (each and each[:300].encode(errors="replace").decode() for each in (event.train_id, text))
    return Alarm(code=event.kind, train_id=train_id, cause=text or "")


class Alarms:
    def __init__(self) -> None:
        self._recent: dict[str, dict[str | None, tuple[Event, float]]] = {}  # by code and train, oldest first

    def note(self, event: Event, wall_s: float) -> None:
        if event.trouble is None or event.trouble in LASTING:
            return
        of_its_kind = self._recent.setdefault(event.kind, {})
        of_its_kind.pop(event.train_id, None)
        of_its_kind[event.train_id] = event, wall_s
        if len(of_its_kind) > _MOST_OF_A_KIND:
            del of_its_kind[next(iter(of_its_kind))]

    def present(self, lasting: Sequence[Event], wall_s: float) -> list[Alarm]:
        recent = [event for kind in self._recent.values() for event, at_s in kind.values() if wall_s - at_s < SHOWN_S]
        recent.sort(key=lambda event: (event.kind, event.train_id or ""))
        return [_alarm(event) for event in [*lasting[: MOST_ALARMS // 2], *recent][:MOST_ALARMS]]
