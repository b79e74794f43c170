"""Depths and amplitudes where the detectors' noise levels differ."""

import numpy as np
import pytest

from bwdask.forecast.depth import NetworkNoise, sensitivity_of
from bwdask.forecast.recutting import Recutter
from bwdask.job import prepare
from bwdask.statistics.sensitivity import signal_power
from tests.helpers import DAY, START, file_search, lal_program, make_fake_data, simulated, small_search


def in_noise(**levels):
    return small_search(data={"simulate": simulated(detectors=list(levels), sqrt_sn=levels)})


def flat_curves(folder, **levels):
    for name, level in levels.items():
        (folder / f"{name}.txt").write_text(f"10 {level}\n1000 {level}\n")
    return [folder / f"{name}.txt" for name in levels]


def test_a_much_noisier_detector_adds_no_depth_and_the_plan_says_why(tmp_path):
    levels = {"H1": 1e-23, "L1": 1e-23, "V1": 1e-22}
    two = in_noise(H1=1e-23, L1=1e-23).plan()
    three = in_noise(**levels).plan(asd=flat_curves(tmp_path, **levels))
    assert two.sqrt_sn == three.sqrt_sn == 1e-23
    assert two.depth90 < three.depth90 < 1.01 * two.depth90
    assert three.reach["h0"][0] * three.depth90 / three.sqrt_sn == pytest.approx(1, rel=1e-4)
    assert not two.notes and f"h0 = {1e-23 / two.depth90:.2g} at 90%" in str(two)
    note, of_the_flux = three.notes
    assert "flux of Sco X-1" in of_the_flux
    assert "V1 1e-22" in note and "relative to 1e-23, the harmonic mean of H1 and L1" in note
    assert float(note.split()[-1].rstrip(".")) == pytest.approx(three.depth90 * (3 / 2.01) ** 0.5, abs=0.06)


def test_similar_detectors_are_referred_to_their_harmonic_mean():
    equal = in_noise(H1=1e-23, L1=1e-23).plan()
    unequal = in_noise(H1=1e-23, L1=1.5e-23).plan()
    assert unequal.sqrt_sn / 1e-23 == pytest.approx((2 / (1 + 1.5**-2)) ** 0.5)
    assert unequal.depth90 == pytest.approx(equal.depth90, rel=0.03)
    assert "relative to 1.2e-23" in unequal.notes[0]


def test_the_weighted_power_of_a_signal_is_what_lal_predicts():
    job = prepare(in_noise(H1=3e-23, L1=1e-23, V1=2e-23))
    noise = NetworkNoise.of(job.search, job.dataset)
    antenna = noise.weigh(sensitivity_of(job), job.dataset).antenna
    power = signal_power(antenna, np.array([0.3]), np.array([0.4])) * (1e-24 / noise.reference) ** 2
    signal = {"Alpha": job.search.target.ra, "Delta": job.search.target.dec, "h0": 1e-24, "cosi": 0.3, "psi": 0.4}
    data = {"minStartTime": START, "duration": 3 * DAY, "Tsft": int(job.dataset.tsft)}
    two_f = lal_program("lalpulsar_PredictFstat", IFOs="H1,L1,V1", assumeSqrtSX="3e-23,1e-23,2e-23", **signal, **data)
    assert power.item() == pytest.approx(float(two_f) - 4, rel=2e-3)


def test_the_levels_of_sft_files_are_measured(tmp_path):
    make_fake_data(tmp_path / "sfts", days=1, sqrtSX="1e-23,1e-22")
    search = file_search(tmp_path / "sfts")
    measured = search.plan()
    assumed = search.replace(data={"assume_sqrt_sn": {"H1": 1e-23, "L1": 1e-22}}).plan()
    assert measured.sqrt_sn / 1e-23 == pytest.approx(1, rel=0.04)
    assert measured.depth90 == pytest.approx(assumed.depth90, rel=0.01)
    assert any("noise levels differ" in note for note in measured.notes)


def test_a_noisy_detector_counts_if_it_has_most_of_the_data(tmp_path):
    levels = {"H1": 1e-23, "L1": 1.5e-22}
    timestamps = {name: tmp_path / f"{name}.times" for name in levels}
    np.savetxt(timestamps["H1"], START + np.arange(0, 3 * DAY, 50 * 240), "%d")
    np.savetxt(timestamps["L1"], START + np.arange(0, 3 * DAY, 240), "%d")
    search = small_search(data={"simulate": simulated(sqrt_sn=levels, timestamps=timestamps)})
    plan = search.plan(asd=flat_curves(tmp_path, **levels))
    assert plan.reach["h0"][0] * plan.depth90 / plan.sqrt_sn == pytest.approx(1, rel=1e-4)


def test_the_optimiser_compares_the_depths_that_the_plan_gives():
    search = in_noise(H1=1e-23, L1=1e-22)
    job = prepare(search)
    assert Recutter(search).depth(sensitivity_of(job), job.dataset) == search.plan().depth90
