"""The dashboard of real runs, in a real browser."""

from urllib.error import URLError
from urllib.request import urlopen

import pytest
from playwright.sync_api import expect

import bwdask
from bwdask.cluster.launch import Resources
from bwdask.cluster.pages import hosting
from bwdask.monitor.dashboard import whole_page
from bwdask.monitor.status import SEARCHING
from tests.helpers import SIGNAL, gated, in_background, small_search, tiled_search, wait_for

FITS = "document.documentElement.scrollWidth <= innerWidth"
TABLE_FITS = "element => element.scrollWidth <= element.clientWidth"
SLOW = 120_000


def assert_keeps_saying(page, url, words, outcome):
    """The page says how the run ended, and still does after it has found twice that the server is gone."""
    with pytest.raises(URLError):
        urlopen(url)
    expect(page.locator(f".ending.{outcome}")).to_contain_text(words)
    requests = []
    page.on("request", lambda request: requests.append(request))
    wait_for(lambda: page.clock.run_for(2000) or len(requests) >= 3)
    expect(page.locator(f".ending.{outcome}")).to_contain_text(words)
    expect(page.locator("#lost")).to_be_hidden()
    text = page.inner_text("main")
    assert "time left" not in text and "searching" not in text and "ran for" in text


def tick_values(page):
    return [float(text) for text in page.locator(".x-ticks").first.locator("text").all_text_contents()]


def check_tooltips(page):
    page.locator(".peak").last.hover()
    expect(page.get_by_role("tooltip")).to_contain_text("100.01230")
    page.locator(".area").first.hover()
    expect(page.get_by_role("tooltip")).to_contain_text("tile 0: done")
    page.locator(".area").last.hover()
    expect(page.get_by_role("tooltip")).to_contain_text("tile 23: waiting")


def zoom_to_the_signal(page):
    """Drag from 100.010 to 100.015 Hz, on the axis of 100.00 to 100.04 Hz."""
    frame = page.locator(".window").first.bounding_box()
    page.mouse.move(frame["x"] + 0.25 * frame["width"], frame["y"] + 50)
    page.mouse.down()
    page.mouse.move(frame["x"] + 0.375 * frame["width"], frame["y"] + 50)
    page.mouse.up()


def assert_is_zoomed_to_the_signal(page):
    frame = page.locator(".window").first.bounding_box()
    label = page.locator(".loudest text").first.bounding_box()
    share = (label["x"] + label["width"] / 2 - frame["x"]) / frame["width"]
    assert 100.010 + 0.005 * share == pytest.approx(SIGNAL["freq"], abs=1e-4)
    assert 100.0099 < min(tick_values(page)) < max(tick_values(page)) < 100.0151


def test_a_run_that_finishes(tmp_path, client, browser_page):
    signals = [SIGNAL, SIGNAL | {"freq": 100.0031, "asini": 1.9, "h0": 8e-25}]
    search = tiled_search().replace(target={"name": "<i>Sco</i>"}, injection=signals)
    gate = tmp_path / "gate"
    page = browser_page
    page.clock.install()
    with in_background(search, tmp_path / "out.zarr", Resources(client), gated(gate, 0)) as (watch, outcome):
        try:
            assert watch.dashboard_url.startswith("http://127.0.0.1:")
            page.goto(watch.dashboard_url)
            assert page.title() == page.get_by_role("heading").inner_text() == "<i>Sco</i>: out.zarr"
            expect(page.get_by_text("0 of 24", exact=True)).to_be_visible()
            expect(page.locator(".total", has_text="workers").locator("b")).to_have_text("2", timeout=SLOW)
            assert not page.locator(".loudest .value").count()

            gate.write_text("12")
            expect(page.get_by_text("12 of 24")).to_be_visible(timeout=SLOW)
            assert page.locator(".loudest .value").count() == page.locator(".loudest .noise").count() == 4
            assert page.locator(".candidates tr.loud td:nth-child(1)").all_inner_texts()[1] == "1"
            loud = page.locator(".candidates tr.loud td:nth-child(2)")
            frequencies = loud.all_inner_texts()
            assert [round(float(freq), 4) for freq in frequencies] == [signal["freq"] for signal in signals]
            assert " s " in " ".join(page.locator(".total", has_text="time left").inner_text().split())
            assert page.evaluate(FITS) and page.locator(".scroll").evaluate(TABLE_FITS)
            check_tooltips(page)
            zoom_to_the_signal(page)
            assert_is_zoomed_to_the_signal(page)
            loud.first.select_text()
        finally:
            gate.write_text("99")
        outcome.result(150)

    assert_keeps_saying(page, watch.dashboard_url, "The run finished", "success")
    assert page.title().startswith("(finished)")
    assert page.evaluate("getSelection().toString()").strip() == frequencies[0]
    assert_is_zoomed_to_the_signal(page)
    page.evaluate("getSelection().empty()")
    expect(page.locator("[data-held]")).to_have_count(0)
    page.get_by_role("button", name="Show all").click()
    assert tick_values(page) == [100.0, 100.01, 100.02, 100.03, 100.04]

    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate(FITS) and page.locator(".scroll").evaluate(TABLE_FITS)
    assert page.evaluate("document.querySelector('.loudest').clientWidth") > 250


def test_a_run_that_is_stopped_and_resumed(tmp_path, client, browser_page):
    page = browser_page
    page.clock.install()
    gate = tmp_path / "gate"
    arguments = (small_search(), tmp_path / "out.zarr", Resources(client), gated(gate, 0))
    try:
        with in_background(*arguments) as (watch, outcome):
            page.goto(watch.dashboard_url)
            expect(page.locator(".state")).to_have_text("searching", timeout=SLOW)
        assert "cancelled" in str(outcome.exception())
        assert_keeps_saying(page, watch.dashboard_url, "The run was stopped. 0 of 1 tiles are done.", "stopped")
        assert watch.progress.seconds_left is None

        with in_background(*arguments) as (resumed, _):
            if resumed.dashboard_url != watch.dashboard_url:
                page.goto(resumed.dashboard_url)
            expect(page.locator(".ending")).to_have_count(0, timeout=SLOW)
    finally:
        gate.write_text("99")


def broken(tile):
    def broken_tile(*arguments):
        tile(*arguments)
        raise ZeroDivisionError("a <b>bug</b>")

    return broken_tile


def inflated(tile):
    def inflated_tile(*arguments):
        result = tile(*arguments)
        result.toplist["score"] *= 1.5
        result.toplist["rank"] *= 1.5
        return result

    return inflated_tile


@pytest.mark.parametrize(
    ("spoil", "state", "words"),
    [(broken, "failed", "a <b>bug</b>"), (inflated, "failed its check against LAL", "Do not trust these results")],
)
def test_a_run_that_fails(tmp_path, client, browser_page, spoil, state, words):
    page = browser_page
    page.clock.install()
    gate = tmp_path / "gate"
    tile = spoil(gated(gate, 0))
    with in_background(small_search(), tmp_path / "out.zarr", Resources(client), tile) as (watch, outcome):
        try:
            page.goto(watch.dashboard_url)
        finally:
            gate.write_text("99")
        assert isinstance(outcome.exception(150), bwdask.RunError)
    assert_keeps_saying(page, watch.dashboard_url, words, "failure")
    assert page.locator(".state").inner_text() == state


def test_a_run_that_vanishes_is_not_said_to_have_ended(undisturbed, client, browser_page):
    handle = bwdask.start(tiled_search(), undisturbed, client)
    handle.result()
    view_html = handle._watch.view.html(handle.progress(), SEARCHING, [])
    with hosting(client, "search") as served:
        served.publish(whole_page("killed", SEARCHING, view_html))
        browser_page.goto(served.url)
    expect(browser_page.get_by_role("alert")).to_contain_text("cannot be reached", timeout=SLOW)
    assert not browser_page.locator(".ending").count()
