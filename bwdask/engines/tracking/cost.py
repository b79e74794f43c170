"""The work and memory of one tracked sheet, from the tracking engine's own layout."""

import numpy as np

from bwdask.engines.tracking.layout import MOST_VALUES, Layout
from bwdask.engines.tracking.path_sums import padded_width
from bwdask.engines.tracking.sidebands import make_group

_SAMPLED_GROUPS = 2
# The unit is one row of equation (12) at one frequency. The weights are fitted to timings.
_EACH_CHUNK, _EACH_ORBIT, _EACH_PASS = 200_000, 500_000, 2e6


def tracked_work(layout: Layout) -> tuple[dict[str, float], float, float]:
    """The units of work in each stage, the bytes for a patch, and the number of times that the series are read."""
    setting, paths, stretches = layout.setting, layout.paths, layout.stretches()
    patches = layout.split(np.arange(len(layout.sheet)), layout.patch_side)
    middle = patches[len(patches) // 2]
    groups = layout.split(middle, layout.group_side)
    sample = [layout.in_pairs(rows) for rows in groups[:: max(1, len(groups) // _SAMPLED_GROUPS) | 1]]
    centre = (layout.positions[:, middle].min(axis=1) + layout.positions[:, middle].max(axis=1)) / 2
    chunks = -(-len(stretches[0]) // layout.chunk)
    width = padded_width(len(stretches[0]) // chunks, 0)[0] + paths.cone
    sums, wing = 0.0, 0
    for rows in sample:
        x, y = layout.sharpness * (layout.positions[:, rows].T - centre).T
        angles = np.linspace(0, 2 * np.pi, 2 * int(1.3 * np.hypot(x, y).max() + 10), endpoint=False)
        group = make_group(np.outer(x, np.sin(angles)) + np.outer(y, np.cos(angles)))
        shifted = len(group.shift) * (width + 2 * group.harmonics * paths.spacing)
        sums += 0.8 * shifted + width * (len(group.terms) + rows.size + 4 * group.harmonics) + 4000
        wing = max(wing, group.reach * paths.spacing)
    passes, orbits = chunks * len(stretches), len(layout.sheet)
    sums *= orbits / sum(rows.size for rows in sample)
    count = len(stretches[0]) + 2 * (paths.cone + wing)
    length, anchors = max(layout.spectrum_length(paths.cone + wing), count), len(patches) * len(stretches)
    each_bin = paths.n_blocks / 2 + paths.reaches.sum() / 3 + 10
    work = {
        "anchor": anchors * setting.n_segments * max(1, setting.channels - 1) * (1.3 * count + 2000),
        "tracking": setting.n_segments * (passes * sums + _EACH_PASS * anchors)
        + passes * (orbits * width * each_bin + _EACH_CHUNK * len(groups) * orbits / middle.size)
        + _EACH_ORBIT * orbits,
    }
    return work, 16 * setting.channels * setting.n_segments * count + 32 * length + 8 * MOST_VALUES, anchors
