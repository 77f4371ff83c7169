"""Compares braking resistors, inverters and energy storage, with and without advice, under the typical disturbance."""

from dataclasses import dataclass, replace
from typing import Literal

from ato_advisor.formats.line.supply_schema import StorageRow, build_storage
from ato_advisor.kernels.numeric import J_PER_KWH
from ato_advisor.planning.library import Library
from ato_advisor.planning.plan import build_plan
from ato_advisor.railway.line import Line
from ato_advisor.railway.supply import Inverter
from sim_harness.runs.comparison import Score, compare_scores
from sim_harness.runs.runner import Scenario, run_in_process

Device = Literal["resistor", "inverter", "storage"]
MODES = ("cruise", "eco", "coordinated")


def equipped(line: Line, device: Device, size_kw: float, store_s: float) -> Line:
    """Returns the line with that device at each substation, in place of any it has.

    Storage has the line file's defaults.
    """
    supply = replace(line.supply, inverters=(), storage=())
    no_load_v = [substation.no_load_v for substation in supply.substations]
    if device != "resistor":
        row = StorageRow.model_construct(
            id="", position_m=0.0, capacity_kwh=size_kw * 1e3 * store_s / J_PER_KWH, rated_power_kw=size_kw
        )
        stores = tuple(replace(build_storage(row, s.position_m, no_load_v), id=s.id) for s in supply.substations)
        inverters = tuple(Inverter(s.id, s.position_m, s.charge_v, s.resistance_ohm, s.rated_w) for s in stores)
        supply = replace(supply, storage=stores) if device == "storage" else replace(supply, inverters=inverters)
    return replace(line, supply=supply)


@dataclass(frozen=True)
class DeviceResult:
    net_kwh: dict[str, float]  # by mode: from the substations, less what inverters return
    burnt_kwh: dict[str, float]
    extra_late_s: float  # of coordinated against eco
    service_kept: bool


def trial(line: Line, library: Library, seed: int) -> DeviceResult:
    plans = None, build_plan(line, "eco", library=library), build_plan(line, "coordinated", library=library)
    scores = {
        mode: Score.of(run_in_process(Scenario(line, seed=seed), plan)) for mode, plan in zip(MODES, plans, strict=True)
    }
    against = compare_scores({mode: [score] for mode, score in scores.items()})["modes"]["coordinated"]["against"][
        "eco"
    ]
    return DeviceResult(
        {mode: score.summary["substation_kwh"] - score.summary["inverted_kwh"] for mode, score in scores.items()},
        {mode: score.summary["burnt_kwh"] for mode, score in scores.items()},
        against["extra_mean_late_s"]["mean"],
        against["service_kept"],
    )
