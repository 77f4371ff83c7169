import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.lines import SMALL, write_line

MARKUP = "<img src=x onerror=alert(1)><b>B"
NAMES = ["广州南站", "<b>Bold</b>", "=1+1", "</script>%{x}"]


@pytest.fixture(scope="session")
def hostile_line(tmp_path_factory):
    stations = [station | {"name": name} for station, name in zip(SMALL["stations"], NAMES, strict=True)]
    trips = [
        {"id": name, "direction": "up", "departure": f"07:0{3 * i}"} for i, name in enumerate((MARKUP, "=cmd", "列车"))
    ]
    return write_line(
        tmp_path_factory.mktemp("hostile"), name=MARKUP, stations=stations, service__periods=None, service__trips=trips
    )


@pytest.fixture
def page():
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.errors, page.requests = [], []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("dialog", lambda dialog: page.errors.append("a dialog opened"))
        page.on("request", lambda request: page.requests.append(request.url))
        expect.set_options(timeout=60_000)
        yield page
        browser.close()
