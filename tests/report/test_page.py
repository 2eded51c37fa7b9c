"""The page, in a real browser."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from seeds import numpy_generator
from support import QUICKLY, measurements

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
NAMES = {"a": "身高", "b": "Вес_" + "очень" * 20, "c": "<script>alert(2)</script>"}
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("no Chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=_QUIET)


def table(width):
    frame = measurements().assign(kind=[MARKUP, "plain"] * 30, remarks=pd.Series({2: "mouldy"}))
    frame.loc[0, "a"] *= 10
    # A wide table shows only the columns with the most fills.
    frame.loc[40:, "kind"] = None
    noise = numpy_generator(0).normal(size=(60, width - 5)) + measurements().a.to_numpy()[:, None]
    more = pd.DataFrame(noise.round(1)).add_prefix("sensor ").mask(noise % 1 < 0.03)
    return frame.rename(columns=NAMES).join(more)


def test_the_page_opens_with_the_verdict_and_agrees_with_the_terminal(command):
    table(5).to_csv("in.csv", index=False)
    said = [
        command(job, "in.csv", "-o", name, "--effort", "fast").err
        for job, name in (("report", "r.html"), ("fill", "f"))
    ]
    page = Path("r.html").read_text("utf-8")
    assert len({re.search(r"Expected error: \d+%", text)[0] for text in (page, *said)}) == 1
    order = [
        "<h1>in.csv</h1>",
        "9 gaps",
        "Repair would replace 1",
        "Good:",
        "59 blanks",
        "10 times too large",
        "The filled cells",
        "<circle",
        "The model",
    ]
    assert list(map(page.index, order)) == sorted(map(page.index, order))
    assert f"<b>{pd.read_csv('f').iloc[3, 1]:g}</b>" in page


@pytest.mark.parametrize("width", [5, 500])
@pytest.mark.slow
def test_it_fits_a_phone_asks_for_nothing_and_shows_text_as_text(command, browser, width):
    table(width).to_csv("in.csv", index=False)
    command("report", "in.csv", "-o", "r.html", "--no-robust", *QUICKLY)
    page = browser.new_page(viewport={"width": 375, "height": 700})
    events = []
    colours = []
    for name in ("console", "pageerror", "dialog", "request"):
        page.on(name, lambda event: events.append(getattr(event, "url", event)))
    address = Path("r.html").resolve().as_uri()
    page.goto(address)
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    for media, scheme in (("screen", "light"), ("screen", "dark"), ("print", "dark")):
        page.emulate_media(media=media, color_scheme=scheme)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        colours.append(page.evaluate("getComputedStyle(document.body).color"))
    assert colours[0] == colours[2] != colours[1]
    assert events == [address]
    assert all(text in page.inner_text("body") for text in (MARKUP, *NAMES.values()))
    assert page.locator("img, script").count() == 0
