"""The DC traction supply of a double-track line. Each `position_m` is a place."""

from dataclasses import dataclass, replace

from ato_advisor.railway.layout import Join


@dataclass(frozen=True)
class Substation:
    id: str
    position_m: float
    no_load_v: float
    resistance_ohm: float
    in_service: bool = True
    max_demand_w: float | None = None  # this and max_rms_a apply over a demand period
    max_rms_a: float | None = None


@dataclass(frozen=True)
class Post:
    """A paralleling post, which joins the two tracks electrically."""

    id: str
    position_m: float


@dataclass(frozen=True)
class Inverter:
    id: str
    position_m: float
    trigger_v: float
    resistance_ohm: float
    rated_w: float
    efficiency: float = 1.0  # from the DC busbar to the grid


@dataclass(frozen=True)
class Storage:
    """Wayside energy storage.

    It charges above `charge_v` and discharges below `discharge_v`, within its power and capacity.
    """

    id: str
    position_m: float
    capacity_j: float
    rated_w: float
    efficiency: float  # one way
    charge_v: float
    discharge_v: float
    resistance_ohm: float
    initial_soc: float
    min_soc: float
    max_soc: float


@dataclass(frozen=True)
class Conductor:
    """A stretch whose resistance is not the usual one."""

    from_m: float
    to_m: float
    ohm_per_m: tuple[float, float]


@dataclass(frozen=True)
class Insulator:
    id: str
    position_m: float
    track: int | None  # None for both


@dataclass(frozen=True)
class DeadSection:
    """A stretch that carries no current. A train whose front is in it gets no power."""

    id: str
    from_m: float
    to_m: float
    track: int | None


@dataclass(frozen=True)
class FixedLoad:
    """A load at a fixed place, such as a depot or a neighbouring line."""

    id: str
    position_m: float
    track: int
    power_w: float
    periods: tuple[tuple[float, float, float], ...] = ()  # from and to a time of day, and the power then


@dataclass(frozen=True)
class VoltageLimits:
    """Motoring power falls to zero from `knee_v` to `min_v`, and regeneration from `max1_v` to `max2_v`."""

    min_v: float
    knee_v: float
    max1_v: float
    max2_v: float


@dataclass(frozen=True)
class Supply:
    nominal_v: float
    track_ohm_per_m: tuple[float, float]
    limits: VoltageLimits
    substations: tuple[Substation, ...]
    posts: tuple[Post, ...] = ()
    inverters: tuple[Inverter, ...] = ()
    storage: tuple[Storage, ...] = ()
    conductors: tuple[Conductor, ...] = ()
    insulators: tuple[Insulator, ...] = ()
    dead_sections: tuple[DeadSection, ...] = ()
    fixed_loads: tuple[FixedLoad, ...] = ()
    joins: tuple[Join, ...] = ()  # at each, track 0 meets track 0 and track 1 meets track 1

    def switched(self, in_service: dict[str, bool]) -> "Supply":
        """Returns this supply with the named substations put in or out of service."""
        substations = tuple(replace(s, in_service=in_service.get(s.id, s.in_service)) for s in self.substations)
        return replace(self, substations=substations)
