"""A line of the paper's size and service. The paper gives nothing else of its own, so the rest is made up."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ato_advisor.formats.line.file import draft_of
from ato_advisor.formats.line.writer import line_text
from ato_advisor.formats.yaml_document import parse_yaml
from ato_advisor.loading.line import complete
from ato_advisor.railway.layout import Layout
from ato_advisor.railway.line import Line
from ato_advisor.railway.stations import Station

_STATIONS, _SUBSTATIONS = 15, 7
_SPACING_M = (1000, 1800)
_HEADWAYS_S = {
    "05:30": 360,
    "07:00": 180,
    "09:00": 270,
    "11:00": 360,
    "16:00": 270,
    "17:00": 180,
    "19:00": 270,
    "20:30": 360,
}


def generated_line() -> Line:
    at_m = np.cumsum([0, *np.random.default_rng(4).integers(*_SPACING_M, _STATIONS - 1)]).tolist()
    stations = [Station(f"P{i}", f"Station {i}", position_m, 30) for i, position_m in enumerate(at_m, 1)]
    ends = [*list(_HEADWAYS_S)[1:], "22:30"]
    service = "  periods:  # assumed\n" + "".join(
        f'    - {{from: "{start}", to: "{end}", headway_s: {headway_s}}}\n'
        for (start, headway_s), end in zip(_HEADWAYS_S.items(), ends, strict=True)
    )
    text = line_text(("generated-15", "A generated line", "UTC"), [], stations, Layout(), 1500, 80, service)
    path = Path("generated")
    line = complete(draft_of(parse_yaml(text, path), path))[0]
    substations = tuple(
        replace(line.supply.substations[0], id=f"S{i + 1}", position_m=round((i + 0.5) * at_m[-1] / _SUBSTATIONS))
        for i in range(_SUBSTATIONS)
    )
    return replace(line, supply=replace(line.supply, substations=substations))
