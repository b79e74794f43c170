"""The local estimate of the noise, against bumps and lines whose shapes are known."""

import numpy as np
import pytest

from bwdask.candidates.band_limits import BandFacts, analytic_limits
from bwdask.data.noise import whiten
from bwdask.data.response import flattened_power
from bwdask.engines.fast.points import segment_values
from bwdask.job import prepare
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.band_levels import band_antennas, measure_band_level
from bwdask.tasks.injections import with_signal
from tests.helpers import DAY, PERIOD, SIGNAL, START, file_search, simulated, small_search, tally_of, template_from
from workflows.simulation.artefacts import Line
from workflows.simulation.rough import Bump, Roughness, ScatteringLine, write_rough_sfts

NARROW = Bump(100.03, 0.03, 10)
KINDS = {
    "a narrow bump": Roughness([NARROW]),
    "a broad bump": Roughness([Bump(100.2, 0.5, 10)]),
    "a low bump": Roughness([Bump(100.01, 0.05, 1.2)]),
    "a bump that comes and goes": Roughness([Bump(100.01, 0.05, 5, strength=lambda times: times % 30_000 < 9000)]),
    "a swinging line": Roughness(lines=[Line(100.01, 3, swing=0.01, period=1.7 * DAY)]),
    "a scattering line": Roughness(scattering=[ScatteringLine(100.01, 3, 0.003)]),
}


def rough_search(folder, roughness, **tables):
    write_rough_sfts(folder, roughness, (99.4, 100.7), START, days=4, seed=1)
    return file_search(folder, **tables).replace(data={"clean": True})


def sum2f(band, signal):
    return segment_values(band, template_from(signal)[None])[..., 0].sum()


def whitened_spectrum(search):
    """The mean power in each bin that the F-statistic gets of H1."""
    job = prepare(search)
    band = job.band_data(0)
    parts = []
    for bins in map(band.read, job.dataset.segments):
        if bins.segment.detector_states[0].detector == "H1":
            parts.append(whiten(band, bins)[0][0][:, np.arange(23975, 24030) - bins.searched.start])
    return np.mean(np.abs(np.concatenate(parts)) ** 2, axis=0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_noise_comes_out_white(tmp_path, kind):
    spectrum = whitened_spectrum(rough_search(tmp_path, {"H1": KINDS[kind]}))
    assert spectrum.max() < 1.05 * spectrum.mean()
    # A bump that switches within a piece of the estimate upsets the running median, which `candidates` then measures.
    assert spectrum.mean() == pytest.approx(1, abs=0.06 if "comes and goes" in kind else 0.03)


def test_the_noise_level_on_a_bump_is_the_true_one(tmp_path):
    bump = Roughness([Bump(100.0125, 0.15, 3)])
    job = prepare(rough_search(tmp_path, {"H1": bump, "L1": bump}))
    antennas, responses = measure_band_level(job, 0)
    (limits,) = analytic_limits(job, [BandFacts(0, 60, 1, antennas.sum(axis=0), responses, [])], antennas, 0.9)
    assert limits.sqrt_sn == pytest.approx(3e-23, rel=0.05)


def test_a_detector_with_a_bump_is_weighted_down(tmp_path):
    signal = SIGNAL | {"h0": 2e-24}
    search = rough_search(tmp_path, {"H1": Roughness([Bump(100.0125, 0.1, 10)])}, injection=[signal])
    both, quiet_alone = (
        sum2f(prepare(search.replace(data={"detectors": names})).band_data(0), signal)
        for names in (["H1", "L1"], ["L1"])
    )
    assert both == pytest.approx(quiet_alone, rel=0.05)


@pytest.mark.parametrize("freq", [100.0, 100.04])
def test_the_power_of_a_signal_on_a_flank_is_foreseen(tmp_path, freq):
    bump = Roughness([Bump(100.06, 0.06, 6)])
    job = prepare(rough_search(tmp_path, {"H1": bump, "L1": bump}, space={"freq": [100, 100.05]}))
    signal = SIGNAL | {"freq": freq, "h0": 5e-24}
    antennas = band_antennas(job, 0)
    response = flattened_power(job.band_data(0), antennas, template_from(signal)[None])[0]
    foreseen = response * signal["h0"] ** 2 * signal_power(antennas, np.array([signal["cosi"]]), np.zeros(1)).sum()
    assert abs(np.log(response)) > 0.5
    assert sum2f(with_signal(job.band_data(0), Injection(**signal)), signal) == pytest.approx(foreseen, rel=0.15)


@pytest.mark.parametrize("h0", [3e-25, 1e-24, 3e-24, 3e-23])
def test_a_signal_beside_a_bump_is_not_taken_for_noise(tmp_path, h0):
    """Against the same signal, put through the filters that were chosen without it."""
    bump = Roughness([Bump(100.09, 0.05, 5)])
    search = rough_search(tmp_path, {"H1": bump, "L1": bump})
    signal = SIGNAL | {"h0": h0, "cosi": 1}
    unseen = sum2f(with_signal(prepare(search).band_data(0), Injection(**signal)), signal)
    assert sum2f(prepare(search.replace(injection=[signal])).band_data(0), signal) > 0.85 * unseen


def test_both_engines_see_the_flattened_data(tmp_path):
    space = {"freq": [100.0122, 100.0124], "asini": [1.802, 1.804]}
    job = prepare(rough_search(tmp_path, {"H1": Roughness([NARROW])}, space=space, injection=[SIGNAL]))
    fast, lal = (tally_of(job, name).toplist for name in ("fast", "lal"))
    np.testing.assert_allclose(fast["score"][:10], lal["score"][:10], rtol=0.02)


def test_gaussian_noise_is_left_as_it_is(tmp_path):
    search = rough_search(tmp_path, {})
    np.testing.assert_array_equal(whitened_spectrum(search), whitened_spectrum(search.replace(data={"clean": False})))


@pytest.mark.parametrize(
    ("freq", "asini", "period"),
    [(100, 1.8, PERIOD), (25, 1.44, PERIOD), (100, 13, 9.84 * DAY), (50, 0.016, 28_800), (100, 0.001, 7200)],
    ids=["Sco X-1", "at 25 Hz", "Cyg X-2", "five sidebands", "hardly any"],
)
def test_a_loud_signal_is_taken_for_neither_a_line_nor_noise(freq, asini, period):
    orbit = {"freq": freq + 0.4123, "asini": asini, "period": period, "tasc": START}
    # The last one leaks above the noise in every bin.
    for h0, cosi, share in ((3e-24, 1, 0.95), (1e-23, 0.1, 0.95), (1e-21, 0.5, 0.8)):
        signal = orbit | {"h0": h0, "cosi": cosi}
        search = small_search(data={"simulate": simulated(2, duty_cycle=0.8)}, space=orbit, injection=[signal])
        bands = (prepare(search.replace(data={"clean": clean})).band_data(0) for clean in (False, True))
        before, after = (sum2f(band, signal) for band in bands)
        assert after > share * before > 2000
