"""The workflows on real LIGO noise, and the study of lines and glitches in its quick mode."""

import numpy as np
import pytest

import bwdask
from bwdask.job import prepare
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.band_levels import band_antennas
from tests.helpers import DAY, SHARED, needs_shared
from workflows.validation import campaigns, cleaning, estimates, o1, oriented_limits, verdicts
from workflows.validation.rough_noise import false_alarms
from workflows.validation.settings import Settings

pytestmark = pytest.mark.slow


@needs_shared
def test_the_o1_hardware_injection_is_the_only_survivor(tmp_path, client):
    store = o1.recover_injection(SHARED / "o1", tmp_path, client)
    found, stages = bwdask.open_results(store, "candidates"), bwdask.open_results(store, "followup")
    assert found.veto.values.tolist() == [""] and stages.grows.all() and stages.verdict == "signal"
    assert stages.freq[0, -1] == pytest.approx(o1.INJECTION.freq, abs=1e-6)
    assert stages.asini[0, -1] == pytest.approx(o1.ORBIT.asini, abs=5e-4)
    # What was injected into the detectors, from its published parameters.
    estimated = bwdask.open_results(store, "posterior")[["h0", "cosi", "psi"]].mean()
    assert estimated.h0.item() / 1.1e-24 == pytest.approx(1, abs=0.1)
    assert [estimated.cosi.item(), estimated.psi.item()] == pytest.approx([0.0739, 0.1705], abs=0.05)
    job = prepare(o1.make_search(o1.INJECTION, SHARED / "o1", tmp_path / "injection-sfts"))
    power = 1.1e-24**2 * signal_power(band_antennas(job, 0), np.array([0.0739]), np.array([0.1705])).sum()
    assert np.sqrt((found.sum2F[0].item() - 4 * found.sizes["segment"]) / power) == pytest.approx(1, abs=0.15)


@needs_shared
def test_a_limit_in_the_noise_beside_the_crab(tmp_path, client):
    store = o1.limit_crab(SHARED / "o1", tmp_path, client, injections=40, last=o1.EPOCH + 8 * DAY)
    limit = bwdask.open_results(store, "limits").isel(band=0)
    assert not bwdask.open_results(store, "candidates").sizes["candidate"]
    assert limit.h0 == pytest.approx(limit.h0_analytic.item(), rel=0.2)


def test_the_study_of_cleaning_in_quick_mode(tmp_path, client):
    settings = Settings(tmp_path, True, client)
    results = cleaning.depth(settings)
    assert results["Gaussian, cleaned"][0] > 0.98 and results["Disturbed, cleaned"][0] > 0.9
    assert results["Disturbed, cleaned"][1] == 0
    found, others, power = cleaning.whole_searches(settings)
    assert (found, others) == (1, 0) and power > 0.8
    assert cleaning.loud_signals(settings) > 0.8


def test_the_study_of_rough_noise_in_quick_mode(tmp_path, client):
    assert false_alarms.usual(Settings(tmp_path, True, client)) == 0


def test_the_studies_of_verdicts_estimates_and_limits_in_quick_mode(tmp_path, client):
    settings = Settings(tmp_path, True, client)
    # Two of the four signals are loud enough for the search to find.
    assert verdicts.signals(settings) == {"signal": 2, "noise": 0, "inconclusive": 0}
    assert verdicts.noise(settings)["signal"] == 0
    assert sum(estimates.wandering(settings)[0.9]) >= 10
    assert min(campaigns.false_alarms(settings)) > 0.01 and campaigns.kills(settings)
    assert sum(int(row[-1][0]) for row in oriented_limits.orientations(settings)) >= 4
