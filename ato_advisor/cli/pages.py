"""Writes a chart as a web page."""

from pathlib import Path

from ato_advisor.formats import charts
from ato_advisor.formats.csv_output import writing
from ato_advisor.runtime.errors import refuse


def write_page(path: Path, title: str, chart: charts.Chart) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise refuse(path, "--plot", "the plot is a web page; give it a name that ends in .html")
    with writing(path):
        path.write_text(charts.page(title, chart), encoding="utf-8")
