"""The look of every chart, and how users' text gets into one. Charts are plain dictionaries for plotly.js."""

import html
import json
from functools import cache
from importlib.resources import files
from typing import Any

Chart = dict[str, Any]

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#767676"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, GREY)
# The buttons are listed, because plotly's own set has one that uploads the chart to its cloud service.
_CONFIG = {
    "displaylogo": False,
    "showSendToCloud": False,
    "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
}


def label(text: str) -> str:
    """plotly reads some markup and templates in its labels; after this it shows them instead."""
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def script_json(value: object) -> str:
    """JSON that cannot end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


@cache
def plotly_js() -> str:
    """From the installed package, so that no page needs an outside address."""
    return files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8")


def page(title: str, chart: Chart) -> str:
    """A web page of one chart."""
    plot, layout = script_json(chart | {"config": _CONFIG}), chart["layout"]
    height = f"{layout['height']}px" if "height" in layout else "95vh"
    size = f"height:{height};min-width:{layout.get('meta', {}).get('least_width_px', 0)}px"
    return (
        f'<!doctype html><meta charset="utf-8"><title>{html.escape(title)}</title>'
        f'<div id="plot" style="{size}"></div>\n<script>{plotly_js()}</script>'
        f'<script>Plotly.newPlot("plot", {plot});</script>'
    )
