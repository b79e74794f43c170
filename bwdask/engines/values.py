"""Single templates in detail, tracked or not: what the steps after a search look at."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.path_sums import Trellis, best_paths, scores_of
from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.engines.fast.points import segment_values
from bwdask.engines.tracking.points import reachable_values


class Evaluation(NamedTuple):
    """`values` is 2F along the best path, shape (segments, 1 + detectors), and NaN where a detector has none.

    `scores` are those of the network and each detector. `track` is the path's frequency (Hz) in each segment.
    """

    values: NDArray
    scores: NDArray
    track: NDArray

    @property
    def levelled(self) -> NDArray:
        """The values, less equal shares of what picking the best path added. The network's add up to its score."""
        return self.values - (self.values[:, 0].sum() - self.scores[0]) / len(self.values)


def _tracked(band: BandData, paths: Paths, template: NDArray) -> Evaluation:
    data, trellis, times = band.dataset, Trellis.of(paths), np.array(paths.times)
    values = reachable_values(band, paths, template, data.detectors)
    blocks, first = np.add.reduceat(values, paths.firsts, axis=1).astype(np.float32), np.zeros(1, int)
    offsets = best_paths(np.ascontiguousarray(blocks), trellis, first, first)[0, 1:].astype(int)[paths.block_of]
    along = values[:, np.arange(times.size), paths.cone + offsets].T
    along[:, 1:][~data.solo] = np.nan
    track = template[0] + offsets * paths.grid_step(template[2]) + template[6] * times
    return Evaluation(along, scores_of(blocks, trellis)[:, 0].astype(float), track)


def evaluate(band: BandData, paths: Paths | None, templates: NDArray) -> list[Evaluation]:
    if paths:
        return [_tracked(band, paths, template) for template in templates]
    return [
        Evaluation(values, np.nansum(values, axis=0), np.full(len(values), template[0]))
        for template, values in zip(templates, segment_values(band, templates), strict=True)
    ]
