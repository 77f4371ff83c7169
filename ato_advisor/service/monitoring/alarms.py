"""The faults that are present, or came up within the last minute, as `status` and the live view show them."""

from collections.abc import Sequence

from ato_advisor.advisory.faults import LASTING, Event, Trouble
from protocols import Alarm

SHOWN_S = 60.0
MOST_ALARMS = 50
# These judge how trains respond to advice, so they mean nothing on a shadow or a standby, which sends none.
OF_SENT_ADVICE = (Trouble.NOT_TAKING, Trouble.NOT_PAYING)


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
        if len(of_its_kind) > MOST_ALARMS:
            del of_its_kind[next(iter(of_its_kind))]

    def advised(self, train_id: str) -> None:
        """Ends the alarms which say that no advice could be found for this train."""
        for trouble in (Trouble.NO_RUN, Trouble.BLOCKED):
            self._recent.get(trouble.code, {}).pop(train_id, None)

    def present(self, lasting: Sequence[Event], wall_s: float) -> list[Alarm]:
        """Past the limit each kind keeps as many as any other, so that a flood of one fault hides no other."""
        kinds = [[event for event in lasting if event.trouble is trouble] for trouble in LASTING]
        for _, recent in sorted(self._recent.items()):
            shown = (event for event, at_s in recent.values() if wall_s - at_s < SHOWN_S)
            kinds.append(sorted(shown, key=lambda event: event.train_id or ""))
        each = max(n for n in range(MOST_ALARMS + 1) if sum(min(len(kind), n) for kind in kinds) <= MOST_ALARMS)
        return [_alarm(event) for kind in kinds for event in kind[:each]]
