import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from bwdask.data.loading import load_dataset
from bwdask.data.noise import running_median
from bwdask.data.signals import add_signal
from bwdask.errors import InputError
from bwdask.job import prepare
from bwdask.search.sections import Injection
from tests.helpers import SIGNAL, START, file_search, make_fake_data, simulated, small_search, tally_of


@pytest.mark.parametrize(
    "changes",
    [{}, {"kappa": 0.06, "eta": -0.08, "psi": 0.7, "phi0": 2.0, "cosi": -0.3}, {"tasc": START - 5e6, "cosi": 0}],
    ids=["circular", "eccentric", "earlier epoch"],
)
def test_injections_equal_makefakedata(tmp_path, changes):
    signal = SIGNAL | changes
    data = load_dataset(file_search(*make_fake_data(tmp_path, signal, days=1, noise=0, fmin=98, Band=4), assume=1))
    bins = range(23980, 24025)
    for states in data.segments[0].detector_states:
        theirs = data.source.read(states.detector, states.times, bins).astype(complex)
        ours = np.zeros(theirs.shape, np.complex64)
        add_signal(ours, bins, states, Injection(**signal), 240, 0, data.epoch)
        assert np.linalg.norm(ours - theirs) < 0.04 * np.linalg.norm(theirs)


def test_neighbouring_bands_see_the_same_noise_at_the_right_level():
    source = load_dataset(
        small_search(data={"simulate": simulated(duty_cycle=0.7, sqrt_sn={"H1": 1e-23, "L1": 3e-23})})
    ).source
    times = source.times["L1"]
    wide = source.read("L1", times, range(1000, 1300))
    np.testing.assert_array_equal(source.read("L1", times[70:200], range(1111, 1190)), wide[70:200, 111:190])
    assert np.mean(np.abs(wide.astype(complex)) ** 2) / (9e-46 * 240 / 2) == pytest.approx(1, rel=0.01)
    other = source.read("H1", source.times["H1"][:200], range(1000, 1300))
    assert abs(np.corrcoef(other.real.ravel().astype(float), wide[:200].real.ravel())[0, 1]) < 0.02


@given(st.integers(1, 20), st.sampled_from([1, 3, 101]), st.integers(0, 40), st.integers(2, 1000))
def test_running_median(rows, window, extra, distinct):
    power = np.random.default_rng(0).integers(distinct, size=(rows, window + extra)).astype(np.float32)
    np.testing.assert_array_equal(running_median(power, window), np.median(sliding_window_view(power, window, 1), -1))


def test_too_many_segments_are_refused_before_any_sft_is_barycentred(monkeypatch):
    monkeypatch.delattr("bwdask.data.loading.barycentre")
    search = small_search(data={"simulate": simulated(1000)}, segments={"duration": 2160})
    with pytest.raises(InputError, match="Found 40,000 segments"):
        load_dataset(search)


def test_the_running_median_raises_sum2f_as_the_manual_says():
    means = []
    for assumed in (None, 1e-23):
        space = {"freq": [100, 101], "asini": 1.8, "tasc": START}
        job = prepare(small_search(space=space, data={"assume_sqrt_sn": assumed}))
        edges = job.statistic.histogram_edges
        means.append(np.average((edges[1:] + edges[:-1]) / 2, weights=tally_of(job).histogram))
    # This much data gives the ratio to 0.002.
    assert means[0] / means[1] == pytest.approx(1.015, abs=0.006)
