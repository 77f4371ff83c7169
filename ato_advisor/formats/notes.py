"""What a reader chose, assumed, changed or dropped."""

from collections.abc import Iterable

MUCH = 0.1  # the share of the trips or rows whose loss is worth a warning


class Notes(list[str]):
    """Notes in the order in which they arose. Those that may mean a wrong result are also listed as warnings."""

    def __init__(self, notes: Iterable[str] = ()) -> None:
        super().__init__(notes)
        self.warnings: list[str] = []

    def warn(self, text: str, serious: bool = True) -> None:
        if text not in self:
            self.append(text)
            self.warnings += [text] * serious


def some(names: Iterable[str], most: int = 5) -> str:
    listed = list(names)
    return ", ".join(listed[:most]) + f" and {len(listed) - most} more" * (len(listed) > most)
