from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ato_advisor.cli.line_files import Force, check_replaceable, write_line_file
from ato_advisor.cli.shell import JsonFlag, LineArgument, open_draft, print_json, print_table, say, warn
from ato_advisor.runtime.errors import InputError, RunError, refuse
from sim_harness.cli import options

if TYPE_CHECKING:
    from ato_advisor.railway.line import Line
    from sim_harness.calibration.fit import Calibration
    from sim_harness.calibration.substations import SubstationMeters
    from sim_harness.replay.operations import Operations

_TRAINS = {"log": "the logged trains", "timetable": "the timetable's trains, without advice"}


def _beside_the_model(
    line: "Line", operations: "Operations", found: "Calibration", meters: "SubstationMeters | None"
) -> dict[str, Any]:
    from sim_harness.calibration import supply
    from sim_harness.calibration.substations import compare

    span_s, notes, simulated = supply.logged_span_s(found), operations.intake.notes, None
    try:
        if found.sound and supply.has_every_train(operations) and (meters is None or meters.within_log):
            simulated = supply.of_logged_trains(line, found, operations.midnight_s)
        elif found.sound or meters:
            hours_s = (min(span_s[0], meters.span_s[0]), max(span_s[1], meters.span_s[1])) if meters else span_s
            if (simulated := supply.of_the_timetable(line, operations.midnight_s, hours_s, span_s)) is None:
                cause = "it does not cover every train, and the timetable has no trip then"
                notes.warn(f"The line cannot be simulated for the hours of the log: {cause}.", meters is not None)
    except RunError as error:
        notes.warn(f"The line cannot be simulated for the hours of the log: {error}.")
    shares = found.receptivity, simulated.receptivity if simulated else None
    measured_pct, modelled_pct = (None if share is None else round(100 * share, 1) for share in shares)
    return {
        "simulated_trains": simulated.trains if simulated else None,
        "receptivity_pct": {"measured": measured_pct, "modelled": modelled_pct},
        "substations": compare(line, meters, simulated, notes) if meters and simulated else [],
    }


def _show(result: Mapping[str, Any]) -> None:
    rows = [
        [
            f["key"],
            f"left alone: {f['why_not']}" if f["value"] is None else f"{f['value']:g} ({f['low']:g} to {f['high']:g})",
            "" if f["was"] is None else f"{f['was']:g}",
        ]
        for f in result["figures"]
    ]
    print_table(["Key of train", "Fitted, with its 95 % interval", "Was"], rows, text_columns=2)
    for note in (note for note in result["notes"] if note not in result["warnings"]):
        say(note)
    before_kw, after_kw = result["misfit_kw"].values()
    say(f"Over {result['rows']:,} rows, modelled power is off by {after_kw:,.0f} kW RMS; it was {before_kw:,.0f}.")
    (measured_pct, modelled_pct), trains = result["receptivity_pct"].values(), _TRAINS.get(result["simulated_trains"])
    if measured_pct is not None:
        model = "" if modelled_pct is None else f" In the model, with {trains}, it takes {modelled_pct:.0f} %."
        say(f"Receptivity: by the meter, the line took {measured_pct:.0f} % of the braking energy on offer.{model}")
    if own := result["substations"]:
        metered_kwh, simulated_kwh = (sum(row[key] for row in own) for key in ("metered_kwh", "simulated_kwh"))
        total = [
            "Total",
            "",
            metered_kwh,
            simulated_kwh,
            100 * (simulated_kwh / metered_kwh - 1) if metered_kwh else "",
        ]
        rows = [["" if cell is None else cell for cell in row.values()] for row in own]
        print_table(["Substation", "Minutes", "Metered, kWh", "Simulated, kWh", "Difference, %"], [*rows, total])
        say(f"The simulated energy is that of {trains}.")


def calibrate(
    line: LineArgument,
    log: Annotated[
        Path,
        typer.Argument(help="A train log as `replay` reads it, with the column power_kw, or voltage_v and current_a."),
    ],
    out: Annotated[
        Path,
        typer.Option(help="The line file to write, with the fitted train. A plot of the fit is written beside it."),
    ],
    columns: options.ColumnsOption = None,
    decimal: Annotated[
        Literal[".", ","] | None, typer.Option(help="The decimal mark of the tables. Default: detected.")
    ] = None,
    sheet: options.SheetOption = None,
    positions: options.PositionsOption = None,
    substations: Annotated[
        Path | None,
        typer.Option(
            help="A table of the substations' meter readings for the same hours, to compare with the simulation."
        ),
    ] = None,
    stamps: options.StampsOption = None,
    readings_timezone: options.ReadingsZoneOption = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit the train's auxiliaries, efficiencies, resistance and electric brake to a log with power."""
    from ato_advisor.cli.pages import write_page
    from ato_advisor.formats.line.copies import with_train
    from ato_advisor.formats.line.schema import check_timezone
    from ato_advisor.loading.line import load_line
    from sim_harness.calibration import fit
    from sim_harness.calibration.plot import fit_chart, misfit_kw
    from sim_harness.calibration.steps import LONGEST_STEP_S, steps_of
    from sim_harness.calibration.substations import read_substations, split_options
    from sim_harness.replay.operations import read_operations

    loaded, draft = open_draft(line)
    check_replaceable(out, force)
    zone = options.parsed("--readings-timezone", check_timezone, readings_timezone)
    of_log, of_meters = split_options(options.table_of(columns, decimal, sheet))
    operations = read_operations(log, loaded, of_log, (), positions)
    logged, notes = steps_of(operations.journeys, loaded), operations.intake.notes
    if not logged.usual.any():
        cause = f"has no power_kw, nor voltage_v and current_a, in rows at most {LONGEST_STEP_S:g} s apart"
        raise refuse(log, "", f"{cause}; name yours with --column power_kw=HEADER")
    if logged.drawn_j.sum() <= 0:
        cause = "adds up to zero or less; it has to be positive when a train draws power"
        raise refuse(log, "column power_kw or current_a", cause)
    found, meters = fit.calibrate(logged, loaded, notes), None
    if substations:
        meters = read_substations(substations, operations, of_meters, found, stamps, zone)
    values = {figure.key: figure.value for figure in found.figures if figure.value is not None}
    write_line_file(out, with_train(draft.files[0], values, out.parent), force)
    usual, trains = found.steps.usual, {"The line file": loaded.train, "Fitted": found.train}
    steps, models_j = found.steps.only(usual), {name: found.as_metered_j(own)[usual] for name, own in trains.items()}
    write_page(plot := out.with_name(f"{out.stem}-fit.html"), loaded.name, fit_chart(loaded.name, steps, models_j))
    try:
        loaded = load_line(out)
    except InputError as error:
        notes.warn(f"With the fitted train the line has faults: {error}")
    before_kw, after_kw = (misfit_kw(steps, each) for each in models_j.values())
    result = {
        "format": "ato-calibration/1",
        "rows": len(steps.time_s),
        "figures": [figure._asdict() for figure in found.figures],
        "meter": {"power_late_s": found.offset.seconds, "sees_auxiliaries": not found.drives_only}
        if found.sound
        else None,
        "misfit_kw": {"before": before_kw, "after": after_kw},
        **_beside_the_model(loaded, operations, found, meters),
        "notes": notes,
        "warnings": notes.warnings,
    }
    warn(notes.warnings)
    if as_json:
        print_json(result)
    else:
        _show(result)
        say(f"Wrote {out} and {plot}.")
