import csv

import bwdask
from bwdask.job import prepare
from bwdask.report.tables import to_csv
from bwdask.store.writer import open_writer
from tests.helpers import tiled_search


def test_an_unfinished_store_has_a_report_that_says_so(tmp_path, browser_page):
    name = "<img src=x onerror=alert(1)> & Co"
    with open_writer(tmp_path / "out.zarr", prepare(tiled_search().replace(target={"name": name})), "fast"):
        browser_page.goto(bwdask.write_report(tmp_path / "out.zarr").as_uri())
    assert "incomplete" in browser_page.get_by_role("alert").inner_text()
    assert browser_page.locator("h1").inner_text() == name


def test_text_stays_text_in_csv():
    rows = list(
        csv.reader(to_csv((["veto", "value"], [("=1+1", -0.1), ('a, "b"\nc', 1 / 3)])).splitlines(keepends=True))
    )
    assert rows[1:] == [["'=1+1", "-0.1"], ['a, "b"\nc', repr(1 / 3)]]
