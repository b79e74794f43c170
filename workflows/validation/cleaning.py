"""What cleaning wins among lines and glitches, and costs without them.

Give it `--segments H1.txt L1.txt` for a real duty cycle.
"""

import time
from functools import reduce
from pathlib import Path

import numpy as np

import bwdask
from bwdask.candidates.band_limits import band_antennas, band_requirement
from bwdask.candidates.detection import Requirement, ScalableSignal, recover
from bwdask.candidates.noise import measure_noise
from bwdask.candidates.sifting import sift
from bwdask.candidates.step import open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.engines.fast.points import segment_values
from bwdask.formats.tables import read_segments
from bwdask.job import Job, prepare
from bwdask.statistics.sensitivity import signal_power
from bwdask.tasks.injections import draw_signal, template_of, with_signal
from bwdask.tasks.tiles import search_tile
from workflows.simulation.artefacts import DAY, line_forest, locked_times, sft_bins, write_sfts
from workflows.validation.settings import Settings, run_parts

TSFT, SQRT_SN, START = 240, {"H1": 5e-24, "L1": 4e-24}, 1238166018
LOWEST, SPACING, GLITCHES = 100.0, 0.05, 0.02
TOGETHER = 10


def _make_sfts(settings: Settings, folder: Path, days: int, width: float, is_disturbed: bool) -> None:
    """The noise is the same with and without the lines and glitches."""
    bins = range(int((LOWEST - 0.6) * TSFT), int((LOWEST + width + 0.6) * TSFT))
    for number, (detector, level) in enumerate(SQRT_SN.items()):
        random = np.random.default_rng(number)
        locks = read_segments(settings.segments[number]) if settings.segments else None
        times = locked_times(START, days * DAY, TSFT, np.random.default_rng([1, number]), locks)
        lines = line_forest(bins[0] / TSFT - 0.3, bins[-1] / TSFT + 0.3, SPACING, random) if is_disturbed else []
        data = sft_bins(times - times[0], bins, TSFT, number, lines, GLITCHES * is_disturbed)
        write_sfts(folder / f"{detector}.sft", detector, times, bins, TSFT, data * level * np.sqrt(TSFT / 2))


def make_search(settings: Settings, is_disturbed: bool, clean: bool) -> bwdask.Search:
    """A month of 1 d segments over 1.5 Hz. If it `is_disturbed`, each detector has a line every 50 mHz."""
    days, width = (3, 0.1) if settings.quick else (30, 1.5)
    folder = settings.folder / ("disturbed-sfts" if is_disturbed else "gaussian-sfts")
    if not (folder / "L1.sft").exists():
        _make_sfts(settings, folder, days, width, is_disturbed)
    return bwdask.Search(
        target={"ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"sfts": [folder], "clean": clean},
        segments={"duration": "1 d"},
        space={
            "freq": [LOWEST, LOWEST + width],
            "asini": [1.79, 1.83],
            "period": 68023.91,
            "tasc": [START - 100, START + 100],
        },
        bank={"max_mismatch": 0.1},
    )


def _amplitudes(job: Job, band: int, bar: Requirement, batch: int) -> list[float]:
    """The h0 that each of some random signals needs. They are weak and far apart, so they go in the data together."""
    antennas, random = band_antennas(job, band), np.random.default_rng([band, batch])
    signals = (draw_signal(job.search, random, 1.0, job.tiling.band(band)) for _ in range(TOGETHER))
    trials = [ScalableSignal(job, band, antennas, bar, signal) for signal in signals]
    powers = [trial.first_guess() for trial in trials]
    data = reduce(with_signal, map(ScalableSignal.with_power, trials, powers), job.band_data(band))
    found = (recover(job, data, signal) for signal in data.search.injection)
    return list(map(ScalableSignal.amplitude, trials, map(ScalableSignal.critical_power, trials, found, powers)))


def _searched(settings: Settings, name: str, search: bwdask.Search) -> Path:
    bwdask.run(search, store := settings.folder / f"{name}.zarr", settings.client)
    bwdask.find_candidates(store, settings.client)
    return store


def _needed_amplitudes(settings: Settings, store: Path) -> np.ndarray:
    """The h0 from which each of some signals, the same in every store, is a surviving candidate."""
    with open_step(store, "depth", Resources(settings.client)) as step:
        noise, bands = measure_noise(step.path), range(step.job.tiling.n_bands)
        sifted = sift(step, noise, 0.05, ())
        bars = (band_requirement(step.job, sifted, band, 0.0) for band in bands)
        bars = [bar._replace(rank=0.0, sum2f=bar.scrutiny.threshold) for bar in bars]
        batches = range(1 if settings.quick else 2)
        tasks = [[Task((band, batch), _amplitudes, (band, bars[band], batch)) for band in bands for batch in batches]]
        found = step.compute(tasks, "batches of injections")
    return np.concatenate([found[key] for key in sorted(found)])


def depth(settings: Settings) -> dict[str, tuple[float, int]]:
    """Each search's 90% depth by injection over that of the plain one in Gaussian noise, and its survivors in noise."""
    cases = {"Gaussian": (False, False), "Gaussian, cleaned": (False, True), "Disturbed, cleaned": (True, True)}
    sqrt_sn, random = np.mean(np.array([*SQRT_SN.values()]) ** -2.0) ** -0.5, np.random.default_rng(0)
    rows, results, reference = [], {}, None
    for name, case in cases.items():
        store = _searched(settings, name.lower().replace(", ", "-"), make_search(settings, *case))
        needed, found = _needed_amplitudes(settings, store), bwdask.open_results(store, "candidates")
        reference = needed if reference is None else reference
        draws = random.integers(needed.size, size=(500, needed.size))
        ratios = np.quantile(reference[draws], 0.9, axis=1) / np.quantile(needed[draws], 0.9, axis=1)
        ratio, survivors = np.quantile(reference, 0.9) / np.quantile(needed, 0.9), int((found.veto == "").sum())
        results[name] = ratio, survivors
        noise = bwdask.open_results(store, "noise")
        rows.append(
            [name, needed.size, f"{sqrt_sn / np.quantile(needed, 0.9):.1f}", f"{ratio:.3f} ± {ratios.std():.3f}"]
        )
        rows[-1] += [noise.sizes["band"], int(noise.disturbed.sum()), found.sizes["candidate"], survivors]
    header = ["Data", "Injections", "Depth", "Over the first", "Bands", "Disturbed", "Candidates", "Survivors"]
    settings.table("depth", header, rows)
    return results


def whole_searches(settings: Settings) -> list[float]:
    """Weak signals, one to a band, in the data before any line is looked for: their power among lines and without."""
    plain, powers = make_search(settings, False, False), []
    job = prepare(plain)
    antenna, bands = band_antennas(job, 0).sum(axis=(0, 1)), range(job.tiling.n_bands)
    signals = [dict(draw_signal(plain, np.random.default_rng(one), 1.0, job.tiling.band(one))) for one in bands]
    for signal in signals:
        signal["h0"] = float(np.sqrt(220 / signal_power(antenna, *np.array([[signal["cosi"]], [signal["psi"]]]))[0]))
    for name, search in (("signals-gaussian", plain), ("signals-disturbed", make_search(settings, True, True))):
        found = bwdask.open_results(_searched(settings, name, search.replace(injection=signals)), "candidates")
        alive = found.isel(candidate=found.veto == "")
        near = np.abs(alive.freq.values - np.array([[signal["freq"]] for signal in signals])) < 3e-5
        powers.append(np.max(near * (alive.sum2F.values - 4 * job.statistic.n_segments), axis=1, initial=0))
        powers.append([np.count_nonzero(powers[-1]), np.count_nonzero(~near.any(axis=0))])
    row = [len(signals), powers[1][0], *powers[3], f"{powers[2].sum() / powers[0].sum():.3f}"]
    header = ["Signals", "Found in Gaussian noise", "Found among lines", "Other survivors there", "Power kept"]
    settings.table("whole-searches", header, [row])
    return [powers[3][0] / len(signals), powers[3][1], powers[2].sum() / powers[0].sum()]


def loud_signals(settings: Settings) -> float:
    """The least share of its sum2F that a loud signal keeps."""
    rows = []
    for name, is_disturbed in (("Gaussian", False), ("Disturbed", True)):
        plain, search = make_search(settings, False, False), make_search(settings, is_disturbed, True)
        for number, h0 in enumerate([3e-24] if settings.quick else [3e-25, 1e-24, 3e-24, 1e-23, 1e-22]):
            signal = draw_signal(plain, np.random.default_rng(number), h0)
            jobs = [prepare(one.replace(injection=[dict(signal)])) for one in (plain, search)]
            bands = [job.band_data(job.tiling.band_at(signal.freq)) for job in jobs]
            before, after = (segment_values(band, template_of(signal)[None])[..., 0].sum() for band in bands)
            rows.append([name, h0, f"{before:.2g}", round(after / before, 3)])
    settings.table("loud-signals", ["Data", "h0", "sum2F in Gaussian noise", "Share kept"], rows)
    return min(row[-1] for row in rows)


def cost(settings: Settings) -> None:
    """The core time of one band over all of Sco X-1's asini, cleaned over plain. Keep the machine otherwise idle."""
    rows = []
    for name, is_disturbed in (("Gaussian", False), ("Disturbed", True)):
        whole = {"freq": [100.05, 100.1], "asini": [1.44, 1.6 if settings.quick else 3.25]}
        job = prepare(make_search(settings, is_disturbed, False).replace(space=whole))
        search_tile(job, 0, "fast")
        seconds = np.zeros(2)
        for clean in (False, True, True, False):
            fresh, began = prepare(job.search.replace(data={"clean": clean})), time.process_time()
            for tile in range(fresh.tiling.n_tiles):
                search_tile(fresh, tile, "fast")
            seconds[int(clean)] += (time.process_time() - began) / 2
        rows.append([name, *(f"{value:.1f}" for value in seconds), f"{seconds[1] / seconds[0]:.3f}"])
    settings.table("cost", ["Data", "Core-seconds, plain", "Cleaned", "Ratio"], rows)


if __name__ == "__main__":
    run_parts("cleaning", {part.__name__: part for part in (depth, whole_searches, loud_signals, cost)})
