"""The verdict of a follow-up, its standard tests, and `confirm`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import bwdask
from bwdask.candidates.coherence.baseband import Baseband
from bwdask.candidates.coherence.likelihood import Likelihood
from bwdask.candidates.coherence.refining import Refined
from bwdask.candidates.coherence.scrambling import random_rotations
from bwdask.candidates.confirmation import open_other_data
from bwdask.candidates.standard_tests import examine, fastest_wandering
from bwdask.candidates.verdict import expected_matches
from bwdask.job import prepare
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from tests.helpers import DAY, SIGNAL, START, command, file_search, make_fake_data, template_from, write_sfts

WEAK_SIGNAL = SIGNAL | {"h0": 6e-25}
LATER = START + 200 * DAY


@pytest.fixture(scope="module")
def sfts(tmp_path_factory):
    """Eight days of a signal, made by LAL."""
    return make_fake_data(tmp_path_factory.mktemp("verdict") / "sfts", WEAK_SIGNAL, days=8, fmin=99.6, Band=0.8)


@pytest.fixture(scope="module")
def searched(sfts, client):
    """A store with the candidates of the first four days."""
    store = sfts[0].parent.parent / "out.zarr"
    bwdask.run(file_search(*sfts, segments={"end": START + 4 * DAY}), store, client)
    bwdask.find_candidates(store, client)
    return store


@pytest.fixture
def store(searched, tmp_path):
    return shutil.copytree(searched, tmp_path / "out.zarr")


def examined(search, template=WEAK_SIGNAL):
    job = prepare(search)
    return examine(job, job.band_data(0), template_from(template), 1.0, fastest_wandering(job))


def test_a_signal_made_by_lal_is_called_a_signal(store, client):
    followed = bwdask.follow_up(store, client, stages=["2 d"]).isel(survivor=0)
    found = bwdask.open_results(store, "candidates").isel(candidate=0)
    assert followed.verdict == "signal" and followed.false_alarm < found.false_alarm and followed.grows
    # Refining wins back at most the bank's mismatch of 0.2.
    for part in ("", "_H1", "_L1"):
        assert 0.8 < (found[f"sum2F{part}"] - 16) / followed[f"power{part}"] < 1.02
    assert followed.cumulative_power[-1] == pytest.approx(followed.power.item())
    assert followed.doppler_off_power < followed.power / 4 and followed.off_source_loudest < found.sum2F / 2


def test_candidates_of_an_earlier_release_get_a_verdict(store, client):
    added = ["noise_scale", "residual_score", "off_source_loudest", "off_source_templates"]
    found = bwdask.open_results(store, "candidates")
    with holding(store):
        write_group(store, "candidates", found.drop_vars(added))
    followed = bwdask.follow_up(store, client, stages=["2 d"])
    assert followed.verdict == "signal"
    assert followed.off_source_loudest.values == pytest.approx(found.off_source_loudest.values)


def test_confirm_finds_the_signal_in_other_times_and_refuses_the_same(store, sfts, client):
    with pytest.raises(bwdask.InputError, match=f"times that the search used.*--start {START + 4 * DAY}"):
        bwdask.confirm(store, client, sfts=sfts, start=START + 3 * DAY)
    done = command("confirm", store, "--sfts", sfts[0].parent, "--start", START + 4 * DAY, "--workers", 1)
    assert done.returncode == 0 and done.stdout.split()[-1] == "signal", done.stderr
    confirmed = bwdask.open_results(store, "confirmation").isel(survivor=0)
    assert confirmed.false_alarm < 1e-10 and confirmed.score == pytest.approx(confirmed.expected_score.item(), rel=0.3)
    assert confirmed.freq == pytest.approx(SIGNAL["freq"], abs=3e-6)
    assert "Hz: in other data it is signal" in bwdask.write_report(store).read_text()


def test_confirm_calls_a_signal_that_has_gone_noise(store, tmp_path, client):
    noise = make_fake_data(tmp_path / "noise", days=3, startTime=LATER, randSeed=2, fmin=99.6, Band=0.8)
    confirmed = bwdask.confirm(store, client, sfts=noise)
    assert confirmed.verdict == "noise" and confirmed.false_alarm > 0.01
    (tmp_path / "lines.txt").write_text("100.01, 100.02\n")
    bwdask.find_candidates(store, client, lines=tmp_path / "lines.txt")
    assert "bwdask confirm" in bwdask.open_results(store, "confirmation").attrs["stale"]


def test_other_data_keeps_the_window_that_it_records(sfts):
    job = prepare(file_search(*sfts, segments={"end": START + DAY}))
    other = file_search(*sfts, segments={"start": START + 6 * DAY}, data={"window": "hann"})
    assert open_other_data(job, other, SIGNAL["freq"]).dataset.taper == 0


def test_a_signal_in_one_detector_or_half_the_time_fails_that_test(sfts, tmp_path):
    options = {"fmin": 99.6, "Band": 0.8, "randSeed": 3}
    quiet_l1 = make_fake_data(tmp_path / "l1", days=8, IFOs="L1", **options)
    assert examined(file_search(sfts[0], *quiet_l1)).failures == ["L1 alone is too weak"]
    quiet_later = make_fake_data(tmp_path / "later", days=8, startTime=START + 8 * DAY, **options)
    assert examined(file_search(*sfts, *quiet_later)).failures == ["its power does not grow steadily with time"]


def test_a_line_has_its_full_power_with_the_doppler_modulation_off(tmp_path):
    # Gaps that are no whole number of samples, and a line between two bins with a power of 1 in each SFT.
    starts = START + np.arange(900) * 247
    bins = np.arange(23900, 24100)
    line_bin = 24002.3
    line = np.sinc(line_bin - bins) * (-1.0) ** bins * np.exp(2j * np.pi * line_bin / 240 * (starts - START))[:, None]
    noise = np.random.default_rng(0).standard_normal((starts.size, 2 * bins.size)).view(complex) / np.sqrt(2)
    data = (1e-23 * np.sqrt(120) * (line + noise)).astype(np.complex64)
    path = write_sfts(tmp_path / "H1.sft", "H1", starts * 10**9, bins[0], data)
    found = examined(file_search(path, assume=1e-23))
    assert 0.7 < found.results["doppler_off_power"] / (2 * starts.size) < 1.1
    assert "it is louder with the Doppler modulation off" in found.failures


@pytest.mark.slow
def test_the_odds_have_a_mean_of_one_over_the_scramblings():
    random = np.random.default_rng(0)
    segment = np.repeat(np.arange(3), 8)
    time = (np.arange(segment.size) + 0.5) * DAY / 8
    patterns = random.standard_normal((segment.size, 2))
    amplitudes = patterns * random.standard_normal((segment.size, 2)).view(complex)
    antenna = patterns[:, :, None] * patterns[:, None, :]
    baseband = Baseband(segment, 0 * segment, time, time, amplitudes, antenna, track=np.array([0, 3e-6, 1e-6]))
    likelihood = Likelihood.of(Refined(baseband, np.zeros(2), {}), DAY, 1e-10, 2 / DAY)
    for model in likelihood.models:
        alone = replace(likelihood, models=[model])
        draws = np.array([alone.rotated(random_rotations(random, 3)) for _ in range(1600)])
        odds = np.exp(draws - alone.scrambled())
        assert odds.mean() == pytest.approx(1, abs=0.2) and odds.std() > 0.5


def test_the_combined_probability_is_uniform_over_searches_of_noise():
    random = np.random.default_rng(0)
    n_selected = 3.0
    best = []
    for n_peaks in random.poisson(n_selected, 4000):
        peaks = random.random((n_peaks, 2)) * [n_selected, 1]
        best.append(min((expected_matches(loud, n_selected, coherent) for loud, coherent in peaks), default=np.inf))
    for level in (0.02, 0.2, 0.8):
        assert np.mean(-np.expm1(-np.array(best)) <= level) == pytest.approx(level, abs=3 * np.sqrt(level / 4000))
