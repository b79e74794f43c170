"""From an anchor's spectra to the tally: a rough score for every template, and the exact one for those that count."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.scratch import Scratch
from bwdask.engines.tracking.layout import MOST_VALUES, Layout
from bwdask.engines.tracking.path_sums import Trellis, best_paths, padded_width, sum_over_paths
from bwdask.engines.tracking.screen import margin, rough_scores
from bwdask.engines.tracking.sidebands import Group, block_values
from bwdask.kernels.compiling import kernel
from bwdask.toplist.tally import Tally

_values, _scores = Scratch(), Scratch()
# Hits fewer bins apart than this are recomputed together.
_NEAR = 256


class _Hits(NamedTuple):
    """Templates of a group, whose `rows` are the sheet's: their places among its `orbits`, `bins` and rough scores."""

    group: Group
    rows: NDArray
    orbits: NDArray
    bins: NDArray
    scores: NDArray


@kernel
def _count(scores: NDArray, wanted: int, low: float, step: float, histogram: NDArray) -> float:
    """Add the first scores of each row to the histogram. Returns the highest, or NaN if any is not finite."""
    top, total, scale, last = -np.inf, 0.0, 1 / step, histogram.size - 1
    for row in range(scores.shape[0]):
        for score in scores[row, :wanted]:
            top, total = max(top, score), total + score
            histogram[np.uint32(min(last, max(0, (score - low) * scale))) if score == score else 0] += 1
    return top if np.isfinite(total) else np.nan


class Feeder:
    """Searches with one anchor's `spectra`, in which the sheet's bin 0 would be at `origin`. End with `flush`."""

    def __init__(self, layout: Layout, spectra: NDArray, origin: int, tally: Tally) -> None:
        self._layout, self._spectra, self._origin, self._tally = layout, spectra, origin, tally
        self._trellis, self._firsts = Trellis.of(layout.paths), np.append(layout.paths.firsts, len(layout.paths.times))
        self._margin, self._floor = margin(self._trellis), -np.inf
        self._waiting: list[_Hits] = []
        self._n_waiting = 0

    def search(self, group: Group, rows: NDArray, bins: range) -> None:
        scores, first = _scores(rows.size, padded_width(len(bins), 0)[0]), self._origin + bins.start
        with timed("tracking"):
            spacing = self._layout.paths.spacing
            held = rough_scores(self._spectra[0], first, group, spacing, self._firsts, self._trellis, scores)
        if not held:
            self._compute(group, rows, bins, is_counted=False)
            return
        with timed("tracking"):
            if self._add_to_histogram(scores, bins) < (least := self._least):
                return
            orbits, places = np.nonzero(scores[:, : len(bins)] >= np.float64(least))
            self._waiting.append(_Hits(group, rows, orbits, bins.start + places, scores[orbits, places]))
        self._n_waiting += orbits.size
        if self._n_waiting > 2 * self._tally.size:
            self._thin_out()

    @property
    def _least(self) -> float:
        return max(self._tally.least_score, min(self._floor, self._tally.least_peak)) - self._margin

    def _add_to_histogram(self, scores: NDArray, bins: range) -> float:
        low, second = self._tally.ranking.histogram_edges[:2]
        if np.isnan(top := _count(scores, len(bins), low, second - low, self._tally.histogram)):
            raise FloatingPointError(
                f"2F is not finite near {self._layout.sheet.freq[0]:.4f} Hz: check the noise level"
            )
        return top

    def _raise_floor(self) -> None:
        """Where the score is the rank, the rough ones tell which hits cannot stay in the toplist."""
        size, scores = self._tally.size, [hits.scores for hits in self._waiting]
        known = np.concatenate([self._tally.toplist["rank"], *scores])
        if not self._tally.ranking.detectors and known.size >= size:
            self._floor = float(np.partition(known, -size)[-size])

    def _thin_out(self) -> None:
        self._raise_floor()
        self._waiting, self._n_waiting = [kept for kept in map(self._kept, self._waiting) if kept.bins.size], 0
        if self._floor == -np.inf or sum(hits.bins.size for hits in self._waiting) > 20 * self._tally.size:
            self.flush()

    def _kept(self, hits: _Hits) -> _Hits:
        kept = hits.scores >= np.float64(self._least)
        return hits._replace(orbits=hits.orbits[kept], bins=hits.bins[kept], scores=hits.scores[kept])

    def flush(self) -> None:
        """Work out the hits that are waiting, and offer them."""
        self._raise_floor()
        for group, rows, orbits, bins, _ in map(self._kept, self._waiting):
            order = np.argsort(bins)
            for run in np.split(order, np.flatnonzero(np.diff(bins[order]) > _NEAR) + 1) if bins.size else ():
                wanted = np.unique(orbits[run])
                self._compute(group.only(wanted), rows[wanted], range(bins[run[0]], bins[run[-1]] + 1), is_counted=True)
        self._waiting, self._n_waiting = [], 0

    def _compute(self, group: Group, rows: NDArray, bins: range, is_counted: bool) -> None:
        """The exact scores of every channel. Those that reach the tally get their best paths."""
        layout, tally, trellis, paths = self._layout, self._tally, self._trellis, self._layout.paths
        count, width = padded_width(len(bins), trellis.cone)
        if rows.size > 1 and rows.size * paths.n_blocks * width > MOST_VALUES:
            for half in np.array_split(np.arange(rows.size), 2):
                self._compute(group.only(half), rows[half], bins, is_counted)
            return
        values = _values(min(2, len(self._spectra)), rows.size, paths.n_blocks, width)
        scores = np.empty((len(self._spectra), rows.size, count), np.float32)
        first = self._origin + bins.start - trellis.cone
        with timed("tracking"):
            for channel, spectra in enumerate(self._spectra):
                block_values(spectra, first, group, paths.spacing, paths.block_of, values[min(channel, 1)])
                sum_over_paths(values[min(channel, 1)], trellis, scores[channel])
            if not is_counted:
                self._add_to_histogram(scores[0], bins)
            orbits, places = np.nonzero(scores[0, :, : len(bins)] >= np.float64(tally.least_score))
            templates, sums = layout.sheet.templates(rows[orbits], bins.start + places), scores[:, orbits, places].T
            if orbits.size and (kept := tally.worth_offering(templates, sums := sums.astype(float))).any():
                best = best_paths(values[0], trellis, orbits[kept], places[kept])
                best[:, 1:] *= layout.sheet.dfreq
                tally.offer(templates[kept], sums[kept], best)
