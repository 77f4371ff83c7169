"""Random departures from the plan.

Each draw depends only on the trip and the seed, so every mode meets the same ones.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ato_advisor.kernels.numeric import KMH_PER_MPS, Floats
from ato_advisor.railway.timetable import DAY_S, Leg, Trip
from sim_harness.plant.sensors import SensorErrors, Sensors

_READY_EARLY_S = 3.0
_LEAST_DWELL_S = 15.0
_BAD_STOPS, _BAD_STOP_M = 0.02, 10.0
_SIGNAL_RED_S, _SIGNAL_AT = (20.0, 120.0), (0.25, 0.75)  # the second as a share of the leg
_LONG_STANDS, _LONG_STAND_S, _LONG_STAND_TAIL_S = (
    0.044,
    30.0,
    90.0,
)  # the share of stops; the least; the mean of the rest
_CORRELATED_SD_S, _CORRELATION = 7.5, 0.4
BLOCKAGE_S = 300.0


@dataclass(frozen=True)
class Disturbance:
    name: str
    dwells: Literal["exact", "gamma", "incidents", "correlated"] = "exact"  # all but exact vary the trains too
    loss: float = 0.0
    most_delay_s: float = 0.0
    turns_back: bool = False  # otherwise each trip has a train of its own
    without_ids: float = 0.0  # the share of trips that send no trip id, and likewise of those that send no `ready`
    start_lag_s: tuple[float, float] = (0.0, 0.0)
    stop_error_m: float = 0.0
    signal_stops: float = 0.0  # the share of legs
    sensors: SensorErrors | None = None
    dwell_spread: float = 1.0  # a factor on the noise in the dwells
    dwell_growth: float = 0.0  # the dwell added for each second by which the gap ahead exceeds the plan's
    blockages_per_h: float = 0.0
    has_ats: bool = False


NONE = Disturbance("none")
TYPICAL = Disturbance("typical", "gamma", loss=0.01)
ROUGH = Disturbance("rough", "incidents", loss=0.05, most_delay_s=2.0)
FIELD = replace(
    TYPICAL,
    name="field",
    turns_back=True,
    without_ids=0.2,
    start_lag_s=(0.5, 3.0),
    stop_error_m=0.3,
    signal_stops=0.003,
    sensors=SensorErrors(drift=0.01, speed_step_mps=0.5 / KMH_PER_MPS, blips=0.02),
)
DISRUPTED = replace(FIELD, name="disrupted", dwells="correlated", dwell_growth=0.1, blockages_per_h=1 / 3, has_ats=True)
DISTURBANCES = {each.name: each for each in (NONE, TYPICAL, ROUGH, FIELD, DISRUPTED)}


class Radio:
    """One direction of a train's link."""

    def __init__(self, random: np.random.Generator, loss: float, most_delay_s: float) -> None:
        self._random, self._loss, self._most_delay_s = random, loss, most_delay_s
        self._drawn: list[int | None] = []

    def delay_s(self) -> int | None:
        """The next message's delay in whole seconds; None if it is lost."""
        if not self._drawn:
            lost, delay = self._random.random((2, 256))
            self._drawn = (delay * self._most_delay_s).round().astype(np.int64).tolist()
            for i in np.flatnonzero(lost < self._loss):
                self._drawn[i] = None
        return self._drawn.pop()


@dataclass(frozen=True)
class LegDraw:
    start_lag_s: float
    overrun_m: float  # past the mark at its end
    signal_at: float
    signal_red_s: float  # 0 if no signal stops the train


@dataclass(frozen=True)
class Draw:
    mass_ratio: float
    resistance_ratio: float
    needs_s: tuple[float, ...]  # at each stop, from arrival to readiness
    legs: tuple[LegDraw, ...]
    sends_trip_id: bool
    sends_ready: bool
    sensors: Sensors | None
    uplink: Radio
    downlink: Radio
    dwell_growth: float


class Blockage(NamedTuple):
    """A blockage of one leg.

    It stops the first trip that is planned to leave from `from_s` on, so it survives a cancellation.
    """

    leg: Leg
    from_s: float
    at: float  # a share of the leg


def _autoregressive(innovations: Floats) -> Floats:
    """Returns an AR(1) series that has the same variance as its innovations."""
    series = innovations.copy()
    for i in range(1, len(series)):
        series[i] = _CORRELATION * series[i - 1] + math.sqrt(1.0 - _CORRELATION**2) * innovations[i]
    return series


def _needs_s(trip: Trip, disturbance: Disturbance, random: np.random.Generator) -> tuple[float, ...]:
    planned_s = np.array([trip.boarding_s(stop) for stop in range(len(trip.stations))])
    needs_s = planned_s - _READY_EARLY_S
    if disturbance.dwells == "exact":
        return tuple(np.maximum(needs_s, 0.0).tolist())
    scale_s = 6.0 / math.sqrt(2.0)
    gamma_s = random.gamma(2.0, scale_s, len(needs_s)) - 2.0 * scale_s
    normal_s = random.normal(0.0, 8.0, len(needs_s))
    noise_s = normal_s if disturbance.dwells == "incidents" else gamma_s
    if disturbance.dwells == "correlated":
        noise_s = _autoregressive(gamma_s * _CORRELATED_SD_S / 6.0)
    needs_s += disturbance.dwell_spread * noise_s
    needs_s = np.maximum(needs_s, np.minimum(planned_s, _LEAST_DWELL_S))
    if disturbance.dwells != "gamma":
        stands = random.random(len(needs_s)) < _LONG_STANDS
        usual_s = planned_s if disturbance.dwells == "incidents" else needs_s
        long_s = usual_s + _LONG_STAND_S + random.exponential(_LONG_STAND_TAIL_S, len(needs_s))
        needs_s = np.where(stands, long_s, needs_s)
    return tuple(needs_s.tolist())


def _leg(disturbance: Disturbance, random: np.random.Generator) -> LegDraw:
    """Draws one leg's disturbances.

    Unused numbers are drawn too, so that leaving one effect out does not change the rest.
    """
    lag_s, miss, bad_m = random.uniform(*disturbance.start_lag_s), random.normal(), random.uniform(-1, 1) * _BAD_STOP_M
    is_bad, is_red = random.random(2) < (_BAD_STOPS * (disturbance.stop_error_m > 0), disturbance.signal_stops)
    at, red_s = random.uniform(*_SIGNAL_AT), random.uniform(*_SIGNAL_RED_S)
    return LegDraw(lag_s, bad_m if is_bad else miss * disturbance.stop_error_m, at, red_s if is_red else 0.0)


def draw(trip: Trip, disturbance: Disturbance, seed: int) -> Draw:
    random, up, down, legs, sensors = np.random.default_rng([seed, zlib.crc32(trip.id.encode())]).spawn(5)
    ratios = random.uniform(0.95, 1.05), random.uniform(0.9, 1.1)
    sends_trip_id, sends_ready = (legs.random(2) >= disturbance.without_ids).tolist()
    link = disturbance.loss, disturbance.most_delay_s
    return Draw(
        *((1.0, 1.0) if disturbance.dwells == "exact" else ratios),
        _needs_s(trip, disturbance, random),
        tuple(_leg(disturbance, legs) for _ in trip.legs),
        sends_trip_id,
        sends_ready,
        Sensors(disturbance.sensors, sensors) if disturbance.sensors else None,
        Radio(up, *link),
        Radio(down, *link),
        disturbance.dwell_growth,
    )


def draw_blockages(
    published: Sequence[Trip], in_force: Sequence[Trip], disturbance: Disturbance, seed: int
) -> list[Blockage]:
    """Draws blockages as a Poisson process. Each falls on a trip that the published timetable has on the line then."""
    random, by_id, blockages = np.random.default_rng([seed]), {trip.id: trip for trip in in_force}, []
    span_s = 2 * DAY_S  # the longest service day, so that the times do not depend on which trips are run
    for when, which, where in random.random((random.poisson(disturbance.blockages_per_h * span_s / 3600), 3)).tolist():
        time_s = when * span_s
        if running := [trip for trip in published if trip.departure_s[0] <= time_s < trip.arrival_s[-1]]:
            trip = running[int(which * len(running))]
            stop = sum(arrival_s <= time_s for arrival_s in trip.arrival_s[1:])
            at = _SIGNAL_AT[0] + where * (_SIGNAL_AT[1] - _SIGNAL_AT[0])
            blockages.append(Blockage(trip.legs[stop], by_id[trip.id].departure_s[stop], at))
    return blockages
