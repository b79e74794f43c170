"""A model of one patch's time and memory. The engine chooses its patches by it, and the forecasts use it too."""

from math import ceil, cos, floor, pi, prod

from bwdask.engines.fast.layout import SEGMENTS_AT_ONCE, Layout

# Nanoseconds for a unit of each stage's work, from timings. They stay fixed on every machine, because the choice of
# patches affects the rounding. The forecasts have rates of their own, which `bwdask calibrate` measures.
NOMINAL_COST = {"anchor": 22.0, "fold": 0.28, "lags": 6.3, "nodes": 0.026, "transform": 1.35, "scan": 1.0}


def patch_memory(layout: Layout) -> float:
    """The bytes that a patch takes, beside the series and the frame. A float is 4 bytes, and a complex number 8."""
    channels = layout.setting.channels
    spectra_and_products = 16 * SEGMENTS_AT_ONCE * layout.spectrum_count + 8 * layout.n_sidebands * layout.n_folded
    lag_tables = 16 * layout.sub_bands.n_samples * layout.n_sidebands
    transforms = 48 * layout.spectrum_length
    # One buffer holds either a cube for every channel, or the network's cube and all the spectra.
    every_cube = channels * 4 * prod(layout.dense.cube_shape)
    network_first = 4 * prod(layout.cube_shape) + 4 * prod(layout.spectra_shape) * layout.can_keep_spectra
    return channels * spectra_and_products + max(every_cube, network_first) + lag_tables + transforms


def _mean_phase_count(layout: Layout) -> float:
    """About the mean of `Layout.phase_counts`, at far less cost."""
    if not layout.radius:
        return 1
    orbits = layout.setting.span / layout.period
    # The mean of |sin(pi lag / P)| over the lags.
    mean_sine = (2 * floor(orbits) + 1 - cos(pi * (orbits % 1))) / (pi * orbits)
    return 2.1 * layout.n_harmonics(layout.wavenumber_at(mean_sine)) + 2


def patch_work(layout: Layout) -> dict[str, float]:
    """The units of work in each stage, for the network's sum2F.

    Each counts the passes of the stage's inner loop. The numbers added to those counts stand for overheads.
    """
    setting = layout.setting
    n_sub_bands, n_useful, n_samples, n_freqs = layout.sub_bands
    n_x, n_y = layout.n_nodes
    half_n_x, half_n_y, _, _ = layout.cube_shape
    n_phases = _mean_phase_count(layout)
    n_summed_phases = n_phases / 4 if layout.is_symmetric else n_phases
    # For one lag and phase: the matrix product, which takes three x at once, and then the factors along x and y.
    node_work = 8 * 3 * ceil(half_n_x / 3) * half_n_y + 8 * half_n_x + 24 * half_n_y + 80
    return {
        "anchor": setting.n_segments * setting.n_streams * (layout.spectrum_count + 2000),
        "fold": setting.n_segments * layout.n_folded * layout.n_sidebands,
        "lags": n_sub_bands * (n_phases * layout.n_lags + layout.n_sidebands * n_samples + 15_000) + 100_000,
        "nodes": n_sub_bands * layout.n_lags * (n_summed_phases + 8) * node_work,
        "transform": n_sub_bands * (n_freqs + 500) * 4 * half_n_x * half_n_y,
        "scan": n_sub_bands * (0.8 * n_useful * n_freqs / n_samples * n_x * n_y + 5e5),
    }


def stage_costs(layout: Layout) -> dict[str, float]:
    """The nominal nanoseconds of each stage."""
    return {stage: NOMINAL_COST[stage] * amount for stage, amount in patch_work(layout).items()}


def patch_cost(layout: Layout) -> float:
    """The nominal nanoseconds of the whole patch."""
    return sum(stage_costs(layout).values())
