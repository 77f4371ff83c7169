"""Draws a line as it was read: its schematic, and under that its limits, heights, gradients, curves and supply.

Stations are evenly spaced, so every point's hover text gives its position as the line file has it.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.formats.charts import Chart, label
from ato_advisor.kernels.numeric import KMH_PER_MPS
from ato_advisor.railway.layout import branch_of, chainage_m
from ato_advisor.railway.line import Line
from ato_advisor.railway.schematic import Lane, Schematic
from ato_advisor.railway.supply import Conductor, DeadSection
from ato_advisor.railway.track import Steps, Track, Tunnel

_PANELS = ("Speed limit (km/h)", "Height (m)", "Gradient going up (‰)", "Curvature (1/km)")
_SCHEMATIC, _SUPPLY = "y", f"y{len(_PANELS) + 2}"
_PANEL_PX, _GAP_PX, _DEVICE_PX, _STATION_PX, _LETTER_PX = 110, 26, 26, 26, 5.2

Point = tuple[float, float]  # a place, and a value there


def _where(line: Line, place_m: float) -> str:
    branch = line.layout.branch_name(place_m)
    return f"{line.mirrored_m(chainage_m(place_m)):,.0f} m" + (f" on {label(branch)}" if branch else "")


def _trace(line: Line, schematic: Schematic, points: Sequence[tuple[float, object]], axis: str) -> Chart:
    return {
        "x": [schematic.x(place_m) for place_m, _ in points],
        "y": [value for _, value in points],
        "customdata": [_where(line, place_m) for place_m, _ in points],
        "hovertemplate": "%{customdata}" + ": %{y}" * (axis not in (_SCHEMATIC, _SUPPLY)),
        "yaxis": axis,
        "mode": "lines",
        "showlegend": False,
    }


def _steps(steps: Steps, lane: Lane, default: float, scale: float = 1.0) -> list[Point]:
    """Both ends of each stretch with one value. Stations cut the stretches too, since the scale changes there."""
    starts_m, points = [start_m for start_m, _ in steps], []
    edges_m = sorted({*lane.places_m, *(m for m in starts_m if lane.places_m[0] < m < lane.places_m[-1])})
    for from_m, to_m in pairwise(edges_m):
        value = steps[max(int(np.searchsorted(starts_m, from_m, "right")) - 1, 0)][1] if steps else default
        points += [(from_m, scale * value), (to_m, scale * value)]
    return points


def _heights(line: Line, lanes: Sequence[Lane], track: Track) -> list[list[Point]]:
    """For each branch. One that joins another starts from that one's height there."""
    found: list[list[Point]] = []
    for number, lane in enumerate(lanes):
        places_m, slopes = np.array(_steps(track.gradients, lane, 0.0)).T
        heights_m = np.cumsum(np.diff(places_m, prepend=places_m[0]) * slopes)
        if number:
            there_m, here_m = next(sorted(join) for join in line.layout.joins if branch_of(max(join)) == number)
            other_m, other_heights_m = zip(*found[branch_of(there_m)], strict=True)
            heights_m += np.interp(there_m, other_m, other_heights_m) - np.interp(here_m, places_m, heights_m)
        found.append(list(zip(places_m.tolist(), heights_m.tolist(), strict=True)))
    return found


def _colour(branch: int) -> str:
    return charts.PALETTE[branch % len(charts.PALETTE)]


def _track_traces(line: Line, schematic: Schematic) -> Iterator[Chart]:
    tracks = {"up track": line.track, "down track": line.track_down} if line.track_down else {"both tracks": line.track}
    for (name, track), dash in zip(tracks.items(), ("solid", "dot"), strict=False):
        for number, heights in enumerate(_heights(line, schematic.lanes, track)):
            lane = schematic.lanes[number]
            limits = _steps(track.limits_mps, lane, line.train.max_speed_mps, KMH_PER_MPS)
            panels = (
                limits,
                heights,
                _steps(track.gradients, lane, 0.0, 1e3),
                _steps(track.curvatures_per_m, lane, 0.0, 1e3),
            )
            title = f"{label(lane.id)}, {name}" if schematic.lanes[1:] else name
            for panel, points in enumerate(panels, 2):
                trace = _trace(line, schematic, [(m, round(value, 2)) for m, value in points], f"y{panel}")
                style = {"line": {"color": _colour(number), "dash": dash}, "showlegend": panel == 2}
                yield trace | style | {"name": title, "legendgroup": title}


def _schematic_traces(line: Line, schematic: Schematic) -> Iterator[Chart]:
    def drawn(name: str, places_m: Sequence[float]) -> Chart:
        return _trace(line, schematic, [(m, -schematic.row(m)) for m in places_m], _SCHEMATIC) | {"name": name}

    for number, lane in enumerate(schematic.lanes):
        yield drawn(label(lane.id), lane.places_m) | {
            "line": {"color": _colour(number), "width": 4},
            "hoverinfo": "skip",
            "hovertemplate": "",
        }
    for from_m, to_m in line.layout.joins:
        closes = schematic.x(to_m) < schematic.x(from_m)
        style = {
            "mode": "markers" if closes else "lines+markers",
            "marker": {"symbol": "diamond", "size": 8},
            "line": {"color": "black"},
        }
        yield drawn("the loop closes" if closes else "junction", [from_m, to_m]) | style
    stations = line.stops.distinct
    marks = {"mode": "markers", "marker": {"color": "white", "size": 9, "line": {"color": "black", "width": 2}}}
    names = {"text": [label(station.name) for station in stations], "hovertemplate": "%{text}, %{customdata}"}
    yield drawn("station", [station.place_m() for station in stations]) | marks | names


def _supply_traces(line: Line, schematic: Schematic) -> Iterator[Chart]:
    def row(kind: str, place_m: float) -> str:
        return kind + (f", {label(branch)}" if (branch := line.layout.branch_name(place_m)) else "")

    supply = line.supply
    devices = {
        "Substations": [(d.position_m, d.id + " (out)" * (not d.in_service)) for d in supply.substations],
        "Paralleling posts": [(d.position_m, d.id) for d in supply.posts],
        "Inverters": [(d.position_m, d.id) for d in supply.inverters],
        "Storage": [(d.position_m, d.id) for d in supply.storage],
        "Insulators": [(d.position_m, d.id) for d in supply.insulators],
        "Loads": [(d.position_m, d.id) for d in supply.fixed_loads],
    }
    for kind, own in ((kind, own) for kind, own in devices.items() if own):
        marks = {
            "mode": "markers+text",
            "textposition": "top center",
            "cliponaxis": False,
            "marker": {"color": "black"},
        }
        trace = _trace(line, schematic, [(m, row(kind, m)) for m, _ in own], _SUPPLY)
        yield trace | marks | {"name": kind, "text": [label(name) for _, name in own], "textfont": {"size": 10}}
    tunnels = (
        {"Tunnels of the up track": line.track.tunnels, "Tunnels of the down track": line.track_down.tunnels}
        if line.track_down
        else {"Tunnels": line.track.tunnels}
    )
    spans: dict[str, Sequence[DeadSection | Conductor | Tunnel]] = {
        "Dead sections": supply.dead_sections,
        "Other conductors": supply.conductors,
        **tunnels,
    }
    for kind, span in ((kind, span) for kind, rows in spans.items() for span in rows):
        trace = _trace(line, schematic, [(m, row(kind, span.from_m)) for m in (span.from_m, span.to_m)], _SUPPLY)
        yield trace | {"name": kind, "mode": "lines+markers", "line": {"width": 6, "color": charts.GREY}}


def line_chart(line: Line) -> Chart:
    """It is as wide as its names need, so a long line scrolls."""
    schematic, stations = Schematic(line), line.stops.distinct
    supply, rows = list(_supply_traces(line, schematic)), 1 + max(lane.row for lane in schematic.lanes)
    kinds, names_px = (
        len({kind for trace in supply for kind in trace["y"]}),
        30 + _LETTER_PX * max(len(s.name) for s in stations),
    )
    heights_px = [rows * names_px + 10, *[_PANEL_PX] * len(_PANELS), (kinds + 1) * _DEVICE_PX]
    tops_px = np.cumsum([0, *heights_px]) + _GAP_PX * np.arange(len(heights_px) + 1)
    axes: dict[str, Chart] = {
        f"yaxis{n + 1 if n else ''}": {
            "domain": [1 - (tops_px[n] + own_px) / tops_px[-1], 1 - tops_px[n] / tops_px[-1]],
            "fixedrange": True,
            "automargin": True,
        }
        for n, own_px in enumerate(heights_px)
    }
    axes["yaxis"] |= {"visible": False, "range": [1 - rows - 10 / names_px, 1]}
    axes[f"yaxis{_SUPPLY[1:]}"] |= {"type": "category", "range": [-0.5, kinds]}
    for n, title in enumerate(_PANELS, 2):
        axes[f"yaxis{n}"] |= {"title": {"text": title, "font": {"size": 11}}, "rangemode": "tozero", "nticks": 5}
    slanted = {"showarrow": False, "textangle": -50, "xanchor": "left", "yanchor": "bottom", "xshift": -8, "yshift": 4}
    names = [
        {"x": schematic.x(s.place_m()), "y": -schematic.row(s.place_m()), "text": label(s.name), "font": {"size": 11}}
        | slanted
        for s in stations
    ]
    main = [station.place_m() for station in stations if not station.branch]
    along = {
        "tickvals": [schematic.x(place_m) for place_m in main],
        "ticktext": [f"{line.mirrored_m(place_m):,.0f}" for place_m in main],
        "title": {"text": "Position of the main line's stations (m). They are evenly spaced here; drag to zoom"},
        "gridcolor": "#ddd",
    }
    layout = {
        "title": {"text": label(f"{line.name}: {line.in_words()}. Up runs to the right"), "x": 0.01},
        "xaxis": along
        | {"anchor": _SUPPLY, "zeroline": False, "automargin": True, "range": [-0.3, schematic.width + 0.3]},
        "annotations": names,
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
        "margin": {"t": 90, "r": names_px * 0.8},
        "height": int(tops_px[-1]) + 170,
        "meta": {"least_width_px": round(_STATION_PX * schematic.width + names_px + 220)},
    }
    return {
        "data": [*_schematic_traces(line, schematic), *_track_traces(line, schematic), *supply],
        "layout": layout | axes,
    }
