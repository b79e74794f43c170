import csv
import shutil
import tomllib

import numpy as np
import pytest

import bwdask
from bwdask.job import prepare
from bwdask.report import result_plots, sections
from bwdask.report.figures import make_narrow
from bwdask.report.stored import StoredResults
from bwdask.report.tables import Table, to_csv
from bwdask.store.writer import open_writer
from tests.helpers import SIGNAL, tiled_search

# Neither the page nor any table in it can be scrolled sideways.
FITS = "[document.documentElement, ...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)"


@pytest.fixture(scope="module")
def analysed(tmp_path_factory, undisturbed, client):
    """A clean detection, with every later step, and with injections in 1 band of 8."""
    store = shutil.copytree(undisturbed, tmp_path_factory.mktemp("analysed") / "out.zarr")
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client, stages=["3 d"])
    bwdask.upper_limits(store, client, confidence=0.625, injections=6, every=8)
    return store


@pytest.fixture
def figures_of(monkeypatch):
    """A function that gives the figures of a section, undrawn."""

    def figures(section, store):
        monkeypatch.setattr(sections, "plot", lambda figure, **_: figure)
        return section(StoredResults(store))

    return figures


@pytest.mark.xdist_group("report")
def test_a_clean_detection_in_a_browser(analysed, browser_page):
    page = browser_page
    page.goto(bwdask.write_report(analysed).as_uri())
    text = " ".join(page.inner_text("body").split())
    assert not page.locator(".alert").count() and not bwdask.open_results(analysed, "candidates").attrs["hidden"]
    assert "Hz: the follow-up's verdict is signal" in text and "1 signal, 0 noise, 0 inconclusive" in text
    assert page.get_by_alt_text("The growth of the power of candidate 0").evaluate("image => image.naturalWidth")
    assert float(page.inner_text("#tests [data-name=power_L1]")) > 100
    assert "Its sidebands are the loudest templates in parts of 100.0" in text
    assert "In 1 of 8 bands, the limit h0 comes from 6 injections each." in text
    n_excluded = np.sum(bwdask.open_results(analysed, "limits")["excluded"].values != "")
    assert f"In {7 - n_excluded} of 8 bands there is only h0_analytic" in text
    assert "62.5% of" in text and "histogram is sampled" in text

    assert page.locator("#followup [data-name=duration][data-unit=s]").all_inner_texts() == ["86400", "259200"]
    assert "sqrt_sn 1/sqrt(Hz)" in " ".join(page.inner_text("#limits thead").split())
    assert "tsft 240.0 s" in text and "tsft = 240.0 # s" in text and "sqrt_sn = 1e-23 # 1/sqrt(Hz)" in text
    assert bwdask.Search(**tomllib.loads(page.inner_text("pre"))).to_dict() == tiled_search().to_dict()

    for width in (1200, 900, 700, 500, 390):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(FITS), width
    verdict = page.locator("#verdicts [data-name=verdict]").first.bounding_box()
    assert verdict["x"] + verdict["width"] <= 390

    page.emulate_media(color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 20, 20)"
    assert "invert" in page.evaluate("getComputedStyle(document.images[0]).filter")


@pytest.mark.xdist_group("report")
def test_the_plots_put_things_where_they_are(analysed, figures_of):
    (axes,) = figures_of(sections.loudest, analysed)["loudest"].axes
    freq, scores = np.hstack([line.get_data() for line in axes.lines])
    assert freq[np.argmax(scores)] == pytest.approx(SIGNAL["freq"], abs=1e-5)
    assert "62.5%" in figures_of(sections.limits, analysed)["limits_plot"].axes[0].get_ylabel()

    # Both detectors observe all the time, so each one's bars cover all three days.
    for axes in figures_of(sections.coverage, analysed)["coverage"].axes:
        assert [(bar.get_x(), bar.get_width()) for bar in axes.patches] == [(0, 1), (1, 1), (2, 1)]

    slices = result_plots.slices_figure(bwdask.open_results(analysed, "candidates"), 0, 12)
    make_narrow(slices)
    slices.draw_without_rendering()
    assert slices.axes[0].get_xlabel() == "Δfreq ($10^{-6}$ Hz)"
    assert not any(axes.xaxis.get_offset_text().get_text() for axes in slices.axes)
    labels = [axes.xaxis.label.get_window_extent() for axes in slices.axes]
    assert all(label.count_overlaps(labels) == 1 for label in labels)


@pytest.mark.xdist_group("report")
def test_a_stale_step_is_named_and_gives_no_verdict(analysed, tmp_path, client):
    store = shutil.copytree(analysed, tmp_path / "out.zarr")
    (tmp_path / "lines.txt").write_text("100.0123\n")
    bwdask.find_candidates(store, client, lines=tmp_path / "lines.txt")
    report = bwdask.write_report(store).read_text()
    assert "changed the survivors" in report and "vetoed other known lines" in report
    assert 'id="followup"' not in report and "inconclusive</dd>" not in report
    assert "A signal may be hidden" in report


def test_an_unfinished_store_says_so_in_its_report_and_its_export(tmp_path, browser_page, capfd):
    name = "<img src=x onerror=alert(1)> & Co"
    store = tmp_path / "out.zarr"
    with open_writer(store, prepare(tiled_search().replace(target={"name": name})), "fast"):
        browser_page.goto(bwdask.write_report(store).as_uri())
    assert "incomplete" in browser_page.get_by_role("alert").inner_text()
    assert browser_page.locator("h1").inner_text() == name
    bwdask.export_csv(store, "toplist", tmp_path / "toplist.csv")
    assert "incomplete: 0 of 24 tiles" in capfd.readouterr().err


@pytest.mark.parametrize(("self_check", "words"), [("failed", "Do not trust"), ("pending", "not been checked")])
def test_an_export_warns_unless_the_check_has_passed(undisturbed, tmp_path, capfd, self_check, words):
    store = shutil.copytree(undisturbed, tmp_path / "out.zarr")
    with open_writer(store, prepare(tiled_search()), "fast") as writer:
        writer.annotate("", self_check=self_check)
    bwdask.export_csv(store, "toplist", tmp_path / "toplist.csv")
    assert words in capfd.readouterr().err


def test_text_stays_text_in_csv():
    table = Table(["veto", "value"], [("=1+1", -0.1), ('a, "b"\nc', 1 / 3)])
    rows = list(csv.reader(to_csv(table).splitlines(keepends=True)))
    assert rows[1:] == [["'=1+1", "-0.1"], ['a, "b"\nc', repr(1 / 3)]]
