from playwright.sync_api import expect

from bwdask.cluster.launch import Resources
from tests.helpers import gated, in_background, tiled_search

STATES = """() => Array.from([...Bokeh.documents[0].all_models].find(m => m.data?.state).data.state[0])"""


def test_the_page_advances_in_a_browser(tmp_path, client, browser_page):
    search, gate = tiled_search().replace(target={"name": "<i>Sco</i>"}), tmp_path / "gate"
    store = tmp_path / "out.zarr"
    with in_background(search, store, Resources(client), gated(gate, 0)) as (watch, outcome):
        try:
            assert watch.dashboard_url.startswith("http://127.0.0.1:")
            browser_page.goto(watch.dashboard_url)
            expect(browser_page.get_by_text("<i>Sco</i>: out.zarr")).to_be_visible(timeout=90_000)
            expect(browser_page.get_by_text("0 of 24", exact=True)).to_be_visible()
            assert 2 not in browser_page.evaluate(STATES)
            gate.write_text("12")
            expect(browser_page.get_by_text("12 of 24")).to_be_visible(timeout=120_000)
            expect(browser_page.locator("table.toplist tr").nth(1)).to_contain_text("100.012")
            assert {0, 2, 3} <= set(browser_page.evaluate(STATES)), "waiting, done and running"
        finally:
            gate.write_text("99")
        outcome.result(150)
