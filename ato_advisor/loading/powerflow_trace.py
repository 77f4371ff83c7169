"""The load flow of a trace: trains' positions and powers, second by second."""

from array import array
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ato_advisor.formats.sheets import open_sheet
from ato_advisor.formats.tables import WHOLE_ROW, Columns, Table, TableOptions
from ato_advisor.formats.text import MB
from ato_advisor.kernels.numeric import Floats
from ato_advisor.power.ledger import draw_up
from ato_advisor.power.network import build_network, initial_soc
from ato_advisor.power.series import Loads, solve_series, substation_w
from ato_advisor.railway.layout import BRANCH_M
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DIRECTION_SIGN, track_of
from ato_advisor.runtime.errors import refuse

MAX_TRACE_BYTES = 500 * MB
_NUMBERS = ("time_s", "position_m", "power_kw")
_COLUMNS = Columns((*_NUMBERS, "direction", "branch", "train_type"), (*_NUMBERS, "direction"), _NUMBERS)


def _number(names: list[str], cells: Mapping[str, object], column: str, path: Path, row: int) -> int:
    """Returns the index of the branch or type of train that a row names, or 0 on a line that has only one."""
    if names[1:] and cells.get(column) not in names:
        raise refuse(path, f"row {row}, column {column}", f"should be one of {', '.join(names)}")
    return names.index(str(cells[column])) if names[1:] else 0


def _read_loads(line: Line, path: Path) -> tuple[Loads, Floats, Floats]:
    """Returns the trace's loads, the time of each step, and the auxiliary power of each row."""
    branches, types = [each.id for each in line.layout.branches], [each.id for each in line.train_types]
    values = array("d")
    with open_sheet(path, MAX_TRACE_BYTES) as sheet:
        for row, cells in Table(sheet, path, _COLUMNS, TableOptions()):
            if WHOLE_ROW in cells:
                raise refuse(path, f"row {row}", str(cells[WHOLE_ROW]))
            for name in _NUMBERS:
                value = cells.get(name, "is missing")
                if not isinstance(value, float) or abs(value) > 1e10 or (name == "time_s" and value % 1):
                    cause = f"{value:g} is too large, or not a whole second" if isinstance(value, float) else str(value)
                    raise refuse(path, f"row {row}, column {name}", cause)
                values.append(value)
            if (direction := str(cells.get("direction")).lower()) not in DIRECTION_SIGN:
                raise refuse(path, f"row {row}, column direction", "should be up or down")
            values.append(track_of(DIRECTION_SIGN[direction]))
            values[-3] += BRANCH_M * _number(branches, cells, "branch", path, row)
            values.append(line.fleet[_number(types, cells, "train_type", path, row)].train.auxiliary_w)
    if not values:
        raise refuse(path, "", "has a header but no rows")
    rows = np.frombuffer(values).reshape(-1, 5)
    time_s, place_m, power_kw, track, auxiliary_w = rows[np.argsort(rows[:, 0], kind="stable")].T.copy()
    steps_s, first = np.unique(time_s, return_index=True)
    return Loads(np.append(first, len(time_s)), place_m, track, power_kw * 1e3), steps_s, auxiliary_w


def meter_trace(line: Line, path: Path) -> dict[str, Any]:
    network, (loads, steps_s, auxiliary_w) = build_network(line.supply), _read_loads(line, path)
    flows = solve_series(network, loads, initial_soc(line.supply), clock_s=steps_s)
    ledger = draw_up(line.supply, loads, flows, auxiliary_w).as_dict()
    figures = ledger | {"peak_kw": float(substation_w(network, flows).sum(axis=1).max()) / 1e3}
    return {"seconds": len(loads.first) - 1} | {name: round(figure, 3) + 0.0 for name, figure in figures.items()}
