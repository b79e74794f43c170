"""What a user sees of a search with fdot and tracking."""

import csv
import sys

import pytest

import bwdask
from bwdask.cli import results, searching
from tests.helpers import SIGNAL, small_search


@pytest.fixture(scope="module")
def tracked(tmp_path_factory, client):
    search = small_search(
        space={"freq": [100.012, 100.0126], "asini": 1.803, "tasc": SIGNAL["tasc"], "fdot": 2e-11},
        wandering={"max_fdot": 3e-11},
        toplist={"size": 5},
        injection=[SIGNAL | {"fdot": 4e-11}],
    )
    store = tmp_path_factory.mktemp("tracked") / "out.zarr"
    handle = bwdask.start(search, store, client)
    handle.result()
    bwdask.find_candidates(store, client)
    bwdask.upper_limits(store, client, injections=0)
    return store, handle


def test_the_report_draws_the_track_and_fits_a_phone(tracked, browser_page):
    browser_page.set_viewport_size({"width": 360, "height": 740})
    browser_page.goto(bwdask.write_report(tracked[0]).as_uri())
    assert browser_page.get_by_alt_text("The track of candidate 0").evaluate("image => image.naturalWidth")
    for name in ("fdot", "track2F"):
        assert browser_page.locator(f"#candidates [data-name={name}]").first.is_visible()
    assert "hold for signals that wander at up to 3e-11 Hz/s" in browser_page.inner_text("body")
    assert browser_page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_evaluate_takes_a_tracked_toplist_and_does_not_guess_between_its_frequencies(tracked):
    toplist = bwdask.open_results(tracked[0])
    search = bwdask.Search(**bwdask.open_results(tracked[0], "provenance").attrs["search"])
    assert bwdask.evaluate(search, toplist).track2F.values == pytest.approx(toplist.track2F.values, rel=0.01)
    with pytest.raises(bwdask.InputError, match="both freq and freq_mid"):
        bwdask.evaluate(search, {**toplist.isel(rank=0), "freq": [100.0121, 100.0122]})


def test_the_live_view_and_the_tables(tracked, capsys, monkeypatch):
    store, handle = tracked
    best = handle.result().isel(rank=0)
    assert "Loudest track2F" in (view := handle._repr_html_()) and f">{best.track2F:.2f}</td>" in view
    searching.top(store, 1, as_csv=True)
    results.export(store, "candidates")
    lines = capsys.readouterr().out.splitlines()
    for row in (next(csv.DictReader(part)) for part in (lines[:2], lines[2:])):
        assert (float(row["track2F"]), float(row["fdot"])) == (best.track2F, 2e-11) and "track" not in row
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    searching.top(store, 1)
    header = capsys.readouterr().out.split()[:8]
    assert header == ["rank", "freq", "asini", "period", "tasc", "fdot", "track2F", "sum2F"]
