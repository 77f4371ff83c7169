"""Measured power against modelled, with the line file's train and with the fitted one."""

from collections.abc import Mapping

import numpy as np

from ato_advisor.formats import charts
from ato_advisor.kernels.numeric import Floats
from sim_harness.calibration.steps import Steps

_MEAN_OF_S, _MOST_POINTS, _SHOWN_S = 5.0, 5000, 600


def _means_kw(steps: Steps, energy_j: Floats) -> Floats:
    of = steps.stretches(np.ones(len(energy_j), dtype=np.bool_), _MEAN_OF_S)
    return np.asarray(np.bincount(of, energy_j) / np.bincount(of, steps.step_s) / 1e3)


def misfit_kw(steps: Steps, modelled_j: Floats) -> float:
    """Returns the RMS difference between modelled and measured power, each averaged over a few seconds."""
    return round(float(np.sqrt(np.mean(_means_kw(steps, modelled_j - steps.drawn_j) ** 2))), 1)


def fit_chart(name: str, steps: Steps, models_j: Mapping[str, Floats]) -> charts.Chart:
    measured_kw = _means_kw(steps, steps.drawn_j)
    some, ends_kw = slice(None, None, len(measured_kw) // _MOST_POINTS + 1), [measured_kw.min(), measured_kw.max()]
    rows = np.flatnonzero(steps.journey == np.bincount(steps.journey).argmax())[:_SHOWN_S]
    over_time = {"x": (steps.time_s[rows] - steps.time_s[rows[0]]).tolist(), "xaxis": "x2", "yaxis": "y2"}

    def series_kw(energy_j: Floats) -> list[float]:
        return list((energy_j[rows] / steps.step_s[rows] / 1e3).round().tolist())

    black = {"mode": "lines", "line": {"color": "black", "width": 1}}
    traces: list[charts.Chart] = [
        {"x": ends_kw, "y": ends_kw, "showlegend": False, **black},
        {"name": "Measured", "y": series_kw(steps.drawn_j), **over_time, **black},
    ]
    for (title, model_j), colour in zip(models_j.items(), (charts.ORANGE, charts.BLUE), strict=True):
        points = {"x": measured_kw[some].round().tolist(), "y": _means_kw(steps, model_j)[some].round().tolist()}
        named = {"name": f"{title}: off by {misfit_kw(steps, model_j):,.0f} kW RMS", "legendgroup": title}
        traces.append(named | points | {"mode": "markers", "marker": {"color": colour, "size": 3}})
        traces.append(
            named | over_time | {"y": series_kw(model_j), "line": {"color": colour, "width": 1}, "showlegend": False}
        )
    layout = {
        "title": {"text": charts.label(f"{name}: measured power against modelled")},
        "legend": {"orientation": "h", "y": -0.15},
        "xaxis": {"title": {"text": f"Measured (kW, means of {_MEAN_OF_S:g} s)"}, "domain": [0, 0.38]},
        "yaxis": {"title": {"text": "Modelled (kW)"}},
        "xaxis2": {"title": {"text": "Seconds into the longest journey"}, "domain": [0.47, 1]},
        "yaxis2": {"title": {"text": "Power (kW)"}, "anchor": "x2"},
    }
    return {"data": traces, "layout": layout}
