"""The ways of saving energy that are compared, and what the user says about them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sim_harness.plant.disturbances import FIELD, Disturbance

Measure = Literal["levels", "timetable", "inverters", "storage"]

_TITLES: dict[Measure, str] = {
    "levels": "New run levels",
    "timetable": "A repeating timetable",
    "inverters": "Inverters",
    "storage": "Energy storage",
}


class Option(NamedTuple):
    measure: Measure | None = None
    advised: bool = False

    @property
    def parts(self) -> list[str]:
        return [name for name in (self.measure, "daemon" * self.advised) if name]

    @property
    def id(self) -> str:
        return "+".join(self.parts) or "today"

    @property
    def mode(self) -> Literal["unadvised", "coordinated"]:
        return "coordinated" if self.advised else "unadvised"

    @property
    def title(self) -> str:
        if self.measure is None:
            return "The daemon" if self.advised else "Today"
        return _TITLES[self.measure] + ", with the daemon" * self.advised


TODAY, DAEMON = Option(), Option(advised=True)
OPTIONS = (TODAY, DAEMON, *(Option(measure, advised) for advised in (False, True) for measure in _TITLES))


@dataclass(frozen=True)
class Study:
    """All that bears on the energy figures, besides the line file."""

    levels: int = 5
    inverters: int = 2
    inverter_w: float = 1e6
    stores: int = 2
    storage_w: float = 1e6
    storage_j: float = 3.6e7
    disturbance: Disturbance = FIELD
    seed: int = 1


@dataclass(frozen=True)
class Prices:
    """None of them is assumed. `per_kwh` takes the place of the line's tariff."""

    per_kwh: float | None = None
    currency: str = ""
    co2_kg_per_kwh: float | None = None
    capital: dict[str, float] = field(default_factory=dict)  # by the id of an option

    def capital_of(self, option: Option) -> float | None:
        """Unless it has its own, that of a combination is the sum of its parts."""
        if option.id in self.capital:
            return self.capital[option.id]
        known = [self.capital[part] for part in option.parts if part in self.capital]
        return sum(known) if option.parts and len(known) == len(option.parts) else None
