"""How near each stage of a tile comes to this CPU's peak rates, which shows what is left to gain.

The operations counted are those that a stage's equation needs: a multiply-add is two, and an FFT 5 n log2 n. Moving
data counts for nothing, except in the scan, whose work is to read the nodes.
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
from bwdask.kernels.compiling import inline
from bwdask.kernels.simd import LANES, Vector, fma, load, store

STAGES = ("series", "anchor", "fold", "lags", "nodes", "transform", "scan", "tracking")
# The operations to resample both polarisations at one time: eight taps, and a phase factor.
_OPERATIONS_PER_SAMPLE = 80
# This many independent chains of multiply-adds fill a CPU's pipelines.
_N_CHAINS = 12


@inline
def _start_chains(values: NDArray, at: int) -> tuple:
    return load(values, at), load(values, at + 1), load(values, at + 2), load(values, at + 3)


@inline
def _advance_chains(chains: tuple, x: Vector) -> tuple:
    return fma(chains[0], x, x), fma(chains[1], x, x), fma(chains[2], x, x), fma(chains[3], x, x)


@inline
def _add_chains(chains: tuple) -> Vector:
    return chains[0] + chains[1] + chains[2] + chains[3]


@njit
def _multiply_adds(values: NDArray, n_rounds: int) -> None:
    x = load(values, 0)
    first = _start_chains(values, 1)
    second = _start_chains(values, 5)
    third = _start_chains(values, 9)
    for _ in range(n_rounds):
        first = _advance_chains(first, x)
        second = _advance_chains(second, x)
        third = _advance_chains(third, x)
    store(values, 0, _add_chains(first) + _add_chains(second) + _add_chains(third))


@cache
def peak_rates() -> tuple[float, float]:
    """The operations a second on eight lanes, and the bytes a second from main memory."""
    n_rounds = 10**7
    arithmetic_seconds = min(timeit.repeat(lambda: _multiply_adds(np.full(32, 0.5, np.float32), n_rounds), number=1))
    large = np.ones(10**8, np.float32)
    reading_seconds = min(timeit.repeat(large.max, number=1))
    return 2 * _N_CHAINS * LANES * n_rounds / arithmetic_seconds, large.nbytes / reading_seconds


def _fft_operations(length: float | NDArray) -> float:
    return float(np.sum(5 * length * np.log2(length)))


def _series_operations(band: BandData) -> float:
    """The running median's comparisons, and three FFTs."""
    data = band.dataset
    total = 0.0
    for segment in data.segments:
        n_bins = len(band.held_bins(segment))
        samples_per_sft = resampling_length(n_bins - 2 * data.median_wing)
        n_sfts = sum(map(len, segment.detector_states))
        total += n_sfts * (4 * n_bins * data.median_window + _fft_operations(samples_per_sft))
        span = segment.last_arrival - segment.first_arrival + data.tsft
        wide_and_narrow_rates = np.array([samples_per_sft / data.tsft, OVERSAMPLING * kept_band(band, segment)[1]])
        total += len(segment.detector_states) * _fft_operations(span * wide_and_narrow_rates)
    return total


def _frame_operations(setting: Setting, period: float, n_detectors: int) -> float:
    extent = Extent.of(setting, period, setting.width)
    resampling = _OPERATIONS_PER_SAMPLE * n_detectors * extent.wide_length
    transforms = 2 * _fft_operations(extent.wide_length) + 2 * _fft_operations(extent.narrow_length)
    return setting.n_segments * (resampling + transforms)


def _anchor_operations(setting: Setting, length: float) -> float:
    return setting.n_segments * (_OPERATIONS_PER_SAMPLE * length + 2 * _fft_operations(length))


def _patch_operations(layout: Layout) -> dict[str, float]:
    """The operations of each stage, and for the scan its bytes."""
    n_sub_bands, _, n_samples, n_freqs = layout.sub_bands
    half_n_x, half_n_y, _, _ = layout.cube_shape
    phase_counts = layout.phase_counts()
    n_lags_and_phases = LANES * phase_counts.sum() / (4 if layout.is_symmetric else 1)
    return {
        "anchor": _anchor_operations(layout.setting, layout.spectrum_count),
        "fold": 16 * layout.setting.n_segments * layout.n_folded * layout.n_sidebands,
        "lags": n_sub_bands * (layout.n_sidebands * _fft_operations(n_samples) + LANES * _fft_operations(phase_counts)),
        "nodes": n_sub_bands * 16 * half_n_x * half_n_y * n_lags_and_phases,
        "transform": n_sub_bands * 2 * half_n_x * half_n_y * _fft_operations(n_freqs),
        "scan": 4 * layout.n_nodes[0] * layout.n_nodes[1] * layout.width / layout.node_dfreq,
    }


def _tracked_operations(job: Job, setting: Setting, sheet: Sheet) -> dict[str, float]:
    """The sums over sidebands, going by the first patch, and the paths' steps."""
    paths = job.statistic.paths
    layout = TrackedLayout(setting, paths, sheet)
    all_patches = list(layout.patches())
    groups = Patch.of(layout, all_patches[0], job.dataset.epoch).groups(setting.freq)
    n_terms = sum(len(group.to_middle) + len(group.terms_at) for group in groups)
    terms_per_orbit = n_terms / sum(map(len, all_patches[0]))
    per_template = setting.n_segments * (16 * terms_per_orbit + 12) + 2 * np.sum(2 * paths.reaches + 3)
    n_bins = sheet.n_bins[0] + 2 * paths.cone
    return {
        "anchor": len(all_patches) * _anchor_operations(setting, n_bins),
        "tracking": len(sheet) * n_bins * per_template,
    }


def _tile_operations(job: Job, tile: Tile) -> Counter[str]:
    band = job.band_data(tile.band)
    setting = Setting.of(band, 1)
    sheets = list(tile.sheets(job.tiling.region))
    frame = _frame_operations(setting, sheets[0].period, len(job.dataset.detectors))
    operations = Counter({"series": _series_operations(band), "anchor": frame})
    for sheet in sheets:
        if job.statistic.is_tracked:
            operations.update(_tracked_operations(job, setting, sheet))
            continue
        for patch in patches(setting, sheet):
            operations.update(_patch_operations(lay_out(setting, patch)))
    return operations


def stage_cells(job: Job, tile: Tile, tile_seconds: float, stage_seconds: dict[str, float]) -> list[str]:
    """A table's cell for each of `STAGES`, with its share of the tile's time and its share of the peak rate."""
    operations = _tile_operations(job, tile)
    arithmetic_rate, memory_rate = peak_rates()
    cells = dict.fromkeys(STAGES, "")
    for stage, amount in operations.items():
        seconds = stage_seconds[stage]
        peak_rate = memory_rate if stage == "scan" else arithmetic_rate
        cells[stage] = f"{seconds / tile_seconds:.0%}; {amount / seconds / peak_rate:.0%}"
    return list(cells.values())
