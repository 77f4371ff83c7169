"""The reports in headless Chromium."""

import pytest
from playwright.sync_api import expect

from tests.pages.conftest import MARKUP, NAMES
from tests.support.audit import read_rows
from tests.support.commands import sim


@pytest.mark.slow
def test_the_report(tmp_path, page, hostile_line):
    tariff = "--price-per-kwh", 0.2, "--currency", "<i>EUR", "--co2-kg-per-kwh", 0.5, "--days-per-year", 300
    sim("compare", hostile_line, "--mode", "cruise,eco,coordinated", "--seeds", 2, "--out", tmp_path, *tariff)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-drawn", "yes")
    modes = read_rows(tmp_path / "tables/modes.csv")
    yearly = page.locator(".headline").last.locator("p").first.text_content()
    assert float(yearly.split(", ")[1].removesuffix(" <i>EUR").replace(",", "")) == pytest.approx(
        float(modes[2]["Energy kWh"]) * 60, abs=40
    )
    assert "over 2 seeds" in page.locator(".headline").first.text_content()
    assert page.locator("h1").text_content() == MARKUP and page.locator("img, b, i").count() == 0
    assert page.locator("#time-distance .ytick").all_text_contents()[:3] == NAMES[:3]

    def evaluate(chart, expression):
        return page.evaluate(f"document.getElementById('{chart}').{expression}")

    before_ms = evaluate("power", "data.at(-1).x[0]")
    page.select_option("#train", label="列车")
    assert evaluate("power", "data.at(-1).x[0]") == evaluate("time-distance", "data[1].x[0]") == before_ms + 180_000
    page.evaluate("void Plotly.relayout('power', {'xaxis.range': ['1970-01-01 07:02', '1970-01-01 07:04']})")
    page.wait_for_function(
        "() => document.getElementById('time-distance').layout.xaxis.range[0] === '1970-01-01 07:02'"
    )
    assert page.errors == [] and all(url.startswith(("file:", "data:")) for url in page.requests)
    assert [row["station"] for row in read_rows(tmp_path / "tables/lateness-by-station.csv")] == [
        *NAMES[:2],
        "'=1+1",
        NAMES[3],
    ]
    assert "'=cmd" in {row["trip_id"] for row in read_rows(tmp_path / "tables/time-distance.csv")}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_five_studies_on_a_user_s_line(tmp_path, page, hostile_line):
    sim("study", "all", "--quick", "--line", hostile_line, "--set", "generations=3", "--out", tmp_path)
    for name in ("integrated", "two-trains", "mpga", "overlap-milp", "storage"):
        page.goto((tmp_path / name / "report.html").as_uri())
        expect(page.locator("body")).to_have_attribute("data-drawn", "yes")
        assert page.locator("h1").text_content() == f"{name}: {MARKUP}" and page.locator("img, b").count() == 0
        assert page.locator(".plot .scatterlayer .js-line").count() >= 4 and "another line" in page.content()
    assert page.locator("#figure-8 .ytick").all_text_contents()[:3] == NAMES[:3]
    assert page.errors == [] and all(url.startswith(("file:", "data:")) for url in page.requests)
