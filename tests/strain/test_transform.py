"""The numbers in an SFT: against lalpulsar_MakeSFTs, and what the window and the gates do to them."""

import h5py
import lalpulsar
import numpy as np
import pytest
from scipy.signal import decimate

from bwdask.formats.sft import append_sft, read_headers
from bwdask.strain.checks import highest_sound_frequency
from bwdask.strain.selection import choose_recipe, longest_for_sco_x1
from bwdask.strain.transform import Recipe, transform
from tests.helpers import SHARED, needs_shared
from tests.strain.files import SQRT_SN, T0, gwf, largest_difference, load, make_sfts_with_lal, noise, tone
from workflows.hardware_injections import PULSARS
from workflows.simulation.simulated_strain import signal_from_par

RATE = 2048
TSFT = 240
BIN_NOISE = SQRT_SN * np.sqrt(TSFT / 2)


def sft(strain, band=(20, 900)):
    return transform(strain.ravel(), strain.shape[1], Recipe.of(*band, len(strain)))


def level(bins):
    return np.sqrt(np.mean(np.abs(bins.astype(complex)) ** 2))


def seismic(seconds):
    return tone(seconds, 1.3, 1e-17, RATE) + tone(seconds, 8.1, 1e-19, RATE)


def violin(seconds):
    """1000 times the floor, over the 1/8 Hz in which noise curves are drawn."""
    return tone(seconds, 503.1021, 1000 * SQRT_SN * np.sqrt(2 / 8), RATE)


def glitch(seconds, time, snr, width=0.01):
    times = np.arange(seconds * RATE).reshape(seconds, RATE) / RATE - time
    shape = np.exp(-((times / width) ** 2)) * np.cos(2 * np.pi * 110 * times)
    return shape * snr * SQRT_SN * np.sqrt(RATE / 2 / np.sum(shape**2))


def test_frames_agree_with_makesfts(tmp_path, make):
    strain = noise(1024) + tone(1024, 1.3, 1e-17) + tone(1024, 60, 1e-20)
    frames = [gwf(tmp_path / "frames", T0 + first, strain[first : first + 128]) for first in range(0, 1024, 128)]
    theirs = make_sfts_with_lal(tmp_path / "lal", frames, (T0, T0 + 1024), (10, 120), 240, 0.01)
    ours = make(theirs / "frames.lcf", band=(10, 120), tsft=240)
    assert largest_difference(ours, theirs) < 1e-3
    assert [path.name for path in ours.glob("*.sft")] == [f"H-4_H1_240SFT_bwdask-{T0}-960.sft"]
    catalogue = load(ours)[2]
    assert (catalogue.data[0].version, catalogue.data[0].window_type) == (3, "tukey")
    assert catalogue.data[0].window_param == pytest.approx(0.01)


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("strain/*.hdf5")), ids=lambda path: path.stem)
def test_real_strain_agrees_with_makesfts(tmp_path, make, path):
    with h5py.File(path) as file:
        strain = file["strain/Strain"][()].reshape(32, -1)
        start = int(file["meta/GPSstart"][()])
    channel = f"{path.name[2:4]}:TEST-STRAIN"
    frame = gwf(tmp_path, start, strain, channel)
    theirs = make_sfts_with_lal(tmp_path / "lal", [frame], (start, start + 32), (10, 1700), 16, 0.15, channel)
    assert largest_difference(make(path, band=(10, 1700)), theirs, channel[:2]) < 1e-3


def test_lalpulsar_writes_and_reads_the_window_of_every_length(tmp_path):
    # Longer SFTs all have the window of 240 s.
    for tsft in range(2, 242):
        recipe = Recipe.of(100, 101, tsft)
        path = str(tmp_path / f"{tsft}.sft")
        for start in (T0, T0 + tsft):
            append_sft(path, "H1", start, tsft, recipe.first_bin, np.ones(2, np.complex64), recipe.taper)
        header = next(read_headers(path))
        assert (header.tsft, header.first_bin, header.taper) == (tsft, 100 * tsft, recipe.taper)
        assert recipe.taper == pytest.approx(np.clip(2.4 / tsft, 0.01, 1), abs=3.1e-4)
        assert lalpulsar.SFTdataFind(path, None).length == 2


def test_gwoscs_downsampling_keeps_a_signal_only_up_to_the_highest_sound_frequency():
    def kept(freq):
        return np.sqrt(2) * decimate(tone(3, freq, 1, 16384).ravel(), 4)[4096:-4096].std()

    assert kept(highest_sound_frequency(4096)) > 0.99
    assert [kept(1650), kept(1699)] == pytest.approx([0.974, 0.79], abs=0.002)


@pytest.mark.parametrize("tsft", [8, 60, 240])
def test_violin_modes_and_seismic_noise_stay_where_they_are(tsft):
    leaked = np.abs(sft(violin(tsft) + seismic(tsft)).bins) / (SQRT_SN * np.sqrt(tsft / 2))
    freqs = 20 + np.arange(leaked.size) / tsft
    assert np.abs(freqs[leaked > 1] - 503.1).max() < 3


@pytest.mark.parametrize("tsft", [2, 4, 32, 240])
def test_nothing_steady_is_gated(tsft):
    times = np.arange(tsft * RATE).reshape(tsft, RATE) / RATE
    sweeping = 1e-19 * np.cos(2 * np.pi * (300 * times + 1e-4 * times**2))
    steady = seismic(tsft) + violin(tsft) + tone(tsft, 503.4, 1e-20, RATE) + tone(tsft, 100, 1e-18, RATE) + sweeping
    for strain in (steady, tone(tsft, 100, 1e-24, RATE), *(steady * seed + noise(tsft, RATE, seed) for seed in (0, 1))):
        assert sft(strain, (10, 1000))[1:] == ([], [])


def test_a_pulsar_with_no_noise_is_not_gated():
    assert sft(signal_from_par(PULSARS[17].par, "H1", T0, TSFT, RATE))[1:] == ([], [])


@pytest.mark.parametrize(
    ("time", "snr", "width"), [(100, 60, 0.01), (100, 1e6, 0.002), (77, 3e3, 0.5), (0.3, 1e4, 0.01)]
)
def test_a_gate_takes_out_a_glitch_and_lets_nothing_in(time, snr, width):
    quiet = noise(TSFT, RATE) + seismic(TSFT) + violin(TSFT)
    bins, (gate,), _ = sft(quiet + glitch(TSFT, time, snr, width))
    assert time in gate and abs(gate) < 1 + 6 * width
    for low, high in ((20, 30), (100, 120), (490, 500)):
        assert level(bins[(low - 20) * TSFT : (high - 20) * TSFT]) == pytest.approx(BIN_NOISE, rel=0.04, abs=0)


@pytest.mark.parametrize("fault", ["glitches", "zeros"])
def test_a_gated_sft_keeps_a_signals_amplitude_and_has_more_noise(fault):
    strain = noise(TSFT, RATE) + seismic(TSFT) + tone(TSFT, 100, 1e-21, RATE)
    if fault == "zeros":
        strain[50:88] = 0
    else:
        strain += sum(glitch(TSFT, time, 1e3) for time in range(10, 230, 11))
    bins, glitches, zeros = sft(strain, (90, 130))
    assert (len(glitches), zeros) == ((0, [(49.5, 88.5)]) if fault == "zeros" else (20, []))
    # The window keeps the noise level, and so takes 0.2% off a signal.
    assert bins[10 * TSFT] / (1e-21 * TSFT / 2 * np.exp(1j)) == pytest.approx(0.998, abs=0.003)
    assert 1.04 < level(bins[20 * TSFT :]) / BIN_NOISE < 1.12


def test_too_much_gating_drops_an_sft_and_is_recorded(tmp_path, make, capsys):
    strain = noise(180, RATE) + glitch(180, 30, 1e3)
    strain[70:90] = 0
    out = make(gwf(tmp_path, T0, strain), tsft=60)
    assert load(out)[0] == [T0, T0 + 120]
    rows = [line.split(",") for line in (out / "record.csv").read_text().splitlines()[1:]]
    assert [(round(float(start)) - T0, round(float(end)) - T0, what) for _, start, end, what in rows] == [
        (30, 30, "glitch"),
        (60, 120, "dropped"),
        (70, 90, "zeros"),
    ]


@pytest.mark.parametrize(("high", "tsft"), [(30, 900), (100, 480), (500, 240), (700, 200), (1500, 120)])
def test_the_default_length_suits_sco_x1(high, tsft):
    assert choose_recipe((20, high), None).tsft == tsft < longest_for_sco_x1(high)
