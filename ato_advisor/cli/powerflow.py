from pathlib import Path
from typing import Annotated

import typer

from ato_advisor.cli.shell import JsonFlag, open_line, print_json, print_table, say


def powerflow(
    file: Annotated[
        Path, typer.Argument(help="A JSON list of load-flow cases or, with --line, the trace.csv of a run.")
    ],
    line: Annotated[
        str | None,
        typer.Option(help="A line file, or the id of an example. The trace is solved on its supply, second by second."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Solve the DC load flow for single instants, or for a whole run."""
    if line:
        from ato_advisor.loading.powerflow_trace import meter_trace

        ledger = meter_trace(open_line(line), file)
        print_json(ledger) if as_json else print_table(["", ""], ledger.items())
        return
    from ato_advisor.formats.powerflow_cases import read_cases
    from ato_advisor.loading.powerflow_case import solve_case
    from ato_advisor.runtime.errors import RunError

    results = []
    for i, case in enumerate(read_cases(file)):
        try:
            results.append(solve_case(case))
        except RunError:
            raise RunError(f"{file}: [{i}]: the load flow did not converge") from None
    if as_json:
        print_json(results)
        return
    for i, result in enumerate(results):
        say(f"Case {i}: {result['line_loss_kw']:.1f} kW lost in the line")
        rows = [
            [kind, d["id"], d["voltage_v"], d["current_a"], d.get("delivered_power_kw", d.get("power_kw"))]
            + [d.get(key, "") for key in ("burnt_power_kw", "curtailed_power_kw")]
            for kind in ("trains", "substations", "inverters", "storage", "loads")
            for d in result[kind]
        ]
        print_table(["", "Id", "V", "A", "kW", "Rheostatic loss kW", "Curtailed kW"], rows, text_columns=2)
