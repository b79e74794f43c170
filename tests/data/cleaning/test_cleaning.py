"""Cleaned data against the very noise that the lines and glitches were added to."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import bwdask
from bwdask.data.cleaning.catalogue import removed_lines
from bwdask.data.noise import whiten
from bwdask.engines.fast.points import segment_values
from bwdask.job import prepare
from bwdask.physics.windows import window_response
from bwdask.search.sections import Injection
from bwdask.tasks.injections import with_signal
from tests.disturbed import BINS, UNIT, bins_seen, disturbed_sfts
from tests.helpers import DAY, SIGNAL, START, file_search, tally_of, template_from
from workflows.simulation.artefacts import Line, line_forest, locked_times, sft_bins, write_sfts

FOREST = line_forest(99.2, 101, 0.05, np.random.default_rng(0))
SMALL_ORBIT = {"asini": 0.001, "period": 7200}


@pytest.fixture(autouse=True)
def no_flattening(monkeypatch):
    """These tests see what is subtracted. test_local_noise.py has the step that follows."""
    monkeypatch.setattr("bwdask.data.band.flattening_gains", lambda *_: None)


def cleaned(folder, **tables):
    return file_search(folder, **tables).replace(data={"clean": True})


def power(values, axis=None):
    return np.mean(np.abs(values) ** 2, axis=axis)


def in_h1(folder, lines=(), **options):
    return disturbed_sfts(folder, lines, detectors=["H1"], **options)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    return bins_seen(file_search(in_h1(tmp_path_factory.mktemp("noise"))))


@pytest.fixture(scope="module")
def forest(tmp_path_factory):
    return in_h1(tmp_path_factory.mktemp("forest"), FOREST, glitches=0.02)


@pytest.mark.parametrize("taper", [0, 0.01, 0.3, 1])
def test_the_windows_response_is_scipys(taper):
    window = scipy.signal.windows.tukey(40_001, taper)[1::2]
    offsets = np.array([0, 0.3, 1, 2.5, 1 / 0.3, 99.7, 100])
    theirs = np.cos(2 * np.pi * offsets[:, None] * (np.arange(20_000) - 9999.5) / 20_000) @ window / window.sum()
    np.testing.assert_allclose(window_response(offsets, taper), theirs, atol=1e-6)


@pytest.mark.parametrize("taper", [0, 0.01, 1])
def test_a_forest_of_lines_goes_and_the_noise_stays(tmp_path, taper):
    quiet = bins_seen(file_search(in_h1(tmp_path / "quiet", taper=taper)))
    found = bins_seen(cleaned(in_h1(tmp_path / "lines", FOREST, taper=taper)))
    assert power(found - quiet) < 0.04 and power(found - quiet, axis=0).max() < 0.2
    assert np.mean(found * quiet.conj()).real > 0.97


KINDS = {
    "on a bin": [Line(100.0, 1000)],
    "switching on and off": [Line(100.011, 300, on=(0.3 * DAY, 1.7 * DAY))],
    "drifting by 4 mHz a day": [Line(100.011, 100, swing=2e-3, period=3 * DAY)],
    "weak and drifting": [Line(100.011, 1.5, swing=1e-3, period=4 * DAY)],
    "a comb of 10 mHz": [Line(99.9003 + 0.01 * tooth, 5) for tooth in range(25)],
    "two in one bin": [Line(100.0101, 50), Line(100.0113, 30)],
    "beyond the files": [Line(99.4312, 1e4), Line(103.7, 1e5)],
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_line(tmp_path, noise, kind):
    folder = in_h1(tmp_path, KINDS[kind])
    assert power(bins_seen(file_search(folder)), axis=0).max() > 2
    left = bins_seen(cleaned(folder))
    # The SFT in which a line switches holds a glitch, and is weighed down for it.
    usual = np.median(np.abs(left), axis=1) < 1.5
    assert usual.mean() > 0.99 and power(left[usual], axis=0).max() < 1.3
    assert np.mean(left[usual] * noise[usual].conj()).real > 0.95


@pytest.mark.parametrize("seed", range(2))
def test_lines_go_from_scraps_of_data_on_no_common_grid(tmp_path, seed):
    random = np.random.default_rng(seed)
    locks = START + np.cumsum(random.uniform([2000, 1000], [9000, 14_000], (10, 2))).reshape(-1, 2)
    times = locked_times(START, 2 * DAY, 240, random, locks)
    for name, lines in (("quiet", []), ("lines", FOREST)):
        data = UNIT * sft_bins(times - START, BINS, 240, seed, lines)
        write_sfts(tmp_path / name / "H1.sft", "H1", times, BINS, 240, data)
    assert power(bins_seen(cleaned(tmp_path / "lines")) - bins_seen(file_search(tmp_path / "quiet"))) < 0.1


def test_a_line_whose_phase_wanders_loses_its_bin(tmp_path, noise):
    def with_line(times, data):
        phases = np.cumsum(np.random.default_rng(0).normal(0, 0.12, times.size))
        alone = sft_bins(times - START, BINS, 240, 0, [Line(100.011, 1e6)]) / 1e4
        return times, data + alone * np.exp(1j * phases)[:, None]

    left = bins_seen(cleaned(in_h1(tmp_path, change=with_line)))
    assert power(left, axis=0).max() < 1.3 and np.mean(left * noise.conj()).real > 0.96


def test_gaussian_noise_is_left_as_it_is(tmp_path, noise):
    np.testing.assert_array_equal(bins_seen(cleaned(in_h1(tmp_path))), noise)


@pytest.mark.parametrize("assume", [None, 1e-23])
def test_no_glitch_outweighs_the_noise(tmp_path, assume):
    loudest = []
    for make in (file_search, cleaned):
        job = prepare(make(in_h1(tmp_path, glitches=0.05), assume=assume))
        whitened = [whiten(job.band_data(0), job.band_data(0).read(one))[0] for one in job.dataset.segments]
        loudest.append(max(np.max(power(data, axis=1) * weights / np.median(weights)) for data, weights in whitened))
    assert loudest[0] > 20 and loudest[1] < 2.5


def test_bands_and_segments_make_no_difference(forest):
    other = {"space": {"freq": [99.96, 100.06]}, "toplist": {"band_width": 0.1}, "segments": {"duration": "15 h"}}
    np.testing.assert_array_equal(bins_seen(cleaned(forest)), bins_seen(cleaned(forest, **other)))


def test_both_engines_see_the_cleaned_data(forest):
    job = prepare(cleaned(forest, space={"freq": [100.0122, 100.0124], "asini": [1.802, 1.804]}, injection=[SIGNAL]))
    fast, lal = (tally_of(job, name).toplist for name in ("fast", "lal"))
    np.testing.assert_allclose(fast["score"][:10], lal["score"][:10], rtol=0.01)
    assert fast["freq"][0] == pytest.approx(SIGNAL["freq"], abs=1e-5)


def sum2f(band, signal):
    return segment_values(band, template_from(signal)[None])[..., 0].sum()


def test_a_trial_signal_is_cleaned_as_one_of_the_searchs_own(tmp_path, forest):
    signal = SIGNAL | {"h0": 1e-24}
    own = sum2f(prepare(cleaned(forest, injection=[signal])).band_data(0), signal)
    trial = sum2f(with_signal(prepare(cleaned(forest)).band_data(0), Injection(**signal)), signal)
    without_lines = sum2f(prepare(file_search(in_h1(tmp_path), injection=[signal])).band_data(0), signal)
    assert trial == pytest.approx(own, rel=0.01) and 0.85 * without_lines < own < without_lines


def test_where_a_signal_could_stand_still_a_line_must_show_itself_or_be_listed(tmp_path):
    lines = [Line(99.9803, 100, swing=1e-3), Line(100.0103, 1.5), Line(100.0413, 1, swing=5e-4, period=3 * DAY)]
    search = cleaned(in_h1(tmp_path / "sfts", lines, days=3), space=SMALL_ORBIT)
    columns = [round(line.freq * 240) - 23960 for line in lines]
    assert (power(bins_seen(search), axis=0)[columns] < 1.3).tolist() == [True, True, False]
    for name, is_gone in (("L1_lines.txt", False), ("H1_lines.txt", True), ("all.txt", True)):
        (tmp_path / name).write_text("100.040 100.043 drifting\n100.2 100.3 violin\n")
        listed = search.replace(data={"lines": [tmp_path / name]})
        assert (power(bins_seen(listed), axis=0)[columns[2]] < 1.3) == is_gone
        assert ("wider than" if is_gone else "not used") in " ".join(listed.plan().notes)
    with pytest.raises(bwdask.InputError, match="not clean = true"):
        listed.replace(data={"clean": False})


def test_the_catalogue_has_each_line_once(forest):
    found = removed_lines(prepare(cleaned(forest)).dataset.cleaner, "H1", 93)
    for line in (line for line in FOREST if line.amplitude > 1 and 99.6 < line.freq < 100.5):
        (entry,) = (one for one in found if one.freq_low - 4e-3 < line.freq < one.freq_high + 4e-3)
        assert entry.amplitude == pytest.approx(line.amplitude, rel=0.15) and entry.notch < 1e-3


@settings(max_examples=6)
@given(
    st.integers(0, 99),
    st.sampled_from([60, 240, 500]),
    st.sampled_from([0, 0.001, 0.5]),
    st.sampled_from([300, 3000, 30_000]),
    st.booleans(),
)
def test_any_data_comes_out_no_louder_than_it_went_in(tmp_path_factory, seed, tsft, taper, lock, is_assumed):
    random = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("any")
    locks = START + np.cumsum(random.exponential(lock, 2000) + 2 * tsft).reshape(-1, 2)
    times = locked_times(START, 9 * DAY, tsft, random, locks)[:400]
    reach = 20 if is_assumed else 90
    bins = range(100 * tsft - reach, 100 * tsft + reach + 20)
    lines = [Line(100 + random.uniform(-40, 40) / tsft, 10 ** random.uniform(0, 3), 1e-3) for _ in range(4)]
    data = sft_bins(times - START, bins, tsft, seed, lines, 0.05, taper) * 1e-23 * np.sqrt(tsft / 2)
    data[random.random(times.size) < 0.03] = 0
    write_sfts(folder / "H1.sft", "H1", times, bins, tsft, data, taper)
    search = file_search(
        folder, assume=1e-23 if is_assumed else None, segments={"duration": "9 d"}, space={"asini": 0.5}
    )
    jobs = (prepare(search.replace(data={"clean": clean})) for clean in (False, True))
    before, after = (job.band_data(0).read(job.dataset.segments[0]).data[0] / 1e-22 for job in jobs)
    live = data.any(axis=1)[: len(before)]
    assert np.isfinite(after).all() and np.median(power(after[live], 1)) <= np.median(power(before[live], 1))
