"""Computes track2F from an anchor's spectra, and adds it to the tally: the running toplist, peaks and histogram.

Equation (10) of docs/wandering.md is evaluated in two passes. The first gives every template a rough score, which is
accurate enough for the histogram. A *hit* is a template that may enter the toplist or the peaks, given its rough score
and that score's error. Hits are kept waiting, since louder hits often displace them later. The second pass computes the
exact score and the likeliest path of each hit that remains.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.workspace import Workspace
from bwdask.engines.tracking.first_pass import error_margin, rough_scores
from bwdask.engines.tracking.groups import Group
from bwdask.engines.tracking.layout import MOST_VALUES, Layout
from bwdask.engines.tracking.path_sums import Trellis, padded_width, path_details, sum_over_paths, whole_runs
from bwdask.engines.tracking.sidebands import block_values
from bwdask.kernels.compiling import kernel
from bwdask.toplist.tally import Tally

# These three are choices that trade time against memory. Hits at most this many bins apart share a second pass.
_NEARBY_BINS = 256
# Displaced hits are dropped each time that the new hits number this many times the toplist's length.
_THIN_OUT_AT = 2
# If the remaining hits still number this many times the toplist's length, their second pass is run at once.
_FLUSH_AT = 20


class _Hits(NamedTuple):
    """The hits in one `group` of orbits. `rows` has the sheet's row for each orbit of the group.

    For each hit, `orbits` has its orbit's index in the group, `bins` its bin in the sheet, `scores` its rough score.
    """

    group: Group
    rows: NDArray
    orbits: NDArray
    bins: NDArray
    scores: NDArray


@kernel
def _count(scores: NDArray, n_wanted: int, first_edge: float, bin_width: float, histogram: NDArray) -> float:
    """Add the first `n_wanted` scores of each row to a histogram. Returns the highest, or NaN if any is not finite."""
    highest = -np.inf
    total = 0.0
    bins_per_unit = 1 / bin_width
    last_bin = histogram.size - 1
    for row in range(scores.shape[0]):
        for score in scores[row, :n_wanted]:
            highest = max(highest, score)
            total += score
            position = min(last_bin, max(0, (score - first_edge) * bins_per_unit))
            histogram[0 if np.isnan(score) else np.uint32(position)] += 1
    return highest if np.isfinite(total) else np.nan


def _nearby_runs(bins: NDArray) -> list[NDArray]:
    """The indices that sort `bins`, split into runs wherever two neighbours are over `_NEARBY_BINS` apart."""
    if not bins.size:
        return []
    order = np.argsort(bins)
    return np.split(order, np.flatnonzero(np.diff(bins[order]) > _NEARBY_BINS) + 1)


class Feeder:
    """Feeds a tally from one anchor's spectra. Call `search` for each group and range of bins, and then `flush`.

    `spectra` has shape (channels, segments, 4, bins), and starts at the sheet's bin `first_bin`, which may be negative.
    """

    def __init__(self, workspace: Workspace, layout: Layout, spectra: NDArray, first_bin: int, tally: Tally) -> None:
        self._workspace = workspace
        self._sheet = layout.sheet
        self._paths = layout.paths
        self._spectra = spectra
        self._first_bin = first_bin
        self._tally = tally
        self._trellis = Trellis.of(layout.paths)
        self._block_edges = np.append(layout.paths.firsts, len(layout.paths.times))
        self._margin = error_margin(self._trellis)
        # What the toplist's last score will be once the waiting hits are in, going by their rough scores.
        self._expected_floor = -np.inf
        self._waiting: list[_Hits] = []
        self._n_new_hits = 0

    def search(self, group: Group, rows: NDArray, bins: range) -> None:
        """Run the first pass for a group, whose orbits are these rows of the sheet, over a range of its bins."""
        scores = self._workspace.rough_scores.empty(rows.size, whole_runs(len(bins)))
        start = bins.start - self._first_bin
        with self._workspace.clock.timed("tracking"):
            fits_float32 = rough_scores(
                self._spectra[0], start, group, self._paths.spacing, self._block_edges, self._trellis, scores
            )
        if not fits_float32:
            self._second_pass(group, rows, bins, is_in_histogram=False)
            return
        with self._workspace.clock.timed("tracking"):
            highest = self._add_to_histogram(scores, len(bins))
            least = self._least_rough_score()
            if highest < least:
                return
            orbits, columns = np.nonzero(scores[:, : len(bins)] >= least)
            self._waiting.append(_Hits(group, rows, orbits, bins.start + columns, scores[orbits, columns]))
        self._n_new_hits += orbits.size
        if self._n_new_hits > _THIN_OUT_AT * self._tally.size:
            self._thin_out()

    def flush(self) -> None:
        """Run the second pass for the waiting hits that have not been displaced, and offer them to the tally."""
        self._update_expected_floor()
        for waiting in self._waiting:
            hits = self._without_displaced(waiting)
            for run in _nearby_runs(hits.bins):
                orbits = np.unique(hits.orbits[run])
                bins = range(hits.bins[run[0]], hits.bins[run[-1]] + 1)
                self._second_pass(hits.group.only(orbits), hits.rows[orbits], bins, is_in_histogram=True)
        self._waiting = []
        self._n_new_hits = 0

    def _least_rough_score(self) -> np.float64:
        """The least rough score of a hit.

        It is a `np.float64`, since NumPy would round a Python float to float32 to compare it with the scores.
        """
        tally = self._tally
        return np.float64(max(tally.least_score, min(self._expected_floor, tally.least_peak)) - self._margin)

    def _add_to_histogram(self, scores: NDArray, n_bins: int) -> float:
        """Count the first `n_bins` scores of each orbit, and return the highest."""
        first_edge, second_edge = self._tally.ranking.histogram_edges[:2]
        highest = _count(scores, n_bins, first_edge, second_edge - first_edge, self._tally.histogram)
        if np.isnan(highest):
            raise FloatingPointError(f"2F is not finite near {self._sheet.freq[0]:.4f} Hz: check the noise level")
        return highest

    def _update_expected_floor(self) -> None:
        tally = self._tally
        known = np.concatenate([tally.toplist["rank"], *(hits.scores for hits in self._waiting)])
        # A rough score is the network's. It predicts the rank only if the rank does not use single detectors' scores.
        if not tally.ranking.detectors and known.size >= tally.size:
            self._expected_floor = float(np.partition(known, -tally.size)[-tally.size])

    def _without_displaced(self, hits: _Hits) -> _Hits:
        is_kept = hits.scores >= self._least_rough_score()
        return hits._replace(orbits=hits.orbits[is_kept], bins=hits.bins[is_kept], scores=hits.scores[is_kept])

    def _thin_out(self) -> None:
        """Drop the displaced hits. Run the second pass now if too many remain, or if none can be known as displaced."""
        self._update_expected_floor()
        thinned = map(self._without_displaced, self._waiting)
        self._waiting = [hits for hits in thinned if hits.bins.size]
        self._n_new_hits = 0
        n_waiting = sum(hits.bins.size for hits in self._waiting)
        if self._expected_floor == -np.inf or n_waiting > _FLUSH_AT * self._tally.size:
            self.flush()

    def _second_pass(self, group: Group, rows: NDArray, bins: range, is_in_histogram: bool) -> None:
        """Compute every channel's exact scores for a group's templates in a range of bins, and offer the best."""
        paths = self._paths
        n_scores, n_values = padded_width(len(bins), paths.cone)
        if rows.size > 1 and rows.size * paths.n_blocks * n_values > MOST_VALUES:
            for half in np.array_split(np.arange(rows.size), 2):
                self._second_pass(group.only(half), rows[half], bins, is_in_histogram)
            return

        # Channel 0 is the network, whose values are needed again to find the paths. The detectors share a second array.
        n_channels = len(self._spectra)
        all_values = self._workspace.block_values.empty(min(2, n_channels), rows.size, paths.n_blocks, n_values)
        scores = np.empty((n_channels, rows.size, n_scores), np.float32)
        start = bins.start - self._first_bin - paths.cone
        with self._workspace.clock.timed("tracking"):
            for channel, spectra in enumerate(self._spectra):
                values = all_values[min(channel, 1)]
                block_values(spectra, start, group, paths.spacing, paths.block_of, values)
                sum_over_paths(values, self._trellis, scores[channel])
            if not is_in_histogram:
                self._add_to_histogram(scores[0], len(bins))
            self._offer(rows, bins, scores, all_values[0])

    def _offer(self, rows: NDArray, bins: range, scores: NDArray, network_values: NDArray) -> None:
        """Offer the tally the templates that can enter its toplist or peaks, each with its likeliest path."""
        tally = self._tally
        orbits, columns = np.nonzero(scores[0, :, : len(bins)] >= np.float64(tally.least_score))
        if not orbits.size:
            return
        templates = self._sheet.templates(rows[orbits], bins.start + columns)
        channel_scores = scores[:, orbits, columns].T.astype(float)
        is_kept = tally.worth_offering(templates, channel_scores)
        if is_kept.any():
            details = path_details(network_values, self._trellis, orbits[is_kept], columns[is_kept], self._sheet.dfreq)
            tally.offer(templates[is_kept], channel_scores[is_kept], details)
