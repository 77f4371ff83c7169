"""Encodes a plan as text and bytes. Nothing is pickled, so other programs can read a store and it cannot run code."""

import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from ato_advisor.planning.dayplan import DayPlan
from ato_advisor.planning.identification import AtoKey, AtoParameters, Estimate, information_of
from ato_advisor.planning.library import Library
from ato_advisor.planning.model import Conditions, Fit, Model
from ato_advisor.planning.plan import Mode, Plan
from ato_advisor.planning.policy import DEPARTURES, Policy, TimePrices
from ato_advisor.planning.pricing import PeakLimits
from ato_advisor.planning.weights import Surcharges
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import Trip
from ato_advisor.railway.track import Restriction

# Release c75ec9e stored the misfit of a level's own preset, and then that of each of these fixed styles.
_TABULATED_COASTING = (1.0, 0.75, 0.5, 0.25, 0.0)
_TABULATED_BANDS_MPS = (0.7, 1.0, 1.4, 1.8, 2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 6.0)


def _from_misfits(misfits_mps: Sequence[float]) -> tuple[Estimate, Estimate, tuple[float, ...]]:
    """Converts stored misfits to the best coasting share and speed band, with their information, and residuals."""
    by_preset, by_share, by_band = np.split(np.array(misfits_mps), [1, 1 + len(_TABULATED_COASTING)])
    share, band = int(by_share.argmin()), int(by_band.argmin())
    wider = min(band + 1, len(by_band) - 1)
    return (
        Estimate(_TABULATED_COASTING[share], information_of(by_share[share] ** 2, by_share.max() ** 2)),
        Estimate(_TABULATED_BANDS_MPS[band], information_of(by_band[band] ** 2, by_band[wider] ** 2)),
        tuple(float(each.min()) for each in (by_preset, by_share, by_band)),
    )


def parameters_of(fields: Mapping[str, Any]) -> AtoParameters:
    """Rebuilds the parameters from the JSON form of `AtoParameters._asdict`."""
    overruns = tuple((at_s, runs, over_s) for at_s, runs, over_s in fields["overruns"])
    if "misfits_mps" in fields:
        style = _from_misfits(fields["misfits_mps"])
    else:
        style = Estimate(*fields["coasting"]), Estimate(*fields["band_mps"]), tuple(fields["residuals_mps"])
    return AtoParameters(fields["studied"], tuple(fields["rates"]), *style, overruns)


def encode(plan: Plan) -> tuple[str, bytes]:
    conditions, peaks, policies = plan.conditions, plan.peaks, plan.day.policies
    settings = {
        "restrictions": [astuple(restriction) for restriction in conditions.restrictions],
        "in_service": dict(conditions.in_service),
        "fleet": conditions.fleet,
        "prices_w": plan.day.prices,
        "line_peak_w": peaks.line_w if math.isfinite(peaks.line_w) else None,
        "substation_peak_w": peaks.substation_w,
        "peak_price": peaks.price,
        "surcharges": (own := peaks.surcharges) and [own.values.tolist(), own.level, own.rounds],
        "extra_auxiliary_w": conditions.extra_auxiliary_w,
        "trips": [(t.id, t.stations, t.arrival_s, t.departure_s, t.block) for t in plan.day.trips],
        "curve_w": plan.day.curve_w,
        "lessons": [(subject, parameters._asdict()) for subject, parameters in plan.identified.items()],
    }
    arrays = [p.choices.astype("<i2").tobytes() for p in policies] + [
        p.values_j.astype("<f4").tobytes() for p in policies
    ]
    return json.dumps(settings), zlib.compress(b"".join(arrays), 1)


def has_timetable_of(line: Line, mode: Mode, text: str) -> bool:
    """Says whether an encoded plan has the line's trips. The times of an optimised plan may differ."""
    planned = {(name, tuple(s)): (tuple(a), tuple(d)) for name, s, a, d, _ in json.loads(text)["trips"]}
    published = {(trip.id, trip.stations): (trip.arrival_s, trip.departure_s) for trip in line.trips}
    return planned.keys() == published.keys() if mode == "optimised" else planned == published


def decode(line: Line, mode: Mode, version: int, text: str, blob: bytes, library: Callable[[Model], Library]) -> Plan:
    settings, data = json.loads(text), zlib.decompress(blob)
    published = {(trip.id, trip.stations): trip for trip in line.trips}
    trips = tuple(
        published.get((name, tuple(s)), Trip(name, tuple(s), tuple(a), tuple(d), block)).retimed(a, d)
        for name, s, a, d, block in settings["trips"]
    )
    policies: tuple[Policy, ...] = ()
    if trips:
        ends = np.cumsum([len(trip.legs) for trip in trips])
        choices = (
            np.frombuffer(data, "<i2", ends[-1] * DEPARTURES * 3).astype(np.int16).reshape(ends[-1], DEPARTURES, 3)
        )
        values_j = np.frombuffer(data, "<f4", offset=choices.nbytes).astype(np.float32).reshape(ends[-1], -1)
        policies = tuple(map(Policy, np.split(choices, ends[:-1]), np.split(values_j, ends[:-1])))
    conditions = Conditions(
        tuple(Restriction(*row) for row in settings["restrictions"]),
        tuple(settings["in_service"].items()),
        Fit(*settings["fleet"]),
        settings.get("extra_auxiliary_w", 0.0),
    )
    curve_w, own = settings.get("curve_w"), settings.get("surcharges")
    surcharges = Surcharges(np.array(own[0]), own[1], own[-1]) if own else None
    return Plan(
        mode,
        conditions,
        library(Model(line, conditions)),
        DayPlan(trips, policies, TimePrices(*settings["prices_w"]), curve_w and tuple(curve_w)),
        PeakLimits(
            settings["line_peak_w"] or math.inf, settings["substation_peak_w"], settings["peak_price"], surcharges
        ),
        version,
        {AtoKey(t, (a, b), *more): parameters_of(fields) for (t, (a, b), *more), fields in settings.get("lessons", ())},
    )
