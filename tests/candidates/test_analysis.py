"""The workflow from SFT files to the report, and what each step must get right."""

import csv
import shutil

import numpy as np
import pytest

import bwdask
from bwdask.candidates import session
from bwdask.job import prepare
from bwdask.store.writer import open_writer
from tests.helpers import SIGNAL, assert_same_results, simulated, small_search, tiled_search
from workflows import full_analysis, validation
from workflows.settings import Settings


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    return full_analysis.analyse(tmp_path_factory.mktemp("analysis"), client, injections=0)


def test_only_the_signal_survives(store):
    found = bwdask.open_results(store, "candidates")
    survivor = found.isel(candidate=found.veto == "")
    assert survivor.freq.values == pytest.approx([full_analysis.SIGNAL["freq"]], abs=1e-5)
    line, burst = (
        found.isel(candidate=abs(found.freq - freq) < 0.03)
        for freq in (full_analysis.LINE_FREQ, full_analysis.BURST_FREQ)
    )
    assert line.sum2F[0] > survivor.sum2F[0] and "H1 alone" in line.veto[0].item() and line.disturbed[0]
    assert "of its power is in" in burst.veto[0].item() and burst.disturbed[0]
    assert line.log10BSGL[0] < 0 < survivor.log10BSGL[0] and burst.log10BtSGLtL[0] > survivor.log10BtSGLtL[0]


def test_the_follow_up_closes_in_on_the_signal(store):
    stages = bwdask.open_results(store, "followup").isel(survivor=0)
    region = prepare(full_analysis.make_search(store.parent)).tiling.region
    names = ("freq", "asini", "period", "tasc", "kappa", "eta")
    truth = np.array([full_analysis.SIGNAL.get(name, 0) for name in names])
    distances = region.mismatch(truth, np.column_stack([stages[name] for name in names]))
    print(distances, stages.freq.values - truth[0], stages.mean2F.values, stages.expected_mean2F.values)
    assert stages.grows and distances[-1] < distances[0]
    assert abs(stages.freq[-1] - truth[0]) < min(2e-7, abs(stages.freq[0] - truth[0]))


def test_statistics_add_up(store):
    entries = bwdask.open_results(store, "statistics")
    np.testing.assert_allclose(entries.twoF.sum("segment"), entries.sum2F, rtol=0.01)
    np.testing.assert_allclose(entries.twoF_H1.sum("segment"), entries.sum2F_H1)
    np.testing.assert_array_equal(entries.number_count, (entries.twoF > 5.2).sum("segment"))


def test_the_report_in_a_browser(store, browser_page):
    requests = []
    browser_page.on("request", lambda request: requests.append(request.url))
    browser_page.goto(bwdask.write_report(store).as_uri())
    assert "1 passed the vetoes and 1 the follow-up" in browser_page.locator("#summary").inner_text()
    assert browser_page.locator("#candidates tbody tr").first.inner_text().split()[1].startswith("100.071")
    assert "disturbed" in browser_page.locator("#limits").inner_text()
    widths = browser_page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 8 and min(widths) > 0
    assert not browser_page.get_by_role("alert").count()
    assert all(url.startswith(("file:", "data:")) for url in requests)


@pytest.mark.slow
def test_vetoes_limits_and_false_alarms_in_quick_mode(tmp_path, client):
    settings = Settings(tmp_path, True, client)
    detectable, lost = validation.vetoes(settings)
    assert detectable > 12 and lost == 0
    ratio, found = validation.limits(settings)
    assert ratio == pytest.approx(1, abs=0.1) and found == pytest.approx(0.9, abs=0.1)
    assert validation.false_alarms(settings) > 0.01


@pytest.fixture
def copy(tmp_path, undisturbed):
    return shutil.copytree(undisturbed, tmp_path / "copy.zarr")


def test_a_loud_signal_is_one_candidate_and_a_veto_keeps_it(tmp_path, client, copy, undisturbed):
    found = bwdask.find_candidates(copy, client)
    assert found.freq.values == pytest.approx([SIGNAL["freq"]], abs=1e-5) and found.veto == ""
    # 0.022 Hz above the signal: inside the orbit's and the Earth's Doppler band together, but outside either alone.
    (tmp_path / "near.txt").write_text("100.034, 100.035, <script>alert(1)</script>\n")
    (tmp_path / "far.txt").write_text("100.05, 100.06\n")
    assert bwdask.find_candidates(copy, client, lines=tmp_path / "far.txt").veto == ""
    assert "known line at 100.0345" in bwdask.find_candidates(copy, client, lines=tmp_path / "near.txt").veto.item()
    assert bwdask.follow_up(copy, client).sizes["survivor"] == 0
    assert "<script>" not in bwdask.write_report(copy).read_text()
    assert_same_results(copy, undisturbed)


def test_a_noise_outlier_does_not_grow(tmp_path, client):
    search = small_search(data={"simulate": simulated(27, tsft=600)}, space={"freq": [100, 100.05]})
    bwdask.run(search, tmp_path / "out.zarr", client)
    assert bwdask.find_candidates(tmp_path / "out.zarr", client, false_alarm=1e-4).sizes["candidate"] == 0
    assert "There are none" in bwdask.write_report(tmp_path / "out.zarr").read_text()
    bwdask.find_candidates(tmp_path / "out.zarr", client, false_alarm=0.95)
    followed = bwdask.follow_up(tmp_path / "out.zarr", client)
    assert followed.sizes["survivor"] > 0 and not followed.grows.any()


def test_an_interrupted_step_resumes(client, copy, monkeypatch, capfd):
    def interrupted(items, total, what):
        yield next(items)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(session, "counted", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bwdask.upper_limits(copy, client, injections=0)
    limits = bwdask.upper_limits(copy, client, injections=0)
    assert "Resuming: 1 of" in capfd.readouterr().err
    assert limits.sqrt_sn.dropna("band").values / 1e-23 == pytest.approx(1, rel=0.03)


def test_an_unfinished_store_has_a_report_that_says_so(tmp_path, browser_page):
    name = "<img src=x onerror=alert(1)> & Co"
    with open_writer(tmp_path / "out.zarr", prepare(tiled_search().replace(target={"name": name})), "fast"):
        browser_page.goto(bwdask.write_report(tmp_path / "out.zarr").as_uri())
    assert "incomplete" in browser_page.get_by_role("alert").inner_text()
    assert browser_page.locator("h1").inner_text() == name


def test_text_stays_text_in_csv():
    from bwdask.report.tables import to_csv

    rows = list(
        csv.reader(to_csv((["veto", "value"], [("=1+1", -0.1), ('a, "b"\nc', 1 / 3)])).splitlines(keepends=True))
    )
    assert rows[1:] == [["'=1+1", "-0.1"], ['a, "b"\nc', repr(1 / 3)]]
