"""The workflow from SFT files to the report, and what each step must get right."""

import numpy as np
import pytest

import bwdask
from bwdask.job import prepare
from tests.helpers import template_from
from workflows.validation import analysis_checks, full_analysis
from workflows.validation.settings import Settings

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("analysis")]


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
    assert line.log10BSGL[0] < 0 < survivor.log10BSGL[0]
    assert line.log10BSGLtL[0] < 0 < survivor.log10BSGLtL[0] and survivor.log10BtSGLtL[0] < survivor.log10BSGLtL[0]


def test_the_follow_up_closes_in_on_the_signal(store):
    stages = bwdask.open_results(store, "followup").isel(survivor=0)
    region = prepare(full_analysis.make_search(store.parent)).tiling.region
    truth = template_from(full_analysis.SIGNAL)
    distances = region.mismatch(truth, template_from(stages))
    assert stages.grows and distances[-1] < distances[0]
    assert abs(stages.freq[-1] - truth["freq"]) < min(2e-7, abs(stages.freq[0] - truth["freq"]))


def test_statistics_add_up(store):
    entries = bwdask.open_results(store, "statistics")
    np.testing.assert_allclose(entries.twoF.sum("segment"), entries.sum2F, rtol=0.01)
    np.testing.assert_allclose(entries.twoF_H1.sum("segment"), entries.sum2F_H1)
    np.testing.assert_array_equal(entries.number_count, (entries.twoF > 5.2).sum("segment"))


def test_the_report_in_a_browser(store, browser_page):
    requests = []
    browser_page.on("request", lambda request: requests.append(request.url))
    browser_page.goto(bwdask.write_report(store).as_uri())
    assert "1 signal, 0 noise, 0 inconclusive" in browser_page.locator("#result").inner_text()
    assert browser_page.locator("#candidates tbody tr").first.inner_text().split()[1].startswith("100.071")
    assert "disturbed" in browser_page.locator("#limits").inner_text()
    widths = browser_page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 8 and min(widths) > 0
    assert not browser_page.get_by_role("alert").count()
    assert all(url.startswith(("file:", "data:")) for url in requests)


def test_vetoes_limits_and_false_alarms_in_quick_mode(store, client):
    settings = Settings(store.parent, True, client)
    detectable, lost = analysis_checks.vetoes(settings)
    assert detectable > 12 and lost == 0
    ratio, found = analysis_checks.limits(settings)
    assert ratio == pytest.approx(1, abs=0.1) and found == pytest.approx(0.9, abs=0.1)
    assert analysis_checks.false_alarms(settings) > 0.01
