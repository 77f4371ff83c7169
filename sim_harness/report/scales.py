"""The two axes that several charts share: the time of day, and the stations."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import Floats
from ato_advisor.railway.layout import BRANCH_M
from ato_advisor.railway.line import Line
from ato_advisor.railway.timetable import DAY_S, format_clock

_EPOCH = date(1970, 1, 1)
_ROW_PX, _FRAME_PX, _LEAST_PX = 18, 110, 340
_TO_A_JUNCTION_M = 100.0  # a branch's end that is nearer than this to a station shares that station's row


def rows_height_px(rows: float) -> int:
    """The height of a chart that has a name beside each of so many rows."""
    return max(round(_FRAME_PX + _ROW_PX * rows), _LEAST_PX)


@dataclass(frozen=True)
class Clock:
    """Shows seconds since the first day's midnight. It shows dates too if it is given that day."""

    first_day: date | None = None

    def ms(self, time_s: float) -> float:
        return 1000 * (float(time_s) + ((self.first_day or _EPOCH) - _EPOCH).days * DAY_S)

    def text(self, time_s: float) -> str:
        """To the minute."""
        if self.first_day is None:
            return format_clock(time_s)[:-3]
        return f"{datetime.combine(self.first_day, time()) + timedelta(seconds=float(time_s)):%Y-%m-%d %H:%M}"

    def axis(self, from_s: float, to_s: float) -> dict[str, Any]:
        """The chart opens on this span."""
        day = "\n%Y-%m-%d" if self.first_day else ""
        formats = {"tickformat": f"%H:%M{day}", "hoverformat": f"%H:%M:%S{day}"}
        return {"type": "date", **formats, "range": [self.ms(from_s), self.ms(to_s)]}


class StationRows:
    """An axis with the stations evenly spaced, so that each can be named in full. The branches follow the main line.

    Its values are not distances, so a chart must not show them when the pointer is over it.
    """

    def __init__(self, line: Line) -> None:
        self._line = line
        self._places_m: list[float] = []
        self._names: list[str | None] = []
        self._branches: list[tuple[str, int, int]] = []
        stations = sorted(line.stops.distinct, key=lambda station: station.place_m())
        for number, (branch, (low_m, high_m)) in enumerate(zip(line.layout.branches, line.extents_m, strict=True)):
            own: list[tuple[float, str | None]] = [(s.place_m(), s.name) for s in stations if s.branch == number]
            reach_m = _TO_A_JUNCTION_M + line.longest_m  # the down mark of a terminus is a train's length further out
            if not own or low_m < own[0][0] - reach_m:
                own.insert(0, (low_m, None))
            if high_m > own[-1][0] + reach_m:
                closes_loop = line.layout.loop_m and abs(high_m - stations[0].place_m() - line.layout.loop_m) < 1
                own.append((high_m, stations[0].name if closes_loop else None))
            self._branches.append((branch.id, len(self._names), len(self._names) + len(own) - 1))
            self._places_m += [place_m for place_m, _ in own]
            self._names += [name for _, name in own]

    def rows(self, place_m: Floats) -> list[float | None]:
        """For a path. The point after a junction is left out, which breaks the curve there."""
        rows = np.interp(place_m, self._places_m, np.arange(len(self._places_m))).round(3)
        jumps = np.abs(np.diff(place_m, prepend=place_m[:1])) > (self._line.layout.loop_m or BRANCH_M) / 2
        return [None if jump else row for row, jump in zip(rows.tolist(), jumps.tolist(), strict=True)]

    def row(self, place_m: float) -> float:
        return round(float(np.interp(place_m, self._places_m, np.arange(len(self._places_m)))), 3)

    def layout(self) -> dict[str, Any]:
        """For a chart that has the stations on its vertical axis. Each branch is shaded and named."""
        named = {row: charts.label(name) for row, name in enumerate(self._names) if name is not None}
        band = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "fillcolor": "#f1f4f7", "layer": "below"}
        label = {"textposition": "bottom left", "font": {"color": charts.GREY}}
        return {
            "yaxis": {
                "tickvals": list(named),
                "ticktext": list(named.values()),
                "range": [-0.5, len(self._names) - 0.5],
                "zeroline": False,
            },
            "height": rows_height_px(len(self._names)),
            "shapes": [
                band
                | {"y0": first - 0.4, "y1": last + 0.4, "line": {"width": 0}}
                | {"label": {"text": charts.label(f"Branch {name}"), **label}}
                for name, first, last in self._branches[1:]
            ],
        }
