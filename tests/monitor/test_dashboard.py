from playwright.sync_api import expect

from bwdask.cluster.launch import Resources
from tests.helpers import SIGNAL, gated, in_background, tiled_search

FITS = "document.documentElement.scrollWidth <= innerWidth"


def test_the_page_advances_in_a_browser(tmp_path, client, browser_page):
    signals = [SIGNAL, SIGNAL | {"freq": 100.0031, "asini": 1.9, "h0": 8e-25}]
    search, gate = tiled_search().replace(target={"name": "<i>Sco</i>"}, injection=signals), tmp_path / "gate"
    page, store = browser_page, tmp_path / "out.zarr"
    page.clock.install()
    with in_background(search, store, Resources(client), gated(gate, 0)) as (watch, outcome):
        try:
            assert watch.dashboard_url.startswith("http://127.0.0.1:")
            page.goto(watch.dashboard_url)
            assert page.title() == page.get_by_role("heading").inner_text() == "<i>Sco</i>: out.zarr"
            expect(page.get_by_text("0 of 24", exact=True)).to_be_visible()
            expect(page.locator(".total", has_text="workers").locator("b")).to_have_text("2", timeout=60_000)
            assert not page.locator(".loudest .value").count()
            page.evaluate("window.neverReloaded = true")
            gate.write_text("12")
            expect(page.get_by_text("12 of 24")).to_be_visible(timeout=120_000)
            assert page.evaluate("window.neverReloaded")
            assert page.locator(".loudest .value").count() == page.locator(".loudest .noise").count() == 4
            loud = page.locator(".candidates tr.loud td:nth-child(2)").all_inner_texts()
            assert [round(float(freq), 4) for freq in loud] == [signal["freq"] for signal in signals]
            assert " s " in " ".join(page.locator(".total", has_text="time left").inner_text().split())
            assert page.evaluate(FITS) and page.locator(".scroll").evaluate("e => e.scrollWidth <= e.clientWidth")
            page.set_viewport_size({"width": 360, "height": 740})
            assert page.evaluate(FITS) and page.evaluate("document.querySelector('.loudest').clientWidth") > 250
        finally:
            gate.write_text("99")
        outcome.result(150)
    page.wait_for_timeout(300)
    page.clock.fast_forward(20_000)
    expect(page.get_by_role("alert")).to_contain_text("The run has ended")
