"""Errors that the user can put right, as opposed to bugs."""

from collections.abc import Iterable
from typing import NamedTuple


class Fault(NamedTuple):
    """One thing wrong with an input."""

    file: str
    place: str
    cause: str

    def __str__(self) -> str:
        return ": ".join(part for part in self if part)


class InputError(Exception):
    """Bad input. Commands print every fault and exit with status 2."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def refuse(file: object, place: str, cause: str) -> InputError:
    """Returns an error with a single fault, for the caller to raise."""
    return InputError([Fault(str(file), place, cause)])


class InputWarning(UserWarning):
    """Input that was read, but perhaps not as it was meant."""


class RunError(Exception):
    """The input was valid, but the job could not be done. Commands print the error and exit with status 1."""
