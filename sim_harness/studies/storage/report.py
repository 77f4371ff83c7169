"""Paper 5's figures 7 and 8, and its comparison of devices put into numbers."""

from collections.abc import Mapping, Sequence

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.line import Line
from sim_harness.report.modes import colour_of
from sim_harness.report.page import Plot, ReportSection, ReportTable, axes
from sim_harness.studies import figures
from sim_harness.studies.finding import below_pct
from sim_harness.studies.storage.devices import MODES, Device, DeviceResult
from sim_harness.studies.storage.search import Levels
from sim_harness.studies.workings import Working


def _devices(trials: Mapping[tuple[Device, float], DeviceResult]) -> ReportSection:
    def by_size(kind: str, mode: str, rheostatic: bool) -> charts.Chart:
        own = {kw: each for (device, kw), each in trials.items() if device in (kind, "resistor")}
        kwh = [(each.burnt_kwh if rheostatic else each.net_kwh)[mode] for each in own.values()]
        return figures.curve(
            f"{kind}, {mode}", own, kwh, colour_of(mode), dash="solid" if kind == "storage" else "dash"
        )

    plots = [
        Plot(
            name,
            title,
            [by_size(kind, mode, name == "burnt") for kind in ("storage", "inverter") for mode in MODES],
            axes("Rated power at each substation (kW); at 0 there is no device", "Energy (kWh)"),
        )
        for name, title in (
            ("net", "Net energy: bought less exported"),
            ("burnt", "Rheostatic loss"),
        )
    ]
    plain_kwh = trials["resistor", 0.0].net_kwh["eco"]
    rows = [
        (
            device,
            round(size_kw),
            *each.net_kwh.values(),
            *(below_pct(each.net_kwh[mode], plain_kwh) for mode in MODES[1:]),
            each.extra_late_s,
            "yes" if each.service_kept else "NO",
        )
        for (device, size_kw), each in trials.items()
    ]
    header = [
        "Device",
        "kW",
        *(f"{mode} kWh" for mode in MODES),
        *(f"{mode} % less" for mode in MODES[1:]),
        "Later by s",
        "Service kept",
    ]
    return ReportSection(
        "Resistor, inverter and storage",
        "Energy is net of what inverters export. Each percentage is against eco driving with braking resistors "
        "alone. The added lateness and the service are those of coordinated advice against eco driving.",
        plots,
        [ReportTable("devices", header, rows, "With and without advice"), *figures.points_of(plots)],
    )


def sections(
    line: Line, levels: Levels, workings: Sequence[Working], trials: Mapping[tuple[Device, float], DeviceResult]
) -> list[ReportSection]:
    leg = max(levels, key=lambda leg: len(levels[leg]))
    curves = [
        figures.curve(f"{line.run_s[leg] + change_s:g} s", drive.distance_m, drive.speed_mps * KMH_PER_MPS)
        for change_s, drive in levels[leg].items()
    ]
    profiles = Plot(
        "figure-7",
        f"Figure 7: the levels of {line.leg_name(leg)}",
        curves,
        axes("Distance (m)", "Speed (km/h)"),
        wide=True,
    )
    named = dict(zip(("Scheduled", "Reproduced", "Ours"), workings, strict=True))
    colours = figures.BASELINE, figures.METHOD, figures.OURS
    shown = {name: (working, colour) for (name, working), colour in zip(named.items(), colours, strict=True)}
    paths = figures.running_diagram("figure-8", "Figure 8: the paths through the space-time network", line, shown, 900)
    return [
        _devices(trials),
        ReportSection(
            "The space-time network",
            plots=[profiles, paths],
            tables=[*figures.points_of([profiles]), figures.timetables(line, named)],
        ),
    ]
