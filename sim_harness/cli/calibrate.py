from pathlib import Path
from typing import Annotated, Literal

import typer

from ato_advisor.cli.line_files import Force, check_replaceable, write_line_file
from ato_advisor.cli.shell import JsonFlag, LineArgument, open_draft, print_json, print_table, say, warn
from ato_advisor.runtime.errors import InputError, refuse
from sim_harness.cli import options

_POOR_FIT = 0.25  # of the measured power, both as RMS


def calibrate(
    line: LineArgument,
    log: Annotated[Path, typer.Argument(help="As `replay` reads it, with power_kw and, if known, mass_t.")],
    out: Annotated[Path, typer.Option(help="The fitted line file. The plot is written beside it.")],
    columns: options.ColumnsOption = None,
    decimal: Literal[".", ","] | None = None,
    sheet: options.SheetOption = None,
    positions: options.PositionsOption = None,
    force: Force = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit the train's auxiliaries, efficiencies, resistance and electric brake to a log with power."""
    from ato_advisor.cli.pages import write_page
    from ato_advisor.formats.line.copies import with_train
    from ato_advisor.loading.line import load_line
    from sim_harness.calibration.fit import Fitter
    from sim_harness.calibration.plot import fit_chart, misfit_kw
    from sim_harness.calibration.steps import LONGEST_STEP_S, steps_of
    from sim_harness.replay.operations import read_operations

    loaded, draft = open_draft(line)
    check_replaceable(out, force)
    operations = read_operations(log, loaded, options.table_of(columns, decimal, sheet), (), positions)
    steps, notes = steps_of(operations.journeys, loaded), operations.intake.notes
    if not len(steps.time_s):
        cause = f"has no power_kw in rows at most {LONGEST_STEP_S:g} s apart; name yours with --column power_kw=HEADER"
        raise refuse(log, "", cause)
    if steps.drawn_j.sum() <= 0:
        raise refuse(log, "column power_kw", "adds up to less than nothing; it has to be positive when a train draws")
    if steps.weighed.mean() < 0.5:
        notes.warn("The log has no mass_t. A train 1 % heavier than the line file says moves each efficiency by 1 %.")
    fitter = Fitter(steps, loaded.train)
    models_j = {"The line file": fitter.modelled_j()}
    figures = fitter.fit()
    models_j["Fitted"] = fitter.modelled_j()
    values = {figure.key: figure.value for figure in figures if figure.value is not None}
    write_line_file(out, with_train(draft.files[0], values, out.parent), force)
    write_page(plot := out.with_name(f"{out.stem}-fit.html"), loaded.name, fit_chart(loaded.name, steps, models_j))
    try:
        load_line(out)
    except InputError as error:
        notes.warn(f"With the fitted train the line has faults: {error}")
    before_kw, after_kw = (misfit_kw(steps, each) for each in models_j.values())
    if after_kw > _POOR_FIT * misfit_kw(steps, 0 * steps.drawn_j):
        notes.warn(f"The fit is poor: see {plot}. Check the log's units and times, and the line's gradients.")
    warn(notes.warnings)
    if as_json:
        print_json(
            {
                "format": "ato-calibration/1",
                "rows": len(steps.time_s),
                "figures": [figure._asdict() for figure in figures],
                "misfit_kw": {"before": before_kw, "after": after_kw},
                "warnings": notes.warnings,
            }
        )
        return
    rows = [
        [
            f.key,
            f"left alone: {f.why_not}" if f.value is None else f"{f.value:g} ({f.low:g} to {f.high:g})",
            "" if f.was is None else f"{f.was:g}",
        ]
        for f in figures
    ]
    print_table(["Key of train", "Fitted, with its 95 % interval", "Was"], rows, text_columns=2)
    say(f"Over {len(steps.time_s):,} rows, modelled power is off by {after_kw:,.0f} kW RMS; it was {before_kw:,.0f}.")
    say(f"Wrote {out} and {plot}.")
