"""How near each stage of a tile comes to this CPU's peak rates, so that one sees what is left to gain.

Operations are those that a stage's equation needs: a multiply-add is two, and an FFT 5 n log2 n. Moving data counts
for nothing, except in the scan, whose work is to read the nodes.
"""

import timeit
from collections import Counter
from functools import cache

import numpy as np
from numba import njit
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.bank.tiling import Tile
from bwdask.data.band import BandData, resampling_length
from bwdask.engines.fast.frames import Extent
from bwdask.engines.fast.layout import Layout, Setting
from bwdask.engines.fast.patches import lay_out, patches
from bwdask.engines.fast.series import OVERSAMPLING, kept_band
from bwdask.engines.tracking.engine import Patch
from bwdask.engines.tracking.layout import Layout as TrackedLayout
from bwdask.job import Job
from bwdask.kernels.simd import LANES, fma, load, store

STAGES = ("series", "anchor", "fold", "lags", "nodes", "transform", "scan", "tracking")
# To resample both polarisations at one time: eight taps, and a turn.
_EACH_SAMPLE = 80
_CHAINS = 12


@njit
def _multiply_adds(values: NDArray, rounds: int) -> None:
    """As many independent chains as fill the CPU's pipelines."""
    x = load(values, 0)
    a, b, c, d = load(values, 1), load(values, 2), load(values, 3), load(values, 4)
    e, f, g, h = load(values, 5), load(values, 6), load(values, 7), load(values, 8)
    i, j, k, m = load(values, 9), load(values, 10), load(values, 11), load(values, 12)
    for _ in range(rounds):
        a, b, c, d, e, f = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x), fma(f, x, x)
        g, h, i, j, k, m = fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x), fma(k, x, x), fma(m, x, x)
    store(values, 0, a + b + c + d + e + f + g + h + i + j + k + m)


@cache
def peak_rates() -> tuple[float, float]:
    """Operations a second on eight lanes, and bytes a second from main memory."""
    rounds, large = 10**7, np.ones(10**8, np.float32)
    arithmetic = min(timeit.repeat(lambda: _multiply_adds(np.full(32, 0.5, np.float32), rounds), number=1))
    return 2 * _CHAINS * LANES * rounds / arithmetic, large.nbytes / min(timeit.repeat(large.max, number=1))


def _fft(length: float | NDArray) -> float:
    return float(np.sum(5 * length * np.log2(length)))


def _series(band: BandData) -> float:
    """The running median's comparisons, and three FFTs."""
    data, total = band.dataset, 0.0
    for segment in data.segments:
        held, span = len(band.held_bins(segment)), segment.last_arrival - segment.first_arrival + data.tsft
        length = resampling_length(held - 2 * data.median_wing)
        total += sum(map(len, segment.detector_states)) * (4 * held * data.median_window + _fft(length))
        sizes = span * np.array([length / data.tsft, OVERSAMPLING * kept_band(band, segment)[1]])
        total += len(segment.detector_states) * _fft(sizes)
    return total


def _frame(setting: Setting, period: float, n_detectors: int) -> float:
    *_, length, size = Extent.of(setting, period, setting.width)
    return setting.n_segments * (_EACH_SAMPLE * n_detectors * length + 2 * _fft(length) + 2 * _fft(size))


def _anchor(setting: Setting, length: float) -> float:
    return setting.n_segments * (_EACH_SAMPLE * length + 2 * _fft(length))


def _patch(layout: Layout) -> dict[str, float]:
    (number, _, samples, length), (across, up, _, _), counts = layout.blocks, layout.cube_shape, layout.phase_counts()
    return {
        "anchor": _anchor(layout.setting, layout.spectrum_count),
        "fold": 16 * layout.setting.n_segments * layout.folded * layout.sidebands,
        "lags": number * (layout.sidebands * _fft(samples) + LANES * _fft(counts)),
        "nodes": number * 16 * across * up * LANES * counts.sum() / (4 if layout.is_symmetric else 1),
        "transform": number * 2 * across * up * _fft(length),
        "scan": 4 * layout.nodes[0] * layout.nodes[1] * layout.width / layout.node_dfreq,
    }


def _tracked_sheet(job: Job, setting: Setting, sheet: Sheet) -> dict[str, float]:
    """The sums over sidebands, going by the first patch, and the paths' steps."""
    paths = job.statistic.paths
    layout = TrackedLayout(setting, paths, sheet)
    every = list(layout.patches())
    groups = Patch.of(layout, every[0], job.dataset.epoch).groups(setting.freq)
    terms = sum(len(group.shift) + len(group.terms) for group in groups) / sum(map(len, every[0]))
    each = setting.n_segments * (16 * terms + 12) + 2 * np.sum(2 * paths.reaches + 3)
    bins = sheet.n_bins[0] + 2 * paths.cone
    return {"anchor": len(every) * _anchor(setting, bins), "tracking": len(sheet) * bins * each}


def stage_cells(job: Job, tile: Tile, whole: float, seconds: dict[str, float]) -> list[str]:
    """For each of `STAGES`, its share of the `whole` tile's seconds and of the peak rate."""
    band, sheets = job.band_data(tile.band), list(tile.sheets(job.tiling.region))
    setting, (arithmetic, memory), needed = Setting.of(band, 1), peak_rates(), Counter[str]()
    parts = [{"series": _series(band), "anchor": _frame(setting, sheets[0].period, len(job.dataset.detectors))}]
    if job.statistic.is_tracked:
        parts += [_tracked_sheet(job, setting, sheet) for sheet in sheets]
    else:
        parts += [_patch(lay_out(setting, patch)[0]) for sheet in sheets for patch in patches(setting, sheet)]
    for part in parts:
        needed.update(part)
    rates = {stage: needed[stage] / seconds[stage] / (memory if stage == "scan" else arithmetic) for stage in needed}
    return [f"{seconds[stage] / whole:.0%}; {rates[stage]:.0%}" if stage in needed else "" for stage in STAGES]
