"""A line as it was understood: its limits, heights, gradients, curves and supply, over its stations."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.formats.charts import Chart, label
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.drawing import Drawing
from ato_advisor.railway.layout import chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.supply import Conductor, DeadSection
from ato_advisor.railway.track import Steps, Tunnel

_PANELS = ("Limit (km/h)", "Height (m)", "Uphill (‰)", "Curve (1/km)", "")


def _pieces(steps: Steps, low_m: float, high_m: float, default: float) -> Iterator[tuple[float, float, float]]:
    starts_m = [start_m for start_m, _ in steps]
    for from_m, to_m in pairwise([low_m, *(m for m in starts_m if low_m < m < high_m), high_m]):
        yield from_m, to_m, steps[max(int(np.searchsorted(starts_m, from_m, "right")) - 1, 0)][1] if steps else default


def _track_traces(line: Line, drawing: Drawing) -> Iterator[Chart]:
    tracks = {"Up": line.track, "Down": line.track_down} if line.track_down else {"Both tracks": line.track}
    for (name, track), colour in zip(tracks.items(), (charts.BLUE, charts.ORANGE), strict=False):
        panels = (
            (track.limits_mps, line.train.max_speed_mps, KMH_PER_MPS),
            (track.gradients, 0.0, 0.0),
            (track.gradients, 0.0, 1e3),
            (track.curvatures_per_m, 0.0, 1e3),
        )
        for panel, (steps, default, scale) in enumerate(panels, 1):
            points: list[tuple[float | None, float | None]] = []
            for low_m, high_m in line.extents_m:
                height_m = 0.0
                for from_m, to_m, value in _pieces(steps, low_m, high_m, default):
                    ends = (scale * value,) * 2 if scale else (height_m, height_m := height_m + value * (to_m - from_m))
                    points += [(drawing.at_m(m), round(y, 2)) for m, y in zip((from_m, to_m), ends, strict=True)]
                points.append((None, None))
            x, y = zip(*points, strict=True)
            style = {"mode": "lines", "line": {"color": colour}, "legendgroup": name, "showlegend": panel == 1}
            yield {"name": name, "x": x, "y": y, "yaxis": f"y{panel}", **style}


def _supply_traces(line: Line, drawing: Drawing) -> Iterator[Chart]:
    supply, below = line.supply, {"yaxis": f"y{len(_PANELS)}", "showlegend": False}
    devices = {
        "Substations": [(d.position_m, d.id + " (out)" * (not d.in_service)) for d in supply.substations],
        "Posts": [(d.position_m, d.id) for d in supply.posts],
        "Inverters": [(d.position_m, d.id) for d in supply.inverters],
        "Storage": [(d.position_m, d.id) for d in supply.storage],
        "Insulators": [(d.position_m, d.id) for d in supply.insulators],
        "Loads": [(d.position_m, d.id) for d in supply.fixed_loads],
    }
    for name, own in ((name, own) for name, own in devices.items() if own):
        at = {"x": [drawing.at_m(m) for m, _ in own], "y": [name] * len(own), "text": [label(text) for _, text in own]}
        yield {"name": name, "mode": "markers+text", "textposition": "top center", "cliponaxis": False, **at, **below}
    spans: dict[str, Sequence[DeadSection | Conductor | Tunnel]] = {
        "Dead sections": supply.dead_sections,
        "Other conductors": supply.conductors,
        "Tunnels": line.track.tunnels,
    }
    for name, rows in ((name, rows) for name, rows in spans.items() if rows):
        x = [m for row in rows for m in (drawing.at_m(row.from_m), drawing.at_m(row.to_m), None)]
        yield {"name": name, "mode": "lines", "line": {"width": 8}, "x": x, "y": [name] * len(x), **below}


def line_chart(line: Line) -> Chart:
    drawing, stations, height = Drawing(line), line.stops.distinct, 1 / len(_PANELS)
    ticks = [f"{label(s.name[:24])}, {line.mirrored_m(chainage_m(s.place_m())):,.0f} m" for s in stations]
    panels = {
        f"yaxis{n + 1 if n else ''}": {
            "title": {"text": title},
            "domain": [max(1 - (n + 1) * height, 0), 1 - n * height - 0.03],
            "automargin": True,
            "rangemode": "tozero",
        }
        for n, title in enumerate(_PANELS)
    }
    branches = [
        {"x": from_m, "y": 1, "yref": "paper", "xanchor": "left", "showarrow": False, "text": label(f"Branch {name}")}
        for name, from_m, _ in drawing.branches[1:]
    ]
    along = {
        "tickvals": drawing.stations_m,
        "ticktext": ticks,
        "tickangle": 60,
        "gridcolor": "#bbb",
        "automargin": True,
    }
    layout = {
        "title": {"text": label(f"{line.name}: {line.in_words()}. Up runs to the right")},
        "colorway": charts.PALETTE,
        "xaxis": along | {"anchor": f"y{len(_PANELS)}", "zeroline": False},
        "annotations": branches,
    }
    return {"data": [*_track_traces(line, drawing), *_supply_traces(line, drawing)], "layout": layout | panels}
