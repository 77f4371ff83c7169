"""The option for peak control, which is shared by every command that makes a plan."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from ato_advisor.runtime.errors import refuse

if TYPE_CHECKING:
    from ato_advisor.planning.plan import PeakSettings
    from ato_advisor.railway.line import Line

PeakOption = Annotated[
    list[str] | None,
    typer.Option(
        "--peak-kw",
        metavar="KW|ID=KW|off",
        help="The power in kW above which peaks are penalised, for the whole line or for the substation ID; may be "
        "repeated. `off` minimises energy alone. Default: derived from eco driving, or no threshold if the "
        "line has a tariff.",
    ),
]


def peak_settings(line: "Line", options: list[str] | None) -> "PeakSettings":
    from ato_advisor.planning.plan import PeakSettings

    if options == ["off"]:
        return PeakSettings(enabled=False)
    thresholds_w = {}
    names = [substation.id for substation in line.supply.substations]
    for option in options or []:
        name, _, number = option.rpartition("=")
        try:
            thresholds_w[name] = float(number) * 1e3
        except ValueError:
            thresholds_w[name] = math.nan
        if not 0 < thresholds_w[name] < math.inf:
            raise refuse("--peak-kw", option, "give kilowatts above zero, as 12000 or S1=3000; or `off` alone")
        if name and name not in names:
            raise refuse("--peak-kw", option, f"there is no such substation; they are {', '.join(names)}")
    return PeakSettings(True, thresholds_w.pop("", None), dict(sorted(thresholds_w.items())))
