"""A model of one tracked sheet's time and memory, for the forecasts. It uses the tracking engine's own layout."""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.tracking.groups import Group, make_group
from bwdask.engines.tracking.layout import MOST_VALUES, Layout
from bwdask.engines.tracking.path_sums import whole_runs

# About this many groups of the middle patch stand for all of the sheet's.
_SAMPLED_GROUPS = 2
# The unit of work is one row of equation (12) in docs/wandering.md, at one frequency. These are the overheads of a
# group's pass over some bins, of an orbit, and of an anchor in one segment. They, and the smaller weights in the
# formulas below, are fitted to timings.
_GROUP_OVERHEAD = 200_000
_ORBIT_OVERHEAD = 500_000
_ANCHOR_OVERHEAD = 2e6


def _model_group(layout: Layout, rows: NDArray, centre: NDArray) -> Group:
    """A group like that of some rows, with pure sines for their delays from an anchor at `centre`."""
    x, y = layout.sharpness * (layout.positions[:, rows].T - centre).T
    n_angles = 2 * int(1.3 * np.hypot(x, y).max() + 10)
    angles = np.linspace(0, 2 * np.pi, n_angles, endpoint=False)
    return make_group(np.outer(x, np.sin(angles)) + np.outer(y, np.cos(angles)))


def _group_work(group: Group, n_orbits: int, n_bins: int, spacing: int) -> float:
    """The work of equations (11) and (12) for one segment."""
    to_middle = len(group.to_middle) * (n_bins + 2 * group.n_harmonics * spacing)
    return 0.8 * to_middle + n_bins * (len(group.terms_at) + n_orbits + 4 * group.n_harmonics) + 4000


def tracked_work(layout: Layout) -> tuple[dict[str, float], float, float]:
    """The units of work in each stage, the bytes for a patch, and the number of anchors."""
    setting = layout.setting
    paths = layout.paths
    n_orbits = len(layout.sheet)
    sub_bands = layout.sub_bands()
    sub_band_size = len(sub_bands[0])
    passes_per_sub_band = -(-sub_band_size // layout.bins_at_once)
    n_passes = passes_per_sub_band * len(sub_bands)
    # The cones narrow towards the middle block, so on average they add half their width on each side.
    bins_per_pass = whole_runs(sub_band_size // passes_per_sub_band) + paths.cone

    patches = layout.split(np.arange(n_orbits), layout.patch_side)
    middle_patch = patches[len(patches) // 2]
    centre = (layout.positions[:, middle_patch].min(axis=1) + layout.positions[:, middle_patch].max(axis=1)) / 2
    groups = layout.split(middle_patch, layout.group_side)
    sample = [layout.in_pairs(rows) for rows in groups[:: max(1, len(groups) // _SAMPLED_GROUPS) | 1]]
    sideband_work = 0.0
    wing = 0
    for rows in sample:
        group = _model_group(layout, rows, centre)
        sideband_work += _group_work(group, rows.size, bins_per_pass, paths.spacing)
        wing = max(wing, group.reach * paths.spacing)
    sideband_work *= n_orbits / sum(rows.size for rows in sample)

    n_anchors = len(patches) * len(sub_bands)
    n_freqs = sub_band_size + 2 * (paths.cone + wing)
    path_work = n_orbits * bins_per_pass * (paths.n_blocks / 2 + paths.reaches.sum() / 3 + 10)
    group_overheads = _GROUP_OVERHEAD * len(groups) * n_orbits / middle_patch.size
    for_segments = setting.n_segments * (n_passes * sideband_work + _ANCHOR_OVERHEAD * n_anchors)
    work = {
        "anchor": n_anchors * setting.n_segments * setting.n_streams * (1.3 * n_freqs + 2000),
        "tracking": for_segments + n_passes * (path_work + group_overheads) + _ORBIT_OVERHEAD * n_orbits,
    }

    spectra_bytes = 16 * setting.channels * setting.n_segments * n_freqs
    transform_bytes = 32 * max(layout.spectrum_length(paths.cone + wing), n_freqs)
    return work, spectra_bytes + transform_bytes + 8 * MOST_VALUES, n_anchors
