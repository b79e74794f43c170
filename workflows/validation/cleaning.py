"""What cleaning wins among lines and glitches, and costs without them.

Give it `--segments H1.txt L1.txt` for a real duty cycle.
"""

import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import bwdask
from bwdask.candidates.band_limits import band_requirement
from bwdask.candidates.detection import Requirement, ScalableSignal, recover
from bwdask.candidates.noise import measure_noise
from bwdask.candidates.sifting import sift
from bwdask.candidates.step import Step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.engines.fast.points import segment_values
from bwdask.formats.tables import read_segments
from bwdask.job import Job, prepare
from bwdask.search.sections import Injection
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.band_levels import band_antennas
from bwdask.tasks.injections import draw_signal, template_of, with_signal
from bwdask.tasks.tiles import search_tile
from workflows.simulation.artefacts import DAY, line_forest, locked_times, sft_bins, write_sfts
from workflows.validation.settings import Settings, run_parts

START = 1238166018
TSFT = 240
SQRT_SN = {"H1": 5e-24, "L1": 4e-24}
LOWEST_FREQ = 100.0
# In the disturbed data, each detector has a line about every 0.05 Hz, and 2% of its SFTs have a glitch.
LINE_SPACING = 0.05
GLITCH_SHARE = 0.02
# The number of weak signals that go into a band's data together.
BATCH_SIZE = 10
# The power of the signals that are in the data from the start (sum2F less its mean in noise).
WEAK_POWER = 220


def _make_sfts(settings: Settings, folder: Path, days: int, width: float, is_disturbed: bool) -> None:
    """Write SFTs for a search of `width` Hz. The noise is the same with and without the lines and glitches."""
    bins = range(int((LOWEST_FREQ - 0.6) * TSFT), int((LOWEST_FREQ + width + 0.6) * TSFT))
    for number, (detector, sqrt_sn) in enumerate(SQRT_SN.items()):
        locks = read_segments(settings.segments[number]) if settings.segments else None
        times = locked_times(START, days * DAY, TSFT, np.random.default_rng([1, number]), locks)
        lines = []
        if is_disturbed:
            # Some lines lie beyond the SFTs, and only leak into them.
            low = bins[0] / TSFT - 0.3
            high = bins[-1] / TSFT + 0.3
            lines = line_forest(low, high, LINE_SPACING, np.random.default_rng(number))
        data = sft_bins(times - times[0], bins, TSFT, number, lines, GLITCH_SHARE if is_disturbed else 0.0)
        write_sfts(folder / f"{detector}.sft", detector, times, bins, TSFT, data * sqrt_sn * np.sqrt(TSFT / 2))


def make_search(settings: Settings, *, is_disturbed: bool, clean: bool) -> bwdask.Search:
    """A search of 1.5 Hz, in a month of 1 d segments. Its SFTs are made if they are not there."""
    days = 3 if settings.quick else 30
    width = 0.1 if settings.quick else 1.5
    folder = settings.folder / ("disturbed-sfts" if is_disturbed else "gaussian-sfts")
    if not (folder / "L1.sft").exists():
        _make_sfts(settings, folder, days, width, is_disturbed)
    return bwdask.Search(
        target={"ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"sfts": [folder], "clean": clean},
        segments={"duration": "1 d"},
        space={
            "freq": [LOWEST_FREQ, LOWEST_FREQ + width],
            "asini": [1.79, 1.83],
            "period": 68023.91,
            "tasc": [START - 100, START + 100],
        },
        bank={"max_mismatch": 0.1},
    )


def _search_and_veto(settings: Settings, name: str, search: bwdask.Search) -> Path:
    """Run a search and find its candidates. Returns the store."""
    store = settings.folder / f"{name}.zarr"
    bwdask.run(search, store, settings.client)
    bwdask.find_candidates(store, settings.client)
    return store


def _batch_amplitudes(job: Job, band: int, requirement: Requirement, batch: int) -> list[float]:
    """The critical h0 of each of a batch of random signals. They are weak, so they go into the data together."""
    antennas = band_antennas(job, band)
    random = np.random.default_rng([band, batch])
    data = job.band_data(band)
    injected = []
    for _ in range(BATCH_SIZE):
        drawn = draw_signal(job.search, random, 1.0, job.tiling.band(band))
        signal = ScalableSignal(job, band, antennas, requirement, drawn)
        power = signal.first_guess()
        data = with_signal(data, signal.with_power(power))
        injected.append((signal, power))

    amplitudes = []
    for signal, power in injected:
        recovery = recover(job, data, signal.with_power(power))
        amplitudes.append(signal.amplitude(signal.critical_power(recovery, power)))
    return amplitudes


def _critical_amplitudes(settings: Settings, store: Path) -> NDArray:
    """The h0 from which each of some signals would be a surviving candidate. Every store gets the same signals."""
    n_batches = 1 if settings.quick else 2
    with Resources(settings.client).kept(store) as resources:
        step = Step(store.absolute(), "depth", resources)
        sifted = sift(step, measure_noise(step.path), 0.05, ())
        tasks = []
        for band in range(step.job.tiling.n_bands):
            # A limit asks a signal to outrank its band. Here it need only be an outlier.
            requirement = band_requirement(step.job, sifted, band, 0.0)
            requirement = requirement._replace(rank=0.0, score=requirement.vetoes.threshold)
            tasks += [Task((band, batch), _batch_amplitudes, (band, requirement, batch)) for batch in range(n_batches)]
        results = step.compute([tasks], "batches of injections")
    return np.concatenate([results[key] for key in sorted(results)])


def depth(settings: Settings) -> dict[str, tuple[float, int]]:
    """Measure the 90% depth by injection, with and without lines and cleaning.

    For each search, returns its depth over that of the plain search of Gaussian noise, and its survivors in noise.
    """
    searches = {
        "Gaussian": make_search(settings, is_disturbed=False, clean=False),
        "Gaussian, cleaned": make_search(settings, is_disturbed=False, clean=True),
        "Disturbed, cleaned": make_search(settings, is_disturbed=True, clean=True),
    }
    # The network's noise level is the root of the harmonic mean of the detectors' S_n.
    sqrt_sn = np.mean(np.array(list(SQRT_SN.values())) ** -2.0) ** -0.5
    random = np.random.default_rng(0)
    amplitudes = {}
    rows = []
    results = {}
    for name, search in searches.items():
        store = _search_and_veto(settings, name.lower().replace(", ", "-"), search)
        amplitudes[name] = _critical_amplitudes(settings, store)
        ours = amplitudes[name]
        reference = amplitudes["Gaussian"]
        h0 = np.quantile(ours, 0.9)
        ratio = np.quantile(reference, 0.9) / h0
        # The ratio's error comes from a bootstrap that resamples the same signals in both searches.
        resamples = random.integers(ours.size, size=(500, ours.size))
        ratios = np.quantile(reference[resamples], 0.9, axis=1) / np.quantile(ours[resamples], 0.9, axis=1)

        candidates = bwdask.open_results(store, "candidates")
        n_survivors = int((candidates.veto == "").sum())
        noise = bwdask.open_results(store, "noise")
        counts = [noise.sizes["band"], int(noise.disturbed.sum()), candidates.sizes["candidate"], n_survivors]
        rows.append([name, ours.size, f"{sqrt_sn / h0:.1f}", f"{ratio:.3f} ± {ratios.std():.3f}", *counts])
        results[name] = (ratio, n_survivors)
    header = ["Data", "Injections", "Depth", "Over the first", "Bands", "Disturbed", "Candidates", "Survivors"]
    settings.table("depth", header, rows)
    return results


def _weak_signals(job: Job) -> list[dict]:
    """A random signal for each band, each with WEAK_POWER."""
    antenna = band_antennas(job, 0).sum(axis=(0, 1))
    signals = []
    for band in range(job.tiling.n_bands):
        drawn = draw_signal(job.search, np.random.default_rng(band), 1.0, job.tiling.band(band))
        unit_power = signal_power(antenna, np.array([drawn.cosi]), np.array([drawn.psi]))[0]
        signals.append(dict(drawn) | {"h0": float(np.sqrt(WEAK_POWER / unit_power))})
    return signals


def _found_powers(store: Path, signals: list[dict]) -> tuple[NDArray, int]:
    """The power of the survivor at each signal's frequency, or 0 if it has none; and the number of other survivors."""
    candidates = bwdask.open_results(store, "candidates")
    survivors = candidates.isel(candidate=candidates.veto == "")
    powers = survivors.sum2F.values - 4 * candidates.sizes["segment"]
    freqs = np.array([signal["freq"] for signal in signals])
    # Shape (signals, survivors).
    is_near = np.abs(survivors.freq.values - freqs[:, None]) < 3e-5
    return np.max(is_near * powers, axis=1, initial=0), np.count_nonzero(~is_near.any(axis=0))


def whole_searches(settings: Settings) -> list[float]:
    """Put a weak signal in each band before any line is looked for, and search with and without lines.

    Returns the share of the signals that are found among lines, the number of other survivors there, and the share of
    their power in Gaussian noise that the signals keep.
    """
    plain = make_search(settings, is_disturbed=False, clean=False)
    disturbed = make_search(settings, is_disturbed=True, clean=True)
    signals = _weak_signals(prepare(plain))
    plain_store = _search_and_veto(settings, "signals-gaussian", plain.replace(injection=signals))
    disturbed_store = _search_and_veto(settings, "signals-disturbed", disturbed.replace(injection=signals))
    in_gaussian, _ = _found_powers(plain_store, signals)
    among_lines, n_others = _found_powers(disturbed_store, signals)

    n_found = np.count_nonzero(among_lines)
    power_kept = among_lines.sum() / in_gaussian.sum()
    row = [len(signals), np.count_nonzero(in_gaussian), n_found, n_others, f"{power_kept:.3f}"]
    header = ["Signals", "Found in Gaussian noise", "Found among lines", "Other survivors there", "Power kept"]
    settings.table("whole-searches", header, [row])
    return [n_found / len(signals), n_others, power_kept]


def _exact_sum2f(search: bwdask.Search, signal: Injection) -> float:
    """Add a signal to a search's data, and compute sum2F at the signal's exact parameters."""
    job = prepare(search.replace(injection=[dict(signal)]))
    band = job.band_data(job.tiling.band_at(signal.freq))
    return segment_values(band, template_of(signal)[None])[..., 0].sum()


def loud_signals(settings: Settings) -> float:
    """Measure the share of its sum2F that a loud signal keeps when the data is cleaned. Returns the least share."""
    plain = make_search(settings, is_disturbed=False, clean=False)
    amplitudes = [3e-24] if settings.quick else [3e-25, 1e-24, 3e-24, 1e-23, 1e-22]
    rows = []
    shares = []
    for name, is_disturbed in (("Gaussian", False), ("Disturbed", True)):
        cleaned = make_search(settings, is_disturbed=is_disturbed, clean=True)
        for seed, h0 in enumerate(amplitudes):
            signal = draw_signal(plain, np.random.default_rng(seed), h0)
            before = _exact_sum2f(plain, signal)
            share = _exact_sum2f(cleaned, signal) / before
            shares.append(share)
            rows.append([name, h0, f"{before:.2g}", f"{share:.3f}"])
    settings.table("loud-signals", ["Data", "h0", "sum2F in Gaussian noise", "Share kept"], rows)
    return min(shares)


def _core_seconds(search: bwdask.Search) -> float:
    """The CPU time of all a search's tiles, in this process."""
    job = prepare(search)
    began = time.process_time()
    for tile in range(job.tiling.n_tiles):
        search_tile(job, tile, "fast")
    return time.process_time() - began


def cost(settings: Settings) -> None:
    """Time one band over all of Sco X-1's asini, with and without cleaning. Keep the machine otherwise idle."""
    one_band = {"freq": [100.05, 100.1], "asini": [1.44, 1.6 if settings.quick else 3.25]}
    rows = []
    for name, is_disturbed in (("Gaussian", False), ("Disturbed", True)):
        search = make_search(settings, is_disturbed=is_disturbed, clean=False).replace(space=one_band)
        # The first tile loads the kernels, and is not timed.
        search_tile(prepare(search), 0, "fast")
        # Each is timed twice, in an order that cancels a steady drift in the machine's speed.
        seconds = {False: 0.0, True: 0.0}
        for clean in (False, True, True, False):
            seconds[clean] += _core_seconds(search.replace(data={"clean": clean})) / 2
        rows.append([name, f"{seconds[False]:.1f}", f"{seconds[True]:.1f}", f"{seconds[True] / seconds[False]:.3f}"])
    settings.table("cost", ["Data", "Core-seconds, plain", "Cleaned", "Ratio"], rows)


if __name__ == "__main__":
    parts = (depth, whole_searches, loud_signals, cost)
    run_parts("cleaning", {part.__name__: part for part in parts})
