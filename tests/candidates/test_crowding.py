"""Injections that share the data must give what each would give alone."""

import numpy as np
import pytest

from bwdask.candidates.crowding import compatible_groups
from bwdask.candidates.detection import Requirement, critical_amplitudes, recover
from bwdask.candidates.vetoes import BandVetoes
from bwdask.engines.fast.points import detector_antennas
from bwdask.job import prepare
from bwdask.search.sections import Injection
from bwdask.tasks.injections import draw_signal, with_signal
from tests.disturbed import disturbed_sfts
from tests.helpers import SIGNAL, file_search, small_search
from workflows.simulation.artefacts import Line

SPACE = {"freq": [100, 100.05], "asini": [1.5, 2.1]}


@pytest.mark.parametrize("clean", [False, True])
def test_amplitudes_found_together_are_those_found_alone(tmp_path, clean):
    folder = disturbed_sfts(tmp_path, [Line(100.02, 0.5)], days=4, levels=(1, 2), glitches=0.01)
    job = prepare(file_search(folder, space=SPACE).replace(data={"clean": clean}))
    signals = [draw_signal(job.search, np.random.default_rng(seed), 1.0) for seed in range(12)]
    bar = Requirement(90.0, 0.0, [], BandVetoes(job.dataset.detectors, 90.0, False))
    antennas = detector_antennas(job.band_data(0))
    assert len(compatible_groups(job, signals, np.full(12, 80.0))) <= 3
    together = np.array(critical_amplitudes(job, 0, antennas, bar, signals))
    alone = np.ravel([critical_amplitudes(job, 0, antennas, bar, [signal]) for signal in signals])
    np.testing.assert_allclose(together, alone, rtol=0.06)
    assert np.mean(together / alone) == pytest.approx(1, abs=0.015)


def test_signals_are_kept_apart_where_one_shows_at_the_others_templates():
    job = prepare(small_search(space=SPACE, data={"assume_sqrt_sn": 1e-23}))
    loud, place = Injection(**SIGNAL | {"h0": 6e-24}), Injection(**SIGNAL | {"h0": 0})
    data, quiet = with_signal(job.band_data(0), loud), job.band_data(0)
    for shift, asini, shows in ((0, 0, True), (20 / SIGNAL["period"], 0.035, True), (0.02, 0.035, False)):
        other = place.model_copy(update={"freq": loud.freq + shift, "asini": loud.asini + asini})
        gain = recover(job, data, other).entry["rank"] - recover(job, quiet, other).entry["rank"]
        assert (gain > 10) == shows
        assert len(compatible_groups(job, [loud, other], np.array([2000.0, 100.0]))) == 1 + shows


def test_no_group_raises_the_noise_estimate_by_over_a_hundredth():
    job = prepare(small_search(space=SPACE))
    signals = [Injection(**SIGNAL | {"freq": 100 + 0.004 * step}) for step in range(12)]
    # 2,160 SFTs of 101 bins hold as much noise as a sum2F of 436,320.
    assert list(map(len, compatible_groups(job, signals, np.full(12, 1000.0)))) == [4, 4, 4]


def test_bins_that_are_kept_for_the_next_injections_hold_none_of_the_last(tmp_path):
    job = prepare(file_search(disturbed_sfts(tmp_path), space=SPACE))
    plain, states, bins = job.dataset.recording, job.dataset.segments[0].detector_states[0], range(23960, 24050)
    keeping = plain.keeping()
    for signals in ((Injection(**SIGNAL),), (), (Injection(**SIGNAL | {"freq": 100.03}),)):
        np.testing.assert_array_equal(keeping.read(states, bins, signals)[0], plain.read(states, bins, signals)[0])
