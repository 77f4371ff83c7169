"""The reports in headless Chromium."""

import re
from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.pages.conftest import MARKUP, NAMES
from tests.support.audit import read_rows
from tests.support.commands import sim

A4_PX = 703  # between the margins
# The right edge of each chart and table.
RIGHT_EDGES = (
    "() => [...document.querySelectorAll('.plot .main-svg, table')].map((e) => e.getBoundingClientRect().right)"
)


def open_report(page, folder):
    page.goto((folder / "report.html").as_uri())
    expect(page.locator("body")).to_have_attribute("data-drawn", "yes")


def assert_prints_whole(page):
    """The charts' widths are taken while the browser really prints; the tables' in a window as wide as the paper."""
    page.evaluate("""addEventListener('beforeprint', () => {
        window.printed = [...document.querySelectorAll('.plot .main-svg')].map((e) => e.width.baseVal.value);
    })""")
    pdf = page.pdf(prefer_css_page_size=True)
    assert float(re.search(rb"/MediaBox \[0 0 ([\d.]+)", pdf)[1]) == pytest.approx(595, abs=1.5)
    assert 0.9 * A4_PX < min(page.evaluate("printed")) <= max(page.evaluate("printed")) <= A4_PX
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4_PX, "height": 1000})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert max(page.evaluate(RIGHT_EDGES)) <= A4_PX
    page.emulate_media(media="null")


@pytest.mark.slow
def test_the_report(tmp_path, page, hostile_line):
    prices = "--price-per-kwh", 0.2, "--currency", "<i>EUR", "--co2-kg-per-kwh", 0.5
    options = "--mode", "cruise,eco,coordinated", "--disturbance", "none", "--seeds", 2, "--out", tmp_path
    said = sim("compare", hostile_line, *options, *prices).stdout
    page.context.new_cdp_session(page).send("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Shanghai"})
    open_report(page, tmp_path)
    verdict = [page.locator(".verdict strong").text_content(), *page.locator(".verdict p").all_text_contents()[1:]]
    assert said.splitlines()[-len(verdict) :] == verdict and verdict[0].startswith("Coordinated advice")
    saving_kwh = float(read_rows(tmp_path / "tables/savings.csv")[0]["Saving kWh"])
    assert f"That is {0.2 * abs(saving_kwh):.2f} <i>EUR" in verdict[1] and "mean of 2 seeds" in verdict[1]
    assert "year" not in page.locator("body").inner_text()
    buttons = page.locator(".modebar-btn").evaluate_all("(all) => all.map((each) => each.dataset.title)")
    assert len(set(buttons)) == 4 and not re.search("share|cloud", " ".join(buttons), re.IGNORECASE)
    assert page.locator("a[href], form").count() == 0
    assert page.locator("h1").text_content() == MARKUP and page.locator("img, b, i").count() == 0
    assert page.locator("#time-distance .ytick").all_text_contents()[:3] == NAMES[:3]
    assert "07:02" in page.locator("#power .xtick").all_text_contents()  # the line's time, not the browser's

    def evaluate(chart, expression):
        return page.evaluate(f"document.getElementById('{chart}').{expression}")

    before = datetime.fromisoformat(evaluate("power", "data.at(-1).x[0]"))
    page.select_option("#train", label="列车")
    after = evaluate("power", "data.at(-1).x[0]")
    assert (
        after == evaluate("time-distance", "data[1].x[0]") and (datetime.fromisoformat(after) - before).seconds == 180
    )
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
    assert_prints_whole(page)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_five_studies_on_a_user_s_line(tmp_path, page, hostile_line):
    sim("study", "all", "--quick", "--line", hostile_line, "--set", "generations=3", "--out", tmp_path)
    for name in ("integrated", "two-trains", "mpga", "overlap-milp", "storage"):
        open_report(page, tmp_path / name)
        assert page.locator("h1").text_content() == f"{name}: {MARKUP}" and page.locator("img, b").count() == 0
        assert page.locator(".plot .scatterlayer .js-line").count() >= 4 and "another line" in page.content()
        assert_prints_whole(page)
    assert page.locator("#figure-8 .ytick").all_text_contents()[:3] == NAMES[:3]
    assert page.errors == [] and all(url.startswith(("file:", "data:")) for url in page.requests)
